"""Keeping ranks in step when something fails on some of them, and passing data through rank 0.

Before MPI 4 a message holds at most 2 GiB, and so does a whole gather or scatter of pickles. Whatever grows
with the mesh therefore travels by `funnelled`, `gathered` or `dealt`. They use mpi4py's `pkl5`, which sends
arrays of any size, and without copying them into a pickle.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

from mpi4py import MPI
from mpi4py.util import pkl5

import numpy as np

from subdiffx.runtime.arrays import Array
from subdiffx.runtime.errors import InputError, SolveError


@contextmanager
def agreed(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank if the block raises on any. Collective; the block must not communicate."""
    failure: Exception | None = None
    try:
        yield
    except Exception as error:
        failure = error
    if comm.size == 1 or not comm.allreduce(failure is not None, MPI.LOR):
        if failure is not None:
            raise failure
        return
    mine = None if failure is None else _portable(failure)
    first = next(error for error in comm.allgather(mine) if error is not None)
    raise failure if failure is not None and str(mine) == str(first) else first


def _portable(error: Exception) -> Exception:
    if isinstance(error, InputError | SolveError | OSError | MemoryError):
        return error
    return SolveError(f"{type(error).__name__}: {error}")


def on_root[T](comm: MPI.Comm, task: Callable[[], T], feed: Iterable[object] = ()) -> T:
    """Run `task` on rank 0, and give every rank its result or its error. Collective.

    The task may draw on a `feed` of `funnelled` pieces, which all ranks see through to its end.
    """
    result = None
    with agreed(comm):
        try:
            if comm.rank == 0:
                result = task()
        finally:
            deque(feed, maxlen=0)
    shared: T = comm.bcast(result)
    return shared


def funnelled[T](comm: MPI.Comm, piece: T) -> Iterator[T]:
    """On rank 0, each rank's piece in turn, with only one on its way at a time."""
    if comm.rank:
        comm.recv(source=0)
        pkl5.Intracomm(comm).send(piece, 0)
        return
    yield piece
    for rank in range(1, comm.size):
        comm.send(None, rank)
        yield pkl5.Intracomm(comm).recv(source=rank)


def gathered[T](comm: MPI.Comm, piece: T) -> list[T]:
    """On rank 0, the pieces of all ranks. Elsewhere, an empty list. Collective."""
    return list(funnelled(comm, piece))


def dealt[T](comm: MPI.Comm, pieces: Iterable[T]) -> T:
    """This rank's piece. Rank 0 alone draws on `pieces`, which has one for each rank in turn. Collective."""
    if comm.rank:
        received: T = pkl5.Intracomm(comm).recv(source=0)
        return received
    remaining = iter(pieces)
    own = next(remaining)
    for rank in range(1, comm.size):
        pkl5.Intracomm(comm).send(next(remaining), rank)
    return own


def greatest(comm: MPI.Comm, local: Array) -> Array:
    """The largest of each entry over the ranks. Collective."""
    if comm.size == 1:
        return local
    found = np.array(local, dtype=float, order="C")
    comm.Allreduce(MPI.IN_PLACE, found, MPI.MAX)
    return found


def worst(comm: MPI.Comm, candidates: Iterable[Sequence[float] | Array]) -> Array | None:
    """The greatest of all ranks' candidates, or None if no rank has one. Collective.

    A candidate is a measure followed by what goes with it, usually the coordinates of a point. Those
    decide a tie, so that the choice does not depend on how the mesh is shared out.
    """
    mine = max((tuple(map(float, candidate)) for candidate in candidates), default=())
    found = max(comm.allgather(mine))
    return np.array(found) if found else None


def summed(comm: MPI.Comm, local: Array) -> Array:
    """The sum of an array over the ranks. Collective."""
    if comm.size == 1:
        return local
    total = np.array(local, dtype=float, order="C")
    comm.Allreduce(MPI.IN_PLACE, total)
    return total
