"""Everyday rate laws, against closed forms and quadratures."""

import math

import numpy as np
import pytest
from scipy import linalg, optimize, special

import subdiffx as sd

pytestmark = pytest.mark.filterwarnings("error::subdiffx.AccuracyWarning", "ignore:the mesh does not resolve")
SEALED = {"default": sd.Flux()}
WETTED = {"left": sd.Value(1), "right": sd.Flux()}


def vessel(end, alpha=1, tolerance=1e-6, column="mass", **model):
    problem = sd.Problem(sd.interval(cells=2), alpha, boundary=SEALED, **model)
    series = sd.solve(problem, sd.TimeGrid(end, tolerance=tolerance), sd.Method(scheme="collocation")).series
    return series["t"], series[column]


def test_a_vessel_runs_empty_and_stays_so():
    t, u = vessel(3, initial=1, source="-u/(1e-6 + u)")
    assert u == pytest.approx(1e-6 * special.wrightomega(np.log(1e6) + 1e6 * (1 - t)), abs=1e-6)


def test_a_sink_of_order_zero_stops_when_nothing_is_left():
    t, u = vessel(2, initial=1, source="where(u > 0, -0.7, 0)")
    assert u == pytest.approx(np.maximum(1 - 0.7 * t, 0), abs=1e-6)


@pytest.mark.parametrize("alpha", [0.3, 1])
@pytest.mark.parametrize("offset", [0, 293])
def test_a_switch_in_u_is_not_crossed_early_or_late(alpha, offset):
    t, u = vessel(1, alpha, initial=offset, source=f"where(u < {offset + 0.76}, 1, 3)")
    crossing = (0.76 * math.gamma(1 + alpha)) ** (1 / alpha)
    exact = (t**alpha + 2 * np.maximum(t - crossing, 0) ** alpha) / math.gamma(1 + alpha)
    clear = abs(t - crossing) > 1e-3  # at a low order the slope is infinite there
    assert (u - offset)[clear] == pytest.approx(exact[clear], abs=1e-6 * exact.max())


@pytest.mark.parametrize(
    ("rate", "dose"), [("0.2*(360 < heat < 365)", 1), ("5*exp(-25*(heat - 353.7)^2)", math.sqrt(math.pi))]
)
def test_a_reaction_in_a_narrow_range_of_another_species(rate, dose):
    species = {"heat": sd.Species(initial=300, source=1), "c": sd.Species(initial=1, reaction=rate)}
    assert vessel(100, column="c_mass", species=species)[1][-1] == pytest.approx(math.exp(-dose), abs=1e-6)


def test_what_a_brief_start_does_stays():
    species = {"a": sd.Species(initial=1, source="-1e7*a"), "b": sd.Species(initial=1, source="-1e7*a*b")}
    assert vessel(1e9, column="b_mass", species=species)[1][-1] == pytest.approx(1 / math.e, abs=1e-6)


def test_a_solution_comes_back_from_thirty_decades_below():
    t, u = vessel(1, tolerance=1e-5, initial=1, reaction="200*cos(pi*t)")
    assert u == pytest.approx(np.exp(-200 / np.pi * np.sin(np.pi * t)), abs=1e-5)


def test_species_that_feed_each_other_come_back_together():
    """Linear, so that the exponentials of two matrices give the answer. It dips to 1e-26."""
    species = {
        "j": sd.Species(initial=1, source="9*(t > 30)*a - 2*j"),
        "a": sd.Species(initial=1, source="j - 2*a"),
    }
    exact = (
        linalg.expm(60 * np.array([[-2, 9], [1, -2]]))
        @ linalg.expm(30 * np.array([[-2, 0], [1, -2]]))
        @ [1, 1]
    )
    assert vessel(90, tolerance=1e-4, column="a_mass", species=species)[1][-1] == pytest.approx(
        exact[1], rel=1e-4
    )


def test_a_cure_that_saturates_under_a_rate_that_grows_by_twenty_decades():
    def dose(t):
        return 0.01 * math.exp(60) * (300 + t) * special.expn(2, 30000 / (300 + t))

    t, u = vessel(600, source="0.01*exp(60 - 30000/(300 + t))*(1 - u)")
    assert u == pytest.approx(-np.expm1(dose(0) - dose(t)), abs=1e-6)


def test_a_finished_cure_of_a_fractional_order_takes_long_steps():
    problem = sd.Problem(sd.interval(cells=2), 1, source="1e-6*exp(t)*max(1 - u, 0)^1.5", boundary=SEALED)
    solution = sd.solve(problem, sd.TimeGrid(40, tolerance=1e-4))
    exact = 1 - (1 + 5e-7 * np.expm1(solution.series["t"])) ** -2
    assert solution.series["mass"] == pytest.approx(exact, abs=1e-4)
    assert solution.summary["steps"] < 150


