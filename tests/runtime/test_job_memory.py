"""The memory of a job, from stand-ins for the kernel's files."""

from types import SimpleNamespace

from mpi4py import MPI

import pytest

from subdiffx.runtime import memory

GB = 10**9
V1, V2 = "cgroup cgroup rw,memory", "cgroup2 cgroup2 rw"


@pytest.fixture
def system(tmp_path, monkeypatch):
    """A machine with 64 GB."""
    monkeypatch.setattr(memory, "_PROCESS", tmp_path)
    monkeypatch.setattr(memory, "physical_memory", lambda: 64 * GB)

    def describe(groups, kind, root, limits):
        (tmp_path / "cgroup").write_text(groups + "\n")
        (tmp_path / "mountinfo").write_text(
            f"20 1 8:1 / / rw - ext4 /dev/sda1 rw\n30 20 0:26 {root} {tmp_path}/fs rw shared:4 - {kind}\n"
        )
        for group, limit in limits.items():
            (folder := tmp_path / "fs" / group).mkdir(parents=True, exist_ok=True)
            (folder / ("memory.max" if kind == V2 else "memory.limit_in_bytes")).write_text(f"{limit}\n")

    return describe


@pytest.mark.parametrize(
    ("groups", "kind", "root", "limits", "expected"),
    [
        ("0::/slurm/job/task", V2, "/", {"slurm/job": 4 * GB, "slurm/job/task": "max", "other": GB}, 4),
        ("0::/", V2, "/", {".": 2 * GB}, 2),
        ("0::/user", V2, "/", {"user": "max"}, 64),
        ("5:cpu:/a\n4:memory:/job/step\n0::/", V1, "/", {"job": 8 * GB, "job/step": 3 * GB, "a": GB}, 3),
        ("4:memory:/docker/abc", V1, "/docker/abc", {".": 5 * GB}, 5),
        ("4:memory:/", V1, "/", {".": 2**63 - 4096}, 64),
        ("no such format", V2, "/", {".": GB}, 64),
    ],
)
def test_the_tightest_limit_counts(system, groups, kind, root, limits, expected):
    system(groups, kind, root, limits)
    assert memory.job_memory(MPI.COMM_SELF) == expected * GB


def test_without_control_groups_the_machine_counts(system):
    assert memory.job_memory(MPI.COMM_SELF) == 64 * GB


def test_ranks_share_a_group_and_a_machine():
    def total(*ranks):
        return memory.job_memory(SimpleNamespace(allgather=lambda own: ranks))

    assert total(("a", 64, (4, "job")), ("a", 64, (4, "job")), ("b", 64, (4, "job"))) == 8
    assert total(("a", 64, (4, "task 0")), ("a", 64, (4, "task 1"))) == 8
    assert total(("a", 64, (50, "task 0")), ("a", 64, (50, "task 1"))) == 64
