"""Linear models without steps: the error, the estimate, and what is handed on."""

import json
from dataclasses import replace

import launch
import linear_sweep
import numpy as np
import pytest
import sampling
from exact import Rod, Term
from scipy.integrate import quad
from scipy.special import erfc, erfcx, gamma

import subdiffx as sd
from subdiffx.solver.temporal.rational import WAIT, BromwichLine

pytestmark = pytest.mark.filterwarnings("ignore:the mesh")  # the answers hold on the coarse meshes themselves
INVERSION, COLLOCATION = sd.Method(scheme="inversion"), sd.Method(scheme="collocation")
ON_A_BASIS = replace(INVERSION, petsc={"pc_type": "lu"})
solvers = pytest.mark.parametrize("method", [INVERSION, ON_A_BASIS], ids=["banded", "basis"])


def at(solution, name, times):
    return solution.series[name][np.searchsorted(solution.series["t"], times)]


def column(inlet="t < 0.4", **changes):
    stated = {"diffusivity": 0.02, "velocity": 1, "memory": {"traps": sd.Memory(alpha=0.6, capacity=0.3)}}
    ends = {"left": sd.Value(inlet), "right": sd.Outflow()}
    return sd.Problem(sd.interval(cells=40), 1, **stated | {"boundary": ends} | changes)


def assert_agree(found, wanted, times, tolerance):
    for name in list(wanted.series)[1:]:
        variation = np.ptp(np.append(at(wanted, name, times), np.nan_to_num(wanted.series[name][0])))
        assert abs(at(found, name, times) - at(wanted, name, times)).max() <= tolerance * variation, name


def test_the_misfit_on_the_line_bounds_the_error_of_a_sharp_front():
    peclet, t = 1000, np.geomspace(1e-3, 2, 300)
    spread = np.sqrt(4 * t / peclet)
    exact = (erfc((1 - t) / spread) + np.exp(-(((1 - t) / spread) ** 2)) * erfcx((1 + t) / spread)) / 2
    line, bounds = BromwichLine.up_to(1.0, 1.0, WAIT / t[0], 1e-8), []
    for _ in range(6):
        z = line.points
        values = np.exp(-2 * z / (1 + np.sqrt(1 + 4 * z / peclet)))[:, None]
        coefficients, misfits = line.fit(values)
        shares = misfits[:, 0] * line.lasting * line.widths / abs(z)
        responses = line.responses(np.ones(t.size), np.expm1(np.outer(t, line.poles)) / line.poles)
        bounds.append(np.exp(2) / np.pi * shares.sum())
        assert abs((responses @ coefficients)[:, 0] - exact).max() <= bounds[-1]
        line = line.refined(shares > 0.03 * shares.max())
    assert bounds[0] > 1e-2
    assert bounds[-1] < 1e-7


@pytest.mark.statistical
def test_a_seeded_sweep():
    found = [linear_sweep.trial(seed) for seed in sampling.seeds(14, 210)]
    inverted = [outcome for outcome, reason in found if reason is None]
    assert len(inverted) >= 0.85 * len(found)
    assert [o.label for o in inverted if not o.error <= min(o.tolerance, max(o.estimate, 1e-10))] == []


@solvers
@pytest.mark.parametrize("offset", [0, 293])
def test_each_series_meets_the_tolerance_against_its_own_variation(method, offset):
    times, asked = np.linspace(0.1, 2, 20), {"probes": {"p": 0.9}, "fluxes": ["left", "right"]}
    stated = {"velocity": 0, "diffusivity": 0.05, "initial": offset}
    ends = {"left": sd.Value(f"{offset} + 0.01*sin(9*t)"), "right": sd.Transfer(0.5, offset)}
    found = sd.solve(
        column(**stated, boundary=ends), sd.TimeGrid(2, tolerance=1e-6), method, times=times, **asked
    )
    ends = {"left": sd.Value("0.01*sin(9*t)"), "right": sd.Transfer(0.5, 0)}
    plain = column(**stated | {"initial": 0}, boundary=ends)
    wanted = sd.solve(plain, sd.TimeGrid(2, tolerance=1e-9), COLLOCATION, times=times, **asked)
    for name in ("mass", "p"):
        wanted.series[name] += offset
    assert_agree(found, wanted, times, 1e-6)


@solvers
def test_fluxes_at_corners_with_a_flow_and_a_moving_source(method):
    sides = {
        "left": sd.Value("y*min(3*t, 1)"),
        "bottom": sd.Value(0),
        "right": sd.Outflow(),
        "top": sd.Flux("x"),
    }
    source = "exp(-20*((x - t)^2 + (y - 0.5)^2))"
    problem = sd.Problem(
        sd.rectangle(cells=8), 0.7, diffusivity=0.2, velocity=[1, 0], source=source, boundary=sides
    )
    times, asked = np.array([0.1, 1 / 3, 0.6, 1]), {"fluxes": list(sides), "probes": {"p": (0.4, 0.3)}}
    found, wanted = (
        sd.solve(problem, sd.TimeGrid(1, tolerance=tolerance), scheme, times=times, frames_only=True, **asked)
        for tolerance, scheme in ((1e-5, method), (1e-8, COLLOCATION))
    )
    assert_agree(found, wanted, times, 1e-5)


