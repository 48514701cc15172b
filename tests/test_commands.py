"""The commands, as a user starts them: what they print, how they end, and where they can run."""

import csv
import os
import pty
import signal
import subprocess
import sys
import time
from contextlib import suppress

import numpy as np
import pytest
from cases import LINE, contents, frames, series, summary, table, written
from launch import finish, start, subdiffx

import subdiffx as sd
from subdiffx.runtime import console
from subdiffx.runtime import process as commands

SLOW = ["--set", "model.source=cos(x*t)", "--set", "time.steps=2000000", "--set", "output.frames=10000"]


def assert_one_message(done, status, *words):
    assert done.returncode == status, done.stderr
    assert len(done.stderr.splitlines()) == 1, done.stderr
    assert done.stderr.startswith("error: ")
    for word in words:
        assert word in done.stderr


def test_an_example_runs_on_two_ranks_and_only_one_speaks(tmp_path):
    folder = tmp_path / "mes résultats"
    folder.mkdir()
    assert "chloride" in subdiffx("example").stdout
    assert subdiffx("example", "Chloride", ranks=2, cwd=folder).stdout.count("Wrote chloride.toml") == 1
    done = subdiffx("run", folder / "chloride.toml", ranks=2)
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.count("on 2 ranks") == done.stdout.count("Results:") == 1
    assert "converge --in space" in done.stdout
    assert "\x1b" not in done.stdout
    assert summary(folder / "chloride-results")["ranks"] == 2

    (folder / "chloride.toml").write_text("# mine")
    assert_one_message(subdiffx("example", "chloride", cwd=folder), 2, "chloride.toml exists")
    assert (folder / "chloride.toml").read_text() == "# mine"


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["run"], ["CASE", "--help"]),
        (["ran", "case.toml"], ["'ran'"]),
        (["example", "tablett"], ["Did you mean 'tablet'"]),
        (["run", "missing.toml"], ["missing.toml", "cannot be opened"]),
        (["run", "case.toml", "--resume", "--overwrite"], ["only one"]),
        (["run", "case.toml", "--set", "model.alfa=1"], ["model.alfa", "Did you mean 'alpha'"]),
        (["run", "case.toml", "--set", "model.diffusivity=0.99 - x"], ["model.diffusivity", "0.99 - x"]),
        (["run", "case.toml", "--set", "output.probes.far=2"], ["far", "outside"]),
        (["modes", "case.toml", "--count", "0"], ["--count = 0"]),
        (["reproduce", "7"], ["7", "figure"]),
    ],
    ids=lambda value: " ".join(value),
)
def test_bad_input_gets_one_message_on_two_ranks(tmp_path, arguments, words):
    written(tmp_path)
    assert_one_message(subdiffx(*arguments, ranks=2, cwd=tmp_path), 2, *words)
    assert os.listdir(tmp_path) == ["case.toml"]


@pytest.mark.parametrize("rank", [0, 1])
def test_a_failure_on_one_rank_ends_them_all(tmp_path, rank):
    code = f"""
import sys
from mpi4py import MPI
from subdiffx.__main__ import main
from subdiffx.runtime import process
from subdiffx.solver.decomposed.remainder import Remainder
process._PATIENCE = 0.2  # the other rank never fails, however long this one waits
if MPI.COMM_WORLD.rank == {rank}:
    Remainder.advance = lambda *_: 1 / 0
sys.exit(main())
"""
    done = finish(start(["-c", code, "run", written(tmp_path)], ranks=2), timeout=60)
    assert done.returncode == 1
    assert f"error on rank {rank}" in done.stderr
    assert done.stderr.count("ZeroDivisionError") == 1


def test_a_failure_on_one_rank_ends_a_users_script_too():
    code = "import subdiffx as sd; comm = sd.interval(cells=4).mesh.comm; 1 / comm.rank; comm.Barrier()"
    done = finish(start(["-c", code], ranks=2), timeout=60)
    assert done.returncode == 1
    assert "ZeroDivisionError" in done.stderr


def test_a_failed_solve_is_status_1_and_leaves_no_result(tmp_path):
    options = 'method.petsc={ksp_type="richardson", pc_type="jacobi", ksp_max_it=2}'
    assert_one_message(subdiffx("run", written(tmp_path), "--set", options, ranks=2), 1, "did not converge")
    assert os.listdir(tmp_path) == ["case.toml"]


def test_a_second_run_cannot_write_to_a_folder_in_use(tmp_path):
    first = start(["-m", "subdiffx", "run", case := written(tmp_path), *SLOW])
    try:
        assert "unknowns" in first.stdout.readline()
        assert_one_message(subdiffx("run", case, "--overwrite"), 2, "in use by another run")
    finally:
        first.send_signal(signal.SIGINT)
    assert_one_message(finish(first), 1, "stopped by")


