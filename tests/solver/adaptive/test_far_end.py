"""Intervals without a far end, and graded cells, against exact answers."""

import math
import pickle
from dataclasses import replace

import launch
import numpy as np
import pytest
from cases import run, series, stopped, summary, written
from scipy import special

import subdiffx as sd
from subdiffx.meshes.shapes.grading import graded_ticks, regraded_first
from subdiffx.problem.problem import statement_of
from subdiffx.solver.adaptive.reach import Reach

TOLERANCE = 1e-4  # the default
HELD, SEALED = {"left": sd.Value(1)}, {"left": sd.Flux(0)}


def ground(left=0, **mesh):
    return sd.interval([left, "inf"], **mesh)


def probed(problem, x, times, **output):
    grid = sd.TimeGrid(times[-1], tolerance=1e-6)
    solution = sd.solve(problem, grid, probes={"p": x}, times=times, frames_only=True, **output)
    assert not solution.summary["warnings"]
    return solution, solution.series["p"][1:]


def well(transmissivity):
    domain, pump = ground(1e-3, coordinates="cylindrical"), {"left": sd.Flux(800 / (2e-3 * np.pi))}
    return sd.Problem(domain, 1, diffusivity=transmissivity, capacity=1e-4, boundary=pump)


def theis(transmissivity, t):
    return 800 / (4 * np.pi * transmissivity) * special.exp1(30**2 * 1e-4 / (4 * transmissivity * t))


def test_a_well_draws_as_theis_found():
    times = np.array([1e-3, 10])
    solution, found = probed(well(500), 30, times)
    assert found == pytest.approx(theis(500, times), rel=TOLERANCE)
    assert 1e-4 * solution.series["mass"][-1] == pytest.approx(8000, rel=1e-6)


@pytest.mark.parametrize("velocity", [1, -0.02])
def test_a_flow_carries_a_front_as_ogata_and_banks_found(velocity):
    problem = sd.Problem(ground(), 1, diffusivity=0.05, velocity=velocity, boundary=HELD)
    x, t = 2.0, np.array([2.0, 20.0])
    ahead, behind = ((x + sign * velocity * t) / np.sqrt(0.2 * t) for sign in (-1, 1))
    exact = (special.erfc(ahead) + np.exp(-(ahead**2)) * special.erfcx(behind)) / 2
    assert probed(problem, x, t)[1] == pytest.approx(exact, abs=TOLERANCE * exact.max())


@pytest.mark.parametrize(
    ("initial", "x", "exact", "total"),
    [
        ("1000 < x < 1001", 1000.5, special.erf(0.25), 1),
        ("1/(1 + x^2)", 0, np.sqrt(np.pi) / 2 * special.erfcx(0.5), np.pi / 2),
    ],
)
def test_data_that_lie_far_out_are_kept(initial, x, exact, total):
    solution, found = probed(sd.Problem(ground(), 1, initial=initial, boundary=SEALED), x, [1])
    assert (found[0], solution.series["mass"][-1]) == pytest.approx((exact, total), rel=TOLERANCE)


def test_a_far_end_that_the_solution_reaches_is_moved(monkeypatch):
    monkeypatch.setattr(Reach, "in_time", lambda *_: 0.2)
    solution, found = probed(sd.Problem(ground(), 1, boundary=HELD, capacity=2), 0.1, [2])
    assert solution.series["mass"][-1] == pytest.approx(2 / np.sqrt(np.pi), rel=TOLERANCE)
    assert found[0] == pytest.approx(special.erfc(0.05), rel=TOLERANCE)


def test_a_wave_that_outruns_diffusion_is_followed():
    """That of Ablowitz and Zeppetella, which runs at 5/√6."""
    wave = {"source": "u*(1 - u)", "initial": "(1 + exp(x/sqrt(6) - 8))^-2"}
    problem = sd.Problem(ground(tolerance=1e-2), 1, boundary=SEALED, **wave)
    solution = sd.solve(problem, sd.TimeGrid(20, tolerance=1e-3), frames=[20], frames_only=True)
    x = np.array([50, 60, 70])
    assert solution.at(x) == pytest.approx((1 + np.exp(x / 6**0.5 - 8 - 100 / 6)) ** -2, abs=1e-2)


