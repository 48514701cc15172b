"""Data that switch on and off, at times that no grid knows of."""

import math

import numpy as np
import pytest
from exact import Rod, Term, cosine, gaussian, orders
from sampling import some

import subdiffx as sd

pytestmark = pytest.mark.filterwarnings("error::subdiffx.AccuracyWarning", "ignore:the mesh does not resolve")


def pulses(ons, offs):
    return [Term(start=t) for t in ons] + [Term(-1, start=t) for t in offs]


def error(role, given, signal, grid, alpha=0.5, times=(), **method):
    rod = Rod(alpha, 6, diffusivity=0.2, fixed=(role != "flux", True))
    condition = {"source": sd.Value(), "value": sd.Value(given), "flux": sd.Flux(given)}[role]
    source = given if role == "source" else 0
    problem = sd.Problem(
        sd.interval(cells=6), alpha, source=source, diffusivity=0.2, boundary={"left": condition}
    )
    solution = sd.solve(problem, grid, sd.Method(**method), probes=rod.probes, times=times)
    if role == "value":
        return rod.error(solution, lambda t: rod.held(0, signal, t))
    return rod.error(
        solution, lambda t: rod.driven(np.eye(7)[0] if role == "flux" else rod.load(1), signal, t)
    )


WINDOW = np.arccos(0.99999) / 200
POLYNOMIALS = {
    "t < 0.333": pulses([0], [0.333]),
    "t <= 0.3": pulses([0], [0.3]),
    "heaviside(t - 0.3)": pulses([0.3], []),
    "0.5 < t < 0.5001": pulses([0.5], [0.5001]),
    "abs(t - 0.55) < 1e-4 or t > 0.9": pulses([0.5499, 0.9], [0.5501]),
    "not (t > 1e-7)": pulses([0], [1e-7]),
    "t < 1e-20 or t > 0.5": pulses([0, 0.5], [1e-20]),
    "t < 1": pulses([0], []),
    "mod(t, 0.07) < 0.001": pulses(np.arange(15) * 0.07, np.arange(15) * 0.07 + 0.001),
    "floor(3*t)": pulses([1 / 3, 2 / 3], []),
    "sign(sin(7*t))": pulses([0, *[2 * np.pi / 7] * 2], [np.pi / 7] * 2),
    "min(t, 0.27)": [Term(power=1), Term(-1, 1, start=0.27)],
    "sqrt(max(t - 0.21, 0))": [Term(power=0.5, start=0.21)],
    "t*(1.1 - t) > 0.3025 - 1e-10": pulses([0.55 - 1e-5], [0.55 + 1e-5]),
    "cos(200*t) > 0.99999": pulses(
        (np.arange(32) * np.pi / 100 - WINDOW).clip(0), np.arange(32) * np.pi / 100 + WINDOW
    ),
}


@pytest.mark.parametrize("role", ["source", "value", "flux"])
@pytest.mark.parametrize("text", POLYNOMIALS)
def test_piecewise_powers_have_no_time_error(text, role):
    assert error(role, text, POLYNOMIALS[text], sd.TimeGrid(1, 10)) < (1e-6 if "1e-" in text else 1e-9)


