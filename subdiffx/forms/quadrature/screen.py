"""Finding the cells on which an expression may be too steep for the usual rule, without a look at each."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from mpi4py import MPI

import numpy as np

from subdiffx.expressions.tree import Node
from subdiffx.forms.geometry import CellMap, bounding_box
from subdiffx.forms.geometry.cell_map import cell_nodes
from subdiffx.forms.quadrature.enclosure import Enclosure
from subdiffx.forms.quadrature.pieces import Pieces
from subdiffx.runtime.arrays import Array, Mask

_BINS = 512  # on any mesh, so that the first look at an expression has a fixed cost
_CHUNK = 10_000  # boxes that are bounded at once, to limit the memory
_BULGE = 0.25  # how far a curved cell may reach beyond its nodes, in its own extents


class Bins:
    """A coarse lattice of boxes, each around the cells that begin in it. The same on any ranks. Collective.

    Attributes:
        of_cell: The bin of each of this rank's cells.
        corners: As (3, 2, …, 2, bins).
        reach: The largest extent of a cell along each axis, as a share of its bin's.
    """

    def __init__(self, mesh: Any) -> None:
        gdim, index_map = mesh.geometry.dim, mesh.topology.index_map(mesh.topology.dim)
        nodes = cell_nodes(mesh)[: index_map.size_local]
        low, high = (ends[:gdim, None] for ends in bounding_box(mesh))
        across = max(1, round(min(_BINS, index_map.size_global) ** (1 / gdim)))
        side = np.maximum(high - low, 1e-300) / across
        bins, largest = np.zeros(len(nodes), dtype=np.int32), np.full((gdim, across**gdim), -1.0)
        for first_cell in range(0, len(nodes), _CHUNK):
            some = slice(first_cell, first_cell + _CHUNK)
            x = mesh.geometry.x.take(nodes[some].T, axis=0)[:, :, :gdim]  # (nodes, cells, axes)
            least = x.min(axis=0).T
            places = np.minimum((least - low) / side, across - 1).astype(np.int32)
            bins[some] = np.ravel_multi_index(tuple(places), (across,) * gdim)
            for row, extents in zip(largest, x.max(axis=0).T - least, strict=True):
                np.maximum.at(row, bins[some], extents)
        mesh.comm.Allreduce(MPI.IN_PLACE, largest, MPI.MAX)
        used = np.flatnonzero(largest[0] >= 0)
        self.of_cell = (np.cumsum(largest[0] >= 0) - 1).astype(np.int32)[bins]
        largest = largest[:, used]
        first = low + side * np.array(np.unravel_index(used, (across,) * gdim))
        bulge = _BULGE * largest * (CellMap(mesh).degree > 1)
        ends = np.array([first - bulge, np.minimum(first + side + largest, high) + bulge])
        self.reach: Array = np.minimum(largest / (ends[1] - ends[0] + 1e-300), 1)
        self.corners = np.zeros((3, *(2,) * gdim, used.size))
        for axis in range(gdim):
            self.corners[axis] = ends[:, axis].reshape(*(2 if k == axis else 1 for k in range(gdim)), -1)


class Screen:
    """The roughness of the parts of a formula that `counts` picks. Call `of_bins` first, for all times.

    Times come as rows of (first, last), and results have a row for each.
    """

    def __init__(self, formula: Node, counts: Callable[[Node], bool]) -> None:
        self._formula, self._counts = formula, counts
        self._sizes: dict[int, float] = {}

    def of_bins(self, bins: Bins, spans: Array) -> Array:
        """The most that a cell in each bin can have, as (spans, bins)."""
        return self._of_all(bins.corners, bins.reach, spans, 0.0)

    def in_time(self, bins: Bins, spans: Array, reach: float) -> float:
        """The largest over the share `reach` of a span, at any fixed place."""
        return float(self._of_all(bins.corners, 0 * bins.reach, spans, reach).max())

    def of_pieces(self, cell_map: CellMap, pieces: Pieces, spans: Array) -> Array:
        """One value for each piece, in the span of its moment."""
        found = [np.zeros(0)]
        for first in range(0, len(pieces), _CHUNK):
            some = pieces[first : first + _CHUNK]
            reach = np.ones((some.dimension, len(some)))
            found.append(self._of(some.grid(cell_map)[1], reach, spans[some.moments], 0.0))
        return np.concatenate(found)

    def _of_all(self, x: Array, reach: Array, spans: Array, in_time: float) -> Array:
        count, x, reach = x.shape[-1], np.tile(x, len(spans)), np.tile(reach, len(spans))
        return self._of(x, reach, np.repeat(spans, count, axis=0), in_time).reshape(len(spans), count)

    def _of(self, x: Array, reach: Array, spans: Array, in_time: float) -> Array:
        t, timed = spans[:, 0], bool((spans[:, 0] < spans[:, 1]).any())
        if timed:
            x, t, reach = x[..., None, :], spans.T, np.vstack([reach, np.full(len(spans), in_time)])
        with np.errstate(all="ignore"):
            enclosure = Enclosure({"x": x[0], "y": x[1], "z": x[2], "t": t}, timed)
            return enclosure.roughness(self._formula, reach, self._counts, self._sizes)


def at_moments(pieces: Pieces, wanted: Mask) -> Pieces:
    """A copy of each piece for each moment at which it is `wanted`, which is (moments, pieces)."""
    moments, which = np.nonzero(wanted)
    return replace(pieces[which], moments=moments.astype(np.int32))