@solvers
def test_what_has_come_in_is_what_is_there_with_tempering_too(method):
    ends = {"left": sd.Value(1), "right": sd.Flux()}
    problem = sd.Problem(sd.interval(cells=30), 0.7, tempering=5, boundary=ends)
    series = sd.solve(problem, sd.TimeGrid(10), method, fluxes=["left"]).series
    np.testing.assert_allclose(series["inflow_left"], series["mass"], rtol=0, atol=1e-10)
    assert series["mass"][-1] == pytest.approx(1, rel=1e-5)


def test_a_long_table_is_superposed():
    knots = np.linspace(0, 5, 400)
    record, rod = np.random.default_rng(0).normal(size=knots.size), Rod(0.6)
    ends = {"left": sd.Value("record(t)")}
    problem = sd.Problem(sd.interval(cells=8), 0.6, boundary=ends, tables={"record": (knots, record)})
    times = np.array([0.3, knots[200], knots[300] + 1e-6, 5])
    found = sd.solve(problem, sd.TimeGrid(5, tolerance=1e-7), INVERSION, probes=rod.probes, times=times)
    bends = np.diff(np.diff(record) / np.diff(knots), prepend=0)
    ramps = [Term(bend, 1.0, start=knot) for bend, knot in zip(bends, knots, strict=False)]
    exact = rod.held(0, [Term(record[0]), *ramps], times)
    for node, name in enumerate(rod.probes):
        np.testing.assert_allclose(at(found, name, times), exact[:, node], rtol=0, atol=1e-7)


@solvers
def test_a_tail_is_right_to_one_percent(method):
    rod, times = Rod(0.6), np.array([1e2, 1e4, 1e6])
    problem = sd.Problem(sd.interval(cells=8), 0.6, source="t*exp(-t)")
    found = sd.solve(problem, sd.TimeGrid(1e6), method, times=times)
    exact = rod.driven(rod.M.sum(axis=1), [Term(1, 1, -1)], times) @ rod.M.sum(axis=1)
    assert exact[-1] < 1e-10 * found.series["mass"].max()
    np.testing.assert_allclose(at(found, "mass", times), exact, rtol=0.01)


def test_the_tail_of_a_source_that_leaves_is_right_to_one_percent():
    """The mass obeys m′ + 200 m = ∫ source dx."""
    stated = {"source": "exp(-((x - t)/0.2)^2)", "reaction": 200, "boundary": {"default": sd.Flux()}}
    problem, times = sd.Problem(sd.interval(cells=40), 1, **stated), [1, 1.7, 1.85]
    found = sd.solve(problem, sd.TimeGrid(1.85, tolerance=1e-2), INVERSION, times=times)

    def mass(t):
        def kept(s):
            return np.exp(200 * (s - t)) * 0.1 * np.sqrt(np.pi) * (erfc(5 * (s - 1)) - erfc(5 * s))

        return quad(kept, 0, t, epsabs=0)[0]

    assert mass(1.85) < 1e-8 * mass(1)
    np.testing.assert_allclose(at(found, "mass", times), [mass(t) for t in times], rtol=0.01)


def test_a_brief_pulse_in_a_very_long_run():
    """All that enters leaves in the end, and the outlet's tail falls like t^(−1−α)."""
    times, asked = np.array([1e4, 1e6]), {"probes": {"p": 1}, "fluxes": ["right"], "frames_only": True}
    found = sd.solve(column("t < 0.1"), sd.TimeGrid(1e6, tolerance=1e-6), INVERSION, times=times, **asked)
    assert found.series["inflow_right"][-1] == pytest.approx(-0.1, rel=1e-4)
    tail = 0.1 * 0.98 * 0.3 * 0.6 / gamma(0.4) * times**-1.6  # 0.98 is the mean time of passage
    np.testing.assert_allclose(at(found, "p", times), tail, rtol=0.01)


def test_a_mass_that_is_conserved_is_held_to_rounding_only():
    problem = sd.Problem(
        sd.interval(cells=300), 0.9, capacity=2, initial="x < 0.5", boundary={"default": sd.Flux()}
    )
    mass = sd.solve(problem, sd.TimeGrid(1e3, tolerance=1e-6), INVERSION).series["mass"]
    np.testing.assert_allclose(mass, 0.5, rtol=1e-8)


def test_an_oscillation_is_found_though_only_the_end_is_asked_for():
    species = {"a": sd.Species(source="-150*b", initial=1), "b": sd.Species(source="150*a")}
    problem = sd.Problem(sd.interval(cells=4), 1, species=species, boundary={"default": sd.Flux()})
    found = sd.solve(problem, sd.TimeGrid(1), INVERSION, frames_only=True)
    assert found.series["a_mass"][-1] == pytest.approx(np.cos(150), abs=1e-5)


