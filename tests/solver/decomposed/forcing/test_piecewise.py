"""Tables, sinusoids and exponentials in time, which take no steps."""

import mpmath
import numpy as np
import pytest
import sweep
from exact import Rod, Term, cosine, mode
from sampling import seeds
from scipy import special

import subdiffx as sd
from subdiffx.expressions.exponentials import exponential_polynomial
from subdiffx.expressions.parser import parse
from subdiffx.solver.decomposed.forcing import ClosedFormFactor

pytestmark = pytest.mark.filterwarnings("error::subdiffx.AccuracyWarning", "ignore:the mesh does not resolve")

NAMED = sd.Method(scheme="bdf3-l2")


def solved(role, given, grid, alpha=0.6, method=NAMED, times=(), **more):
    condition = {"source": sd.Value(), "value": sd.Value(given), "flux": sd.Flux(given)}[role]
    source, boundary = given if role == "source" else 0, {"left": condition}
    rod = Rod(alpha, 6, diffusivity=0.2, fixed=(role != "flux", True))
    problem = sd.Problem(
        sd.interval(cells=6), alpha, source=source, diffusivity=0.2, boundary=boundary, **more
    )
    return rod, sd.solve(problem, grid, method, probes=rod.probes, times=times)


def error(role, rod, solution, signal, count=25):
    rows = np.unique(np.linspace(1, solution.series["t"].size - 1, count).astype(int))
    if role == "value":
        return rod.error(solution, lambda t: rod.held(0, signal, t), rows)
    load = np.eye(7)[0] if role == "flux" else rod.load(1)
    return rod.error(solution, lambda t: rod.driven(load, signal, t), rows)


def ramps(x, y):
    """The signal of a table that begins at or after t = 0."""
    kinks = np.diff(np.pad(np.diff(y) / np.diff(x), 1))
    return [Term(y[0]), *(Term(kink, 1, start=start) for start, kink in zip(x, kinks, strict=True))]


def record(rows, seed=0):
    random = np.random.default_rng(seed)
    x = np.cumsum(random.uniform(0.2, 1.8, rows))
    return 0.9 * x / x[-1], 1 + random.uniform(-0.5, 0.5, rows)


SIGNALS = {
    "sin(2000*t) + 2*cos(3*t)": cosine(2000, -np.pi / 2) + cosine(3, size=2),
    "sin(40*t)^2": [Term(0.5), *cosine(80, size=-0.5)],
    "exp(-3*t)*cos(50*t + 1)": [Term(np.exp(1j), rate=-3 + 50j)],
    "2^(-t/0.001) + t*exp(-t)": [Term(rate=-np.log(2) / 0.001), Term(power=1, rate=-1)],
    "cosh(6*t)": [Term(0.5, rate=6), Term(0.5, rate=-6)],
    "t^4 - t^3": [Term(power=4), Term(-1, 3)],
    "where(0.137 < t < 0.6, cos(5*t), 0)": cosine(5, start=0.137) + cosine(5, start=0.6, size=-1),
    "max(0, sin(10*t))": [
        term for k in range(4) for term in cosine(10, -np.pi / 2, k * np.pi / 10, (-1) ** k)
    ],
    "exp(-abs(t - 0.4)*9)": [
        Term(np.exp(-3.6), rate=9),
        Term(-1, rate=9, start=0.4),
        Term(rate=-9, start=0.4),
    ],
}


@pytest.mark.parametrize(("role", "alpha"), [("source", 0.1), ("value", 0.6), ("flux", 1)])
@pytest.mark.parametrize("text", SIGNALS)
def test_sinusoids_and_exponentials_take_no_steps(text, role, alpha):
    rod, solution = solved(role, text, sd.TimeGrid(1), alpha)
    assert solution.summary["stepping"] == "none"
    assert error(role, rod, solution, SIGNALS[text]) < 1e-9


@pytest.mark.statistical
def test_the_estimate_covers_random_closed_forms():
    kinds = [sweep.smooth, sweep.fast, sweep.transient, sweep.switched, sweep.rippled]
    chosen = [seed for seed in (639, *seeds(48, 1200)) if sweep.KINDS[seed % len(sweep.KINDS)] in kinds]
    outcomes = [sweep.trial(seed) for seed in chosen]  # the first is a transient of 3e-7 of the run
    for found in outcomes:
        # The reference has 10 digits, and a time just after a switch has only 7 of its distance from it.
        assert found.error < max(found.estimate, 1e-7 if "switched" in found.label else 1e-10), found
        assert found.estimate < 1e-8, found


