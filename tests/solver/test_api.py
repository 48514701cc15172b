"""The Python API: every kind of data, `states`, and the refusal of what cannot be solved."""

import functools

from mpi4py import MPI

import exact
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from exact import STEP, Rod, Term, cosine

import subdiffx as sd

pytestmark = pytest.mark.filterwarnings("error::subdiffx.AccuracyWarning", "ignore:the mesh does not resolve")
GRID = sd.TimeGrid(1, tolerance=1e-6)


def function(mesh, values, element=("Lagrange", 1)):
    u = fem.Function(fem.functionspace(mesh, element))
    u.interpolate(values)
    return u


# Each is 1 + x.
STEADY = {
    "text": lambda mesh: "1 + x",
    "ufl": lambda mesh: fem.Constant(mesh, 1.0) + ufl.SpatialCoordinate(mesh)[0],
    "function": lambda mesh: function(mesh, lambda x: 1 + x[0]),
    "discontinuous": lambda mesh: function(mesh, lambda x: 1 + x[0], ("DG", 2)),
    "callable": lambda mesh: lambda x: 1 + x[0],
    "with a default": lambda mesh: lambda x, slope=1: 1 + slope * x[0],
    "partial": lambda mesh: functools.partial(lambda a, x: a + x[0], 1),
}
# Each is (1 + x) cos 3t, and is stepped as stated.
CHANGING = {
    "text": ("none", lambda mesh: "(1 + x)*cos(3*t)"),
    "callable": ("none", lambda mesh: lambda x, t: (1 + x[0]) * np.cos(3 * t)),
    "product": ("none", lambda mesh: sd.Product(STEADY["function"](mesh), "cos(3*t)")),
    "callables": ("basis", lambda mesh: sd.Product(lambda x: 1 + x[0], lambda t: np.cos(3 * t))),
    "sum": (
        "none",
        lambda mesh: [sd.Product(part, "cos(3*t)") for part in (1, ufl.SpatialCoordinate(mesh)[0])],
    ),
}


@pytest.mark.parametrize("kind", STEADY)
def test_steady_data_of_every_kind_in_every_place(kind):
    def solved(kind):
        domain = sd.rectangle(cells=4)
        data = STEADY[kind](domain.mesh)
        boundary = {"right": sd.Value(data), "top": sd.Flux(data), "bottom": sd.Transfer(data, data)}
        everywhere = dict.fromkeys(["initial", "source", "diffusivity", "reaction"], data)
        problem = sd.Problem(domain, 0.5, boundary=boundary, **everywhere)
        return sd.solve(problem, sd.TimeGrid(1, 4), fluxes=["bottom"], probes={"p": (0.3, 0.6)}).series

    found, wanted = solved(kind), solved("text")
    np.testing.assert_allclose([*found.values()], [*wanted.values()], rtol=1e-9)
    domain, rod = sd.interval(cells=8), Rod(0.5)
    solution = sd.solve(sd.Problem(domain, 0.5, initial=STEADY[kind](domain.mesh)), GRID, probes=rod.probes)
    assert rod.error(solution, lambda t: rod.released(rod.M @ (1 + rod.x), t)) < 1e-10


@pytest.mark.parametrize("kind", CHANGING)
def test_changing_data_of_every_kind(kind):
    (stepping, build), domain, rod = CHANGING[kind], sd.interval(cells=8), Rod(0.5, fixed=(False, True))
    data = build(domain.mesh)
    problem = sd.Problem(domain, 0.5, source=data, boundary={"left": sd.Flux(data), "right": sd.Value(data)})
    solution = sd.solve(problem, GRID, probes=rod.probes)
    load = rod.M @ (1 + rod.x) + np.eye(9)[0]
    assert solution.summary["stepping"] == stepping
    assert (
        rod.error(solution, lambda t: rod.driven(load, cosine(3), t) + 2 * rod.held(8, cosine(3), t)) < 1e-6
    )


@pytest.mark.parametrize("two", [2, 2.0, np.float32(2), np.int64(2), "4*alpha", ufl.as_ufl(2.0), lambda x: 2])
def test_numbers(two):
    rod = Rod(0.5, diffusivity=2, reaction=2)
    problem = sd.Problem(sd.interval(cells=8), 0.5, source=two, diffusivity=two, reaction=two)
    solution = sd.solve(problem, GRID, probes=rod.probes)
    assert rod.error(solution, lambda t: rod.driven(rod.load(2), STEP, t)) < 1e-10


@pytest.mark.parametrize("form", [np.array, ufl.as_matrix])
def test_a_tensor_as_an_array_or_in_ufl(form):
    problem = sd.Problem(sd.rectangle(cells=8), 0.5, diffusivity=form([[2.0, 0], [0, 0.5]]))
    assert sd.modes(problem, 1, sd.Method(degree=3))[0] == pytest.approx([2.5 * np.pi**2], rel=1e-6)


