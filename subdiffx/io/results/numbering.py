"""Numberings of the nodes and of the cells that are the same on any number of ranks, for files.

A cell's key is its place in the original list of cells, and a node's key the last place at which it
appears in that list. Sorted by key, they fall into one slab for each rank. Slabs pass through rank 0
one at a time.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from subdiffx.io.results.subcells import owned_cells
from subdiffx.runtime.arrays import Array, Indices
from subdiffx.runtime.parallel import dealt, funnelled


class Numbering:
    """Moves the entries that ranks own into the order of their `keys`, and back. All collective."""

    def __init__(self, comm: MPI.Comm, keys: Array) -> None:
        self.comm, self.owned, self.size = comm, keys.size, comm.allreduce(keys.size)
        # Samples of the sorted keys give slabs of nearly equal size.
        self._sent = np.argsort(keys)
        keys = keys[self._sent]
        samples = np.sort(np.concatenate(comm.allgather(keys[:: 1 + self.size // (64 * comm.size**2 + 1)])))
        cuts = np.searchsorted(keys, samples[samples.size * np.arange(1, comm.size) // comm.size])
        self._sends = np.diff(cuts, prepend=0, append=keys.size)
        self._receives = np.array(comm.alltoall(self._sends.tolist()))
        self._sorted = np.argsort(self._exchanged(keys, self._sends, self._receives), kind="stable")
        self._offsets = np.cumsum([0, *comm.allgather(self._sorted.size)])

    def ordered(self, values: Array) -> Iterator[Array]:
        """A feed of one piece for each rank: the owned `values`, or rows of them, in the files' order."""
        columns = values.T if values.ndim > 1 else [values]
        slab = [self._exchanged(c[self._sent], self._sends, self._receives)[self._sorted] for c in columns]
        yield from funnelled(self.comm, np.column_stack(slab) if values.ndim > 1 else slab[0])

    def scattered(self, read: Callable[[int], Array]) -> Array:
        """The owned entries of a vector, whose next so many entries `read` gives on rank 0."""
        return self._owned(dealt(self.comm, map(read, np.diff(self._offsets).tolist())))

    def _owned(self, slab: Array) -> Array:
        received, values = np.empty_like(slab), np.empty(self._sent.size)
        received[self._sorted] = slab
        values[self._sent] = self._exchanged(received, self._receives, self._sends)
        return values

    def _exchanged(self, values: Array, sends: Indices, receives: Indices) -> Array:
        received = np.empty(receives.sum())
        self.comm.Alltoallv([np.ascontiguousarray(values, dtype=float), sends], [received, receives])
        return received


class NodeNumbering(Numbering):
    def __init__(self, V: fem.FunctionSpace) -> None:
        self.comm, self._map, dofs = V.mesh.comm, V.dofmap.index_map, owned_cells(V)
        cells = cell_keys(V.mesh)
        keys = np.zeros(self._map.size_local + self._map.num_ghosts)
        for place, column in enumerate(dofs.T):
            np.maximum.at(keys, column, cells * dofs.shape[1] + place)
        keys = self._shared(keys, PETSc.InsertMode.MAX_VALUES, PETSc.ScatterMode.REVERSE)
        super().__init__(self.comm, keys[: self._map.size_local])

    @cached_property
    def numbers(self) -> Indices:
        """The number of each of this rank's nodes, ghosts included."""
        first, stop = self._offsets[self.comm.rank : self.comm.rank + 2]
        numbers = np.pad(self._owned(np.arange(first, stop, dtype=float)), (0, self._map.num_ghosts))
        return self._shared(numbers, PETSc.InsertMode.INSERT, PETSc.ScatterMode.FORWARD).astype(np.int64)

    def _shared(self, values: Array, mode: PETSc.InsertMode, direction: PETSc.ScatterMode) -> Array:
        """Update owners from ghosts, or ghosts from owners, in place."""
        ghosts, sizes = self._map.ghosts.astype(PETSc.IntType), (self._map.size_local, self._map.size_global)
        vector = PETSc.Vec().createGhostWithArray(ghosts, values, sizes, comm=self.comm)
        vector.ghostUpdate(mode, direction)
        vector.destroy()
        return values


def cell_keys(mesh: Any) -> Array:
    """For this rank's own cells."""
    topology = mesh.topology
    return np.asarray(
        topology.original_cell_index[: topology.index_map(topology.dim).size_local], dtype=float
    )
