"""Predictions for a slab, against distributions that are known in closed form."""

import json
import pickle
from dataclasses import replace

from mpi4py import MPI

import cases
import numpy as np
import pytest
from launch import subdiffx
from numpy.testing import assert_allclose
from scipy import optimize, stats
from slab import CASE, METHOD, SEALED, TIMES, slab

import subdiffx as sd
from subdiffx.expressions.parser import formula
from subdiffx.expressions.tree import unknown
from subdiffx.io.results.folder import Folder
from subdiffx.runtime.console import Console
from subdiffx.solutions.request import Request
from subdiffx.studies.fitting import command as fitting
from subdiffx.studies.questions import ensemble, quick
from subdiffx.studies.questions.inputs import UncertainModel
from subdiffx.studies.questions.predict import FILES, predict_case
from subdiffx.studies.questions.scatter import stated

pytestmark = pytest.mark.filterwarnings("ignore::subdiffx.AccuracyWarning")

ALPHA, LEVELS = 0.9, np.array([0.5, 0.025, 0.975])
TEXT = CASE.replace("[0, 1]", '[0, "L"]').replace("= 5", "= 0.3").replace("steps = 8", "tolerance = 1e-5")
TEXT = TEXT.replace("cells = 60", "cells = 20") + (
    '[parameters]\nL = 1\n[output]\nframes = 2\nevents = { half = "mass < L/2" }\n'
)
SCATTER = "[uncertain]\nL = { lognormal = [1, 1.1] }\ndiffusivity = { lognormal = [0.3, 1.3] }\n"
HALF = optimize.brentq(lambda t: slab(ALPHA, times=t)["mass"][0] - 0.5, 0.1, 4)
SHAPE = slab(ALPHA)["mass"]
MEASURED = 1.2 * SHAPE + 0.02 * np.random.default_rng(1).normal(size=SHAPE.size)


def command(case, *settings, resume=False, **choices):
    output = case.parent / "out"
    with Folder(output, MPI.COMM_WORLD, FILES, replace=resume, resumable=True) as folder:
        predict_case(sd.read_case(case, settings), settings, folder, Console(True), resume, **choices)
    return results(output)


def results(folder):
    columns = cases.table(folder / "predict.csv")
    table = {name: np.array(cells, dtype=float) for name, cells in columns.items()}
    return json.loads((folder / "predict.json").read_text(encoding="utf-8")), table


def quantiles(entry):
    return np.array([entry["median"], *entry["interval"]])


def fitted(folder):
    """The initial value, in which the mass is linear."""
    case, data = cases.written(folder, TEXT), folder / "mass.csv"
    np.savetxt(data, np.column_stack([TIMES, MEASURED]), delimiter=",", header="t,mass", comments="")
    study = fitting.study_of(sd.read_case(case), [data], "initial", [], [], errors="plain")
    with Folder(folder / "fit", MPI.COMM_WORLD, fitting.FILES, replace=False) as output:
        fitting.fit_case(sd.read_case(case), study, output, Console(False), compare=False)
    return case


def student():
    """The textbook's distribution of that initial value."""
    best = SHAPE @ MEASURED / (SHAPE @ SHAPE)
    variance = np.sum((MEASURED - best * SHAPE) ** 2) / (SHAPE.size - 1) / (SHAPE @ SHAPE)
    return stats.t(SHAPE.size - 1, best, np.sqrt(variance))


