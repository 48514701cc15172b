"""The tolerance holds at every row, and `time_error` is honest."""

import math

import general_problems
import numpy as np
import pytest
from exact import Rod, Term
from general_sweep import fields, trial
from sampling import WHOLE, seeds
from sweep import statistics

import subdiffx as sd
from subdiffx.problem.observed import Observed
from subdiffx.solver.run import Run
from subdiffx.solver.seam import EngineState

pytestmark = pytest.mark.filterwarnings("ignore:the mesh does not resolve")
COLLOCATION = sd.Method(scheme="collocation")


@pytest.mark.statistical
@pytest.mark.parametrize(
    ("kinds", "sample", "whole"),
    [(general_problems.LINEAR, 16, 640), (general_problems.NONLINEAR, 10, 300)],
    ids=["linear", "nonlinear"],
)
def test_random_problems_meet_their_tolerance(kinds, sample, whole):
    outcomes = [trial(kinds, seed) for seed in seeds(sample, whole)]
    print(found := statistics(outcomes))
    assert [o for o in outcomes if o.error > min(o.tolerance, 2 * o.estimate)] == []
    assert found["declined"] <= (whole // 100 if WHOLE else 0)
    assert found["median estimate / error"] < 30


HARD = {
    "species of far-apart orders": (general_problems.NONLINEAR, 146),
    "a root from rest": (general_problems.NONLINEAR, 118),
    "layers of two orders from rest": (general_problems.LINEAR, 588),
    "a root that starts late": (general_problems.LINEAR, 944),
    "a jump under two terms": (general_problems.LINEAR, 376),
}


@pytest.mark.parametrize(("kinds", "seed"), HARD.values(), ids=HARD)
def test_hard_draws_meet_their_tolerance(kinds, seed):
    outcome = trial(kinds, seed)
    assert outcome.error <= outcome.tolerance


@pytest.mark.parametrize("alpha", [0.3, 0.6, 0.9])
@pytest.mark.parametrize(
    ("source", "signal"),
    [("t*exp(-t)", [Term(power=1, rate=-1)]), ("exp(-t) - exp(-3*t)", [Term(rate=-1), Term(-1, rate=-3)])],
)
def test_a_tail_is_right_beside_itself(alpha, source, signal):
    """Far out, the mass is a multiple of t^(−1 − α), whose factor the transform's expansion gives."""
    rod, times = Rod(alpha, 10), np.array([1e3, 1e4, 1e6])
    problem = sd.Problem(sd.interval(cells=10), alpha, source=source)
    series = sd.solve(problem, sd.TimeGrid(1e6), COLLOCATION, times=times).series
    found = series["mass"][np.searchsorted(series["t"], times)]
    load = rod.M.sum(axis=1)
    assert found[0] == pytest.approx((rod.driven(load, signal, times[:1]) @ load)[0], rel=0.01)
    assert found[2] / found[1] == pytest.approx(100 ** (-1 - alpha), rel=0.01)


def test_rows_right_after_a_late_start_take_few_steps():
    """There the rounding of t is large beside the solution so far, and tiny beside its peak."""
    problem = sd.Problem(
        sd.interval(cells=2), 0.2, source="max(t - 0.3, 0)^1.4", boundary={"default": sd.Flux()}
    )
    times = 0.3 + np.geomspace(1e-9, 0.1, 25)
    found = sd.solve(problem, sd.TimeGrid(1, tolerance=1e-8), COLLOCATION, times=times)
    exact = math.gamma(2.4) / math.gamma(2.6) * np.maximum(found.series["t"] - 0.3, 0) ** 1.6
    np.testing.assert_allclose(found.series["mass"], exact, atol=1e-8 * exact.max())
    assert found.summary["steps"] < 100


def test_a_pulse_on_a_curved_background_is_not_stepped_over():
    problem = sd.Problem(
        sd.interval(cells=2),
        1,
        source="cos(3*t) + 5*exp(-((t - 0.7137)/1e-4)^2)",
        boundary={"default": sd.Flux()},
    )
    mass = sd.solve(problem, sd.TimeGrid(1, tolerance=1e-6), COLLOCATION).series["mass"]
    assert mass[-1] == pytest.approx(np.sin(3) / 3 + 5e-4 * np.sqrt(np.pi), abs=3e-7)


def test_a_small_unstable_mode_is_not_damped_away():
    problem = sd.Problem(
        sd.interval(cells=2),
        1,
        initial=1 + 1e-7,
        source="20*(u - 1)*(2 - u)",
        boundary={"default": sd.Flux()},
    )
    mass = sd.solve(problem, sd.TimeGrid(1, tolerance=1e-3)).series["mass"]
    assert mass[-1] == pytest.approx(1 + 1 / (1 + 1e7 * np.exp(-20)), abs=2e-3)


def test_what_amplifies_rounding_is_declined():
    """The solution is cos t, and any departure from it grows as exp(50 t)."""
    source, sealed = "50*(u - cos(t)) - sin(t)", {"default": sd.Flux()}
    problem = sd.Problem(sd.interval(cells=2), 1, initial=1, source=source, boundary=sealed)
    with pytest.raises(sd.SolveError, match=r"time.tolerance = 1e-06 cannot be met"):
        sd.solve(problem, sd.TimeGrid(1, tolerance=1e-6))


@pytest.mark.parametrize("grid", [{"steps": 20}, {"points": [0, 1e-3, 0.3, 0.31, 1]}])
def test_a_given_grid_is_reported_and_loses_nothing_to_a_switch(grid):
    rod = Rod(0.4, 8)
    problem = sd.Problem(sd.interval(cells=8), 0.4, source="0.123 < t < 0.1234")
    run, times, found = fields(problem, sd.TimeGrid(1, **grid))
    assert times.tolist() == pytest.approx(grid.get("points", np.linspace(0, 1, 21))[1:])
    assert run.summary()["steps"] == times.size
    assert "time_error" not in run.summary()
    exact = rod.driven(rod.M.sum(axis=1), [Term(start=0.123), Term(-1, start=0.1234)], times)
    order = run.space.V.tabulate_dof_coordinates()[:, 0].argsort()
    assert abs(found[:, 0, order] - exact).max() < 1e-3 * exact.max()


def test_a_tempered_run_of_format_2_is_told_that_its_inflows_are_wrong():
    """Such a state has no "series". Its inflows were integrated without the tempering."""

    def started(plan=None):
        problem = sd.Problem(sd.interval(cells=4), 0.7, tempering=1, boundary={"left": sd.Value(1)})
        run = Run(problem, sd.TimeGrid(1, steps=10), COLLOCATION, Observed(fluxes=["left"]), plan=plan)
        run.start()
        return run

    first = started()
    step = next(batch for batch in first.batches() if batch.reached > 0.5).step
    state = first.engine.state()
    notes = []
    for arrays in (state.arrays, {name: array for name, array in state.arrays.items() if name != "series"}):
        resumed = started(first.engine.plan)
        resumed.engine.restore(step, EngineState(arrays, state.record))
        notes.append(" ".join(resumed.notes()))
    assert ["inflow columns are wrong" in text for text in notes] == [False, True]


def test_a_far_probe_meets_the_tolerance_beside_its_own_variation():
    """It stays orders of magnitude below the field."""
    rod, times = Rod(0.8, 20), np.array([0.002, 0.004])
    problem = sd.Problem(sd.interval(cells=20), 0.8, source="x < 0.2")
    grid = sd.TimeGrid(0.004, tolerance=1e-5)
    series = sd.solve(problem, grid, COLLOCATION, times=times, probes={"far": 0.9}).series
    load = np.select([np.arange(21) < 4, np.arange(21) == 4], [0.05, 0.025])
    exact = rod.driven(load, [Term()], times)[:, 18]
    assert series["far"][np.isin(series["t"], times)] == pytest.approx(exact, abs=1e-5 * abs(exact).max())