@pytest.mark.parametrize("rate", [1e-9j, 0.3j, 4j, 2 * (1 + 0.11j * 12.5) ** 2, -40 + 3j, 25j, 2.0])
@pytest.mark.parametrize("order", [0, 0.7, -0.7])
def test_a_multiple_pole_anywhere(rate, order):
    """One of the rates lies on a node of the parabola."""
    alpha, eigenvalue, rate = 0.7, 0.8, complex(rate)
    text = f"t^3*exp({rate.real!r}*t)*cos({rate.imag!r}*t)"
    found = [
        ClosedFormFactor(exponential_polynomial(parse("g", text, {}), np.array(knots))).response(
            alpha, np.array([eigenvalue]), np.array([1.5]), order
        )[0, 0]
        for knots in ([0, 2.0], [0, 1e-3, 0.4, 1.2, 2])
    ]
    with mpmath.workdps(60):
        a, o, t = map(mpmath.mpf, (alpha, order, 1.5))
        powers = [3 + (k + 1) * a + o for k in range(50)]
        terms = [
            6 * mpmath.mpf(-eigenvalue) ** k * t**p * mpmath.hyp1f1(4, p + 1, rate * t) / mpmath.gamma(p + 1)
            for k, p in enumerate(powers)
        ]
        wanted = float(mpmath.fsum(terms).real)
    np.testing.assert_allclose(found, wanted, rtol=1e-10, atol=1e-14)


@pytest.mark.parametrize("alpha", [0.1, 0.6, 0.95])
@pytest.mark.parametrize(("text", "area"), [("t*exp(-t)", 1), ("t < 0.01", 0.01), ("pulse(t)", 0.5)])
def test_a_tail_is_right_to_a_share_of_itself(text, area, alpha):
    """Far from the pulse, each mode decays as area · α t^(−1−α) / (λ² Γ(1−α))."""
    end = 1e12 ** (1 / (1 + alpha))
    tables = {"pulse": ([0, 0.3, 1, end], [0, 1, 0, 0])}
    rod, solution = solved("source", text, sd.TimeGrid(end), alpha, tables=tables)
    z = (rod.modes @ rod.load(1)) / rod.eigenvalues
    terms = np.arange(1, 12)[:, None]
    series = (-1 / rod.eigenvalues) ** terms * end ** (-1 - terms * alpha) * special.rgamma(-terms * alpha)
    wanted = area * (z * series.sum(axis=0)) @ rod.modes
    np.testing.assert_allclose(rod.values(solution)[-1, 1:-1], wanted[1:-1], rtol=1e-4)


@pytest.mark.parametrize("role", ["source", "value", "flux"])
@pytest.mark.parametrize("grid", [sd.TimeGrid(1), sd.TimeGrid(1, 7)])
def test_a_table_is_exact_on_any_grid_and_level_outside_its_rows(role, grid):
    x, y = record(300)
    with pytest.warns(sd.AccuracyWarning, match="Beyond them it stays at"):
        rod, solution = solved(role, "level(60*t)", grid, tables={"level": (60 * x, y)})
    assert solution.summary["stepping"] == "none"
    assert error(role, rod, solution, ramps(x, y), 8) < 1e-8


def test_ten_thousand_rows():
    """At α = 1 a mode has a recurrence of its own."""
    x, y = record(10_000)
    x[0] = 0
    rod, solution = solved("source", "level(t)", sd.TimeGrid(0.9), 1, tables={"level": (x, y)})
    modes = np.zeros(5)
    for h, before, after in zip(np.diff(x), y, y[1:], strict=False):
        w = h * rod.eigenvalues
        modes = np.exp(-w) * modes + h * (
            before * special.exprel(-w) + (after - before) * special.hyp1f1(1, 3, -w) / 2
        )
    wanted = (modes * (rod.modes @ rod.load(1))) @ rod.modes
    np.testing.assert_allclose(rod.values(solution)[-1], wanted, atol=1e-11)


def test_two_rows_close_together_are_a_jump():
    tables = {"level": ([0, 0.3, 0.3 + 1e-11, 1], [1, 1, 3, 3])}
    rod, solution = solved("source", "level(t)", sd.TimeGrid(1, 7), tables=tables)
    assert error("source", rod, solution, [Term(), Term(2, start=0.3)]) < 1e-9


