"""Coefficients written in UFL, in symbols for the unknown, the species, the time and the parameters."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from exact import decay

import subdiffx as sd
from subdiffx.expressions.parser import Symbols
from subdiffx.expressions.tree import evaluate, unknown
from subdiffx.problem.data import datum

u, t, k = map(sd.symbol, "utk")
SEALED = {"default": sd.Flux()}


@pytest.fixture(scope="module")
def domain():
    return sd.interval(cells=6)


def function(domain, values):
    f = fem.Function(fem.functionspace(domain.mesh, ("Lagrange", 1)))
    f.interpolate(values)
    return f


def test_ufl_and_text_agree(domain):
    x, v = ufl.SpatialCoordinate(domain.mesh), ufl.variable(u)
    pairs = {
        "k*u*(1 - u)/(2 + t)": k * u * (1 - u) / (2 + t),
        "where(u > 0.5 and x < t, sqrt(u), abs(u - 1)^k)": ufl.conditional(
            ufl.And(u > 0.5, x[0] < t), ufl.sqrt(u), abs(u - 1) ** k
        ),
        "max(tanh(u), exp(-x^2))": ufl.max_value(ufl.tanh(u), ufl.exp(-ufl.dot(x, x))),
        "u^3 - u": ufl.diff((v**2 - 1) ** 2 / 4, v),
        "u*t + 2*log(u)": ufl.dot(ufl.as_vector([u, 2]), ufl.as_vector([t, ufl.ln(u)])),
    }
    points = dict(zip(["x", "t", "@u"], np.random.default_rng(0).uniform(0.1, 1, (3, 50)), strict=True))
    for pair in pairs.items():
        text, given = (datum("f", form, Symbols({"k": 1.5}, {"u": unknown("u")})).node for form in pair)
        np.testing.assert_allclose(evaluate(given, points), evaluate(text, points), rtol=1e-13, atol=1e-15)


def test_logistic_growth_at_the_rate_of_a_function(domain):
    source = function(domain, lambda x: 2 + 0 * x[0]) * u * (1 - u)
    problem = sd.Problem(domain, 1, initial=0.1, source=source, boundary=SEALED)
    series = sd.solve(problem, sd.TimeGrid(2, tolerance=1e-8)).series
    np.testing.assert_allclose(series["mass"], 1 / (1 + 9 * np.exp(-2 * series["t"])), atol=1e-8)


@pytest.mark.filterwarnings("ignore:the mesh does not resolve")
def test_every_coefficient_may_be_ufl(domain):
    def solved(**data):
        problem = sd.Problem(domain, 0.7, initial=0.5, parameters={"k": 0.3}, **data)
        return sd.solve(problem, sd.TimeGrid(1, tolerance=1e-7)).series["mass"]

    p = function(domain, lambda x: 1 + x[0])
    given = solved(
        diffusivity=p * (1 + u**2) * ufl.Identity(1),
        velocity=k * u * ufl.grad(p),
        capacity=1 + u,
        source=p * ufl.sin(t * p),
        boundary={"left": sd.Flux(p - u**2), "right": sd.Transfer(1 + u, t)},
    )
    text = solved(
        diffusivity="(1 + x)*(1 + u^2)",
        velocity="k*u",
        capacity="1 + u",
        source="(1 + x)*sin(t*(1 + x))",
        boundary={"left": sd.Flux("1 + x - u^2"), "right": sd.Transfer("1 + u", "t")},
    )
    np.testing.assert_allclose(given, text, atol=3e-7)


def test_species(domain):
    parent = sd.symbol("parent")
    species = {"parent": sd.Species(initial=1, source=-2 * u), "child": sd.Species(source=2 * parent)}
    series = sd.solve(sd.Problem(domain, 0.5, species=species, boundary=SEALED), sd.TimeGrid(1)).series
    np.testing.assert_allclose(series["child_mass"][1:], 1 - decay(0.5, 2, series["t"][1:]), atol=1e-5)


@pytest.mark.parametrize("scheme", ["bdf3-l2", "collocation"])
def test_a_pulse_in_ufl_is_found(domain, scheme):
    x = ufl.SpatialCoordinate(domain.mesh)[0]
    source = function(domain, lambda x: 1 + x[0]) * ufl.exp(-(((t - 37.2 - x / 1000) / 1e-3) ** 2))
    problem = sd.Problem(domain, 1, source=source, boundary=SEALED)
    solution = sd.solve(problem, sd.TimeGrid(100, tolerance=1e-4), sd.Method(scheme=scheme))
    assert solution.series["mass"][-1] == pytest.approx(1.5e-3 * np.sqrt(np.pi), rel=1e-4)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (lambda: {"source": u.dx(0)}, "model.source.*a derivative in space"),
        (lambda: {"source": ufl.bessel_K(0, u)}, "BesselK"),
        (lambda: {"source": sd.symbol("salt")}, "model.source.*salt.*unknown"),
        (lambda: {"initial": 2 * u}, "cannot depend on the solution"),
        (lambda: {"source": sd.symbol("u + 1")}, "give one name"),
    ],
)
def test_what_cannot_work_is_refused(domain, data, message):
    with pytest.raises(sd.InputError, match=message):
        sd.Problem(domain, 0.5, **data())
