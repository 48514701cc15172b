"""Imports, versions, and what a command says while it works."""

import time

import dolfinx
import launch
import pytest

from subdiffx.runtime import activity, environment
from subdiffx.runtime.console import Console


@pytest.mark.parametrize("library", ["dolfinx", "slepc4py.SLEPc"])
def test_fenicsx_may_be_imported_straight_after_subdiffx(library):
    launch.python(f"import subdiffx, sys; assert 'mpi4py.MPI' not in sys.modules; import {library}")


def test_files_in_the_working_folder_shadow_no_library(tmp_path):
    for name in ("numpy", "click", "threadpoolctl"):
        (tmp_path / f"{name}.py").write_text("raise SystemExit('a script of the user')")
    done = launch.subdiffx("info", cwd=tmp_path, env={"PYTHONPATH": f"{launch.ROOT}:"})
    assert (done.returncode, done.stderr) == (0, "")


@pytest.mark.parametrize("version", ["0.10.0", "0.12.0.dev0", "1.11.0"])
def test_other_versions_of_dolfinx_are_refused(monkeypatch, version):
    monkeypatch.setattr(dolfinx, "__version__", version)
    with pytest.raises(ImportError, match=f"found DOLFINx {version} .* needs DOLFINx 0.11"):
        environment.load_dolfinx.__wrapped__()


@pytest.fixture
def clock(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(time, "monotonic", lambda: now[0])
    return now


def test_a_log_without_a_total_gets_a_line_for_each_tenth_of_the_time(clock, capsys):
    with Console(speaks=True).progress(0, None, end=100) as report:
        for clock[0] in range(1, 101):
            report(2 * clock[0], clock[0])
    assert capsys.readouterr().out.splitlines() == [
        f"step {2 * t}, t = {t} of 100" for t in range(10, 100, 10)
    ]


def test_reports_are_shown_ever_more_seldom_and_only_to_a_listener(clock, capsys):
    with Console(speaks=True).following():
        for clock[0] in range(30):
            activity.report(f"{clock[0]}")
    clock[0] = 1000
    activity.report("unheard")
    assert capsys.readouterr().out.split() == ["2", "5", "10", "17", "28"]
