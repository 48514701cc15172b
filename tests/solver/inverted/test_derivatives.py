"""The derivatives of an inversion by the numbers of its model, from the sensitivity equations."""

import json

import launch
import numpy as np
import pytest
from diffusion_cell import Cell, Side
from exact import Rod, cosine, response
from scipy.special import erfc

import subdiffx as sd
from subdiffx.problem.observed import Observed
from subdiffx.solver.method import for_any_model
from subdiffx.studies.forward import ForwardModel

pytestmark = pytest.mark.filterwarnings("ignore:the mesh")
ON_A_BASIS = {"pc_type": "lu"}
solvers = pytest.mark.parametrize("petsc", [{}, ON_A_BASIS], ids=["banded", "basis"])


def model_of(problem, end, petsc, observed=None, degree=1, tolerance=None):
    """With all its parameters open, and their values."""
    paths, grid = [("parameters", name) for name in problem.parameters], sd.TimeGrid(end, tolerance=tolerance)
    method = for_any_model(sd.Method(scheme="inversion", petsc=petsc, degree=degree))
    values = np.array(list(problem.parameters.values()), dtype=float)
    return ForwardModel(problem, paths, grid, method, observed or Observed()), values


def derivatives(model, values, times):
    """By column, each as (values, times)."""
    run = model(values, times).run
    found = model.derivatives(values, times, run.engine.plan)
    return dict(zip(run.columns, np.moveaxis(found, 2, 0), strict=True))


def assert_close(found, exact, accuracy):
    errors = abs(found - exact).max(axis=1) / abs(exact).max(axis=1)
    assert (errors <= accuracy).all(), errors


@solvers
def test_by_the_order_and_the_diffusivity(petsc):
    """Both leave the Krylov space alone."""
    times = np.array([0.1, 0.5, 2])
    stated = {"source": "cos(3*t)", "diffusivity": "D", "capacity": 1, "parameters": {"a": 0.6, "D": 2}}
    model, values = model_of(sd.Problem(sd.interval(cells=8), "a", **stated), 2, petsc)
    rod = Rod(0.6)
    load, K, M = rod.M.sum(axis=1)[1:-1], rod.K[1:-1, 1:-1], rod.M[1:-1, 1:-1]

    def slopes(z):
        x = np.linalg.solve(z[..., None] ** 0.6 * M + 2 * K, load[None, :, None])[..., 0]
        return -np.column_stack([z[:, 0] ** 0.6 * np.log(z[:, 0]) * (x @ M * x).sum(1), (x @ K * x).sum(1)])

    assert_close(derivatives(model, values, times)["mass"], response(slopes, cosine(3), times).T, 1e-5)
    assert not petsc or model.work["factorizations"] == 1


def ogata_banks(t, v, D, R, k, c, length):
    """A pulse at x = 1 of a half-line, with the retardation R and the decay k. It takes complex numbers."""

    def step(t):
        w, spread = np.sqrt(v**2 + 4 * k * D), np.sqrt(4 * D * R * t)
        return sum(np.exp((v + s * w) / (2 * D)) * erfc((R + s * w * t) / spread) for s in (1, -1)) / 2

    return c * (step(t) - np.where(t > length.real, step(np.where(t > length.real, t - length, 1)), 0))


PULSE = {"v": 1, "D": 0.05, "R": 1.5, "k": 0.0, "c": 2, "length": 0.7}


def pulse(petsc, tolerance=None):
    ends = {"left": sd.Value("c*(t < length)"), "right": sd.Outflow()}
    stated = {"velocity": "v", "diffusivity": "D", "capacity": "R", "reaction": "k", "boundary": ends}
    problem = sd.Problem(sd.interval((0, 2.5), cells=100), 1, **stated, parameters=PULSE)
    return model_of(problem, 4, petsc, Observed(probes={"well": 1}), 3, tolerance)


def of_pulse(times, values):
    """By a complex step, which has no cancellation."""
    return np.array([ogata_banks(times, *(values + 1e-30j * axis)).imag / 1e-30 for axis in np.eye(6)])


