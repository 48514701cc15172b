"""A tolerance instead of a grid: the true error, the estimate, and what cannot be met."""

import warnings

import pytest
import sweep
from exact import STEP, Rod, cosine
from sampling import seeds

import subdiffx as sd
from subdiffx.solver.decomposed import tolerance

pytestmark = pytest.mark.filterwarnings("error::subdiffx.AccuracyWarning", "ignore:the mesh does not resolve")


@pytest.fixture(autouse=True)
def stepped():
    with sweep.all_stepped():
        yield


def solved(source, grid, **data):
    rod = Rod(0.5, 6)
    return rod, sd.solve(
        sd.Problem(sd.interval(cells=6), 0.5, source=source, **data), grid, probes=rod.probes
    )


@pytest.mark.statistical
def test_a_seeded_sweep():
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*this tail may be off")
        outcomes = [sweep.trial(seed, method=sweep.PAPERS) for seed in seeds(24, 60)]
    assert [found for found in outcomes if max(found.error, found.estimate) > found.tolerance] == []
    figures = sweep.statistics(outcomes)
    assert figures["declined"] <= 1  # t^(c·x) at α = 0.05, which has no expansion and converges very slowly
    assert 1 < figures["median estimate / error"] < 4
    assert figures["share within 10×"] > 0.8


def test_the_default_tolerance():
    rod, solution = solved("cos(9*t)", sd.TimeGrid(1))
    error = rod.error(solution, lambda t: rod.driven(rod.load(1), cosine(9), t))
    assert 1e-7 < error < solution.summary["time_error"] <= solution.summary["tolerance"] == 1e-5


def test_the_least_tolerance():
    rod, solution = solved("cos(3*t)", sd.TimeGrid(1, tolerance=1e-10))
    assert rod.error(solution, lambda t: rod.driven(rod.load(1), cosine(3), t)) < 1e-10


def test_steps_grow_with_the_order_of_the_scheme():
    few, many = (
        solved("cos(9*t)", sd.TimeGrid(1, tolerance=tol))[1].summary["steps"] for tol in (1e-5, 1e-8)
    )
    assert many / few == pytest.approx(1000 ** (1 / 2.5), rel=0.4)


def test_data_with_nothing_to_step_are_exact():
    rod, solution = solved(1, sd.TimeGrid(1e6))
    error = rod.error(solution, lambda t: rod.driven(rod.load(1), STEP, t))
    assert error < solution.summary["time_error"] < 1e-10


def test_zero_data():
    _, solution = solved("0*cos(x*t)", sd.TimeGrid(1))
    assert not solution.u.x.array.any()
    assert solution.summary["time_error"] < 1e-10


def test_a_given_grid_claims_no_accuracy():
    assert "time_error" not in solved("cos(t)", sd.TimeGrid(1, 50))[1].summary


@pytest.mark.parametrize("given", [1e-3, None])
def test_data_too_fast_for_any_grid(given):
    with pytest.raises(sd.SolveError, match=r"cannot be met: the data change too fast.*Raise the tolerance"):
        solved("cos(1e9*t)", sd.TimeGrid(1, tolerance=given))


def test_a_tolerance_out_of_reach(monkeypatch):
    monkeypatch.setitem(tolerance.MOST_STEPS, True, 400)
    with pytest.raises(sd.SolveError, match=r"tolerance = 1e-09 cannot be met.*e-0\d with 400 steps"):
        solved("cos(9*t)", sd.TimeGrid(1, tolerance=1e-9))


def test_a_default_tolerance_out_of_reach_is_a_warning_with_the_estimate(monkeypatch):
    monkeypatch.setitem(tolerance.MOST_STEPS, True, 400)
    with pytest.warns(sd.AccuracyWarning, match="default tolerance of 1e-05 was not met"):
        rod, solution = solved("cos(30*t)", sd.TimeGrid(1))
    error = rod.error(solution, lambda t: rod.driven(rod.load(1), cosine(30), t))
    assert 1e-5 < error < solution.summary["time_error"]


def test_rounding_counts_towards_the_estimate():
    """Each pulse is the difference of two responses that are 1e11 times larger."""
    problem = sd.Problem(
        sd.interval(cells=6), 1, source="1e-3 < t < 1e-3 + 1e-11", boundary={"default": sd.Flux()}
    )
    with pytest.raises(sd.SolveError, match="cannot be met"):
        sd.solve(problem, sd.TimeGrid(1, tolerance=1e-8))
