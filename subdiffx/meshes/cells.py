"""Reference cells, and comparing rows of node numbers."""

from functools import cache

import basix
import numpy as np

from subdiffx.runtime.arrays import Array, Indices, Mask

DIMENSION = {"point": 0, "interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}
CORNERS = {"point": 1, "interval": 2, "triangle": 3, "quadrilateral": 4, "tetrahedron": 4, "hexahedron": 8}


@cache
def lagrange(shape: str, order: int) -> basix.finite_element.FiniteElement:
    """The element that describes the geometry of a cell."""
    return basix.create_element(
        basix.ElementFamily.P, basix.CellType[shape], order, basix.LagrangeVariant.equispaced
    )


def shape_functions(shape: str, order: int, points: Array) -> Array:
    """The weight of each node (columns) at each point of the reference cell (rows)."""
    values: Array = lagrange(shape, order).tabulate(0, points)[0, :, :, 0]
    return values


def facet_corners(shape: str) -> Indices:
    """The local vertices of each facet of a cell."""
    return np.array(basix.topology(basix.CellType[shape])[-2])


def distinct_rows(rows: Indices) -> tuple[Indices, Indices]:
    """Where each distinct row first occurs, and for every row which of these it is.

    Entries must not be negative. This is many times faster than `np.unique(rows, axis=0)`.
    """
    base = int(rows.max(initial=0)) + 1
    keys = np.zeros(len(rows), np.int64)
    for column in rows.T:
        if (int(keys.max(initial=0)) + 1) * base >= 2**63:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * base + column
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    return first, inverse


def facets_within(shape: str, cells: Indices, marked: Mask) -> Indices:
    """The pairs (cell, local facet) whose vertices are all marked."""
    return np.argwhere(marked[cells[:, : CORNERS[shape]]][:, facet_corners(shape)].all(axis=2))