def test_a_faint_seed_that_grows_is_found():
    species = {"a": sd.Species(source="b", initial=1), "b": sd.Species(source="40*b", initial=1e-16)}
    problem = sd.Problem(sd.interval(cells=4), 1, species=species, boundary={"default": sd.Flux()})
    found = sd.solve(problem, sd.TimeGrid(1), frames_only=True)
    assert found.series["a_mass"][-1] == pytest.approx(1 + 1e-16 * np.expm1(40) / 40, rel=1e-5)


@pytest.mark.filterwarnings("error:.*output.events")
@pytest.mark.parametrize(
    ("model", "end", "exact"),
    [({"initial": 1, "reaction": -1}, 100, np.exp), ({"source": "t^4"}, 1000, lambda t: t**5 / 5)],
    ids=["exponential", "power"],
)
def test_an_event_far_below_the_final_size_is_found(model, end, exact):
    problem = sd.Problem(sd.interval(cells=2), 1, boundary={"default": sd.Flux()}, **model)
    times, events = np.array([2, 10, 30]), {"passed": f"mass > {exact(1)}"}
    found = sd.solve(problem, sd.TimeGrid(end, tolerance=1e-6), INVERSION, times=times, events=events)
    assert found.events["passed"] == pytest.approx(1, rel=1e-6)
    if exact is np.exp:  # the error grows as the solution does
        np.testing.assert_allclose(at(found, "mass", times), exact(times), rtol=1e-6)


HANDED_ON = {
    "grow very fast": {"boundary": {"left": sd.Flux("1 + 3*u")}, "velocity": 0, "diffusivity": 10},
    "neither separable in space and time nor smooth": {"source": "x < t/20"},
    "its tail": {"memory": {}, "initial": 1, "reaction": 4, "inlet": 0},
}


@pytest.mark.parametrize("reason", HANDED_ON)
def test_what_it_cannot_meet_goes_to_collocation(reason):
    problem, grid = column(**HANDED_ON[reason]), sd.TimeGrid(10, tolerance=1e-3)
    summary = sd.solve(problem, grid, times=[10]).summary
    assert summary["engine"] == "collocation"
    assert reason in summary["not_inverted"]
    with pytest.raises(sd.SolveError, match=f"{reason}.*Remove it, and collocation is used"):
        sd.solve(problem, grid, INVERSION, times=[10])


@solvers
def test_a_given_flux_that_is_a_pulse_is_reported(method):
    ends, times = {"left": sd.Flux("t < 0.6"), "right": sd.Flux(0)}, [0.3, 0.5, 0.8, 1]
    problem = sd.Problem(sd.interval(cells=20), 0.6, boundary=ends)
    solution = sd.solve(problem, sd.TimeGrid(1, tolerance=1e-5), method, fluxes=["left"], frames=times)
    np.testing.assert_allclose(at(solution, "flux_left", times), [1, 1, 0, 0], rtol=0, atol=1e-10)


def test_the_choice_of_engine():
    def engine(problem, grid=None, method=None):
        return sd.solve(problem, grid or sd.TimeGrid(1, tolerance=1e-3), method).summary["engine"]

    assert engine(column()) == "inversion"
    assert engine(column(), method=COLLOCATION) == engine(column(), sd.TimeGrid(1, 4)) == "collocation"
    assert engine(column(source="-u^2")) == engine(column(reaction="t")) == "collocation"
    with pytest.raises(sd.InputError, match=r"model\.source is not linear in u"):
        engine(column(source="-u^2"), method=INVERSION)
    with pytest.raises(sd.InputError, match="it takes no steps"):
        engine(column(), sd.TimeGrid(1, 4), INVERSION)


def test_rows_and_keys_are_those_of_collocation():
    found, wanted = (sd.solve(column(), sd.TimeGrid(2), method) for method in (INVERSION, COLLOCATION))
    assert set(wanted.summary) <= set(found.summary)
    assert set(wanted.summary["timings"]) <= set(found.summary["timings"])
    assert np.isin([0, 2e-4, 0.4, 1, 2], found.series["t"]).all()


RANKS = """
import json, subdiffx as sd
found = []
tiny = sd.interval(cells=2)
for domain, petsc in ((tiny, {}), (tiny, {"pc_type": "lu"}), (sd.rectangle(cells=24), {})):
    flow = [1, 0][: domain.mesh.geometry.dim]
    ends = {"left": sd.Value("t < 0.5"), "right": sd.Outflow(), "default": sd.Flux()}
    moving = sd.Species(diffusivity=0.3, velocity=flow, source="b - a + exp(-(x - t)^2)", boundary=ends)
    held = sd.Species(diffusivity=0, source="a - b", initial=1)
    problem = sd.Problem(domain, 0.8, species={"a": moving, "b": held})
    method = sd.Method(scheme="inversion", petsc=petsc)
    grid = sd.TimeGrid(1, tolerance=1e-6)
    solution = sd.solve(problem, grid, method, fluxes=["left"], times=[0.3], frames_only=True)
    found += [column[-1] for column in solution.series.values()]
if domain.mesh.comm.rank == 0:
    print(json.dumps(found))
"""


def test_on_three_ranks_of_which_one_may_own_nothing():
    one, three = (json.loads(launch.python(RANKS, ranks)) for ranks in (1, 3))
    np.testing.assert_allclose(three, one, rtol=0, atol=2e-6)
