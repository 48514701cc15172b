"""Fluxes and inflows against exact ones, and the balance of mass."""

import numpy as np
import pytest
from exact import STEP, Term, bessel_ratio, cosh_ratio, cosine, orders, series

import subdiffx as sd

SIDES = ["left", "right", "bottom", "top"]
TIMES = np.array([0.02, 0.35, 0.6, 1])
SIGNALS = {
    "1": STEP,
    "t**0.3": [Term(power=0.3)],
    "cos(6*t)": cosine(6),
    "exp(-40*t)": [Term(rate=-40)],
    "where(t < 0.3, cos(2*t), 0)": cosine(2) + cosine(2, start=0.3, size=-1),
}


def check(problem, transfers, signal, grid=None, error=2e-5, **method):
    grid, method = grid or sd.TimeGrid(1, 1200), sd.Method(**{"degree": 3} | method)
    found = sd.solve(problem, grid, method, fluxes=list(transfers), times=TIMES).series
    rows = np.searchsorted(found["t"], TIMES * (1 - 1e-9))
    for name, transfer in transfers.items():
        for kind, divisor in ("flux", 0), ("inflow", 2):
            wanted = series(problem.alpha, lambda q: transfer(q) / q**divisor, signal, TIMES)  # noqa: B023
            assert abs(found[f"{kind}_{name}"][rows] - wanted).max() < error * abs(wanted).max(), (kind, name)


HELD = {"left": lambda q: q / np.tanh(q), "right": lambda q: -q * cosh_ratio(q, 0) / np.tanh(q)}


@pytest.mark.parametrize("alpha", [0.2, 0.7, 1])
@pytest.mark.parametrize("text", SIGNALS)
def test_flux_through_held_ends(text, alpha):
    problem = sd.Problem(sd.interval(cells=32), alpha, boundary={"left": sd.Value(text)})
    check(problem, HELD, SIGNALS[text], error=2e-4 if "40" in text else 2e-5)


@pytest.mark.parametrize(
    ("method", "grading"), [({"decomposition": "series"}, 1), ({}, 1.4), ({"scheme": "l2"}, 4)]
)
def test_flux_with_every_method(method, grading):
    problem = sd.Problem(sd.interval(cells=32), 0.5, diffusivity=0.1, boundary={"left": sd.Value("sin(3*t)")})
    transfers = {side: lambda q, f=f: 0.1 * f(q / np.sqrt(0.1)) for side, f in HELD.items()}
    check(problem, transfers, cosine(3, -np.pi / 2), sd.TimeGrid(1, 1200, grading), 1e-4, **method)


@pytest.mark.parametrize("nonseparable", ["", "*exp(1e-30*x*t)"])
@pytest.mark.parametrize("text", ["1", "cos(6*t)", "where(t < 0.3, cos(2*t), 0)"])
@pytest.mark.parametrize("role", ["value", "flux", "ambient", "source"])
def test_flux_from_every_kind_of_data(role, text, nonseparable):
    given = f"({text}){nonseparable}"
    data, transfers = {
        "value": ({"boundary": {"left": sd.Value(given)}}, HELD),
        "flux": (
            {"boundary": {"left": sd.Flux(given)}},
            {"left": lambda q: 1 + 0 * q, "right": lambda q: -cosh_ratio(q, 0)},
        ),
        "ambient": (
            {"boundary": {"left": sd.Transfer(4, given)}},
            {"left": lambda q: 4 * q / (q + 4 * np.tanh(q))},
        ),
        "source": (
            {"source": given, "reaction": 2},
            {"default": lambda q: -2 * np.tanh(np.sqrt(q**2 + 2) / 2) / np.sqrt(q**2 + 2)},
        ),
    }[role]
    check(sd.Problem(sd.interval(cells=16), 0.6, **data), transfers, SIGNALS[text], sd.TimeGrid(1, 500))


@pytest.mark.parametrize("method", [{}, {"decomposition": "series"}])
def test_release_from_a_disk(method):
    problem = sd.Problem(sd.disk(1, 0.1, order=3), 0.5, initial=1)
    check(problem, {"outer": lambda q: -2 * np.pi * q * bessel_ratio(q, 1, 1)}, STEP, **method)