@pytest.mark.parametrize("text", ["exp(-3/level(t))", "sqrt(t)*level(t)", "exp(level(t))*level(t)^2"])
def test_any_formula_of_a_table(text):
    """The mass of a sealed rod is the fractional integral of the source."""
    (x, y), alpha = record(200), 0.5
    x[0] = 0
    problem = sd.Problem(
        sd.interval(cells=6), alpha, source=text, boundary={"default": sd.Flux()}, tables={"level": (x, y)}
    )
    solution = sd.solve(problem, sd.TimeGrid(0.9, tolerance=1e-7))
    # With t = 0.9 sin² θ, the integrand is smooth between the rows.
    edges, (nodes, weights) = np.arcsin(np.sqrt(x / x[-1])), special.roots_sh_legendre(20)
    angles = edges[:-1, None] + np.diff(edges)[:, None] * nodes
    names = {
        "exp": np.exp,
        "sqrt": np.sqrt,
        "level": lambda t: np.interp(t, x, y),
        "t": 0.9 * np.sin(angles) ** 2,
    }
    values = eval(text.replace("^", "**"), names) * np.sin(angles)
    wanted = 2 * np.sqrt(0.9 / np.pi) * np.diff(edges) @ values @ weights
    assert solution.summary["stepping"] == "none"
    assert solution.series["mass"][-1] == pytest.approx(wanted, rel=1e-8)


@pytest.mark.parametrize(
    "method", [sd.Method(decomposition="series"), sd.Method(scheme="l2"), sd.Method(scheme="collocation")]
)
def test_a_table_with_the_other_methods(method):
    """The direct scheme is of first order."""
    x, y = np.array([0, 0.25, 0.5, 1]), np.array([0, 1, 0.5, 2])
    grid = sd.TimeGrid(1) if method.scheme == "collocation" else sd.TimeGrid(1, 400)
    rod, solution = solved("value", "level(t)", grid, method=method, tables={"level": (x, y)})
    assert error("value", rod, solution, ramps(x, y)) < (1 / 400 if method.scheme == "l2" else 1e-5)


def test_the_flux_and_the_inflow_follow_a_table():
    x, y = np.array([0, 0.25, 0.6, 1]), np.array([1, 2, 0.5, 2])
    given = ["level(t)", "1 + 4*t - (4 + 1.5/0.35)*max(t - 0.25, 0) + (1.5/0.35 + 3.75)*max(t - 0.6, 0)"]
    problems = [
        sd.Problem(sd.interval(cells=6), 0.6, boundary={"left": sd.Value(text)}, tables={"level": (x, y)})
        for text in given
    ]
    table, powers = (sd.solve(problem, sd.TimeGrid(1, 40), fluxes=["left"]).series for problem in problems)
    for name in ("flux_left", "inflow_left"):
        np.testing.assert_allclose(table[name], powers[name], rtol=1e-9)


X, Y = record(400, 1)
CALLABLES = {
    "product": sd.Product(1, lambda t: np.interp(t, X, Y)),
    "scalar": lambda x, t: np.interp(t, X, Y),
    "array": lambda x, t: np.interp(t, X, Y) * np.ones(x.shape[1]),
}


@pytest.mark.parametrize(("form", "role"), [("product", "flux"), ("scalar", "value"), ("array", "source")])
def test_a_callable_of_straight_lines_is_a_table(form, role):
    rod, solution = solved(role, CALLABLES[form], sd.TimeGrid(1))
    assert solution.summary["stepping"] == "none"
    assert error(role, rod, solution, ramps(X, Y), 6) < 1e-8


def test_a_callable_whose_knots_move_is_stepped():
    solution = solved("source", lambda x, t: abs(t - x[0]), sd.TimeGrid(1, tolerance=1e-3))[1]
    assert solution.summary["stepping"] == "mesh"


@pytest.mark.parametrize("text", ["exp(t - 1000)", "1e9*(1 - exp(-1e-9*t))"])
def test_terms_that_underflow_or_cancel_are_stepped(text):
    end, signal = (1000, [Term(np.exp(-30), rate=1, start=970)]) if "1000" in text else (1, [Term(power=1)])
    problem = sd.Problem(sd.interval(cells=6), 0.6, source=text, boundary={"default": sd.Flux()})
    solution = sd.solve(problem, sd.TimeGrid(end, tolerance=1e-4), NAMED)
    assert solution.series["mass"][-1] == pytest.approx(mode(0.6, 0, signal, end)[0], rel=1e-4)