@pytest.mark.parametrize(
    ("petsc", "tolerance", "accuracy"), [({}, 1e-5, 2e-5), (ON_A_BASIS, 1e-5, 3e-3), (ON_A_BASIS, 1e-9, 3e-5)]
)
def test_by_each_number_of_a_pulse_through_a_column(petsc, tolerance, accuracy):
    """One value is 0, so that its term is missing, and one moves a jump of the data."""
    (model, values), times = pulse(petsc, tolerance), np.linspace(0.4, 4, 10)
    assert_close(derivatives(model, values, times)["well"], of_pulse(times, values), accuracy)


def test_all_values_share_one_factorisation_at_each_point():
    (model, values), times = pulse({}), np.array([1.0, 2.0])
    run = model(values, times).run
    before = model.work["factorizations"]
    model.derivatives(values, times, run.engine.plan)
    assert model.work["factorizations"] - before == run.engine.summary()["samples"]


def test_a_basis_is_kept_for_a_near_trial_and_replaced_for_a_far_one():
    (model, values), times = pulse(ON_A_BASIS), np.linspace(0.4, 4, 10)
    plan = model(values, times).run.engine.plan
    for factor, factorizations in ((1.001, 0), (1.6, 1)):
        model.derivatives(values, times, plan)
        before, values = model.work["factorizations"], values * [factor, 1, 1, 1, 1, 1]
        found = model(values, times, plan)
        well = found.run.columns.index("well")
        np.testing.assert_allclose(found.table[:, well], ogata_banks(times, *values), atol=1e-5)
        assert_close(model.derivatives(values, times, plan)[..., well], of_pulse(times, values), 3e-3)
        assert model.work["factorizations"] - before <= factorizations


def test_a_basis_with_two_kernels_and_data_in_several_places():
    """Krylov's sequence alone does not hold these. The banded solver is tested against closed forms above."""
    data = {
        "initial": "3*(x > 0.3)*(x < 0.5)",
        "source": "5*(x > 0.6)*(x < 0.7)",
        "boundary": {"left": sd.Value(1)},
    }
    memory, values = {"traps": sd.Memory(alpha=0.3, capacity="5*(x > 0.5)")}, {"a": 0.7, "v": 1, "D": 0.03}
    stated = {"velocity": "v", "diffusivity": "D", "memory": memory, "parameters": values}
    problem, observed = sd.Problem(sd.interval(cells=200), "a", **data, **stated), Observed(probes={"p": 0.9})
    exact, found = (
        derivatives(*model_of(problem, 1, petsc, observed), np.linspace(0.1, 1, 10))
        for petsc in ({}, ON_A_BASIS)
    )
    assert_close(found["p"], exact["p"], 3e-3)


def test_a_slow_flow_changes_the_krylov_space():
    """Beside the diffusion in a cell it is tiny, and it is skew."""
    stated = {"initial": "x < 0.5", "velocity": "v", "parameters": {"v": 0.01}}
    model, values = model_of(sd.Problem(sd.interval(cells=500), 0.6, **stated), 1, ON_A_BASIS)
    plan = model(values, np.ones(1)).run.engine.plan
    model(values * 1.001, np.ones(1), plan)
    assert model.work["factorizations"] == 2


def test_after_another_model_has_used_the_cache():
    """As the fit at α = 1 does."""
    (model, values), times = pulse(ON_A_BASIS), np.linspace(0.4, 4, 10)
    run = model(values, times).run
    paths = model.parametric.paths
    rival = ForwardModel(model.problem(values), paths, model.grid, model.method, model.observed, model.cache)
    rival(values * [2, 3, 1, 1, 1, 1], times)
    found = model.derivatives(values, times, run.engine.plan)[..., run.columns.index("well")]
    assert_close(found, of_pulse(times, values), 3e-3)