SWITCHED = cosine(5, start=0.137) + cosine(5, start=0.6, size=-1)
FORMS = {
    "product": "where(0.137 < t < 0.6, cos(5*t), 0)",
    "nonseparable": "where(0.137 < t < 0.6, cos(5*t + 1e-30*x*t), 0)",
    "stated": sd.Product(1, lambda t: np.cos(5 * t) if 0.137 < t < 0.6 else 0.0),
    "callable": lambda x, t: np.cos(5 * t) * (0.137 < t < 0.6),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("role", ["source", "value", "flux"])
def test_switches_keep_the_order(role, form):
    errors = [error(role, FORMS[form], SWITCHED, sd.TimeGrid(1, steps)) for steps in (200, 400)]
    assert orders(errors)[0] > 2.4
    assert errors[1] < 1e-5


def test_switches_with_the_series():
    assert error("source", FORMS["product"], SWITCHED, sd.TimeGrid(1, 400), decomposition="series") < 1e-5


def test_a_switch_that_depends_on_the_place():
    rod = Rod(0.5, 4)
    problem = sd.Problem(sd.interval(cells=4), 0.5, source="t > 0.11 + floor(4*x)/5")
    solution = sd.solve(problem, sd.TimeGrid(1, tolerance=1e-3), probes=rod.probes)

    def wanted(t):
        return sum(
            rod.driven(rod.load(cell), [Term(start=0.11 + i / 5)], t) for i, cell in enumerate(np.eye(4))
        )

    assert rod.error(solution, wanted) < 1e-3


@pytest.mark.parametrize("text", ["exp(-1e10*(t - pi/8)**2)", "exp(-1e10*cos(4*t)**2/16)"])
def test_a_narrow_smooth_pulse_is_found(text):
    start = np.pi / 8 - 1e-4
    signal = [term._replace(start=start) for term in gaussian(1e-4, 1e-5, 1e-3)]
    rod, times = Rod(0.5, 4), np.pi / 8 + np.linspace(0, 8e-4, 41)
    problem = sd.Problem(sd.interval(cells=4), 0.5, source=text)
    solution = sd.solve(problem, sd.TimeGrid(1, tolerance=1e-4), probes=rod.probes, times=times)
    rows = np.searchsorted(solution.series["t"], times)
    assert rod.error(solution, lambda t: rod.driven(rod.load(1), signal, t), rows) < 1e-4


@pytest.mark.parametrize("alpha", [0.7, 1])
def test_the_basis_follows_a_narrow_pulse_on_a_fine_mesh(alpha):
    signal = [term._replace(start=0.4 - 1e-5) for term in gaussian(1e-5, 1e-6, 4e-5)]
    rod, times = Rod(alpha, 400), 0.4 + np.linspace(-2e-6, 1e-5, 13)
    problem = sd.Problem(
        sd.interval(cells=400), alpha, boundary={"left": sd.Value("exp(-1e12*(t - 0.4)**2)")}
    )
    solution = sd.solve(problem, sd.TimeGrid(1, tolerance=1e-4), probes=rod.probes, times=times)
    rows = np.searchsorted(solution.series["t"], times)
    assert rod.error(solution, lambda t: rod.held(0, signal, t), rows) < 1e-4


def test_a_short_pulse_in_a_callable_is_found_or_missed_aloud():
    found, missed = (sd.Product(1, lambda t, off=off: 0.3 < t < off) for off in (0.3001, 0.300001))
    assert error("source", found, pulses([0.3], [0.3001]), sd.TimeGrid(1)) < 1e-9
    with pytest.warns(sd.AccuracyWarning, match="zero at every time that was sampled"):
        sd.solve(sd.Problem(sd.interval(cells=4), 0.5, source=missed), sd.TimeGrid(1))


@pytest.mark.statistical
@pytest.mark.parametrize("scheme", ["bdf3-l2", "collocation"])
@pytest.mark.parametrize("alpha", some([0.6, 1], 1))
def test_a_jump_that_moves(alpha, scheme):
    """A window enters a sealed rod, so its load has the total min(t, 0.2)."""
    sealed, rod = {"default": sd.Flux()}, Rod(alpha, 8, fixed=(False, False))
    problem = sd.Problem(sd.interval(cells=8), alpha, source="abs(x - t + 0.1) < 0.1", boundary=sealed)
    grid, nodes = sd.TimeGrid(1, tolerance=1e-3), {"early": 2, "late": 6}
    probes = {name: rod.x[node] for name, node in nodes.items()}
    found = sd.solve(problem, grid, sd.Method(scheme=scheme), probes=probes).series
    t = found["t"]
    mass = (t ** (1 + alpha) - np.maximum(t - 0.2, 0) ** (1 + alpha)) / math.gamma(2 + alpha)
    np.testing.assert_allclose(found["mass"], mass, atol=1e-3 * mass.max())

    def behind_a_front(times):
        """Under the source x < t. A hat's load is its integral: a ramp, and a parabola from each bend."""
        hats = np.eye(rod.x.size)
        bends = np.diff(np.diff(hats) / rod.h, prepend=0).T
        parabolas = (rod.driven(b, [Term(0.5, 2, start=k * rod.h)], times) for k, b in enumerate(bends))
        return rod.driven(hats[0], [Term(power=1)], times) + sum(parabolas)

    wanted = behind_a_front(t) - behind_a_front(t - 0.2)
    for name, node in nodes.items():
        np.testing.assert_allclose(found[name], wanted[:, node], atol=1e-3 * np.ptp(wanted[:, node]))


def test_a_jump_that_moves_across_a_coarse_grid_is_reported():
    problem = sd.Problem(sd.interval(cells=16), 0.6, source="abs(x - t + 0.1) < 0.1")
    with pytest.warns(sd.AccuracyWarning) as caught:
        sd.solve(problem, sd.TimeGrid(1, 10))
    assert any("jump that moves" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("text", ["exp(-1e10*cos(4*t)**2)", "cos(300*t)", "atan(tan(5*t))"])
def test_a_grid_that_misses_the_data_is_reported(text):
    with pytest.warns(sd.AccuracyWarning, match="changes faster"):
        sd.solve(sd.Problem(sd.interval(cells=4), 0.5, source=text), sd.TimeGrid(1, 100))


@pytest.mark.parametrize(("text", "end"), [("cos(2*pi*t) > 0", 2**15), ("floor(t)", 1e9)])
def test_too_many_switches_are_refused(text, end):
    with pytest.raises(sd.InputError, match="switches more than"):
        sd.solve(sd.Problem(sd.interval(cells=4), 0.5, source=text), sd.TimeGrid(end))
