"""Periodic sides: a function space in which matching nodes of opposite sides are one unknown."""

from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from subdiffx.forms.geometry.renumbering import global_numbers, rank_starts, renumbered
from subdiffx.meshes.domain import Domain, side
from subdiffx.runtime.arrays import Array, Indices
from subdiffx.runtime.errors import refusal

_SAME_PLACE = 1e-10  # of the domain's extent along each axis


def joined(V: fem.FunctionSpace, domain: Domain) -> fem.FunctionSpace:
    """V with the periodic sides joined. Cells keep the order of their nodes. Collective."""
    numbers, x = global_numbers(V), V.tabulate_dof_coordinates()
    pairs = [_twins(V, domain, axis, x, numbers) for axis in domain.periodic]
    for high, low in pairs:  # a corner passes through several sides
        moved = np.isin(numbers, high)
        numbers[moved] = low[np.searchsorted(high, numbers[moved])]

    # Close the gaps that the high sides leave in the numbering. Each rank keeps the rest of its range.
    dropped = np.unique(np.concatenate([high for high, _ in pairs]))
    numbers -= np.searchsorted(dropped, numbers)
    starts = rank_starts(V)
    return renumbered(V, numbers[V.dofmap.list], starts - np.searchsorted(dropped, starts))


def _twins(
    V: fem.FunctionSpace, domain: Domain, axis: str, x: Array, numbers: Indices
) -> tuple[Indices, Indices]:
    """The sorted global numbers of the nodes on the high side, and of their twins on the low side."""
    mesh, sides = V.mesh, [side(domain, axis, end) for end in (0, 1)]
    dim = mesh.topology.dim - 1
    # Equal nodes are not enough: the two sides could join them by other diagonals.
    _matched(
        domain, axis, *(_gathered(mesh.comm, dolfinx.mesh.compute_midpoints(mesh, dim, f)) for f in sides)
    )
    nodes = [fem.locate_dofs_topological(V, dim, facets) for facets in sides]
    nodes = [some[some < V.dofmap.index_map.size_local] for some in nodes]
    low, high = (_gathered(mesh.comm, numbers[some]) for some in nodes)
    twins = low[_matched(domain, axis, *(_gathered(mesh.comm, x[some]) for some in nodes))]
    order = np.argsort(high)
    return high[order], twins[order]


def _matched(domain: Domain, axis: str, low: Array, high: Array) -> Indices:
    """For each place on the high side, the index of the same place on the low side."""
    if len(low) == len(high) > 0:
        box = domain._bounds
        scales = 1 / (_SAME_PLACE * np.ptp(box, axis=1) + 8 * np.spacing(abs(box).max(axis=1)) + 1e-100)
        scales["xyz".index(axis)] = 0
        low, high = ((places[:, : len(box)] - box[:, 0]) * scales for places in (low, high))
        from scipy.spatial import KDTree  # slow to import

        gaps, nearest = KDTree(low).query(high)
        if gaps.max() <= 1 and np.unique(nearest).size == len(low):
            return np.asarray(nearest)
    reason = (
        f"the mesh's sides at the lowest and the highest {axis} do not match. "
        "They must be flat, and have the same nodes and facets."
    )
    raise refusal("mesh.periodic", list(domain.periodic), reason)


def _gathered(comm: MPI.Comm, values: NDArray[Any]) -> NDArray[Any]:
    return np.concatenate(comm.allgather(values))