def test_values_that_reach_further_get_a_longer_mesh():
    function = sd.forward(well(0.5), "diffusivity", [10], probes={"p": 30})
    assert function([5e4])["p"] == pytest.approx(theis(5e4, 10), rel=TOLERANCE)


def test_the_estimate_foresees_the_front_of_fisher():
    """It runs at 2√(rate · D). The trials of a fit rely on the estimate alone."""
    statement = statement_of(sd.Problem(ground(), 1, source="100*u*(1 - u)", boundary=HELD))
    assert 20 * 50 < Reach(statement, 0, "cartesian", 50).in_time(0, 50, 14) < 1.5 * 20 * 50


@pytest.mark.parametrize("flood", ["1000*(0.2 < t < 0.3)", "5642*exp(-((t - 0.25)/0.01)^2)"])
def test_the_estimate_foresees_a_brief_flood(flood):
    """Each carries everything a distance of 100."""
    statement = statement_of(sd.Problem(ground(), 1, velocity=flood, boundary=HELD))
    assert Reach(statement, 0, "cartesian", 1).in_time(0, 1, 14) > 100


def test_a_brief_source_that_does_not_die_away_is_refused():
    with pytest.raises(sd.InputError, match="does not die away"):
        sd.solve(sd.Problem(ground(), 1, source="(1 + exp(-x))*(t > 0.2)*(t < 0.21)"), sd.TimeGrid(1))


@pytest.mark.filterwarnings("ignore:the residuals", "ignore:5 points")
def test_a_fit_mends_an_estimate_that_is_too_short(monkeypatch):
    monkeypatch.setattr(Reach, "in_time", lambda *_: 0.5)
    t, problem = (
        np.linspace(0.2, 1, 5),
        sd.Problem(ground(tolerance=1e-3), 1, diffusivity=0.01, boundary=HELD),
    )
    data = {"t": t, "p": special.erfc(0.1 / np.sqrt(8 * t))}
    found = sd.fit(problem, sd.TimeGrid(1), data, "diffusivity", probes={"p": 0.1})
    assert found.values["diffusivity"] == pytest.approx(2, rel=1e-2)


@pytest.mark.filterwarnings("ignore:the residuals")  # exact data have no scatter
def test_a_fit_finds_the_transmissivity_from_far_off():
    t = np.geomspace(1e-3, 1, 8)
    found = sd.fit(well(2), sd.TimeGrid(1), {"t": t, "p": theis(500, t)}, "diffusivity", probes={"p": 30})
    assert found.values["diffusivity"] == pytest.approx(500, rel=TOLERANCE)


@pytest.mark.parametrize("guess", [None, 0.1])
def test_a_half_space_has_warburgs_response(guess, monkeypatch):
    if guess:
        monkeypatch.setattr(Reach, "of_waves", lambda *_: np.array([guess]))
    problem = sd.Problem(ground(), 0.6, parameters={"drive": 0}, boundary={"left": sd.Flux("drive")})
    frequencies = np.array([1e-3, 1, 1e3])
    found = sd.response(problem, "drive", frequencies, probes={"face": 0})
    assert found.series["face"] == pytest.approx((2j * np.pi * frequencies) ** -0.3, rel=TOLERANCE)


def test_the_field_is_zero_beyond_the_mesh_and_pictures_leave_that_out(tmp_path):
    problem = sd.Problem(sd.interval([0, math.inf]), 1, boundary=HELD, capacity=4)
    solution, _ = probed(problem, 0.1, [1], profiles={"long": (0, 1e3)})
    solution.save(tmp_path / "results")
    for kept in (solution, sd.read_results(tmp_path / "results"), pickle.loads(pickle.dumps(solution))):
        assert kept.at([1, 1e6]) == pytest.approx([special.erfc(1), 0], abs=TOLERANCE)
    assert 2 < solution.plot()[0].get_xlim()[1] < 3 < solution.summary["far_end"]


