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
from subdiffx.meshes.groups import Group
from subdiffx.meshes.settings import Settings
from subdiffx.runtime.arrays import Array, Indices
from subdiffx.runtime.parallel import agreed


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
    outline = None
    owners: Indices = np.empty(0, np.int32)
    with agreed(comm):
        if comm.rank == 0:
            plan = draw()
            points, cells = plan.points, plan.cells
            if comm.size > 1:
                owners = _bisection(points[cells[:, 0]] + points[cells[:, 1]], comm.size)
            outline = replace(plan, points=points[:0], cells=cells[:0])
    outline = comm.bcast(outline)
    if comm.rank != 0:
        points, cells = outline.points, outline.cells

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
    local = np.full(topology.index_map(tdim).size_global, -1, np.int32)
    local[topology.original_cell_index] = np.arange(topology.index_map(tdim).size_local)
    links = topology.connectivity(tdim, tdim - 1)

    def own_cells(group: Group) -> Group:
        here = local[group.members]
        return Group(group.name, group.number, here[here >= 0])

    def own_facets(group: Group) -> Group:
        here, side = local[group.members[:, 0]], group.members[:, 1]
        facets = links.array[links.offsets[here[here >= 0]] + side[here >= 0]]
        return Group(group.name, group.number, facets[facets < topology.index_map(tdim - 1).size_local])

    regions, boundaries = map(own_cells, outline.regions), map(own_facets, outline.boundaries)
    domain = Domain._of_groups(mesh, list(regions), list(boundaries), outline.notes)
    domain._walls = outline.walls
    return domain._with(settings or Settings())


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