def test_a_damaged_cache_and_a_home_that_cannot_be_written_to(tmp_path):
    case, cache = written(tmp_path), tmp_path / "cache"

    def solved(ranks, **env):
        done = subdiffx("run", case, "--overwrite", ranks=ranks, env=env)
        assert (done.returncode, done.stderr) == (0, "")
        return series(tmp_path / "case-results")["mass"]

    wanted = solved(1, XDG_CACHE_HOME=str(cache))
    whole = contents(cache / "subdiffx")
    assert len(whole) >= 2
    for count, name in enumerate(whole):
        (cache / "subdiffx" / name).write_bytes(whole[name][: 500 * count])
    for font_list in (cache / "matplotlib").glob("*.json"):
        font_list.write_text("{")
    np.testing.assert_allclose(solved(2, XDG_CACHE_HOME=str(cache)), wanted, rtol=1e-9)
    assert all(len(data) > 1000 for data in contents(cache / "subdiffx").values())
    # Not even root can make a folder inside a file.
    nowhere = {name: str(case / "home") for name in ("HOME", "XDG_CACHE_HOME", "XDG_CONFIG_HOME")}
    np.testing.assert_allclose(solved(2, **nowhere), wanted, rtol=1e-9)


def test_a_user_without_a_home(tmp_path):
    code = """
import os, pwd, runpy
os.environ.pop("HOME", None)
pwd.getpwuid = {}.__getitem__
runpy.run_module("subdiffx", run_name="__main__")
"""
    done = finish(start(["-c", code, "run", written(tmp_path)], cwd=tmp_path))
    assert (done.returncode, done.stderr) == (0, "")
    assert sorted(os.listdir(tmp_path)) == ["case-results", "case.toml"]


def test_a_closed_pipe_does_not_stop_a_run(tmp_path):
    process = start(["-m", "subdiffx", "run", written(tmp_path)])
    process.stdout.close()
    assert process.stderr.read() == ""
    assert process.wait(60) == 0
    assert summary(tmp_path / "case-results")["steps"] == 10


def test_a_terminal_gets_a_progress_bar(tmp_path):
    master, terminal = pty.openpty()
    command = [sys.executable, "-m", "subdiffx", "run", written(tmp_path)]
    with subprocess.Popen(command, stdout=terminal, env=os.environ | {"TERM": "xterm"}) as process:
        os.close(terminal)
        shown = b""
        with open(master, "rb", buffering=0) as screen, suppress(OSError):  # at the end of the output
            while piece := screen.read(1000):
                shown += piece
    assert process.returncode == 0
    assert b"10/10" in shown
    assert b"\x1b[" in shown


def test_a_log_gets_a_line_for_each_tenth(monkeypatch, capsys):
    clock = [0.0]
    monkeypatch.setattr(time, "monotonic", lambda: clock[0])
    with console.Console(speaks=True).progress(0, 1000) as report:
        for clock[0] in range(1, 1001):
            report(clock[0], clock[0] / 100)
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) == 9
    assert lines[2] == "step 300 of 1,000, t = 3, about 700 s left"


def test_a_launcher_from_another_mpi_is_refused(tmp_path):
    done = subdiffx("run", written(tmp_path), env={"OMPI_COMM_WORLD_SIZE": "4"})
    assert_one_message(done, 2, "OMPI_COMM_WORLD_SIZE = 4", "subdiffx info")


@pytest.mark.parametrize("spare", [0, -1])
def test_ranks_yield_only_when_they_outnumber_the_cores(monkeypatch, spare):
    monkeypatch.setattr(os, "environ", {"MPI_LOCALNRANKS": str(os.cpu_count() - spare)})
    commands.share_cores()
    assert os.environ["OMP_NUM_THREADS"] == "1"
    assert (commands.YIELDING.items() <= os.environ.items()) == (spare < 0)


def test_info_and_version():
    lines = dict(line.split(None, 1) for line in subdiffx("info", ranks=2).stdout.splitlines())
    assert lines["subdiffx"] == sd.__version__
    assert lines["dolfinx"].startswith("0.11")
    assert lines["ranks"].startswith("2,")
    assert "gamg" in lines["solvers"]
    assert subdiffx("--version").stdout == f"subdiffx {sd.__version__}\n"


def test_modes_writes_a_table_and_fields(tmp_path):
    case = written(tmp_path, LINE.replace("[model]", "[model]\ndiffusivity = 2\nreaction = 1"))
    done = subdiffx("modes", case, "--count", "3", "--set", "method.degree=3", ranks=2)
    assert done.returncode == 0, done.stderr
    found = np.array(table(tmp_path / "case-results/modes.csv")["eigenvalue"], dtype=float)
    np.testing.assert_allclose(found, 2 * (np.pi * np.arange(1, 4)) ** 2 + 1, rtol=1e-8)
    assert f"{found[0]:.10g}" in done.stdout
    numbers, points, _, values = frames(tmp_path / "case-results/modes.xdmf")
    wanted = np.sqrt(2) * np.sin(np.pi * numbers[:, None] * points[:, 0])
    np.testing.assert_allclose(abs(values), abs(wanted), atol=1e-5)


def test_reproduce_writes_a_table_beside_the_published_one(tmp_path):
    done = subdiffx("reproduce", "1", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    with (tmp_path / "paper-results/table1.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert ",".join(rows[0]) == "alpha,grading,scheme,n,error,rate,published_error,published_rate"
    assert all(abs(float(row["error"]) / float(row["published_error"]) - 1) < 0.005 for row in rows)