def test_a_geometry_and_a_diffusivity_give_a_lognormal_time(tmp_path):
    """The time is HALF · (L² · 0.3/D)^(1/α)."""
    summary, table = command(cases.written(tmp_path, TEXT + SCATTER), draws=128)
    variances = (np.array([2 * np.log(1.1), np.log(1.3)]) / ALPHA) ** 2
    exact, event = stats.lognorm(np.sqrt(variances.sum()), scale=HALF), summary["events"]["half"]
    assert_allclose(quantiles(event), exact.ppf(LEVELS), rtol=0.06)
    assert_allclose(table["half"], exact.cdf(table["t"]), atol=0.04)
    shares = np.expm1(variances) / np.expm1(variances.sum())
    assert_allclose([event["shares"]["L"], event["shares"]["diffusivity"]], shares, atol=0.05)
    assert (summary["runs"], summary["failed"]) == ("quick", 0)
    drawn = {n: np.array(v, dtype=float) for n, v in cases.table(tmp_path / "out/predict-draws.csv").items()}
    assert_allclose(drawn["half"], HALF * (drawn["L"] ** 2 * 0.3 / drawn["diffusivity"]) ** (1 / ALPHA), 1e-4)
    assert sorted(file.name for file in (tmp_path / "out").glob("predict*")) == sorted(FILES[:-1])


def test_a_fit_and_a_changed_design_on_two_ranks(tmp_path):
    case = fitted(tmp_path)
    done = subdiffx("predict", case, "--fit", tmp_path / "fit", "--set", "L=2", "--draws", 200, ranks=2)
    assert (done.returncode, done.stderr) == (0, "")
    summary, table = results(tmp_path / "case-results")
    exact = student().ppf(LEVELS)
    assert_allclose(quantiles(summary["inputs"]["initial"]), exact, atol=0.08 * np.ptp(exact))
    shape = 2 * slab(ALPHA, 0.3 / 4, times=table["t"][40:])["mass"]
    for column, initial in zip(("mass", "mass_low", "mass_high"), exact, strict=True):
        assert_allclose(table[column][40:] / shape, initial, atol=0.08 * np.ptp(exact))
    alone = command(case, "L=2", fit=tmp_path / "fit", draws=200)[1]
    assert_allclose(alone["mass_high"], table["mass_high"], rtol=1e-6)

    np.savetxt(
        tmp_path / "mass.csv", np.column_stack([TIMES, SHAPE]), delimiter=",", header="t,mass", comments=""
    )
    with pytest.raises(sd.InputError, match="no longer matches its case and data: initial was"):
        sd.predict(sd.read_case(case), tmp_path / "fit")


def test_a_problem_from_python_keeps_the_bounds_of_its_fit_and_of_alpha():
    problem = sd.Problem(
        sd.interval([0, 1], 20), ALPHA, initial=1, diffusivity=0.3, boundary={"right": SEALED}
    )
    data, best, grid = {"t": TIMES, "mass": MEASURED}, student().median(), sd.TimeGrid(4)
    fit = sd.fit(problem, grid, data, "initial", METHOD, bounds={"initial": (None, best)}, errors="plain")
    found = sd.predict(problem, fit, grid, METHOD, uncertain={"alpha": {"normal": [1, 0.1]}}, draws=256)
    assert found.draws["initial"].max() <= best
    assert student().cdf(np.median(found.draws["initial"])) == pytest.approx(0.25, abs=0.04)
    assert np.median(found.draws["alpha"]) == pytest.approx(1 + 0.1 * stats.norm.ppf(0.25), abs=0.003)
    assert "50 % of uncertain.alpha lies outside 0.01 to 1" in " ".join(found.warnings)
    assert list(found.summary["series"]["mass"]["shares"]) == ["alpha", "the fit"]
    assert "mass at the end" in found._repr_html_()
    assert [axes.get_ylabel() for axes in found.plot()] == ["mass"]
    with pytest.raises(sd.InputError, match="a pickled Fit"):
        sd.predict(problem, pickle.loads(pickle.dumps(fit)), grid)


