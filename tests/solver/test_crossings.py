"""Events, against the roots of exact solutions, with each engine."""

import math
import warnings

import launch
import numpy as np
import pytest
from cases import series, stopped, summary, written
from scipy.optimize import brentq
from scipy.special import erfcx, sici

import subdiffx as sd
from subdiffx.problem.observed import Observed
from subdiffx.solver.run import Run

pytestmark = pytest.mark.filterwarnings("error::subdiffx.AccuracyWarning")
engines = pytest.mark.parametrize("scheme", ["bdf3-l2", "collocation", "inversion"])


def sealed(alpha=1, **data):
    """A body that stays uniform, so that its mass obeys an ordinary equation."""
    return sd.Problem(sd.interval(cells=2), alpha, boundary={"default": sd.Flux()}, **data)


def events(problem, end, scheme, conditions, tolerance=1e-6, **output):
    grid = sd.TimeGrid(end, tolerance=tolerance)
    return sd.solve(problem, grid, sd.Method(scheme=scheme), events=conditions, **output).events


@engines
def test_times_over_many_decades(scheme):
    """At α = 1/2 the mass is E(−√t) = erfcx(√t)."""
    times = {"early": 1e-7, "middle": 0.3, "late": 5e3}
    conditions = {name: f"mass < {float(erfcx(math.sqrt(t)))!r}" for name, t in times.items()}
    found = events(sealed(0.5, initial=1, reaction=1), 1e4, scheme, conditions | {"never": "mass < -1"}, 1e-5)
    assert found.pop("never") is None
    assert found == pytest.approx(times, rel=1e-5, abs=0)


@engines
def test_brief_conditions(scheme):
    """The mass is 20 t exp(−20 t), whose peak is 1/e at t = 0.05."""

    def root(level, low=0.0, high=0.05):
        return brentq(lambda t: 20 * t * math.exp(-20 * t) - level, low, high, xtol=1e-16)

    conditions = {
        "peak": "mass > 0.3678",
        "window": "0.2 < mass < 0.200001",
        "kink": "abs(mass - 0.1) < 1e-7",
        "either": "0.3 < mass < 0.300001 or t > 1e9",
        "falling": "t > 0.05 and not mass > 0.1",
    }
    exact = root(0.3678), root(0.2), root(0.1 - 1e-7), root(0.3), root(0.1, 0.05, 1)
    found = events(sealed(source="20*exp(-20*t)", reaction=20), 1e6, scheme, conditions)
    assert list(found.values()) == pytest.approx(exact, rel=1e-6)


@engines
def test_the_start_and_switches(scheme):
    conditions = {"holds": "mass >= 1", "leaves": "mass < 1", "never": "mass > 5", "clock": "t >= 0.25"}
    conditions |= {"pulse": "mass > 1.2", "stays under": "mass > 1 and t < 0.4"}
    found = events(sealed(initial=1, reaction=1, source="1e6*(0.5 < t < 0.5 + 1e-6)"), 1, scheme, conditions)
    pulse = 0.5 + math.log((1e6 - math.exp(-0.5)) / (1e6 - 1.2))
    assert found.pop("never") is found.pop("stays under") is None
    assert list(found.values()) == pytest.approx([0, 0, 0.25, pulse], rel=1e-9, abs=0)


@engines
def test_fluxes_formulas_and_integrals(scheme):
    """u = exp(−π² t) sin(π x)."""
    problem, method = (
        sd.Problem(sd.interval(cells=16), 1, initial="sin(pi*x)"),
        sd.Method(scheme=scheme, degree=3),
    )
    solution = sd.solve(
        problem,
        sd.TimeGrid(1),
        method,
        fluxes=["left"],
        integrals={"energy": "u^2"},
        series={"lost": "-inflow_left", "share": "lost*pi"},
        events={"a": "flux_left > -pi/2", "b": "share > 0.5", "c": "energy < 1/8", "d": "flux_left < -1"},
    )
    half = math.log(2) / math.pi**2
    assert solution.events == pytest.approx({"a": half, "b": half, "c": half, "d": 0}, rel=1e-5)
    assert solution.summary["events"] == solution.events


