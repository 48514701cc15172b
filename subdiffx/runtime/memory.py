"""The memory that a job may use: that of its machines, or less where a control group limits it.

Batch systems and containers set such limits, and the kernel kills a job that passes one, with no message.
"""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

from mpi4py import MPI

_PROCESS = Path("/proc/self")
# By the type of the file system: version 1 of the control groups, and version 2.
_LIMIT_FILES = {"cgroup": "memory.limit_in_bytes", "cgroup2": "memory.max"}


def job_memory(comm: MPI.Comm) -> float:
    """The bytes that all ranks may use together; infinite if the system does not tell. Collective.

    Ranks on one machine share its memory, and those in one control group share its limit.
    """
    ranks = comm.allgather((MPI.Get_processor_name(), physical_memory(), _tightest_limit()))
    total = 0.0
    for machine, physical in {name: physical for name, physical, _ in ranks}.items():
        groups = {group for name, _, group in ranks if name == machine}
        total += min(physical, sum(limit for limit, _ in groups))
    return total


def physical_memory() -> float:
    """The memory of this machine in bytes; infinite if the system does not tell."""
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, OSError, ValueError):
        return math.inf


def _tightest_limit() -> tuple[float, str]:
    """The least limit on this process in bytes, and its file. Of equal ones, that of the outermost group."""
    limits = [(math.inf, "")]
    with suppress(OSError, ValueError):  # a system without control groups
        for file in _limit_files():
            with suppress(OSError, ValueError):  # a group with no limit has no such file, or "max" in it
                limits.append((int(file.read_text()), str(file)))
    return min(limits, key=lambda limit: (limit[0], len(limit[1])))


def _limit_files() -> Iterator[Path]:
    """Those of this process's groups and of all groups above them, as far as they are mounted.

    The manual pages cgroups(7) and proc_pid_mountinfo(5) give the formats of the two lists.
    """
    groups = {}
    for line in (_PROCESS / "cgroup").read_text().splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in (_PROCESS / "mountinfo").read_text(errors="replace").splitlines():
        mount, _, system = line.partition(" - ")
        (root, folder), kind = mount.split()[3:5], system.partition(" ")[0]
        if kind in groups and groups[kind].is_relative_to(root):
            own = groups[kind].relative_to(root)  # a container mounts only its own branch
            yield from (Path(folder, group, _LIMIT_FILES[kind]) for group in (own, *own.parents))
