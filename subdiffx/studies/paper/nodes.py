"""Nodal values as arrays over the lattice, and the paper's norm of them."""

import numpy as np
from dolfinx import fem

from subdiffx.runtime.arrays import Array, Indices
from subdiffx.studies.paper.examples import Example


def positions(V: fem.FunctionSpace, example: Example, cells: int) -> tuple[Indices, ...]:
    """The lattice index of each degree of freedom: `values[positions]` is a vector of V."""
    points = V.tabulate_dof_coordinates()[:, : example.dim]
    return tuple(np.rint(points.T * cells / example.length).astype(int))


def on_lattice(vector: Array, positions: tuple[Indices, ...]) -> Array:
    """The inverse of `values[positions]`."""
    values = np.empty([index.max() + 1 for index in positions])
    values[positions] = vector
    return values


def distance(example: Example, coarse: Array, other: Array) -> float:
    """(hᵈ Σ (coarse − other)²)^½ over the inner nodes of `coarse`. `other` may be on a finer lattice."""
    cells = len(coarse) - 1
    shared = (slice(None, None, (len(other) - 1) // cells),) * example.dim
    difference = (coarse - other[shared])[(slice(1, -1),) * example.dim]
    return float(np.sqrt((example.length / cells) ** example.dim * np.sum(difference**2)))


def at_centre(values: Array) -> float:
    return float(values[tuple(size // 2 for size in values.shape)])
