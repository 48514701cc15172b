"""Sharing cells among ranks by their position.

Unlike graph partitioners, these rules need no dual graph and accept more ranks than cells.
"""

from collections.abc import Callable, Sequence
from typing import Any

import dolfinx.graph
import numpy as np

from subdiffx.arrays import Array, Indices


def partitioner(destinations: Callable[[Indices], Indices]) -> Callable[..., Any]:
    """A DOLFINx partitioner without ghosts, from a map of this rank's flat vertex list to ranks."""

    def partition(comm: object, ranks: int, cell_types: object, vertices: Sequence[Indices]) -> Any:
        owners = destinations(vertices[0]).astype(np.int32)
        return dolfinx.graph.adjacencylist(owners, np.arange(len(owners) + 1, dtype=np.int32))._cpp_object

    return partition


def blocks(corners: Indices, counts: Sequence[int], ranks: int) -> Indices:
    """The rank for each cell of a lattice, from the number of its lowest vertex (x runs fastest)."""
    parts = np.ones(len(counts), dtype=int)
    for factor in reversed(_prime_factors(ranks)):
        parts[np.argmax(np.divide(counts, parts))] *= factor
    owners = np.zeros_like(corners)
    for count, part in zip(counts, parts, strict=True):
        corners, index = np.divmod(corners, count + 1)
        owners = owners * part + index * part // count
    return owners


def bisection(centres: Array, ranks: int) -> Indices:
    """The rank for each cell, by cutting across the longest side again and again."""
    owners = np.zeros(len(centres), dtype=np.int32)
    if ranks > 1 and len(centres) > 1:
        order = np.argsort(centres[:, np.ptp(centres, axis=0).argmax()], kind="stable")
        half = ranks // 2
        low, high = np.split(order, [len(order) * half // ranks])
        owners[low] = bisection(centres[low], half)
        owners[high] = half + bisection(centres[high], ranks - half)
    return owners


def _prime_factors(number: int) -> list[int]:
    factor = next((k for k in range(2, number + 1) if number % k == 0), None)
    return [] if factor is None else [factor, *_prime_factors(number // factor)]