@pytest.mark.parametrize("alpha", [0.01, 0.02, 1 / 3, 0.99, 1 - 1e-9, 1])
def test_every_order(alpha):
    rod = Rod(alpha)
    problem = sd.Problem(sd.interval(cells=8), alpha, initial=1, source="t**alpha*exp(-t)")
    solution = sd.solve(problem, GRID, probes=rod.probes, times=[1e-30, 1e-9])
    signal = [*exact.release(alpha), Term(1, alpha, -1)]
    assert rod.error(solution, lambda t: rod.driven(rod.load(1), signal, t)) < 1e-6


@pytest.mark.parametrize("condition", [sd.Value, sd.Flux])
def test_boundary_data_are_read_at_the_edge_of_their_range(condition):
    """A point on the boundary must not stray outside by rounding."""
    texts = ("sqrt(x*(1 - x)*y*(1 - y)) + 1", "1")
    problems = (
        sd.Problem(sd.rectangle(cells=7), 0.5, boundary={"default": condition(text)}) for text in texts
    )
    found, wanted = (sd.solve(problem, sd.TimeGrid(1, 2)).series["mass"] for problem in problems)
    np.testing.assert_allclose(found, wanted, rtol=1e-7)


def test_the_default_data_are_zero():
    solution = sd.solve(sd.Problem(dmesh.create_unit_square(MPI.COMM_SELF, 3, 3), 0.5), sd.TimeGrid(1))
    assert not solution.u.x.array.any()
    assert not solution.series["mass"].any()


def test_a_changed_constant_is_read_again():
    domain = sd.interval(cells=8)
    D = fem.Constant(domain.mesh, 1.0)
    problem = sd.Problem(domain, 0.5, diffusivity=D)
    before = sd.modes(problem, 1)[0]
    D.value = 3
    assert sd.modes(problem, 1)[0] == pytest.approx(3 * before)


def test_a_solution_starts_another_problem():
    """Without memory, two halves make the whole."""
    domain = sd.interval(cells=8)
    half, whole = (sd.solve(sd.Problem(domain, 1, initial="x"), sd.TimeGrid(end)).u for end in (0.1, 0.2))
    again = sd.solve(sd.Problem(domain, 1, initial=half), sd.TimeGrid(0.1)).u
    np.testing.assert_allclose(again.x.array, whole.x.array, atol=1e-10)


@pytest.mark.parametrize("source", ["cos(3*t)", "cos(3*x*t)"])
def test_states_are_the_rows_of_a_solution(source):
    problem = sd.Problem(
        sd.interval(cells=8), 0.5, initial="x", source=source, boundary={"left": sd.Value("t")}
    )
    options = {"probes": {"p": 0.5}, "times": [0.123]}
    solution = sd.solve(problem, sd.TimeGrid(1, 150), **options)
    middle = np.flatnonzero(solution.u.function_space.tabulate_dof_coordinates()[:, 0] == 0.5)[0]
    states = [(state, state.u) for state in sd.states(problem, sd.TimeGrid(1, 150), **options)]
    rows = [(state.t, state.series["p"], u.x.array[middle]) for state, u in states]
    np.testing.assert_allclose(rows, np.column_stack([solution.series[key] for key in "tpp"]), atol=1e-12)


def test_a_field_that_was_not_read_in_time_is_gone():
    *_, earlier, last = sd.states(sd.Problem(sd.interval(cells=4), 0.5, source=1), sd.TimeGrid(1, 4))
    assert last.u.x.array.max() > 0.1
    with pytest.raises(RuntimeError, match="inside the loop"):
        _ = earlier.u


def attempt(alpha=0.5, method=None, probes=None, means=(), fluxes=(), times=(), **data):
    problem, method = sd.Problem(sd.rectangle(cells=4), alpha, **data), sd.Method(**method or {})
    return sd.solve(
        problem, sd.TimeGrid(1, 20), method, probes=probes, means=means, fluxes=fluxes, times=times
    )