def test_draws_that_fail_and_events_that_do_not_come_are_told(tmp_path):
    text = TEXT.replace("= 0.3", '= "D"').replace("L = 1", "L = 1\nD = 1").replace("end = 4", "end = 0.3")
    found = sd.predict(
        sd.read_case(cases.written(tmp_path, text)), uncertain={"D": {"uniform": [-0.5, 1.5]}}, draws=16
    )
    assert "4 of 16 draws failed and are left out, which may bias" in found.warnings[0]
    assert "and in 3 more: the run failed" in found.warnings[1]
    comes = found.draws["D"] > 0.3 * (HALF / 0.3) ** ALPHA
    assert np.array_equal(np.isfinite(found.draws["half"]), comes)
    assert (found.events["half"]["chance"], found.events["half"]["interval"][1]) == (comes.sum() / 12, None)


def test_a_prediction_that_was_killed_solves_only_the_rest(tmp_path, monkeypatch):
    case, solve, asked = cases.written(tmp_path, TEXT + SCATTER), quick.DrawSolver._quickly, []

    def mortal(solver, values):
        asked.append(values)
        if len(asked) == 8:
            raise KeyboardInterrupt
        return solve(solver, values)

    monkeypatch.setattr(quick.DrawSolver, "_quickly", mortal)
    monkeypatch.setattr(ensemble, "_ROUND_SECONDS", -1)
    with pytest.raises(KeyboardInterrupt):
        command(case, "L=2", draws=10)
    with pytest.raises(sd.InputError, match="another case, or to other values"):
        command(case, "L=2", draws=10, seed=1, resume=True)
    summary, table = command(case, "L=2", draws=10, resume=True)
    assert (len(asked), list(summary["inputs"])) == (3 + 10 + 1, ["diffusivity"])  # with three checks
    whole = sd.predict(sd.read_case(case), settings={"L": 2}, draws=10)
    assert_allclose(table["mass_low"], whole.table["mass_low"], rtol=1e-9)


def test_an_event_between_the_rows_sends_all_draws_to_full_runs(tmp_path):
    text = TEXT.replace("mass < L/2", "abs(mass - 0.5) < 1e-7")
    uncertain = {"diffusivity": {"uniform": [0.2, 0.4]}}
    found = sd.predict(sd.read_case(cases.written(tmp_path, text)), uncertain=uncertain, draws=10)
    assert found.summary["runs"] == "full"
    assert_allclose(found.draws["half"], HALF * (0.3 / found.draws["diffusivity"]) ** (1 / ALPHA), rtol=1e-4)


def test_a_peak_that_may_hide_between_two_rows_leaves_the_time_in_doubt():
    """The series is t mod 0.3099, as if a sample were drawn then. Its highest row has 0.3."""
    times = np.arange(1, 51) / 100

    def first(limit):
        condition = formula("event", f"level > {limit}", {}, {"level": unknown("level")})
        return quick.first_time(condition, times, {"level": times % 0.3099})

    assert first(0.1) == pytest.approx(0.1, rel=1e-4)
    assert np.isnan(first(0.309))
    assert first(2) is None


def test_a_free_table_is_drawn_with_its_knots():
    knots, times = np.linspace(0, 4, 4), np.linspace(0.2, 4, 20)
    ends = {"left": sd.Value("level(t)"), "right": SEALED}
    problem = sd.Problem(
        sd.interval([0, 1], 10),
        ALPHA,
        diffusivity=0.3,
        boundary=ends,
        tables={"level": (knots, 0.5 + 0 * knots)},
    )
    exact = slab(ALPHA, initial=0, left=sd.Value(1), times=times)["mass"]
    data = {"t": times, "mass": exact + 0.001 * np.random.default_rng(0).normal(size=times.size)}
    fit = sd.fit(problem, sd.TimeGrid(4), data, "level", METHOD, intervals="linear", compare=False)
    found = sd.predict(problem, fit, sd.TimeGrid(4), METHOD, draws=40)
    low, high = found.summary["series"]["mass"]["interval"]
    assert exact[-1] - 0.003 < low < fit.curves["fitted"][-1] < high < exact[-1] + 0.003
    with pytest.raises(sd.InputError, match="the same knots"):
        sd.predict(replace(problem, tables={"level": (2 * knots, knots)}), fit, sd.TimeGrid(4))


