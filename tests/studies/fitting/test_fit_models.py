"""Fits of the general models, of fields and of series of the user's own, to exact answers."""

import copy
import pickle
import re

import exact
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from slab import (
    EMPTIED,
    GRID,
    METHOD,
    RELEASE,
    SEALED,
    TIMES,
    assert_recovers,
    noisy,
    precise,
    slab,
)

import subdiffx as sd

pytestmark = pytest.mark.filterwarnings("error::subdiffx.AccuracyWarning", "ignore:the mesh does not resolve")


LINE, FINE = sd.interval([0, 1], 30), sd.TimeGrid(4)
ENDS = {"left": EMPTIED, "right": SEALED}


def fitted(data, free, domain=LINE, compare=False, **given):
    observed = {key: given.pop(key) for key in ("series", "integrals", "probes", "bounds") if key in given}
    problem = sd.Problem(domain, **{"initial": 1, "diffusivity": 0.3, "boundary": ENDS} | given)
    return sd.fit(problem, FINE, data, free, METHOD, compare=compare, intervals="linear", **observed)


def mass_for(symbol, diffusivity=0.3):
    """The slab's mass where `symbol` stands in place of z^α."""

    def transfer(z):
        q = np.sqrt(symbol(z) / diffusivity)
        return 1 - np.tanh(q) / q

    return {"t": TIMES, "mass": noisy(exact.response(transfer, exact.STEP, TIMES)[:, 0], 1e-5)}


def profiles(times, places):
    def field(z):
        return 1 - exact.cosh_ratio(np.sqrt(z**0.6 / 0.3), 1 - places)

    values = exact.response(field, exact.STEP, np.array(times)).ravel()
    return {"t": np.repeat(times, places.size), "x": np.tile(places, len(times)), "u": noisy(values, 1e-5)}


def test_a_memory_terms_order_and_capacity():
    data, memory = mass_for(lambda z: z + 2 * z**0.4), {"held": sd.Memory(0.6, capacity=1)}
    result = fitted(data, "held.alpha,held.capacity", alpha=1, memory=memory, compare=True)
    assert_recovers(result, 0.4, 2)
    assert list(result.summary["classical"]["values"]) == ["held.capacity"]
    assert result.summary["classical"]["evidence"] == "strong"


def test_a_tempering_that_starts_on_the_papers_model():
    assert_recovers(fitted(mass_for(lambda z: (z + 0.5) ** 0.6 - 0.5**0.6), "tempering", alpha=0.6), 0.5)


def test_a_velocity_that_starts_at_zero():
    def middle(z):
        root = np.sqrt(0.8**2 + 4 * 0.3 * z**0.6) / 0.6
        return np.exp(0.8 / 0.6 * 0.5) * exact.sinh_ratio(root, 0.5)

    data = {"t": TIMES[8:], "middle": noisy(exact.response(middle, exact.STEP, TIMES[8:])[:, 0], 1e-5)}
    inlet = {"initial": 0, "boundary": {"left": sd.Value(1)}, "probes": {"middle": 0.5}}
    assert_recovers(fitted(data, "velocity", alpha=0.6, **inlet), 0.8)


def test_a_coefficient_of_one_species_from_its_profile():
    data = profiles([1.0], np.linspace(0.1, 1, 12))
    data["b"], species = data.pop("u"), {"a": sd.Species(), "b": sd.Species(diffusivity=1)}
    result = fitted(data, "b.diffusivity", alpha=0.6, diffusivity=2, species=species)
    assert_recovers(result, 0.3)
    assert result.problem.diffusivity == 2


def test_a_nonlinear_rate():
    """A sealed, even slab grows logistically."""
    data = {"t": TIMES, "mass": noisy(1 / (1 + 9 * np.exp(-1.5 * TIMES)), 1e-5)}
    model = {"alpha": 1, "initial": 0.1, "source": "r*u*(1 - u)", "boundary": {"default": SEALED}}
    assert_recovers(fitted(data, "r", parameters={"r": 0.3}, **model), 1.5)


def test_a_series_and_an_integral_with_parameters_of_their_own():
    mass = slab()["mass"]
    data = precise({"t": TIMES, "signal": 7 - 40 * mass, "weighed": 3 * mass}, "signal", "weighed")
    own = {"series": {"signal": "base - gain*mass"}, "integrals": {"weighed": "w*u"}}
    result = fitted(data, "alpha,base,gain,w", alpha=0.8, parameters={"base": 0, "gain": 1, "w": 1}, **own)
    assert_recovers(result, 0.6, 7, 40, 3)


def test_a_tolerance_chooses_the_mesh_for_the_answer():
    """The first mesh suits a diffusivity that is 3,000 times too large."""
    result = fitted(
        precise(slab(), "mass"),
        "diffusivity",
        sd.interval([0, 1], 2, tolerance=1e-5),
        alpha=0.6,
        diffusivity=1e3,
    )
    assert_recovers(result, 0.3)
    assert result.solution.summary["space_error"]["mass"] < 1e-5


@pytest.fixture(scope="module")
def cores():
    data = profiles([0.5, 3.0], np.linspace(0.05, 0.95, 10))
    return data, fitted(data, "alpha,diffusivity", alpha=0.9, diffusivity=1)


def test_profiles(cores):
    data, result = cores
    assert_recovers(result, 0.6, 0.3)
    assert_allclose([result.residuals[name] for name in ("t", "x", "measured")], [*data.values()])
    assert_allclose(result.solution.at(data["x"][:10], t=0.5), data["u"][:10], rtol=1e-4)
    axes, bands = result.plot(ax=Figure().subplots()), ["95 %: the curve", "95 %: a new point"]
    assert [text.get_text() for text in axes.get_legend().get_texts()] == ["fit", *bands, "t = 0.5", "t = 3"]
    x, u = max((line.get_data() for line in axes.lines), key=lambda line: len(line[0]))
    assert_allclose(u, profiles([0.5], x)["u"], rtol=2e-4)


def test_a_place_outside_the_mesh_is_refused(cores):
    with pytest.raises(
        sd.InputError, match=r"index 0: this place is outside the mesh: x = 50 .*Check its unit"
    ):
        fitted(cores[0] | {"x": 1000 * cores[0]["x"]}, "alpha", alpha=0.9)


def test_a_fit_is_shown_in_a_few_lines_and_can_be_pickled(cores):
    result = cores[1]
    assert re.search(r"alpha +0\.[56]\d+ +± ", repr(result))
    assert len(repr(result)) < 400
    assert result._repr_html_().count("±") == 2
    other = pickle.loads(pickle.dumps(result))
    assert (other.values, repr(other)) == (result.values, repr(result))
    assert_allclose(other.solution.at([0.5]), result.solution.at([0.5]))
    with pytest.raises(AttributeError, match="pickled Fit has no problem"):
        other.problem  # noqa: B018
    assert copy.copy(result).problem is result.problem


def test_progress_is_silent_unless_asked_for(monkeypatch, capsys):
    monkeypatch.setattr("subdiffx.runtime.console._LEAST_SECONDS", 0)
    problem = sd.Problem(LINE, 0.7, initial=1, diffusivity=0.3, boundary=ENDS)
    for progress in (None, True):
        sd.fit(problem, GRID, RELEASE, "alpha", METHOD, compare=False, progress=progress)
        assert ("trials, residual" in capsys.readouterr().out) == bool(progress)