@engines
@pytest.mark.parametrize(("alpha", "start"), [(1, 0), (1, 0.5), (0.5, 0.5)])
def test_a_jump_of_a_value_sets_off_no_flux(scheme, alpha, start):
    """The flux leaps to infinity and falls from there. At no time is it negative."""
    problem = sd.Problem(sd.interval(cells=6), alpha, boundary={"left": sd.Value(f"t > {start}")})
    conditions = {"back": "flux_left < -0.1", "in": "flux_left > 3"}
    warnings.filterwarnings("ignore", "the mesh does not resolve")  # none does, right after the jump
    found = events(problem, 1, scheme, conditions, 1e-3, fluxes=["left"])
    assert found == {"back": None, "in": pytest.approx(start, rel=1e-3)}


@engines
def test_a_flux_through_a_step_starts_from_infinity(scheme):
    """These cells cap the fluxes far below 100. Only the left one is infinite at first."""
    boundary = {"left": sd.Value(301), "right": sd.Value("300 + x - t")}
    problem = sd.Problem(sd.interval(cells=8), 1, initial="300 + x", boundary=boundary)
    conditions = {"high": "flux_left > 100", "fallen": "out > -100", "low": "flux_left < -100"}
    conditions |= {"no step": "abs(flux_right) > 100", "bounded": "abs(flux_right) < 100"}
    with pytest.warns(sd.AccuracyWarning, match="events.fallen does not hold at t = 0") as caught:
        found = events(
            problem, 1, scheme, conditions, 1e-4, fluxes=["left", "right"], series={"out": "-flux_left"}
        )
    assert found == {"high": 0, "fallen": 0, "low": None, "no step": None, "bounded": 0}
    assert len(caught) == 1


@pytest.mark.parametrize("value", ["t", "sqrt(t)", "1 - x + sin(pi*x)"])
def test_a_value_that_rises_from_the_initial_data_or_differs_by_rounding_is_no_step(value):
    problem = sd.Problem(sd.interval(cells=20), 1, boundary={"default": sd.Value(value)})
    assert events(problem, 1, "collocation", {"e": "flux_right > 1e4"}, 1e-3, fluxes=["right"]) == {"e": None}


@pytest.mark.parametrize("scheme", ["collocation", "inversion"])
def test_the_search_for_a_mesh_finds_when_an_infinite_flux_has_fallen(scheme):
    """Into a half-space the flux is 1/√(π t)."""
    problem = sd.Problem(sd.interval(tolerance=1e-3), 1, boundary={"left": sd.Value(1)})
    found = events(problem, 10, scheme, {"e": "flux_left < 1000"}, 1e-4, frames=[0.5], fluxes=["left"])
    assert found["e"] == pytest.approx(1e-6 / math.pi, rel=1e-3)


def test_the_mesh_is_checked_at_a_time_that_only_the_second_solve_finds():
    """The event lies within the run's first step. These cells put it at 6e-9, where 2.4e-9 is true."""
    problem = sd.Problem(sd.interval(cells=50), 0.6, boundary={"left": sd.Value(1), "right": sd.Flux()})
    with pytest.warns(sd.AccuracyWarning, match=r"does not resolve u at t = \S+e-09"):
        events(problem, 10, "collocation", {"e": "flux_left < 300"}, 1e-5, fluxes=["left"])


def test_an_event_after_a_late_jump_whose_first_moments_are_lost_in_rounding():
    """At this order the mesh responds within 1e-20. The model does not age, so a delay only adds."""
    warnings.filterwarnings("ignore", "the mesh does not resolve")
    found = []
    for start in (0, 5):
        problem = sd.Problem(
            sd.interval(cells=4), 0.3, capacity=2, boundary={"left": sd.Value(f"t > {start}")}
        )
        found.append(events(problem, 10, "inversion", {"e": "mass > 0.3"}, fluxes=["left"])["e"] - start)
    assert found[1] == pytest.approx(found[0], abs=1e-5)


def test_a_flat_crossing_is_right():
    """The logistic curve, 1e-4 under its limit. The time's error is 800 times that of the series."""
    found = events(
        sealed(initial=0.05, source="u*(1 - u)"), 30, "collocation", {"full": "mass > 0.9999"}, 1e-4
    )
    assert found["full"] == pytest.approx(math.log(19 * 9999), rel=1e-4)


def test_stepped_data():
    """The source is the derivative of the mass, atan(t)."""
    found = events(sealed(source="1/(1 + t^2)"), 100, "bdf3-l2", {"e": "mass > 1.55"}, 1e-4)
    assert found["e"] == pytest.approx(math.tan(1.55), rel=1e-4)


