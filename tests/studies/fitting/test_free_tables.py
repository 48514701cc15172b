"""A table as the unknown, from data that are exact answers with noise."""

import json

import cases
import exact
import numpy as np
import pytest
from launch import subdiffx
from numpy.testing import assert_allclose
from sampling import WHOLE, some
from scipy import integrate
from slab import METHOD, SEALED

import subdiffx as sd

pytestmark = pytest.mark.filterwarnings("error::subdiffx.AccuracyWarning", "ignore:the mesh does not resolve")

PLACES = np.arange(1, 40) / 40


def with_noise(values, size):
    return values + size * np.random.default_rng(1).normal(size=values.size)


def assert_found(table, truth, error):
    """The inner rows are near the truth, and the band holds most rows without being idly wide."""
    at, value, low, high = (np.array(table[key]) for key in ("at", "value", "low", "high"))
    assert_allclose(value[1:-1], truth(at)[1:-1], atol=error)
    assert np.mean((low < truth(at)) & (truth(at) < high)) > 0.75
    assert np.median(high - low) < 3 * error


@pytest.mark.statistical
@pytest.mark.parametrize("ranks", [1, 2] if WHOLE else [1])
def test_an_initial_profile_with_a_number(tmp_path, ranks):
    """Each sine decays by itself. The fitted case reads the table from the fit's own file."""
    k, times = np.pi * np.array([1, 2]), np.array([0.05, 0.5])
    decays = exact.response(lambda z: z**0.6 / (z**0.6 + 0.1 * k**2), exact.STEP, times)
    measured = with_noise(((decays * [1, 0.4]) @ np.sin(np.outer(k, PLACES))).ravel(), 0.01)
    rows = zip(np.repeat(times, PLACES.size), np.tile(PLACES, 2), measured, strict=True)
    data = cases.written(tmp_path, "t,x,u\n" + "".join(f"{t},{x},{u}\n" for t, x, u in rows), "data.csv")
    cases.written(tmp_path, "".join(f"{x},0.5\n" for x in np.linspace(1, 0, 13)), "guess.csv")
    text = (
        '[tables]\nstart = "guess.csv"\n[model]\nalpha = 0.6\ndiffusivity = 0.2\ninitial = "start(x)"\n'
        '[mesh]\nshape = "interval"\ncells = 12\n[method]\ndegree = 2\n[time]\nend = 0.5\n'
    )
    done = subdiffx(
        "fit", cases.written(tmp_path, text), data, "--free", "start,diffusivity", "--no-compare", ranks=ranks
    )
    assert (done.returncode, done.stderr) == (0, "")
    document = json.loads((tmp_path / "case-results/fit.json").read_text(encoding="utf-8"))
    table, (diffusivity,) = document["tables"]["start"], document["parameters"].values()
    assert_found(table, lambda x: np.sin(np.pi * x) + 0.4 * np.sin(2 * np.pi * x), 0.08)
    assert abs(diffusivity["value"] - 0.1) < 3 * diffusivity["stderr"] < 0.01
    fitted = sd.read_case(tmp_path / "case-results/fitted.toml").problem
    assert_allclose(fitted.tables["start"], [table["at"], table["value"]], rtol=1e-15)


def the_history_of_an_inlet():
    def transfer(z):
        return exact.cosh_ratio(np.sqrt(z**0.8), np.array([0.75]))

    times = np.linspace(0.1, 4, 40)
    measured = exact.response(transfer, [exact.Term(), *exact.cosine(1.0, size=-1.0)], times)[:, 0]
    ends, guess = {"left": sd.Value("inlet(t)"), "right": SEALED}, (np.linspace(0, 4, 9), np.zeros(9))
    problem = sd.Problem(sd.interval([0, 1], 8), 0.8, boundary=ends, tables={"inlet": guess})
    data, grid = {"t": times, "p": with_noise(measured, 0.03)}, sd.TimeGrid(4, tolerance=1e-4)
    result = sd.fit(problem, grid, data, "inlet", METHOD, probes={"p": 0.25}, compare=False)
    assert_found(result.tables["inlet"], lambda t: 1 - np.cos(t), 0.08)
    assert result.values == {}
    assert_allclose(result.problem.tables["inlet"][1], result.tables["inlet"]["value"])
    assert result.plot("inlet").get_ylabel() == "inlet"


def a_diffusivity_over_depth_stays_positive():
    """In the steady state, with a known inflow, the slope of u is −1/D."""

    def diffusivity(x):
        return 0.3 + 2 * x**2

    measured = np.array([integrate.quad(lambda x: 1 / diffusivity(x), place, 1)[0] for place in PLACES])
    guess, ends = (np.linspace(0, 1, 11), np.full(11, 3.0)), {"left": sd.Flux(1)}
    problem = sd.Problem(sd.interval([0, 1], 20), 1, diffusivity="D(x)", boundary=ends, tables={"D": guess})
    data = {"t": 100, "x": PLACES, "u": with_noise(measured, 0.003)}
    result = sd.fit(problem, sd.TimeGrid(100), data, "D", METHOD)
    assert_found(result.tables["D"], diffusivity, 0.25)
    assert result.tables["D"]["low"].min() > 0


def an_isotherm():
    """A sealed, even slab with a source of 1 holds the amount t, so u follows from the isotherm."""
    levels = np.linspace(0.05, 1, 20)
    guess = np.linspace(0, 1.05, 5), np.ones(5)
    problem = sd.Problem(
        sd.interval([0, 1], 2),
        1,
        source=1,
        capacity="K(u)",
        boundary={"default": SEALED},
        tables={"K": guess},
    )
    data = {"t": levels * (1 + levels), "p": with_noise(levels, 0.003)}
    result = sd.fit(problem, sd.TimeGrid(2, tolerance=1e-4), data, "K", probes={"p": 0.5})
    assert_found(result.tables["K"], lambda u: 1 + u, 0.02)


@pytest.mark.statistical
@pytest.mark.parametrize(
    "recover", some([the_history_of_an_inlet, a_diffusivity_over_depth_stays_positive, an_isotherm], 1)
)
def test_other_kinds_of_table(recover):
    recover()


@pytest.mark.parametrize(
    ("rows", "free", "message"),
    [(201, "f", "201 rows. Give it at most 200"), (5, "f,tables.F", "named twice")],
)
def test_refusals(rows, free, message):
    table = np.linspace(0, 1, rows), np.ones(rows)
    problem = sd.Problem(sd.interval([0, 1], 4), 0.5, source="f(x)", tables={"f": table})
    with pytest.raises(sd.InputError, match=message):
        sd.fit(problem, sd.TimeGrid(1), {"t": 1, "x": PLACES, "u": PLACES}, free)
