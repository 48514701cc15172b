"""Parts of cells or of facets, each the multilinear image of a cube.

A simplex is a cube with some corners merged. A cube may be halved along one axis alone, so once its
first axis runs across a plane layer, the layer costs little however thin it is.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, reduce
from typing import Any

import numpy as np

from subdiffx.forms.geometry import CellMap
from subdiffx.forms.geometry.cell_map import circumference
from subdiffx.forms.quadrature.patch import PATCH_POINTS, Patch
from subdiffx.runtime.arrays import Array, Indices, Mask

_AS_CUBE = {(2, 3): [0, 0, 1, 2], (3, 4): [0, 0, 0, 0, 1, 1, 2, 3]}  # by dimension and corners
_INSET = 1e-9  # of a piece: its samples lie so far inside its faces
_ROUNDING = 1e-14  # of a coordinate, after the map from the reference cell


@dataclass(frozen=True)
class Pieces:
    """Every array has the pieces last. `corners` are (2, …, 2, tdim, pieces), in the reference cell."""

    cells: Indices
    corners: Array
    moments: Indices  # which of several times each piece serves
    turns: Indices  # how often it was `aligned`

    @classmethod
    def whole(cls, cells: Indices, corners: Array, dimension: int) -> "Pieces":
        """In each of the cells, the entity that has these reference `corners`."""
        cube = corners[_AS_CUBE.get((dimension, len(corners)), slice(None))].reshape(*(2,) * dimension, -1, 1)
        zeros = np.zeros(cells.size, dtype=np.int32)
        return cls(cells, np.broadcast_to(cube, (*cube.shape[:-1], cells.size)), zeros, zeros)

    @classmethod
    def joined(cls, some: list["Pieces"]) -> "Pieces":
        return cls(
            *(
                np.concatenate(arrays, axis=-1)
                for arrays in zip(*(vars(p).values() for p in some), strict=True)
            )
        )

    @property
    def dimension(self) -> int:
        return self.corners.ndim - 2

    def __len__(self) -> int:
        return self.cells.size

    def __getitem__(self, chosen: Any) -> "Pieces":
        return Pieces(*(array[..., chosen] for array in vars(self).values()))

    def split(self, shares: Array) -> "Pieces":
        """Cut along each axis at its share of (axes, pieces), where that is not NaN."""
        pieces = self
        for axis in range(self.dimension):
            if (cut := ~np.isnan(shares[axis])).any():
                some = pieces[cut]
                low, high = np.moveaxis(some.corners, axis, 0)
                middle = low + shares[axis, cut] * (high - low)
                halves = [
                    replace(some, corners=np.stack(ends, axis)) for ends in ((low, middle), (middle, high))
                ]
                pieces = Pieces.joined([pieces[~cut], *halves])
                shares = np.hstack([shares[:, ~cut], shares[:, cut], shares[:, cut]])
        return pieces

    def aligned(self, levels: Array) -> "Pieces":
        """The same places, in pieces along whose first axis alone an affine function changes.

        `levels` are its values at the corners. Each simplex of a piece is sliced at its corners' levels.
        """
        d, found = self.dimension, []
        corners, levels = self.corners.reshape(2**d, -1, len(self)), levels.reshape(2**d, len(self))
        for order in itertools.permutations(range(d)):  # Kuhn's simplices: each path along the cube's edges
            path = np.cumsum([0, *(2**axis for axis in order)])
            rank = np.argsort(levels[path], axis=0, kind="stable")
            heights = np.take_along_axis(levels[path], rank, axis=0)
            points = np.take_along_axis(corners[path], rank[:, None], axis=0)
            solid = np.array([(p != q).any(axis=0) for p, q in itertools.combinations(points, 2)]).all(axis=0)
            for j in range(d):  # the slab between two levels has its corners on the edges that cross both
                thick = solid & (heights[j + 1] - heights[j] > 1e-12 * (heights[d] - heights[0]))
                h, p = heights[:, thick], points[..., thick]
                edges = list(itertools.product(range(j + 1), range(j + 1, d + 1)))
                edges = edges[: 2 ** (d - 1) - len(edges)] + edges
                slab = [
                    [p[a] + (at - h[a]) / (h[b] - h[a]) * (p[b] - p[a]) for a, b in edges]
                    for at in h[j : j + 2]
                ]
                some, shape = self[thick], (*self.corners.shape[:-1], h.shape[1])
                found.append(replace(some, corners=np.reshape(slab, shape), turns=some.turns + 1))
        return Pieces.joined(found)

    def grid(self, cell_map: CellMap, count: int | None = None) -> tuple[Array, Array, Mask]:
        """The places of the corners and of an even grid, as (3, …, pieces), and the axes too short to cut.

        The grid lies just inside, so that a jump along a face belongs to neither side.
        """
        axes, corners = tuple(range(self.dimension)), self._placed(cell_map, self.corners)
        noise = _ROUNDING * (abs(corners).reshape(-1, len(self)).max(axis=0) + cell_map.diameters(self.cells))
        lengths = np.array(
            [abs(np.diff(corners, axis=1 + k)).reshape(-1, len(self)).max(axis=0) for k in axes]
        )
        insets, points = np.minimum(_INSET + noise / (lengths + 1e-300), 0.25), self.corners
        for axis, inset in enumerate(insets):
            low, high = np.moveaxis(points, axis, 0)
            shares = np.linspace(inset, 1 - inset, count or (2 if cell_map.affine else 3))
            points = np.stack([low + share * (high - low) for share in shares], axis)
        return corners, self._placed(cell_map, points), insets > 0.01

    def along(self, cell_map: CellMap, axes: Indices, shares: Array) -> Array:
        """The places at `shares`, as (points, pieces), of the middle line along each piece's axis."""
        every, d = np.arange(len(self)), self.dimension
        ends = np.array([self.corners.mean(axis=tuple(set(range(d)) - {k})) for k in range(d)])
        low, high = ends[axes, :, :, every].transpose(1, 2, 0)
        return self._placed(cell_map, low + shares[:, None] * (high - low))

    def volumes(self, cell_map: CellMap, radial: int) -> Array:
        return np.asarray(self._gauss(cell_map, 2, radial)[2].sum(axis=0))

    def patches(self, V: Any, count: int, radial: int) -> Iterator[Patch]:
        """With `count` Gauss points along each axis."""
        cell_map, stride = CellMap(V.mesh), max(1, PATCH_POINTS // count**self.dimension)
        for first in range(0, len(self), stride):
            some = self[first : first + stride]
            reference, x, weights = some._gauss(cell_map, count, radial)
            reference = np.ascontiguousarray(reference.transpose(2, 0, 1))
            basis = V.element.basix_element.tabulate(0, reference.reshape(-1, reference.shape[2]))
            basis = basis.reshape(*reference.shape[:2], -1)
            yield Patch(
                V.mesh, some.cells, reference, x.swapaxes(1, 2), weights.T, basis, V.dofmap.list[some.cells]
            )

    def _placed(self, cell_map: CellMap, reference: Array) -> Array:
        points = reference.reshape(-1, *reference.shape[-2:])
        return cell_map.mapped(self.cells, points)[0].reshape(3, *reference.shape[:-2], len(self))

    def _gauss(self, cell_map: CellMap, count: int, radial: int) -> tuple[Array, Array, Array]:
        """As (points, tdim, pieces) the reference points, and as (…, points, pieces) places and weights."""
        tables, weights = _tensor_rule(count, self.dimension)
        corners = self.corners.reshape(tables.shape[2], -1, len(self))
        reference, *tangents = np.tensordot(tables, corners - corners[0], 1)
        reference += corners[0]
        x, measures = cell_map.mapped(self.cells, reference, tangents)
        return reference, x, measures * weights[:, None] * (circumference(x[0], radial) if radial else 1)


@cache
def _tensor_rule(count: int, dimension: int) -> tuple[Array, Array]:
    """The corners' shares in each point and in its tangents, as (1 + axes, points, corners), and weights."""
    points, weights = np.polynomial.legendre.leggauss(count)
    values, slopes = np.column_stack([1 - points, 1 + points]) / 2, np.tile([-1.0, 1.0], (count, 1))
    axes = range(dimension)
    tables = [reduce(np.kron, [slopes if k == axis else values for k in axes]) for axis in (None, *axes)]
    return np.array(tables), np.prod(np.meshgrid(*[weights / 2] * dimension), axis=0).ravel()
