"""Multi-rate stores, distributed orders and decay, in whole runs."""

import experiment_reference as reference
import launch
import numpy as np
import pytest
from cases import series, stopped, summary, written
from experiment_reference import Body, End, Layer
from scipy.integrate import solve_ivp

import subdiffx as sd
from subdiffx.problem.observed import Observed
from subdiffx.solver.run import Run
from subdiffx.solver.spectrum import spectrum_of

pytestmark = pytest.mark.filterwarnings("error::subdiffx.AccuracyWarning")
SEALED = {"default": sd.Flux(0)}
TIMES = np.array([0.5, 2, 6])
GRAINS = """
[model]
alpha = [0.5, 0.9]
diffusivity = 0.2
initial = 0.5
decay = 0.3
memory.a = { kind = "cylinders", rate = 0.15, capacity = 0.8 }
memory.b = { kind = "lognormal", rate = 2, spread = 1.5, capacity = 0.4 }
[mesh]
shape = "interval"
cells = 16
[boundary]
left.value = 1
right.flux = 0
[method]
degree = 3
[time]
end = 6
tolerance = 1e-6
[output]
times = [0.5, 2, 6]
checkpoint_seconds = 0
fluxes = ["left"]
probes = { p = [0.3] }
"""


def grains():
    symbols = [reference.distributed(0.5, 0.9), reference.stores("cylinders", 0.15)]
    symbols += [reference.stores("lognormal", 2, 1.5)]
    ends, layer = {"left": End(1), "right": End(flux=0)}, Layer(0, 1, 0.2, [1, 0.8, 0.4], initial=0.5)
    return Body(1, symbols, [layer], ends, probes={"p": 0.3}, decay=0.3)


def assert_exact(found, body, rtol=1e-5):
    rows = np.searchsorted(found["t"], TIMES)
    for name, exact in body.series(TIMES).items():
        if not name.endswith("right"):
            np.testing.assert_allclose(found[name][rows], exact, rtol=rtol, err_msg=name)


@pytest.mark.parametrize("scheme", ["inversion", "collocation"])
@pytest.mark.parametrize("kind", ["first-order", "slabs", "spheres"])
def test_a_rate_for_each_region(kind, scheme):
    problem = sd.Problem(
        sd.interval(cells=16),
        0.7,
        regions={"fine": "x < 0.5"},
        memory={"grains": sd.Memory(kind=kind, rate={"fine": 4, "default": 0.1}, capacity=2)},
        boundary={"left": sd.Value(1), "right": sd.Flux(0)},
    )
    grid, method = sd.TimeGrid(6, tolerance=1e-6), sd.Method(scheme=scheme, degree=3)
    found = sd.solve(problem, grid, method, probes={"p": 0.8}, fluxes=["left"], times=TIMES)
    symbols = [reference.power(0.7), reference.stores(kind, 4), reference.stores(kind, 0.1)]
    layers = [Layer(0, 0.5, 1, [1, 2, 0]), Layer(0.5, 1, 1, [1, 0, 2])]
    assert_exact(
        found.series, Body(1, symbols, layers, {"left": End(1), "right": End(flux=0)}, probes={"p": 0.8})
    )


def test_a_stopped_run_goes_on_with_more_ranks(tmp_path):
    case = written(tmp_path, GRAINS.replace("[method]", '[method]\nscheme = "collocation"'))
    folder = stopped(case, 20)
    done = launch.subdiffx("run", case, "--output", folder, "--resume", ranks=2)
    assert done.returncode == 0, done.stderr
    assert summary(folder)["resumed_from_step"] > 20
    assert_exact(series(folder), grains())


def test_every_number_can_be_fitted(tmp_path):
    times = np.geomspace(0.2, 6, 25)
    exact = grains().series(times)
    data = {"t": times, "p": exact["p"], "inflow_left": exact["inflow_left"]}
    start = {
        "model.alpha": [0.4, 0.9],
        "model.decay": 0.2,
        "model.memory.a.rate": 0.2,
        "model.memory.b.spread": 1,
    }
    case = sd.read_case(written(tmp_path, GRAINS), start)
    found = sd.fit(
        case, data=data, free=["alpha.low", "decay", "a.rate", "b.spread"], compare=False, intervals="linear"
    )
    np.testing.assert_allclose(list(found.values.values()), [0.5, 0.3, 0.15, 1.5], rtol=2e-3)


