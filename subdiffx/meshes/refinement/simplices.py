"""Straight simplices that tile the cells of a first mesh, and splitting their edges."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from subdiffx.meshes.cells import distinct_rows
from subdiffx.runtime.arrays import Array, Indices, Mask

# Lengths are compared in a slightly skewed metric, in which no two edges of a simplex are equal.
_SKEW = np.eye(3) + 1e-3 * np.array([[0, 0.618, 0.414], [0, 0.732, 0.236], [0, 0, -0.646]])
_FORWARD = np.array([1, 0.7548776662466927, 0.5698402909980532])

type Periods = tuple[tuple[int, float, float], ...]  # an axis, with its lowest and its highest value


@dataclass(frozen=True)
class Simplices:
    """A conforming mesh.

    Attributes:
        roots: For each cell, the cell of the first mesh that holds it.
        sides: For the facet opposite each vertex of a cell, the vertex of its root that it lies
            opposite, or −1 if it lies inside the root.
    """

    points: Array
    cells: Indices
    roots: Indices
    sides: Indices
    periods: Periods = ()

    @property
    def tdim(self) -> int:
        return int(self.cells.shape[1]) - 1

    @cached_property
    def pairs(self) -> Indices:
        """The local vertices of each edge of a cell."""
        return np.array(list(itertools.combinations(range(self.tdim + 1), 2)))

    @cached_property
    def edges(self) -> tuple[Indices, Indices]:
        """The two ends of each edge, and the edges of each cell. Parallel edges point the same way."""
        rows = np.sort(self.cells[:, self.pairs].reshape(-1, 2), axis=1)
        first, inverse = distinct_rows(rows)
        ends = rows[first]
        backward = self._spans(ends) @ _FORWARD[: self.points.shape[1]] < 0
        return np.where(backward[:, None], ends[:, ::-1], ends), inverse.reshape(len(self.cells), -1)

    @cached_property
    def lengths(self) -> Array:
        """Of each edge, to within 0.1 %."""
        gdim = self.points.shape[1]
        lengths: Array = np.linalg.norm(self._spans(self.edges[0]) @ _SKEW[:gdim, :gdim], axis=1)
        return lengths

    @cached_property
    def twins(self) -> Indices:
        """For each edge, one that stands for all its periodic images."""
        twins, ends = np.arange(len(self.edges[0])), self.points[self.edges[0]]
        middles, on_side = ends.mean(axis=1), np.zeros(len(ends), dtype=bool)
        for axis, low, high in self.periods:
            for side in (low, high):
                here = (abs(ends[:, :, axis] - side) <= 1e-12 * (high - low)).all(axis=1)
                middles[here, axis], on_side = low, on_side | here
        if on_side.any():
            from scipy.spatial import KDTree

            some = np.flatnonzero(on_side)
            gaps, near = KDTree(middles[some]).query(middles[some], k=[1, 2, 3, 4])
            same = gaps <= 1e-4 * self.lengths[some, None]
            twins[some] = some[np.where(same, near, some.size).min(axis=1)]
        return twins

    def volumes(self) -> Array:
        """With a sign, where the mesh fills its space."""
        axes = self.points[self.cells[:, 1:]] - self.points[self.cells[:, :1]]
        full = axes.shape[1] == axes.shape[2]
        sizes = np.linalg.det(axes) if full else np.sqrt(abs(np.linalg.det(axes @ axes.swapaxes(1, 2))))
        volumes: Array = sizes / math.factorial(self.tdim)
        return volumes

    def with_images(self, marked: Mask) -> Mask:
        """The marked edges and their periodic images."""
        found = np.zeros_like(marked)
        found[self.twins[marked]] = True
        return found[self.twins]

    def split(self, marked: Mask, fractions: Array | float = 0.5) -> tuple["Simplices", Indices, Array]:
        """Put a vertex on each marked edge, so far along it.

        Returns the new mesh, the parent of each cell, and how often that was halved. Every cell splits
        its longest edge first, so two cells divide the facet between them alike.
        """
        ends, of_cells = self.edges
        along = np.broadcast_to(fractions, len(ends))[marked, None]
        added = self.points[ends[marked, 0]] + along * self._spans(ends[marked])
        vertex = len(self.points) + np.cumsum(marked) - 1
        priority = np.append(np.where(marked, self.lengths, 0), 0)
        touches = (self.pairs[:, :, None] == np.arange(self.tdim + 1)).any(axis=1).T

        cells, sides = self.cells, self.sides
        parents: Indices = np.arange(len(cells))
        done: list[tuple[Indices, Indices, Indices, Array]] = []
        while len(cells):
            weights = priority[of_cells]
            whole = ~weights.any(axis=1)
            done.append((cells[whole], sides[whole], parents[whole], np.full(whole.sum(), float(len(done)))))
            local = weights[~whole].argmax(axis=1)
            middle = np.tile(vertex[of_cells[~whole][np.arange(local.size), local]], 2)
            cells, sides, parents, of_cells = (
                np.concatenate([a[~whole]] * 2) for a in (cells, sides, parents, of_cells)
            )
            rows, replaced, kept = np.arange(len(cells)), *np.vstack([(p := self.pairs[local]), p[:, ::-1]]).T
            cells[rows, replaced], sides[rows, kept] = middle, -1
            of_cells[touches[replaced]] = -1
        cells, sides, parents, halvings = (np.concatenate(parts) for parts in zip(*done, strict=True))
        points = np.vstack([self.points, added])
        return Simplices(points, cells, self.roots[parents], sides, self.periods), parents, halvings

    def _spans(self, ends: Indices) -> Array:
        spans: Array = self.points[ends[:, 1]] - self.points[ends[:, 0]]
        return spans
