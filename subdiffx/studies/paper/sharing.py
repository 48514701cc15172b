"""Sharing independent runs out over the ranks."""

from collections.abc import Callable, Iterable

from mpi4py import MPI

from subdiffx.runtime.parallel import agreed
from subdiffx.runtime.threads import one_thread
from subdiffx.studies.paper.scheme import Setup


def shared_out[T](comm: MPI.Comm, task: Callable[[Setup], T], setups: Iterable[Setup]) -> dict[Setup, T]:
    """The result of `task` for each setup, on every rank. Collective; `task` works on one rank."""
    loads, mine = [0.0] * comm.size, []
    for setup in sorted(dict.fromkeys(setups), key=lambda setup: -setup.cost):
        rank = loads.index(min(loads))
        loads[rank] += setup.cost
        if rank == comm.rank:
            mine.append(setup)
    with agreed(comm), one_thread():
        results = {setup: task(setup) for setup in mine}
    return {setup: result for part in comm.allgather(results) for setup, result in part.items()}