@pytest.mark.parametrize("wall", [1, lambda x, t: 1 + 0 * x[0]], ids=["a number", "a callable"])
def test_saturable_uptake_keeps_to_its_branch(wall):
    """At rest, the first integral of u″ = 20 u/(K + u) gives the flux."""
    boundary = WETTED | {"left": sd.Value(wall)}
    problem = sd.Problem(sd.interval(cells=60), 1, source="-20*u/(0.001 + u)", boundary=boundary)
    series = sd.solve(problem, sd.TimeGrid(2, tolerance=1e-4), fluxes=["left"]).series
    assert series["flux_left"][-1] == pytest.approx(math.sqrt(40 * (1 - 0.001 * math.log(1001))), rel=2e-3)


def test_data_that_are_briefly_negative_prove_no_range():
    """The wall draws u below 0 at first, where the sink is as written and not its tangent."""
    wall = sd.Value(lambda x, t: np.where(t < 0.01, -1.0, 1.0) + 0 * x[0])
    problem = sd.Problem(sd.interval(cells=1), 1, source="-u^2", boundary={"default": wall})
    series = sd.solve(problem, sd.TimeGrid(1, tolerance=1e-3), times=[0.005], fluxes=["left"]).series
    assert series["flux_left"][series["t"] == 0.005] == pytest.approx(0.5)


@pytest.mark.parametrize("sink", [0, -1e-9], ids=["within a proved range", "without one"])
def test_a_langmuir_rod_takes_no_more_than_it_can_hold(sink):
    problem = sd.Problem(
        sd.interval(cells=20), 1, capacity="1 + 175/(1 + 35*u)", source=sink, boundary=WETTED
    )
    series = sd.solve(problem, sd.TimeGrid(30, tolerance=1e-4), fluxes=["left"]).series
    assert series["inflow_left"][-1] == pytest.approx(1 + 175 / 36, rel=1e-4)


def test_a_wall_that_only_loses():
    boundary = {"left": sd.Value(1), "right": sd.Flux("-1e6*u^2")}
    problem = sd.Problem(sd.interval([0, 9], cells=9), 1, boundary=boundary)
    series = sd.solve(problem, sd.TimeGrid(1000), probes={"wall": 9}).series
    assert series["wall"][-1] == pytest.approx(np.roots([9e6, 1, -1]).max(), rel=1e-5)


def test_melting_follows_neumanns_solution():
    front = optimize.brentq(lambda k: k * math.exp(k**2) * math.erf(k) * math.sqrt(math.pi) - 1, 0.1, 2)
    capacity = "1 + min(1/max(u, 1e-30), 1000)"
    problem = sd.Problem(sd.interval([0, 2], cells=30), 1, capacity=capacity, boundary=WETTED)
    solution = sd.solve(problem, sd.TimeGrid(1, tolerance=1e-3), probes={"p": 0.5})
    assert solution.series["p"][-1] == pytest.approx(1 - math.erf(0.25) / math.erf(front), rel=0.01)
    assert solution.summary["steps"] < 500


def test_nothing_grows_from_rounding_ahead_of_a_front():
    """Growth at the rate 10 bounds u at the far wall by exp(30) erfc(8.2) = 4e-18. Rounding would be 1e-4."""
    data = {"diffusivity": 1e-3, "source": "10*u*(1 - u)", "initial": "where(x < 0.1, 1, 0)"}
    problem = sd.Problem(sd.interval(cells=400), 1, boundary=SEALED, **data)
    series = sd.solve(problem, sd.TimeGrid(3, tolerance=1e-5), probes={"behind": 0.3, "ahead": 1}).series
    assert series["behind"][-1] == pytest.approx(1, abs=1e-5)
    assert abs(series["ahead"][-1]) < 1e-12


def test_a_thermostat_is_declined_with_its_cause():
    with pytest.raises(sd.SolveError, match=r"sticks at a jump of model\.source from about t = 1"):
        vessel(3, source="where(u < 1, 1, -1)")


@pytest.mark.parametrize("alpha", [0.4, 0.8])
def test_an_inflow_is_an_amount_under_tempering(alpha):
    problem = sd.Problem(sd.interval(cells=8), alpha, tempering=30, boundary=WETTED)
    grid, method = sd.TimeGrid(5, tolerance=1e-6), sd.Method(scheme="collocation")
    series = sd.solve(problem, grid, method, fluxes=["left"]).series
    assert series["inflow_left"][1:] == pytest.approx(series["mass"][1:], abs=1e-7)
    assert series["inflow_left"][-1] == pytest.approx(1, abs=1e-6)
