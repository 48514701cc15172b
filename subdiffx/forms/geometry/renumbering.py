"""A Lagrange space with another map from cells to unknowns.

Forms, matrices and solvers reach the unknowns through that map alone. So it can make two nodes one
unknown, as on periodic sides, or one node two, as across a film.
"""

import numpy as np
from dolfinx import cpp, fem

from subdiffx.runtime.arrays import Indices

_MPI_TAG = 1202  # for the messages that build an index map. Any that is not under way would do.


def global_numbers(V: fem.FunctionSpace) -> Indices:
    """Those of this rank's nodes, ghosts included."""
    nodes = V.dofmap.index_map
    return np.asarray(nodes.local_to_global(np.arange(nodes.size_local + nodes.num_ghosts, dtype=np.int32)))


def rank_starts(V: fem.FunctionSpace) -> Indices:
    """The first global number of each rank's nodes, and then the count of all. Collective."""
    nodes = V.dofmap.index_map
    return np.array([*V.mesh.comm.allgather(nodes.local_range[0]), nodes.size_global])


def renumbered(
    V: fem.FunctionSpace, numbers: Indices, starts: Indices, others: Indices | None = None
) -> fem.FunctionSpace:
    """V with these global `numbers` for its unknowns, as (cells, functions). Collective.

    `starts` are the new `rank_starts`. `others` are unknowns that this rank needs beside those of its cells.
    """
    comm = V.mesh.comm
    first, stop = starts[comm.rank : comm.rank + 2].tolist()
    needed = numbers.ravel() if others is None else np.append(numbers, others)
    ghosts = np.unique(needed[(needed < first) | (needed >= stop)])
    owners = (np.searchsorted(starts, ghosts, side="right") - 1).astype(np.int32)
    owned = (numbers >= first) & (numbers < stop)
    local = np.where(owned, numbers - first, stop - first + np.searchsorted(ghosts, numbers))

    index_map = cpp.common.IndexMap(comm, stop - first, ghosts, owners, _MPI_TAG)
    cells = cpp.graph.AdjacencyList_int32(local.astype(np.int32))
    dofmap = cpp.fem.DofMap(V.dofmap._cpp_object.dof_layout, index_map, 1, cells, 1)
    space = cpp.fem.FunctionSpace_float64(V.mesh._cpp_object, V.element._cpp_object, dofmap)
    return fem.FunctionSpace(V.mesh, V.ufl_element(), space)
