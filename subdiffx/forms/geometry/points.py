"""Values of finite element functions at given points."""

from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem, geometry
from scipy import sparse

from subdiffx.forms.geometry.cell_map import CellMap, cell_nodes
from subdiffx.meshes.domain import OpenMesh
from subdiffx.runtime.arrays import Array, Indices, Mask
from subdiffx.runtime.parallel import greatest

INSIDE = 1e-6  # distances are in diameters of the nearest cell
# A point on a curved boundary lies a little outside the cells that approximate it.
NEARLY_INSIDE = 0.05
# A point on a facet goes to the cell that lies furthest in this direction, so that where a field jumps
# its side depends neither on rounding nor on the ranks. Its length is far above the one, and below `INSIDE`.
_PREFERRED = 1e-10 * np.array([1, 0.37, 0.13])
_FEW = 16  # up to so many points get a box each, which costs a pass over the mesh


def point_matrix(
    V: fem.FunctionSpace, points: Array, reach: float = NEARLY_INSIDE, among: Mask | None = None
) -> tuple[Any, Array]:
    """A sparse matrix that gives this rank's share of the values, and each point's distance.

    Collective, with the same `points`, shaped (count, 3), on all ranks. A point further than `reach`
    from the mesh has an empty row and an infinite distance. `among` marks the owned cells that count.
    """
    comm, index_map = V.mesh.comm, V.dofmap.index_map
    mine, cells, reference, distances = claimed(V.mesh, points, reach, among)
    dofs = V.dofmap.list[cells]
    weights = V.element.basix_element.tabulate(0, reference)[0] if mine.size else np.zeros(0)
    entries = np.repeat(mine, dofs.shape[1]), index_map.local_to_global(dofs.ravel()), weights.ravel()
    rows, columns, values = (np.concatenate(shares) for shares in zip(*comm.allgather(entries), strict=True))
    columns = columns - index_map.local_range[0]
    owned = (columns >= 0) & (columns < index_map.size_local)
    shape = len(points), index_map.size_local
    matrix = sparse.csr_array((values[owned], (rows[owned], columns[owned])), shape=shape)
    return matrix, distances


def claimed(
    mesh: Any, points: Array, reach: float = NEARLY_INSIDE, among: Mask | None = None
) -> tuple[Indices, Indices, Array, Array]:
    """The points that fall to this rank, with their cells and reference coordinates. Collective.

    Last comes the distance of every point, which is infinite beyond `reach`.
    """
    comm = mesh.comm
    if isinstance(mesh, OpenMesh):
        points = np.minimum(points, [bounding_box(mesh)[1][0], np.inf, np.inf])
    cells, reference, distance = _locate(mesh, points, 0.0, among)
    lost = np.flatnonzero(_least(comm, distance) > INSIDE)
    if lost.size and reach > INSIDE:
        cells[lost], reference[lost], distance[lost] = _locate(mesh, points[lost], reach, among)
    least = _least(comm, distance)
    claims = np.where((distance == least) & (least <= reach), comm.rank, np.inf)
    mine = np.flatnonzero(_least(comm, claims) == comm.rank)
    return mine, cells[mine], reference[mine], np.where(least <= reach, least, np.inf)


def bounding_box(mesh: Any) -> tuple[Array, Array]:
    """The least and the greatest of each coordinate. Collective."""
    x = mesh.geometry.x
    low = _least(mesh.comm, x.min(axis=0, initial=np.inf))
    high = greatest(mesh.comm, x.max(axis=0, initial=-np.inf))
    return low, high


def place(x: Array, gdim: int, digits: int = 6) -> str:
    """A point in words, such as "x = 0.5, y = 1"."""
    return ", ".join(f"{name} = {value:.{digits}g}" for name, value in zip("xyz"[:gdim], x, strict=False))


def _least(comm: MPI.Comm, values: Array) -> Array:
    return -greatest(comm, -values)


def _locate(mesh: Any, points: Array, padding: float, among: Mask | None) -> tuple[Indices, Array, Array]:
    """The nearest owned cell of each point, the reference coordinates there, and the distance."""
    tdim, cell_map = mesh.topology.dim, CellMap(mesh)
    cells = np.zeros(len(points), dtype=np.int32)
    reference, distance = np.zeros((len(points), tdim)), np.full(len(points), np.inf)
    owned = np.arange(mesh.topology.index_map(tdim).size_local, dtype=np.int32)
    if owned.size == 0 or len(points) == 0:
        return cells, reference, distance
    extent = float(np.ptp(mesh.geometry.x, axis=0).max())
    margin = 1e-12 * extent + (padding * float(mesh.h(tdim, owned).max()) if padding else 0)
    near = _cells_near(mesh, owned, points, margin)
    near = near if among is None else near[among[near]]
    if near.size == 0:
        return cells, reference, distance
    near = np.resize(near, max(near.size, 2))  # DOLFINx reads beyond a tree of one cell that a point misses
    hits = geometry.compute_collisions_points(
        geometry.bb_tree(mesh, tdim, padding=margin, entities=near), points
    )
    if hits.array.size == 0:
        return cells, reference, distance
    which = np.repeat(np.arange(len(points)), np.diff(hits.offsets))
    found, gaps = cell_map.nearest(hits.array, points[which])
    diameters, centres = cell_map.diameters(hits.array), cell_map.nodes(hits.array).mean(axis=1)
    gaps = (gaps + _PREFERRED @ (diameters + points[which].T - centres)) / diameters
    order = np.lexsort((gaps, which))
    best = order[np.diff(which[order], prepend=-1) > 0]
    cells[which[best]] = hits.array[best]
    reference[which[best]] = found[best]
    distance[which[best]] = gaps[best]
    return cells, reference, distance


def _cells_near(mesh: Any, cells: Indices, points: Array, margin: float) -> Indices:
    """Leave out the cells that lie wholly to one side of the points: a tree of all is costly."""
    x, nodes = mesh.geometry.x, cell_nodes(mesh)[: cells.size]
    near = np.zeros(cells.size, dtype=bool)
    for group in np.split(points, len(points)) if len(points) <= _FEW else [points]:
        # A bit for each face of the box round the group, set for the nodes beyond that face.
        outside = np.hstack([x < group.min(axis=0) - margin, x > group.max(axis=0) + margin])
        sides = outside.view(np.uint8) @ (1 << np.arange(6, dtype=np.uint8))
        shared = sides[nodes[:, 0]]
        for column in nodes.T[1:]:
            shared &= sides[column]
        near |= shared == 0
    return cells[near]
