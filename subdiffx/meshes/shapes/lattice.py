"""The mesh of simplices on a lattice, of which each rank builds its own block.

The cells, their numbers and the order of their vertices are those of DOLFINx's generators. With those a
domain takes two or three times as long, and a quarter to a half more memory (see docs/meshes.md), since
like `create_mesh` they build a dual graph to reorder the cells.
Only the constructors in `dolfinx.cpp` take a topology as it is, so two of them are called here.
"""

import math
from collections.abc import Sequence

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx.mesh import CellType, Mesh

from subdiffx.runtime.arrays import Array, Indices

_MESSAGE_TAG = 1202  # For the messages with which ranks find their neighbours.

# The simplices in one cube. Bit k of a corner's number is its offset along axis k.
_SIMPLICES = {
    1: ("interval", [[0, 1]]),
    2: ("triangle", [[0, 1, 3], [0, 2, 3]]),
    3: ("tetrahedron", [[0, 1, 3, 7], [0, 1, 7, 5], [0, 5, 7, 4], [0, 3, 2, 7], [0, 6, 4, 7], [0, 2, 6, 7]]),
}


def lattice(comm: MPI.Comm, ticks: Sequence[Array]) -> Mesh:
    """The mesh, without ghost cells, whose vertices have the coordinates `ticks` on each axis. Collective."""
    dim = len(ticks)
    shape, simplices = _SIMPLICES[dim]
    # Axes are listed from z to x below, so that x runs fastest in NumPy's order.
    counts = np.array([len(axis) - 1 for axis in reversed(ticks)])
    parts = _parts(counts, comm.size)
    cuts = [np.arange(part + 1) * count // part for part, count in zip(parts, counts, strict=True)]
    low, high = np.array(
        [cut[k : k + 2] for cut, k in zip(cuts, np.unravel_index(comm.rank, parts), strict=True)]
    ).T
    cubes = np.indices(high - low).reshape(dim, -1)
    extent = (high - low + 1) * (cubes.size > 0)
    vertices = low[:, None] + np.indices(extent).reshape(dim, -1)

    order, vertex_map = _share_vertices(comm, vertices, cuts)
    vertices = vertices[:, order]
    local = np.argsort(order).astype(np.int32).reshape(extent)
    corners = np.column_stack(
        [local[tuple(cubes + np.array(offset)[:, None])] for offset in np.ndindex((2,) * dim)]
    )
    cells = np.ascontiguousarray(corners[:, simplices]).reshape(-1, dim + 1)
    cube_numbers = np.ravel_multi_index(tuple(low[:, None] + cubes), counts)
    cell_numbers = (len(simplices) * cube_numbers[:, None] + np.arange(len(simplices))).ravel()

    cell_map = dolfinx.common.IndexMap(comm, len(cells))
    links = dolfinx.graph.adjacencylist(cells)._cpp_object
    topology = dolfinx.cpp.mesh.Topology(CellType[shape], vertex_map, cell_map, links, cell_numbers)
    element = basix.ufl.element("Lagrange", shape, 1, shape=(dim,), dtype=np.float64)
    geometry = dolfinx.mesh.create_geometry(
        vertex_map,
        cells,
        dolfinx.fem.coordinate_element(element.basix_element),
        np.column_stack([axis[index] for axis, index in zip(ticks, vertices[::-1], strict=True)]),
        np.ravel_multi_index(tuple(vertices), counts + 1),
    )
    return Mesh(dolfinx.cpp.mesh.Mesh_float64(comm, topology, geometry._cpp_object), ufl.Mesh(element))


def _parts(counts: Indices, ranks: int) -> list[int]:
    """The number of blocks along each axis: each prime factor of `ranks` divides the longest side."""
    factors = []
    while ranks > 1:
        factors.append(next(k for k in range(2, ranks + 1) if ranks % k == 0))
        ranks //= factors[-1]
    parts = [1] * len(counts)
    for factor in reversed(factors):
        parts[np.argmax(counts / parts)] *= factor
    return parts


def _share_vertices(
    comm: MPI.Comm, vertices: Indices, cuts: list[Indices]
) -> tuple[Indices, dolfinx.common.IndexMap]:
    """The order that puts this rank's own vertices first, and their index map.

    A vertex between blocks belongs to the block above it, and each block numbers its own in a run.
    """
    cuts = [np.append(cut[:-1], cut[-1] + 1) for cut in cuts]
    owners, numbers = np.zeros((2, vertices.shape[1]), np.int64)
    for index, cut in zip(vertices, cuts, strict=True):
        block = np.searchsorted(cut, index, side="right") - 1
        owners = owners * (len(cut) - 1) + block
        numbers = numbers * np.diff(cut)[block] + index - cut[block]
    sizes = np.ravel(math.prod(np.ix_(*map(np.diff, cuts))))
    numbers += (np.cumsum(sizes) - sizes)[owners]

    order = np.argsort(owners != comm.rank, kind="stable")
    owned = int(sizes[comm.rank])
    ghosts, ghost_owners = numbers[order[owned:]], owners[order[owned:]].astype(np.int32)
    return order, dolfinx.common.IndexMap(comm, owned, ghosts, ghost_owners, tag=_MESSAGE_TAG)