@pytest.mark.parametrize("degree", [1, 2])
def test_flux_where_held_parts_meet(degree):
    """u = x + 2y is steady, and every element holds it."""
    problem = sd.Problem(
        sd.rectangle([[0, 2], [0, 1]], [6, 5]),
        0.5,
        initial="x + 2*y",
        diffusivity=[[2, 0.25], [0.25, 1]],
        boundary={"default": sd.Value("x + 2*y")},
    )
    found = sd.solve(problem, sd.TimeGrid(1, 2), sd.Method(degree=degree), fluxes=SIDES).series
    np.testing.assert_allclose(
        [found[f"flux_{side}"][-1] for side in SIDES], [-2.5, 2.5, -4.5, 4.5], rtol=1e-8
    )


def test_flux_where_held_parts_meet_in_three_dimensions():
    data = {"initial": "x + 2*y - z", "diffusivity": 3, "boundary": {"default": sd.Value("x + 2*y - z")}}
    sides = [*SIDES, "front", "back"]
    found = sd.solve(sd.Problem(sd.box(cells=[3, 2, 4]), 0.5, **data), sd.TimeGrid(1, 2), fluxes=sides).series
    np.testing.assert_allclose(
        [found[f"flux_{side}"][-1] for side in sides], [-3, 3, -6, 6, 3, -3], rtol=1e-8
    )


def test_flux_through_one_side_is_second_order():
    """u = exp(x + y) is steady with D = exp(−x) and the reaction D."""
    data = {"initial": "exp(x + y)", "diffusivity": "exp(-x)", "reaction": "exp(-x)"}
    held = {"default": sd.Value("exp(x + y)")}
    problems = (sd.Problem(sd.rectangle(cells=n), 1, boundary=held, **data) for n in (16, 32))
    fluxes = [sd.solve(p, sd.TimeGrid(9, 1), fluxes=["right"]).series["flux_right"][-1] for p in problems]
    assert orders(abs(np.array(fluxes) - (np.e - 1)))[0] > 1.7


def sealed_drift(alpha, end, **method):
    data = {"initial": "where(x < 0.5, 1, 0)", "diffusivity": "exp(3*x)", "boundary": {"default": sd.Flux()}}
    source = f"sin(2*pi*(x - t/{end})*(1 + 1e-30*x))/{end**alpha}"  # its integral is zero
    problem = sd.Problem(sd.rectangle(cells=8), alpha, source=source, **data)
    solution = sd.solve(problem, sd.TimeGrid(end, 200), sd.Method(**method))
    assert solution.summary["stepping"] == "mesh"
    return abs(solution.series["mass"] / 0.5 - 1).max()


@pytest.mark.parametrize(
    "method", [{}, {"decomposition": "series"}, {"scheme": "l2"}, {"petsc": {"pc_type": "gamg"}}]
)
@pytest.mark.parametrize(("alpha", "end"), [(0.05, 1), (0.5, 1e12), (1, 1e9)])
def test_a_sealed_domain_keeps_its_mass(alpha, end, method):
    assert sealed_drift(alpha, end, **method) < 1e-10


def imbalance(alpha, **method):
    boundary = {
        "left": sd.Value("cos(3*t + y*t)"),
        "bottom": sd.Value("where(t < 0.41, x, 0)"),
        "right": sd.Transfer("1 + y", "exp(-t*y)"),
        "top": sd.Flux("x*sin(4*t)"),
    }
    problem = sd.Problem(
        sd.rectangle(cells=6), alpha, initial="1 + x*y", diffusivity="1 + x", boundary=boundary
    )
    found = sd.solve(problem, sd.TimeGrid(1, 100), sd.Method(**method), fluxes=SIDES, times=[0.123]).series
    inflow = sum(found[f"inflow_{side}"] for side in SIDES)
    return abs(found["mass"] - found["mass"][0] - inflow).max() / found["mass"][0]


@pytest.mark.parametrize("method", [{}, {"degree": 2}, {"decomposition": "series"}, {"scheme": "l2"}])
@pytest.mark.parametrize("alpha", [0.2, 1])
def test_inflows_account_for_the_change_of_mass(alpha, method):
    assert imbalance(alpha, **method) < 1e-9


def test_the_flux_at_the_start_is_undefined():
    found = sd.solve(
        sd.Problem(sd.interval(cells=4), 0.5, initial=1), sd.TimeGrid(1, 2), fluxes=["left"]
    ).series
    assert np.isnan(found["flux_left"]).tolist() == [True, False, False]
    assert found["inflow_left"][0] == 0