@pytest.mark.parametrize(("petsc", "accuracy"), [({}, 1e-4), (ON_A_BASIS, 3e-3)])
def test_by_the_numbers_of_a_sampled_cell(petsc, accuracy):
    def cell(volume, transfer, flow, drawn, diffusivity, alpha):
        receiver = Side(1.5, flow=flow, samples=((10, drawn), (20, drawn)))
        return Cell(Side(volume, 1, transfer), receiver, alpha, diffusivity=diffusivity)

    values = {"V": 3, "k": 0.4, "Q": 0.05, "v": 0.5, "D": 0.05, "order": 0.6}
    problem = cell(*values).problem(sd.interval(cells=30), parameters=values)
    model, numbers = model_of(problem, 40, petsc, degree=3, tolerance=1e-7)
    found, times = derivatives(model, numbers, np.array([15.0, 40])), [15, 40]
    steps = 1e-4 * np.diag(numbers)
    pairs = [[cell(*(numbers + sign * step)).series(times) for sign in (1, -1)] for step in steps]
    for column in ("a", "b", "b_withdrawn"):
        wanted = np.array([more[column] - less[column] for more, less in pairs]) / (2e-4 * numbers[:, None])
        assert_close(found[column], wanted, accuracy)


def assert_like_central_differences(problem, observed, times, accuracies):
    """Those of whole solves. `accuracies` are for the banded solver and for a basis."""
    other, values = model_of(problem, 1, {}, observed, tolerance=1e-8)
    steps = 1e-3 * np.eye(values.size)
    exact = np.array([other(values + h, times).table - other(values - h, times).table for h in steps]) / 2e-3
    for petsc, accuracy in zip(({}, ON_A_BASIS), accuracies, strict=True):
        found = model_of(problem, 1, petsc, observed, tolerance=1e-7)[0].derivatives(values, times, None)
        excess = abs(found - exact) / (accuracy * abs(exact).max(axis=1, keepdims=True) + 1e-6)
        assert (excess <= 1).all(), excess.max(axis=1)


def test_a_value_that_reshapes_a_moving_source():
    problem = sd.Problem(sd.interval(cells=4), 0.7, source="exp(-s*(x - t)^2)", parameters={"s": 2})
    assert_like_central_differences(problem, Observed(), np.array([0.2, 1]), (1e-4, 1e-3))


def test_species_kernels_fluxes_and_formulas():
    """The two orders are equal, so a change of one splits a kernel in two."""
    values = {"a": 0.7, "b": 0.7, "rate": 0.5, "h": 2, "w": 3, "u0": 293, "v": 0.6, "q": 1.5}
    ends = {"left": sd.Value("293 + sin(w*t)"), "right": sd.Transfer("h", 294)}
    memory = {"traps": sd.Memory(alpha="b", capacity=0.3, tempering=0)}
    source = "rate*(held - free)"
    free = sd.Species(diffusivity="0.1 + x*rate/5", source=source, boundary=ends, initial="u0", memory=memory)
    held = sd.Species(diffusivity="v/10", source="rate*(free - held)", initial=293, tempering="v")
    problem = sd.Problem(sd.interval(cells=12), "a", species={"free": free, "held": held}, parameters=values)
    asked = {"fluxes": ["left", "right"], "integrals": {"bent": "(free - 293)^2"}, "series": {"f": "q*bent"}}
    assert_like_central_differences(problem, Observed(**asked), np.array([0.2, 1]), (1e-4, 1e-3))


RANKS = """
import json, numpy as np, subdiffx as sd
from subdiffx.problem.observed import Observed
from subdiffx.solver.method import for_any_model
from subdiffx.studies.forward import ForwardModel
found, values, times = [], np.array([0.8, 1.0]), np.array([0.3, 1])
for cells, petsc in ((2, {}), (2, {"pc_type": "lu"}), (30, {"pc_type": "lu"})):
    domain, ends = sd.interval(cells=cells), {"left": sd.Value(1), "right": sd.Outflow()}
    problem = sd.Problem(domain, "a", velocity="v", boundary=ends, parameters={"a": 0.8, "v": 1})
    method, paths = for_any_model(sd.Method(petsc=petsc)), [("parameters", "a"), ("parameters", "v")]
    model = ForwardModel(problem, paths, sd.TimeGrid(1, tolerance=1e-8), method, Observed(fluxes=["left"]))
    found += model.derivatives(values, times, None).ravel().tolist()
if domain.mesh.comm.rank == 0:
    print(json.dumps(found))
"""


def test_on_three_ranks_of_which_one_may_own_nothing():
    one, three = (json.loads(launch.python(RANKS, ranks)) for ranks in (1, 3))
    np.testing.assert_allclose(three, one, rtol=0, atol=1e-4, equal_nan=False)
