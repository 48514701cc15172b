"""Finding the cell under each pixel of a plane, by scanning the cells."""

import itertools
from collections.abc import Iterator
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from subdiffx.forms.geometry import CellMap
from subdiffx.forms.geometry.cell_map import cell_nodes
from subdiffx.io.results.subcells import owned_cells
from subdiffx.meshes.splitting import pieces
from subdiffx.runtime.arrays import Array, Indices

_FINE = 6000  # cells of higher degree are cut into about this many flat pieces across the picture
_CELLS, _CANDIDATES = 20_000, 60_000  # at a time, to stay in the processor's cache


class Raster:
    """Samples functions of `V` on a lattice of points, which has one point along some of the three axes.

    Collective. The mesh fills its space: it is no curve or surface.
    """

    def __init__(self, V: fem.FunctionSpace, low: Array, step: Array, counts: Indices) -> None:
        mesh, element, self._counts = V.mesh, V.element.basix_element, counts
        self._comm, self._low, self._step = mesh.comm, low, step
        self._dim, cell_map = mesh.topology.dim, CellMap(mesh)
        divisions = 1
        if element.degree > 1 or not cell_map.affine:
            cells = mesh.topology.index_map(self._dim).size_global
            divisions = int(np.clip(_FINE**0.5 / cells ** (1 / self._dim), element.degree, 8))
        reference, simplices = _simplices(mesh.topology.cell_name(), self._dim, cell_map.simplex, divisions)
        self._table = element.tabulate(0, reference)[0, :, :, 0].T
        self._dofs = owned_cells(V)
        found = [(np.zeros(0, int), np.zeros((self._dim + 1, 0), int), np.zeros((self._dim + 1, 0)))]
        for cells in self._cut(mesh, cell_map.affine, max(_CELLS // len(simplices), 1)):
            places = cell_map.positions(cell_map.nodes(cells), reference)[: self._dim]
            places = (places - low[: self._dim, None, None]) / step[: self._dim, None, None]
            corners = places[:, simplices.T].reshape(self._dim, self._dim + 1, -1)
            nodes = (simplices.T[:, :, None] + len(reference) * cells.astype(int)).reshape(self._dim + 1, -1)
            found += [(pixels, nodes[:, which], weights) for pixels, which, weights in self._scan(corners)]
        self._pixels, nodes, self._weights = (
            np.concatenate(parts, axis=-1) for parts in zip(*found, strict=True)
        )
        self._cells = nodes[0] // len(reference)
        # Only the cells that hold a pixel are evaluated.
        used = np.zeros(len(self._dofs), dtype=bool)
        used[self._cells] = True
        self._nodes = nodes + len(reference) * ((np.cumsum(used) - 1)[self._cells] - self._cells)
        self._dofs = self._dofs[used]

    @property
    def points(self) -> list[Array]:
        """Each coordinate of each pixel."""
        axes = [self._low[k] + self._step[k] * np.arange(count) for k, count in enumerate(self._counts)]
        return list(np.meshgrid(*axes, indexing="ij", sparse=True))

    def sample(self, u: fem.Function) -> Array:
        """NaN outside the mesh."""
        values = (u.x.array[self._dofs] @ self._table).ravel()
        return self._image((values[self._nodes] * self._weights).sum(axis=0))

    def sample_cells(self, values: Array | Indices) -> Array:
        return self._image(values[self._cells])

    def _image(self, values: Array | Indices) -> Array:
        image = np.full(self._counts.prod(), -np.inf)
        image[self._pixels] = values
        self._comm.Allreduce(MPI.IN_PLACE, image, MPI.MAX)
        return np.where(np.isinf(image), np.nan, image).reshape(self._counts)

    def _cut(self, mesh: Any, affine: bool, most: int) -> list[Indices]:
        """The cells that may meet the plane, in portions."""
        cells = np.arange(len(self._dofs), dtype=np.int32)
        for axis in np.flatnonzero(self._counts[: self._dim] == 1):
            heights = mesh.geometry.x[:, axis] - self._low[axis]
            near = np.zeros(cells.size, dtype=bool)
            for some in (slice(first, first + _CELLS) for first in range(0, cells.size, _CELLS)):
                of_nodes = heights.take(cell_nodes(mesh).take(cells[some], axis=0).T)
                low, high = of_nodes.min(axis=0), of_nodes.max(axis=0)
                bulge = (1e-9 if affine else 0.2) * (high - low)
                near[some] = (low <= bulge) & (high >= -bulge)
            cells = cells[near]
        return [cells[first : first + most] for first in range(0, cells.size, most)]

    def _scan(self, corners: Array) -> Iterator[tuple[Indices, Indices, Array]]:
        """Pixels, the simplex around each, and its barycentric coordinates. `corners` is in pixels."""
        counts = self._counts[: self._dim]
        first = np.ceil(corners.min(axis=1) - 1e-9).clip(0).astype(int)
        spans = (
            (np.minimum(np.floor(corners.max(axis=1) + 1e-9) + 1, counts[:, None]) - first)
            .clip(0)
            .astype(int)
        )
        hit = np.flatnonzero(spans.all(axis=0))
        corners, first, spans = corners[:, :, hit], first[:, hit], spans[:, hit]
        inverse, sizes = _inverse(corners[:, 1:] - corners[:, :1]), spans.prod(axis=0)
        starts, offset = np.cumsum(sizes) - sizes, first - corners[:, 0]
        cuts = np.flatnonzero(np.diff(starts // _CANDIDATES, prepend=-1, append=-1))
        for begin, stop in itertools.pairwise(cuts):
            which = np.repeat(np.arange(begin, stop), sizes[begin:stop])
            rest, pixels = np.arange(which.size) + starts[begin] - starts[which], np.zeros_like(which)
            weights = np.zeros((self._dim + 1, which.size))
            for axis in range(self._dim):
                rest, steps = np.divmod(rest, spans[axis][which])
                pixels = pixels * counts[axis] + first[axis][which] + steps
                weights[1:] += inverse[:, axis].take(which, axis=1) * (offset[axis][which] + steps)
            weights[0] = 1 - weights.sum(axis=0)
            inside = np.flatnonzero(weights.min(axis=0) > -1e-9)
            yield pixels[inside], hit[which[inside]], weights.take(inside, axis=1)


def _inverse(matrices: Array) -> Array:
    """Of 2 × 2 or 3 × 3 matrices, with the long axis last."""
    if len(matrices) == 2:
        (a, b), (c, d) = matrices
        adjugate = np.array([[d, -b], [-c, a]])
    else:
        adjugate = np.array([np.cross(matrices[:, k - 2], matrices[:, k - 1], axis=0) for k in range(3)])
    with np.errstate(all="ignore"):
        inverse: Array = adjugate / (adjugate[0] * matrices[:, 0]).sum(axis=0)
    return np.where(np.isfinite(inverse), inverse, np.nan)


def _simplices(shape: str, dim: int, simplex: bool, divisions: int) -> tuple[Array, Indices]:
    """Points of the reference cell, and the corners of simplices between them that fill it."""
    corners = pieces(shape, divisions)
    if not simplex:
        paths = [np.cumsum([0, *(2**axis for axis in order)]) for order in itertools.permutations(range(dim))]
        corners = corners[:, paths].reshape(-1, dim + 1, dim)
    points, numbers = np.unique(corners.reshape(-1, dim), axis=0, return_inverse=True)
    return points / divisions, numbers.reshape(-1, dim + 1)