@pytest.mark.parametrize(
    ("changes", "output", "key", "words"),
    [
        ({"initial": 1}, {}, "model.initial", "does not die away"),
        ({"initial": "1/(1 + x)"}, {}, "model.initial", "does not die away"),
        ({"source": "sin(t)*(1 - u)"}, {}, "model.source", "does not die away"),
        ({"source": lambda x: np.cos(x[0])}, {}, "model.source", "does not die away"),
        ({"boundary": {"Right": sd.Flux(0)}}, {}, "boundary.Right", "no right end"),
        ({"diffusivity": "(1 + x)^3"}, {}, "mesh.bounds", "at any distance"),
        ({}, {"fluxes": ["right"]}, "output.fluxes", "no right end"),
        ({}, {"integrals": {"rest": "1 - u"}}, "output.integrals.rest", "does not die away"),
        ({"regions": {"deep": "x > 1"}}, {"means": ["deep"]}, "output.means", "no mean"),
    ],
)
def test_what_needs_a_far_end_is_refused(changes, output, key, words):
    with pytest.raises(sd.InputError, match=words) as refused:
        sd.solve(replace(sd.Problem(ground(), 1, boundary=HELD), **changes), sd.TimeGrid(1), **output)
    assert refused.value.key == key


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"bounds": ["-inf", 0]}, "only the right end"),
        ({"bounds": [-math.inf, math.inf]}, "only the right end"),
        ({"bounds": [0, "inf"], "periodic": "x"}, "cannot repeat"),
        ({"bounds": [-1, "inf"], "coordinates": "spherical"}, "x is the radius"),
        ({"first": 1}, "less than the interval's length"),
        ({"first": 0}, "positive length"),
        ({"first": 0.9}, "round-off"),
    ],
)
def test_intervals_that_cannot_be_are_refused(arguments, words):
    with pytest.raises(sd.InputError, match=words):
        sd.interval(**arguments)


def test_there_are_no_modes():
    with pytest.raises(sd.InputError, match="no modes"):
        sd.modes(sd.Problem(ground(), 1))


@pytest.mark.parametrize("first", [1e-9, 0.01, 0.1, 0.3])
def test_graded_cells_have_one_ratio_and_halve_in_a_ladder(first):
    ticks = graded_ticks(0, 2, 20, first)
    lengths = np.diff(ticks)
    assert (ticks[0], ticks[-1], lengths[0]) == pytest.approx((0, 2, first), rel=1e-10, abs=0)
    assert lengths[1:] / lengths[:-1] == pytest.approx(lengths[1] / lengths[0], rel=1e-10)
    assert graded_ticks(0, 2, 40, regraded_first(2, 20, first, 40))[::2] == pytest.approx(ticks, rel=1e-10)


def test_graded_cells_resolve_a_thin_layer(tmp_path):
    text = """
    model = { alpha = 1, diffusivity = 1e-8 }
    mesh = { shape = "interval", cells = 60, first = "1e-3^2" }
    boundary.left.value = 1
    method.degree = 2
    time.end = 1
    output = { times = [1], probes = { p = [1e-4] } }
    """
    assert series(run(written(tmp_path, text)))["p"][-1] == pytest.approx(special.erfc(0.5), rel=1e-3)


CASE = """
model = { alpha = 1 }
mesh = { shape = "interval", bounds = [0, inf], tolerance = 1e-3 }
boundary.left.value = 1
time = { end = 1 }
method = { scheme = "collocation" }
output = { frames = 2, checkpoint_seconds = 0, probes = { p = [1] } }
"""


def test_a_stopped_run_keeps_its_far_end_on_other_ranks(tmp_path, monkeypatch):
    monkeypatch.setattr(Reach, "in_time", lambda *_: 0.2)  # so that it is not where a new run would put it
    folder = stopped(case := written(tmp_path, CASE), 5)
    done = launch.subdiffx("run", case, "--output", folder, "--resume", ranks=2)
    assert (done.returncode, done.stderr) == (0, "")
    assert summary(folder)["resumed_from_step"] >= 5
    assert summary(folder)["case"]["mesh"]["bounds"] == [0, "inf"]
    found = series(folder)
    assert (found["p"][-1], found["mass"][-1]) == pytest.approx((special.erfc(0.5), 2 / np.pi**0.5), rel=1e-3)
