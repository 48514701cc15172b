"""The map from the reference cell to the cells of a mesh, straight or curved, for many cells at once.

In cylindrical and spherical coordinates x is the radius, and integrals are those of the whole body.
"""

from collections.abc import Sequence
from typing import Any
from weakref import WeakKeyDictionary

import basix
import numpy as np

from subdiffx.expressions.tree import Values
from subdiffx.runtime.arrays import Array, Indices, Mask

POWERS = {"cartesian": 0, "cylindrical": 1, "spherical": 2}  # of the radius, in the measure
_CELL_NODES: WeakKeyDictionary[Any, Indices] = WeakKeyDictionary()


def cell_nodes(mesh: Any) -> Indices:
    """The rows of `mesh.geometry.x` for each cell. DOLFINx would copy the whole table at every request."""
    if mesh not in _CELL_NODES:
        _CELL_NODES[mesh] = nodes = mesh.geometry.dofmaps[0]
        nodes.setflags(write=False)
    return _CELL_NODES[mesh]


def circumference(radius: Values, power: int) -> Values:
    """The factor in every measure: 2πr in a cylinder, and 4πr² in a sphere."""
    return 2 * np.pi * power * radius**power


class CellMap:
    """Positions are always three-dimensional, as in DOLFINx."""

    def __init__(self, mesh: Any) -> None:
        self._element = mesh.ufl_domain().ufl_coordinate_element().basix_element
        self._x, self._dofmap = mesh.geometry.x, cell_nodes(mesh)
        self._corners = basix.geometry(mesh.basix_cell())
        self.simplex = len(self._corners) == mesh.topology.dim + 1
        self.degree: int = self._element.degree
        self.affine = self.simplex and self.degree == 1

    def nodes(self, cells: Indices) -> Array:
        """The cells' nodes, shaped (3, nodes, cells): NumPy is fastest with the long axis last."""
        return np.ascontiguousarray(
            self._x.take(self._dofmap.take(cells, axis=0).T, axis=0).transpose(2, 0, 1)
        )

    def diameters(self, cells: Indices) -> Array:
        return np.sqrt((np.ptp(self.nodes(cells), axis=1) ** 2).sum(axis=0))

    def positions(self, nodes: Array, reference: Array) -> Array:
        """The images of the same reference points in each cell, shaped (3, points, cells)."""
        table: Array = self._element.tabulate(0, reference)[0, :, :, 0]
        # Data such as log(y) or sqrt(1 − x) can tell a point on the boundary from one next to it.
        return np.where(abs(table - table.round()) < 1e-14, table.round(), table) @ nodes

    def measures(self, nodes: Array, reference: Array, axes: Array) -> Array:
        """The length, area or volume that the reference vectors `axes` span, shaped (points or 1, cells)."""
        if len(axes) == 0:
            return np.ones((1, nodes.shape[2]))
        slopes = self._element.tabulate(1, reference[:1] if self.affine else reference)[1:, :, 1:, 0]
        edges = nodes[:, 1:] - nodes[:, :1]
        return _spanned([slope @ edges for slope in np.tensordot(axes, slopes, 1)])

    def mapped(self, cells: Indices, reference: Array, tangents: Sequence[Array] = ()) -> tuple[Array, Array]:
        """For reference points of each cell's own, as (points, tdim, cells): their images, shaped as in
        `positions`, and the measure that the `tangents` at them span."""
        nodes, (count, tdim, _) = self.nodes(cells), reference.shape
        origin, edges = nodes[:, :1], nodes[:, 1:] - nodes[:, :1]
        if self.affine:
            x, slopes = origin + np.einsum("xdc,qdc->xqc", edges, reference), edges[:, None]
        else:
            table = self._element.tabulate(
                int(len(tangents) > 0), reference.transpose(0, 2, 1).reshape(-1, tdim)
            )
            table = table.reshape(len(table), count, cells.size, nodes.shape[1])[..., 1:]
            images = (table.transpose(2, 0, 1, 3) @ edges.T[:, None]).T  # (3, points, 1 + tdim, cells)
            x, slopes = origin + images[:, :, 0], images[:, :, 1:]
        images = [sum(slopes[:, :, k] * tangent[:, k] for k in range(tdim)) for tangent in tangents]
        return x, _spanned(images) if images else np.ones((1, cells.size))

    def undistorted(self, cells: Indices) -> Mask:
        """Whether each cell is an affine image of the reference cell, in which planes stay planes."""
        nodes, design = self.nodes(cells), np.insert(self._element.points, 0, 1, axis=1)
        misfit = (np.eye(len(design)) - design @ np.linalg.pinv(design)) @ (nodes - nodes[:, :1])
        return np.asarray(abs(misfit).max(axis=(0, 1)) <= 1e-9 * self.diameters(cells))

    def nearest(self, cells: Indices, points: Array) -> tuple[Array, Array]:
        """For each cell and its point: reference coordinates near the point, and the distance left.

        Gauss–Newton steps, held inside the cell, cope with curved cells and with surfaces in space.
        """
        nodes = self.nodes(cells).transpose(2, 0, 1)
        points, nodes = points - nodes[:, :, 0], nodes - nodes[:, :, :1]
        reference = np.tile(self._corners.mean(axis=0), (cells.size, 1))
        for _ in range(1 if self.affine else 8):
            table = self._element.tabulate(1, reference)[:, :, :, 0]
            miss = points - np.einsum("cxn,cn->cx", nodes, table[0])
            transposed = np.einsum("cxn,dcn->cdx", nodes, table[1:])
            normal = transposed @ transposed.transpose(0, 2, 1)
            reference += np.linalg.solve(normal, transposed @ miss[:, :, None])[:, :, 0]
            reference = np.clip(reference, 0, None if self.simplex else 1)
            if self.simplex:
                reference /= np.maximum(reference.sum(axis=1, keepdims=True), 1)
        values = self._element.tabulate(0, reference)[0, :, :, 0]
        return reference, np.linalg.norm(points - np.einsum("cxn,cn->cx", nodes, values), axis=1)


def _spanned(vectors: Sequence[Array]) -> Array:
    """The length of one vector, the area of two or the volume of three. Coordinates come first."""
    a, *others = vectors
    if others:
        b = others[0]
        a = np.array([a[i] * b[j] - a[j] * b[i] for i, j in ((1, 2), (2, 0), (0, 1))])
    return abs((a * others[1]).sum(axis=0)) if len(others) == 2 else np.sqrt((a * a).sum(axis=0))