def test_a_nonlinear_store_that_decays():
    """A sealed batch, in which the sorbed amount s follows Langmuir's isotherm at a finite rate."""

    def rates(t, y):
        u, s = y
        uptake = 3 * (2 * u / (1 + u) - s)
        return [-uptake - 0.4 * u - u**2, uptake - 0.4 * s]

    memory = {"sorbed": sd.Memory(kind="first-order", rate=3, capacity="2/(1 + u)")}
    problem = sd.Problem(
        sd.interval(cells=2), 1, initial=4, source="-u^2", decay=0.4, memory=memory, boundary=SEALED
    )
    found = sd.solve(problem, sd.TimeGrid(6, tolerance=1e-8), frames=TIMES, frames_only=True).series
    exact = solve_ivp(rates, (0, 6), [4, 1.6], "DOP853", TIMES, rtol=1e-12, atol=1e-14).y[0]
    np.testing.assert_allclose(found["mass"][1:], exact, atol=4e-8)


def test_decay_takes_a_species_out_of_the_range_of_its_data():
    """Without decay u would stay at 1, and the formula would be needed nowhere else."""
    problem = sd.Problem(
        sd.interval(cells=2), 1, initial=1, source="(1 - u)/(1 + u)", decay=2, boundary=SEALED
    )
    found = sd.solve(problem, sd.TimeGrid(30, tolerance=1e-7)).series
    assert found["mass"][-1] == pytest.approx((17**0.5 - 3) / 4, abs=1e-7)


@pytest.mark.parametrize("alpha", ["0.3 + 0.5*x", "0.5 + t/20", 0.4])
def test_decay_multiplies_a_free_solution_by_an_exponential(alpha):
    def probe(decay):
        problem = sd.Problem(sd.interval(cells=12), alpha, initial="sin(pi*x)", diffusivity=0.1, decay=decay)
        grid, asked = sd.TimeGrid(6, tolerance=1e-6), {"frames": TIMES, "frames_only": True}
        return sd.solve(problem, grid, sd.Method(scheme="collocation"), probes={"p": 0.4}, **asked).series[
            "p"
        ][1:]

    np.testing.assert_allclose(probe(0.5), probe(0) * np.exp(-0.5 * TIMES), atol=2e-6)


def test_the_frequency_response(tmp_path):
    text = GRAINS.replace("left.value = 1", 'left.value = "drive"')
    text += '[parameters]\ndrive = 1\n[response]\ninput = "drive"\nfrequencies = [1e-3, 0.1, 1]'
    found = sd.response(sd.read_case(written(tmp_path, text)))
    z, body = 2j * np.pi * found.frequencies, grains()
    q = np.sqrt(body.storage(z)[0] / 0.2)
    np.testing.assert_allclose(found.series["p"], np.cosh(0.7 * q) / np.cosh(q), rtol=1e-4)
    inflow = 0.2 * q * np.tanh(q) * (z + 0.3) / (z * body.symbols[0](z + 0.3))
    np.testing.assert_allclose(found.series["inflow_left"], inflow, rtol=1e-4)


def test_the_time_scales_of_modes():
    """z + 2z/(1 + z) = π² is a quadratic equation, and the decay adds to its root."""
    memory = {"a": sd.Memory(kind="first-order", rate=1, capacity=2)}
    problem = sd.Problem(sd.interval(cells=16), 1, memory=memory, decay=3)
    discrete = Run(problem, sd.TimeGrid(1), sd.Method(degree=3), Observed()).discrete
    root = np.roots([1, 3 - np.pi**2, -(np.pi**2)]).max()
    assert spectrum_of(discrete, 1, {}).time_scales[0] == pytest.approx(1 / (root + 3), rel=1e-7)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"kind": "lognormal", "rate": 1, "spread": 25}, "spread = 25: give at most 20"),
        ({"kind": "slabs", "rate": "1 + x"}, "rate = '1 \\+ x'"),
    ],
)
def test_refusals(given, message):
    with pytest.raises(sd.InputError, match=message):
        sd.solve(sd.Problem(sd.interval(), 1, memory={"a": sd.Memory(**given)}), sd.TimeGrid(1))