@engines
@pytest.mark.parametrize(
    ("condition", "doubt"),
    [("mass < 3e-14", "may be off by"), ("mass < -1e-15", "misses by less|may be off")],
)
def test_a_limit_within_rounding_is_doubted(scheme, condition, doubt):
    with pytest.warns(sd.AccuracyWarning, match=doubt):
        events(sealed(initial=1, reaction=1), 50, scheme, {"e": condition}, 1e-4)


@engines
@pytest.mark.parametrize(("data", "condition"), [({"source": 1}, "mass >= 1"), ({"initial": 1}, "mass <= 0")])
def test_a_limit_that_is_only_approached_is_doubted(scheme, data, condition):
    """Rounding passes it near t = 35. A second solve has a knot there, which is no jump of the data."""
    with pytest.warns(sd.AccuracyWarning, match="misses by less|may be off"):
        sd.solve(
            sealed(reaction=1, **data), sd.TimeGrid(100), sd.Method(scheme=scheme), events={"e": condition}
        )


def test_a_series_that_stays_on_its_limit_gives_no_time_in_silence():
    with pytest.warns(sd.AccuracyWarning, match="rounding|misses by less"):
        events(sealed(0.5, initial="2*x"), 1, "bdf3-l2", {"over": "mass > 1", "under": "mass < 1"})


@engines
def test_a_jump_at_the_start_is_named(scheme):
    problem = sd.Problem(sd.interval(cells=4), 1, initial=1)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert events(problem, 0.1, scheme, {"e": "mass < 0.99"}, 1e-4) == {"e": 0}
    assert any("but right after it" in str(warning.message) for warning in caught)


def test_a_record_keeps_the_events_that_have_come():
    observed = Observed(events={"first": "mass > 0.1", "second": "mass > 0.9"})
    arguments = sealed(initial=0.05, source="u*(1 - u)"), sd.TimeGrid(10), sd.Method(), observed
    stopped = Run(*arguments)
    stopped.start()
    step = next(batch.step for batch in stopped.batches() if batch.reached > 1)
    assert stopped.events["second"] is None
    resumed = Run(*arguments, plan=stopped.engine.plan, record=stopped.record())
    resumed.start()
    resumed.engine.restore(step, stopped.engine.state())
    list(resumed.batches())
    assert list(resumed.events.values()) == pytest.approx(np.log([19 / 9, 19 * 9]), rel=1e-5)


def test_the_first_steps_of_a_given_grid_are_doubted():
    with pytest.warns(sd.AccuracyWarning, match="within the first steps"):
        sd.solve(sealed(source="1/(1 + t^2)"), sd.TimeGrid(1, 20), events={"e": "mass > 0.06"})


@pytest.mark.parametrize(
    ("name", "condition", "reason"),
    [
        ("e", "mass", "give a condition"),
        ("e", "mass == 0.5", "exactly equal"),
        ("e", "mass > x", "no place"),
        ("e", "u > 1", "output.events.e"),
        ("mass", "mass > 1", "name of its own"),
    ],
)
def test_refusals(name, condition, reason):
    with pytest.raises(sd.InputError, match=reason):
        events(sealed(), 1, "bdf3-l2", {name: condition})


ONE_CELL = """
model = { alpha = 1, source = "cos(x*t)" }
mesh = { shape = "interval", bounds = [0, 1], cells = 1 }
boundary = { default = { flux = 0 } }
method = { scheme = "bdf3-l2", degree = 3 }
time = { end = 3, tolerance = 1e-6 }
output = { events = { first = "mass > 0.2", second = "mass > 1.8" }, checkpoint_seconds = 0 }
"""


def test_the_papers_engine_resumes_between_two_events_on_a_rank_that_owns_nothing(tmp_path):
    """The mass is the sine integral."""
    case = written(tmp_path, ONE_CELL)
    folder = stopped(case, 64)
    assert 0.2 < series(folder)["mass"][-1] < 1.8
    done = launch.subdiffx("run", case, "--output", folder, "--resume", ranks=2)
    assert done.returncode == 0, done.stderr
    exact = [brentq(lambda t, level=level: sici(t)[0] - level, 0, 3) for level in (0.2, 1.8)]
    assert list(summary(folder)["events"].values()) == pytest.approx(exact, rel=1e-6)
    assert done.stdout.count("second: t = ") == 1
    assert sd.read_results(folder).events == summary(folder)["events"]
