"""A whole mesh as plain arrays on one rank, and its distribution over a communicator."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

from mpi4py import MPI

import basix
import basix.ufl
import dolfinx.graph
import dolfinx.mesh
import numpy as np
import ufl

from subdiffx.meshes.domain import Domain, connect_facets
from subdiffx.meshes.groups import Group, by_value
from subdiffx.meshes.settings import Settings
from subdiffx.runtime.arrays import Array, Indices
from subdiffx.runtime.parallel import agreed, dealt


@dataclass(frozen=True)
class Blueprint:
    """A checked mesh of one kind of cell.

    Each row of `cells` lists rows of `points`, in the order of Basix's equispaced Lagrange element. The
    members of a region are rows of `cells`. Those of a boundary are pairs (cell, local facet), and a
    facet between two cells is listed from both. `walls` has the radii of the circle, ellipse or sphere
    about the origin that a boundary stands for.
    """

    shape: str
    order: int
    points: Array
    cells: Indices
    regions: list[Group] = field(default_factory=list)
    boundaries: list[Group] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    cells_per_facet: int = 2
    walls: dict[str, tuple[float, ...]] = field(default_factory=dict)


def distribute(comm: MPI.Comm, draw: Callable[[], Blueprint], settings: Settings | None = None) -> Domain:
    """Run `draw` on rank 0 and share out its mesh, or its error. Collective."""
    shares: list[tuple[Blueprint, Indices]] = []
    with agreed(comm):
        if comm.rank == 0:
            shares = _shares(draw, comm.size)
    outline, owners = dealt(comm, shares)
    points, cells = outline.points, outline.cells
    if comm.size > 1:  # rank 0's slabs are views, which would keep the whole mesh in its memory
        points, cells, owners = points.copy(), cells.copy(), owners.copy()
        outline = replace(outline, points=points, cells=cells)
    del shares

    element = basix.ufl.element(
        "Lagrange",
        outline.shape,
        outline.order,
        lagrange_variant=basix.LagrangeVariant.equispaced
        if outline.order > 2
        else basix.LagrangeVariant.unset,
        shape=points.shape[1:],
        dtype=np.float64,
    )
    destinations = dolfinx.graph.adjacencylist(owners, np.arange(len(owners) + 1, dtype=np.int32))
    split = (lambda *_: destinations._cpp_object) if comm.size > 1 else None
    mesh = dolfinx.mesh.create_mesh(comm, cells, ufl.Mesh(element), points, split, outline.cells_per_facet)
    connect_facets(mesh)

    topology, tdim = mesh.topology, mesh.topology.dim
    original, links = topology.original_cell_index, topology.connectivity(tdim, tdim - 1)
    order = np.argsort(original).astype(np.int32)

    def local(numbers: Indices) -> Indices:
        return order[np.searchsorted(original, numbers, sorter=order)]

    def own_cells(group: Group) -> Group:
        return replace(group, members=local(group.members))

    def own_facets(group: Group) -> Group:
        facets = links.array[links.offsets[local(group.members[:, 0])] + group.members[:, 1]]
        return replace(group, members=facets[facets < topology.index_map(tdim - 1).size_local])

    regions, boundaries = map(own_cells, outline.regions), map(own_facets, outline.boundaries)
    domain = Domain._of_groups(mesh, list(regions), list(boundaries), outline.notes)
    domain._walls = outline.walls
    return domain._with(settings or Settings())


def _shares(draw: Callable[[], Blueprint], ranks: int) -> list[tuple[Blueprint, Indices]]:
    """For each rank, a slab of the points and of the cells, and the ranks that are to own those cells.

    DOLFINx numbers the slabs' rows in the order of the ranks, which is the order of the whole, and all ranks
    send them on to their owners at once. The groups hold only the cells that the rank will own.
    """
    plan = draw()
    if ranks == 1:
        return [(plan, np.empty(0, np.int32))]
    owners = _bisection(plan.points[plan.cells[:, 0]] + plan.points[plan.cells[:, 1]], ranks)

    def cut(group: Group) -> list[Group]:
        places = by_value(owners[group.members[:, 0] if group.members.ndim > 1 else group.members])
        return [replace(group, members=group.members[places.get(rank, slice(0))]) for rank in range(ranks)]

    regions, boundaries = list(map(cut, plan.regions)), list(map(cut, plan.boundaries))
    slabs = zip(*(np.array_split(whole, ranks) for whole in (plan.points, plan.cells, owners)), strict=True)
    shares = []
    for rank, (points, cells, destinations) in enumerate(slabs):
        share = replace(plan, points=points, cells=cells, regions=[parts[rank] for parts in regions])
        shares.append((replace(share, boundaries=[parts[rank] for parts in boundaries]), destinations))
    return shares


def _bisection(centres: Array, ranks: int) -> Indices:
    """The rank for each cell, by cutting across the longest side again and again.

    Unlike a graph partitioner, this needs no dual graph and accepts more ranks than cells.
    """
    owners = np.zeros(len(centres), dtype=np.int32)
    if ranks > 1 and len(centres) > 1:
        order = np.argsort(centres[:, np.ptp(centres, axis=0).argmax()], kind="stable")
        half = ranks // 2
        low, high = np.split(order, [len(order) * half // ranks])
        owners[low] = _bisection(centres[low], half)
        owners[high] = half + _bisection(centres[high], ranks - half)
    return owners