def test_a_tolerance_chooses_a_mesh_for_each_draw(tmp_path):
    text = TEXT.replace("cells = 20", "tolerance = 1e-3").replace('events = { half = "mass < L/2" }', "")
    uncertain = {"diffusivity": {"lognormal": [0.01, 10]}}
    found = sd.predict(sd.read_case(cases.written(tmp_path, text)), uncertain=uncertain, draws=10)
    exact = [slab(ALPHA, each, times=4)["mass"][0] for each in found.draws["diffusivity"]]
    assert_allclose(found.draws["mass"], exact, atol=1e-3)


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ("", "nothing is uncertain"),
        ("L = 2", "give one distribution"),
        ("L = { normal = [1, 0.1], uniform = [1, 2] }", "give one distribution"),
        ("L = { nromal = [1, 0.1] }", "Did you mean 'normal'"),
        ("L = { normal = [1, 0] }", "a positive deviation"),
        ("L = { lognormal = [1, 0.2] }", "a factor above 1"),
        ("L = { uniform = [2, 1] }", "low below high"),
        ("L = { uniform = [1, 2], bounds = [3, 4] }", "next to none of it"),
        ("alpha = { normal = [70, 5] }", "next to none of it"),
        ("model.alfa = { uniform = [0.1, 0.2] }", "Did you mean 'alpha'"),
        ("fit.starts = { uniform = [1, 2] }", "a run ignores it"),
    ],
)
def test_refusals(tmp_path, entry, message):
    with pytest.raises(sd.InputError, match=message):
        command(cases.written(tmp_path, f"{TEXT}[uncertain]\n{entry}\n"))
    assert not (tmp_path / "out").exists()


def test_a_folder_without_a_fit(tmp_path):
    with pytest.raises(sd.InputError, match=r"fit\.json cannot be read there"):
        command(cases.written(tmp_path, TEXT), fit=tmp_path)
    (tmp_path / "fit.json").write_text("[]")
    with pytest.raises(sd.InputError, match="damaged"):
        command(cases.written(tmp_path, TEXT), fit=tmp_path)


def test_an_input_that_does_not_reach_the_results_is_told(tmp_path):
    text = TEXT.replace("= 0.3", '= "D/unit"').replace("L = 1", 'L = 1\nunit = 1\nT = 1\nD = "0.3*T"')
    case, narrow = sd.read_case(cases.written(tmp_path, text)), {"uniform": [0.9, 1.1]}

    def notes(uncertain, *settings):
        changed = sd.read_case(case.path, settings)
        scatter = stated(uncertain, changed.problem.parameters)
        model = UncertainModel(Request(changed, None, None), changed, settings, scatter, None)
        return " ".join(model.drawn(10, 0, ensemble.Ensemble(case.comm)).notes)

    around = {"diffusivity": {"lognormal": ["D", 1.1]}}
    assert notes({"diffusivity": narrow}) == notes(around, "T=2") == notes({"T": narrow}) == ""
    assert "no longer follows T" in notes({"diffusivity": narrow}, "T=2")
    assert "no longer follows T" in notes({"D": narrow, "T": narrow})
    assert "from the model's T = 1, and not from the draws" in notes(around | {"T": narrow})
    assert "L is set, so its scatter is not drawn" in notes({"L": narrow, "T": narrow}, "L=2")
    with pytest.raises(sd.InputError, match="all draws share their times"):
        notes({"time.end": narrow})
    assert "no longer follows T" in sd.sweep(case, {"T": [2], "diffusivity": [0.3]}).warnings[0]
    layered = sd.read_case(case.path, {"diffusivity": "D*(1 + x)"})
    assert "the same everywhere" in sd.sweep(layered, {"diffusivity": [0.3]}).warnings[0]