REFUSED = [
    ({"alpha": 0}, "model.alpha = 0: give an order"),
    ({"alpha": 1.5}, "model.alpha = 1.5: .*at most 1"),
    ({"alpha": np.nan}, "model.alpha = nan: give a finite"),
    ({"alpha": True}, "model.alpha = True: give a number"),
    ({"diffusivity": 0}, "model.diffusivity = 0: make it positive"),
    ({"diffusivity": "x - 0.5"}, "model.diffusivity = 'x - 0.5': it is not positive at x = .*Make it"),
    ({"capacity": 0}, "model.capacity = 0: .*positive"),
    ({"diffusivity": [[1, 2], [2, 1]]}, r"model.diffusivity = \[\[1, 2.*not positive definite.*Make"),
    ({"diffusivity": [[1, 0.1], [0, 1]]}, "model.diffusivity = .*not symmetric.*Make"),
    ({"diffusivity": np.eye(3)}, "model.diffusivity = .*give a 2 × 2 matrix"),
    ({"diffusivity": [1, 2]}, r"model.diffusivity = \[1, 2\]: give a square matrix"),
    ({"tempering": -1}, "model.tempering = -1: .*positive"),
    ({"boundary": {"top": sd.Transfer(-1)}}, "boundary.top.transfer = -1: it is negative.*Make"),
    ({"initial": np.inf}, "model.initial = inf: give a finite number"),
    ({"initial": "sqrt(x - 0.5)"}, r"model.initial = 'sqrt\(x - 0.5\)': it is not finite at x = .*Make"),
    ({"source": "sqrt(0.5 - t)"}, "model.source = .*not finite at t = 0.5.*Make"),
    ({"source": "exp(1000*x*t)"}, "model.source = .*not finite.*Make"),
    ({"boundary": {"left": sd.Value("log(y)")}}, "boundary.left.value = .*not finite at x = 0, y = 0.*Make"),
    ({"initial": "1/x"}, "model.initial = '1/x': it is not integrable near x = 0.*Remove"),
    ({"source": "1/((x - 0.4)**2 + (y - 0.3)**2)"}, "model.source = .*not integrable near x = 0.4, y = 0.3"),
    ({"boundary": {"top": sd.Flux("1/(x - 0.4)")}}, "boundary.top.flux = .*not integrable.*Remove"),
    ({"source": "1/t"}, "model.source = '1/t': it is not integrable at t = 0.*above −1"),
    ({"source": lambda x, t: t**-1.5}, "model.source = .*not integrable at t = 0"),
    ({"source": "1/(t - 0.37)"}, "model.source = .*t = 0.37.*Remove the pole"),
    ({"source": "z"}, "model.source = 'z': the mesh has no coordinate z. Use only x, y"),
    ({"initial": "t"}, "model.initial = 't': .*Remove t"),
    ({"initial": 1j}, "model.initial = 1j: give a number"),
    ({"initial": np.ones(25)}, "model.initial = .*give a number, or an expression"),
    ({"initial": lambda x: x}, r"model.initial = .*shape \(3, .*one real number per point"),
    ({"initial": lambda x: 1j * x[0]}, "model.initial = .*complex.*one real number per point"),
    ({"initial": ufl.as_vector([1, 2])}, "model.initial = .*Give a scalar"),
    ({"source": sd.Product("t", "t")}, "model.source.space = 't': .*Remove t"),
    ({"source": sd.Product("x", "x")}, "model.source.time = 'x': .*Remove x"),
    ({"source": {"clay": 1}}, "model.source.clay"),
    ({"boundary": {"lfet": sd.Value()}}, "boundary.lfet.*Did you mean 'left'"),
    ({"boundary": {"left": 1}}, r"boundary.left = 1: give a Value\("),
    ({"boundary": {"left": sd.Value(), "LEFT": sd.Flux()}}, "boundary.left and boundary.LEFT.*remove one"),
    ({"parameters": {"x": 1}}, "parameters.x = 1: rename it"),
    ({"probes": {"p": (2, 0)}}, r"output.probes.p = \(2, 0\): .*outside.*x from 0 to 1.*Move it"),
    ({"probes": {"p": 0.5}}, "output.probes.p = 0.5: give 2 coordinate"),
    ({"probes": {"mass": (0, 0)}}, "output = 'mass': each series needs a name of its own"),
    ({"fluxes": ["rihgt"]}, "output.fluxes.*Did you mean 'right'"),
    ({"fluxes": "right"}, "output.fluxes = 'right': give a list"),
    ({"times": [2]}, "times = 2.0: keep every time from 0 to time.end = 1"),
    ({"method": {"decomposition": "resumed"}}, "method.decomposition = 'resumed'.*Did you mean 'resummed'"),
    ({"method": {"degree": 4}}, "method.degree = 4: give a whole number from 1 to 3"),
    ({"method": {"modes": 4}}, 'method.modes = 4: this needs method.decomposition = "series"'),
]


@pytest.mark.parametrize(("given", "message"), REFUSED, ids=[message.split()[0] for _, message in REFUSED])
def test_refusals_give_the_key_the_value_and_the_remedy(given, message):
    with pytest.raises(sd.InputError, match=f"^{message}"):
        attempt(**given)


def test_a_function_on_another_mesh_is_refused():
    with pytest.raises(sd.InputError, match=r"model\.initial.*another mesh"):
        attempt(initial=function(sd.rectangle(cells=4).mesh, lambda x: x[0]))


@pytest.mark.parametrize("end", [np.float32("inf"), np.nan, 10**400], ids=["float32", "nan", "int"])
def test_numbers_that_are_not_finite_are_refused(end):
    with pytest.raises(sd.InputError, match="give a finite number"):
        sd.TimeGrid(end)


def test_arguments_of_the_wrong_type_are_refused():
    with pytest.raises(sd.InputError, match=r"time = 1: give a subdiffx\.TimeGrid"):
        sd.solve(sd.Problem(sd.interval(), 0.5), 1)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"source": "where(x > 2, 1, 0)"}, "zero at every quadrature point"),
        ({"diffusivity": "where(x < 0.4, 1, 9)"}, "jumps inside cells"),
        ({"probes": {"p": (1.001, 0.5)}}, "just outside the mesh"),
    ],
)
def test_doubtful_input_is_reported(given, message):
    with pytest.warns(sd.AccuracyWarning, match=message):
        assert message in attempt(**given).summary["warnings"][0]
