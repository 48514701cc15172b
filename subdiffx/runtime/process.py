"""The process of a command: its ranks, its signals, and how it ends."""

import ctypes
import functools
import os
import signal
import sys
import time
import warnings
from contextlib import suppress
from types import FrameType
from typing import TYPE_CHECKING

from subdiffx.runtime import threads
from subdiffx.runtime.console import Console, show
from subdiffx.runtime.environment import load_dolfinx, require_matching_launcher
from subdiffx.runtime.errors import InputError
from subdiffx.runtime.signals import STOPS

if TYPE_CHECKING:
    from mpi4py import MPI

_PATIENCE = 4.0  # seconds that a failing rank waits for the others to fail too
# MPICH's ranks spin while they wait. With these settings they let another process have the core.
# Its ENABLE_HEAVY_YIELD is no substitute: that makes a small MUMPS solve ten times slower.
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
YIELDING = {
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "20",
}


def share_cores() -> None:
    """Keep threads and ranks from fighting over cores. This must precede the import of NumPy and of MPI."""
    if not any(name in os.environ for name in threads.VARIABLES):
        os.environ.update(dict.fromkeys(threads.VARIABLES, "1"))
    ranks = os.environ.get("MPI_LOCALNRANKS", "")
    if ranks.isdecimal() and int(ranks) > cores():
        os.environ.update({name: value for name, value in YIELDING.items() if name not in os.environ})


def cores() -> int:
    """The cores that the job may use here. A launcher may bind each rank to just one of its own."""
    try:
        return len(os.sched_getaffinity(0) | os.sched_getaffinity(os.getppid()))
    except (AttributeError, OSError):
        return os.cpu_count() or 1


def own_signals() -> None:
    """Take the signals over, from Python's defaults and from those that MPI and PETSc install."""
    for number in (signal.SIGPIPE, signal.SIGXFSZ, signal.SIGUSR1):
        signal.signal(number, signal.SIG_IGN)
    for number in STOPS:
        signal.signal(number, _stop)


@functools.cache
def world() -> "MPI.Comm | None":
    """A communicator for the last word, on which no other message can be under way. Collective."""
    warnings.filterwarnings("ignore", "suspicious MPI execution")  # `start` says what to do about it
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        return None
    return MPI.COMM_WORLD.Dup()


def rank() -> int:
    return comm.rank if (comm := world()) else 0


@functools.cache
def console() -> Console:
    return Console(speaks=rank() == 0)


def start(any_launcher: bool = False) -> "MPI.Comm":
    """Load DOLFINx, and return all ranks."""
    untouched = {number: signal.getsignal(number) for number in (signal.SIGHUP, signal.SIGQUIT)}
    try:
        load_dolfinx()
    except ImportError as error:
        raise InputError(str(error)) from None
    from mpi4py import MPI

    own_signals()
    for number, handler in untouched.items():  # such as nohup's
        signal.signal(number, handler or signal.SIG_DFL)
    if not any_launcher:
        require_matching_launcher(MPI.COMM_WORLD.size)
    return MPI.COMM_WORLD


def failed(message: str, status: int) -> int:
    """Report a failure once if all ranks share it. If they do not, report it here and end them all."""
    comm = world()
    if comm and comm.size > 1:
        request, deadline = comm.Ibarrier(), time.monotonic() + _PATIENCE
        while not request.Test():
            if time.monotonic() > deadline:
                show(f"error on rank {comm.rank}: {message}", sys.stderr)
                _tidy()
                time.sleep(0.2)  # for the launcher to pass the message on
                comm.Abort(status)
            time.sleep(0.005)
    if rank() == 0:
        show(f"error: {message}", sys.stderr)
    return status


def _stop(number: int, frame: FrameType | None) -> None:
    """Outside the stepping there is nothing to save, and every file is whole at every moment."""
    _tidy()
    if world.cache_info().currsize and rank():
        time.sleep(0.5)  # the launcher ends rank 0 as soon as another has gone
    else:
        with suppress(OSError):
            os.write(2, f"error: stopped by {signal.Signals(number).name}.\n".encode())
    os._exit(1)


def _tidy() -> None:
    if remove := getattr(sys.modules.get("subdiffx.forms.jit"), "remove_private_folder", None):
        remove()


def reuse_memory() -> None:
    """Have glibc keep freed arrays for the next ones. Mapping them anew costs a tenth of a large run."""
    with suppress(OSError, AttributeError):
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 2**25)
        mallopt(_M_TRIM_THRESHOLD, 2**28)
