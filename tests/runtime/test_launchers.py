"""Launchers and batch systems: Open MPI's, the Slurm script of the docs, and a job's share of the cores."""

import os
import re
import shutil
import signal
import subprocess
import sys
import time

import pytest
from cases import LINE, summary, written
from launch import ROOT, finish, start

from subdiffx.runtime import process
from subdiffx.runtime.environment import ready_made_mpich

OPEN_MPI = shutil.which("orterun") or shutil.which("mpirun.openmpi")
LAUNCH = [OPEN_MPI, "--allow-run-as-root", "--oversubscribe", "--timeout", "120", "-n"]
STEPPED = LINE.replace("[mesh]", 'source = "cos(x*t)"\n[mesh]').replace("steps = 10", "steps = 10000")
(SLURM,) = re.findall(r"```bash\n(.*?)```", (ROOT / "docs/clusters.md").read_text(encoding="utf-8"), re.S)
needs_open_mpi = pytest.mark.skipif(not OPEN_MPI, reason="Open MPI's launcher is not installed")
needs_mpich = pytest.mark.skipif(not ready_made_mpich(), reason="this MPI may speak PMIx")


def wait_for(path, job):
    while not path.exists():
        assert job.poll() is None, finish(job)
        time.sleep(0.005)


@needs_open_mpi
def test_open_mpi_stops_a_run_with_a_checkpoint_and_logs_plain_text(tmp_path):
    # Without these variables, a rank of any MPI library starts on its own.
    alone = ["sh", "-c", 'unset $(env | grep -o "^PMIX_[A-Za-z0-9_]*"); exec "$@"', "sh"]
    arguments = ["-m", "subdiffx", "run", written(tmp_path, STEPPED.replace("10000", "200000"))]
    within = [*LAUNCH, "1", *(alone if ready_made_mpich() else [])]
    job = start(arguments, env={"TERM": "xterm"}, within=within)
    wait_for(tmp_path / "case-results/solution.xdmf", job)
    time.sleep(0.2)
    job.send_signal(signal.SIGUSR2)
    done = finish(job)
    assert "A checkpoint was written" in done.stderr
    assert (tmp_path / "case-results/checkpoint.zip").exists()
    assert "unknowns" in done.stdout
    assert "\x1b" not in done.stdout + done.stderr


@needs_open_mpi
@needs_mpich
def test_open_mpi_is_refused_before_mpich_can_crash(tmp_path):
    done = finish(start(["-m", "subdiffx", "run", written(tmp_path)], within=[*LAUNCH, "2"]))
    assert (done.returncode, done.stderr.count("error: ")) == (2, 1)
    assert "needs MPICH's" in done.stderr


@needs_mpich
def test_pmix_is_refused_before_mpich_can_crash():
    pmix, command = {"PMIX_NAMESPACE": "slurm.pmix.7.0", "PMIX_RANK": "0"}, ["-m", "subdiffx", "--version"]
    done = finish(start(command, env=pmix))
    assert done.returncode == 2
    assert "Use srun --mpi=pmi2" in done.stderr
    assert "Use srun --mpi=pmi2" in finish(start(["-c", "from subdiffx import solve"], env=pmix)).stderr
    nested = finish(start(command, ranks=2, env=pmix))
    assert nested.stderr.count("Set MPIR_CVAR_PMI_VERSION=1") == 1
    assert finish(start(command, ranks=2, env=pmix | {"MPIR_CVAR_PMI_VERSION": "1"})).returncode == 0


class Slurm:
    """Stand-ins for the commands of the script. `body` is what the container runs."""

    def __init__(self, folder, body):
        self.folder = folder
        stand_ins = {
            "srun": 'echo $$ >step; shift; exec "$@"',
            "apptainer": f"shift 3; {body}",
            "scancel": 'kill -s "${1#--signal=}" "$(cat step)"',
            "scontrol": 'echo "$@" >>asked',
        }
        for name, script in stand_ins.items():
            (folder / name).write_text(f"#!/bin/sh\n{script}\n")
            (folder / name).chmod(0o755)
        (folder / "asked").touch()

    def attempt(self, out_of_time_at=None):
        """The outcome, and how often the job has been requeued so far."""
        env = os.environ | {"PATH": f"{self.folder}:{os.environ['PATH']}", "SLURM_JOB_ID": "7"}
        options = {"cwd": self.folder, "env": env, "stderr": subprocess.PIPE, "text": True}
        job = subprocess.Popen(["bash", "-c", SLURM], start_new_session=True, **options)
        if out_of_time_at:
            wait_for(self.folder / out_of_time_at, job)
            job.send_signal(signal.SIGUSR1)
        return finish(job), (self.folder / "asked").read_text().count("requeue 7\n")


def test_the_slurm_script_requeues_until_the_run_is_complete(tmp_path):
    slurm = Slurm(tmp_path, f'exec "{sys.executable}" -m subdiffx "$@"')
    written(tmp_path, STEPPED + "[output]\ncheckpoint_seconds = 0.05\n")
    assert slurm.attempt("results/checkpoint.zip")[1] == 1
    done, requeued = slurm.attempt()
    assert (done.returncode, requeued) == (0, 1)
    assert summary(tmp_path / "results")["steps"] == 10000
    assert summary(tmp_path / "results")["resumed_from_step"] > 0


@pytest.mark.parametrize("earlier", [False, True])
def test_the_slurm_script_stops_when_an_attempt_gets_no_further(tmp_path, earlier):
    slurm = Slurm(tmp_path, "touch started; exec sleep 60")
    if earlier:
        (tmp_path / "results").mkdir()
        (tmp_path / "results/checkpoint.zip").touch()
    done, requeued = slurm.attempt("started")
    assert (done.returncode, requeued) == (1, 0)
    assert "No new checkpoint" in done.stderr


@pytest.mark.parametrize(("rank", "launcher", "yields"), [({0, 1}, {0, 1}, True), ({2}, {0, 1, 2, 3}, False)])
def test_ranks_yield_when_they_outnumber_the_cores_of_their_job(monkeypatch, rank, launcher, yields):
    monkeypatch.setattr(os, "environ", {"MPI_LOCALNRANKS": "4"})
    monkeypatch.setattr(os, "cpu_count", lambda: 128)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: launcher if pid else rank, raising=False)
    process.share_cores()
    assert os.environ["OMP_NUM_THREADS"] == "1"
    assert (process.YIELDING.items() <= os.environ.items()) == yields


@needs_mpich
@pytest.mark.parametrize(
    ("env", "expected"),
    [
        ({"PMI_SIZE": "2", "MPI_LOCALNRANKS": "1"}, "ofi"),
        ({"PMI_SIZE": "2"}, "ofi"),
        ({"PMI_SIZE": "2", "MPIR_CVAR_CH4_NETMOD": "ucx"}, "ucx"),
        ({"PMI_SIZE": "2", "MPI_LOCALNRANKS": "2"}, "None"),
        ({}, "None"),
    ],
)
def test_mpich_is_kept_from_ucx_between_machines(env, expected):
    """scripts/two_hosts.sh shows the stall that this avoids."""
    code = "import os, subdiffx; print(os.environ.get('MPIR_CVAR_CH4_NETMOD'))"
    assert finish(start(["-c", code], env=env)).stdout.strip() == expected
