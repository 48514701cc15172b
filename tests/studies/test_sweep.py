"""Sweeps of a slab, against its exact answers."""

import csv
import itertools

from mpi4py import MPI

import cases
import numpy as np
import pytest
from launch import subdiffx
from numpy.testing import assert_allclose
from slab import CASE, GRID, METHOD, SEALED, slab

import subdiffx as sd
from subdiffx.io.results.folder import Folder
from subdiffx.runtime.console import Console
from subdiffx.studies.questions import ensemble, sweep
from subdiffx.studies.questions.sweep import FILES, sweep_case

pytestmark = pytest.mark.filterwarnings(
    "error::subdiffx.AccuracyWarning", "ignore:.*the mesh does not resolve"
)

TEXT = CASE.replace("[0, 1]", '[0, "L"]').replace("= 5", "= 0.3") + (
    '[parameters]\nL = 1\n[output]\nprobes = { far = ["L"] }\nevents = { half = "mass < L/2" }\n'
)


def exact(length, alpha, times):
    """A thicker slab behaves as one with a smaller diffusivity."""
    return slab(alpha, 0.3 / length**2, times=np.asarray(times, dtype=float))


def table(path):
    return list(csv.DictReader(path.read_text(encoding="utf-8").splitlines()))


def command(case, *options, resume=False):
    output = case.parent / "out"
    with Folder(output, MPI.COMM_WORLD, FILES, replace=resume, resumable=True) as folder:
        sweep_case(sd.read_case(case), options, folder, Console(True), resume)
    return table(output / "sweep.csv")


def assert_exact(row):
    length, alpha = float(row["L"]), float(row["alpha"])
    end = exact(length, alpha, 4)
    assert_allclose(
        [float(row["mass"]) / length, float(row["far"])], [end["mass"][0], end["far"][0]], rtol=1e-4
    )
    if end["mass"][0] < 0.5:
        assert exact(length, alpha, row["half"])["mass"][0] == pytest.approx(0.5, rel=1e-4)
    else:
        assert row["half"] == ""


def test_a_geometry_and_an_order_on_two_ranks_with_runs_that_fail(tmp_path):
    options = "--vary", "L=1,3", "--vary", "alpha=0.4:1.2:3"
    done = subdiffx("sweep", cases.written(tmp_path, TEXT), *options, ranks=2)
    assert done.returncode == 0
    assert done.stderr.count("at L = 1, alpha = 1.2 and in 1 more: the run failed") == 1
    rows = table(tmp_path / "case-results/sweep.csv")
    assert [(row["L"], row["alpha"]) for row in rows] == [
        *itertools.product(["1.0", "3.0"], ["0.4", "0.8", "1.2"])
    ]
    for row in rows:
        if row["alpha"] == "1.2":
            assert (row["mass"], "alpha" in row["failure"]) == ("", True)
        else:
            assert_exact(row)
    curve = [
        r for r in table(tmp_path / "case-results/sweep-curves.csv") if (r["L"], r["alpha"]) == ("3.0", "0.8")
    ]
    times, far = np.array([[row["t"], row["far"]] for row in curve[1:]], dtype=float).T
    assert_allclose(far, exact(3, 0.8, times)["far"], rtol=1e-4)
    assert (tmp_path / "case-results/sweep.png").stat().st_size


def test_a_sweep_that_was_killed_solves_only_the_rest(tmp_path, monkeypatch):
    case, options = cases.written(tmp_path, TEXT), ("L=max(1, 0.5)", "alpha=0.2:0.8:3:log")
    outcome, asked = sweep.outcome, []

    def mortal(members, values):
        asked.append(values[1])
        if len(asked) == 3:
            raise KeyboardInterrupt
        return outcome(members, values)

    monkeypatch.setattr(sweep, "outcome", mortal)
    monkeypatch.setattr(ensemble, "_ROUND_SECONDS", -1)
    with pytest.raises(KeyboardInterrupt):
        command(case, *options)
    with pytest.raises(sd.InputError, match="--resume to continue"):
        command(case, *options)
    with pytest.raises(sd.InputError, match="another case, or to other values"):
        command(case, "L=2", options[1], resume=True)
    rows = command(case, *options, resume=True)
    assert (asked, len(rows)) == ([0.2, 0.4, 0.8, 0.8], 3)
    for row in rows:
        assert_exact(row)


def test_a_problem_from_python():
    problem = sd.Problem(sd.interval([0, 1], 60), 0.6, initial=1, boundary={"right": SEALED})
    vary = {"diffusivity": [0.1, 1], "reaction": np.array([0, 2])}
    result = sd.sweep(problem, vary, GRID, METHOD, probes={"far": 1})
    expected = [slab(0.6, d, reaction=r, times=4)["far"][0] for d, r in itertools.product(*vary.values())]
    assert_allclose(result.table["far"], expected, rtol=1e-4)
    assert repr(result).splitlines()[1].split() == ["diffusivity", "reaction", "mass", "far"]
    assert [axes.get_ylabel() for axes in result.plot()[:2]] == ["far", "far at the end"]


def test_a_tolerance_chooses_a_mesh_for_each_run(tmp_path):
    text = (
        CASE.replace("cells = 60", "tolerance = 1e-4").replace("steps = 8\n", "") + "[output]\nframes = 1\n"
    )
    result = sd.sweep(sd.read_case(cases.written(tmp_path, text)), {"diffusivity": [0.3, 1e-4]})
    assert_allclose(result.table["mass"], [slab(0.9, d, times=4)["mass"][0] for d in (0.3, 1e-4)], atol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["alpha"], "write NAME=1,2,5"),
        (["alpha=0.1:1"], "write NAME=1,2,5"),
        (["alpha=0.1:1:3:lin"], "write NAME=1,2,5"),
        (["alpha=0.5,L=2"], "Repeat the option"),
        (["alpha=0:1:3:log"], "two positive ends"),
        (["alpha=0.1:1:2.5"], "give a whole number"),
        (["alpha=0.5,half"], "--vary alpha = 'half'"),
        (["alpha=0.5", "alpha=0.6"], "given twice"),
        (["alpha=0.5", "model.alpha=0.6"], "another of the names replaces it"),
        (["fit.starts=1,2"], "a run ignores it"),
        (["model.alfa=0.5"], "model.alfa = …: this is not a known key. Did you mean 'alpha'"),
        (["alpha=2,3"], "no run succeeded. The first: model.alpha"),
        (["alpha=0.1:1:200", "L=1:2:200"], "40,000 runs"),
    ],
)
def test_refusals(tmp_path, options, message):
    with pytest.raises(sd.InputError, match=message):
        command(cases.written(tmp_path, TEXT), *options)
    assert not (tmp_path / "out").exists()
