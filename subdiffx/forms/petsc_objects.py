"""Freeing PETSc's matrices, vectors and solvers on several ranks.

Destroying a distributed object is collective, but Python drops it at a different moment on each rank.
So petsc4py only puts it on a list that belongs to its communicator, and a collective call destroys what
all ranks have listed. Each mesh has a communicator of its own, which goes with the mesh: what is listed
there could never be reached again. Hence all our objects live on a communicator that lasts.
"""

import copy

from mpi4py import MPI

from dolfinx import cpp
from petsc4py import PETSc

_lasting: list[MPI.Comm] = []  # one for each group of ranks that has solved something


def lasting(comm: MPI.Comm) -> MPI.Comm:
    """The communicator on which these ranks create PETSc objects. Collective."""
    if comm.size == 1:
        return comm  # on one rank, an object is destroyed as soon as it is dropped
    for known in _lasting:
        if known.Compare(comm) in (MPI.IDENT, MPI.CONGRUENT):
            return known
    _lasting.append(comm.Dup())
    return _lasting[-1]


def empty_matrix(comm: MPI.Comm, pattern: cpp.la.SparsityPattern) -> PETSc.Mat:
    """A matrix on `comm` with room for these nonzeros. Collective."""
    # DOLFINx 0.11 leaks a reference to this Python object, so it would never be dropped. A shallow
    # copy is a second handle on the same matrix, which is left as its only owner.
    leaked = cpp.la.petsc.create_matrix(comm, pattern, None)
    matrix = copy.copy(leaked)
    leaked.destroy()
    return matrix


def free_dropped(comm: MPI.Comm) -> None:
    """Destroy the objects on `comm` that all ranks have dropped. Call it before making more. Collective."""
    if comm.size > 1:
        PETSc.garbage_cleanup(comm)
