"""Fits to data that come from exact answers, never from the solver."""

from contextlib import nullcontext

import exact
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from slab import EMPTIED, GRID, METHOD, PROBES, RELEASE, SEALED, TIMES, assert_recovers, noisy, precise, slab

import subdiffx as sd
from subdiffx.studies.fitting.model.trials import Trials

pytestmark = pytest.mark.filterwarnings("error::subdiffx.AccuracyWarning", "ignore:the mesh does not resolve")

# Values


@pytest.mark.parametrize(("alpha", "diffusivity"), [(0.9, 1), (1, 1e4), (0.05, 1e-7)])
def test_poor_starts_reach_the_minimum_of_the_exact_model(fit, alpha, diffusivity):
    best = optimize.least_squares(lambda v: slab(*v)["mass"] - RELEASE["mass"], [0.6, 0.3], gtol=1e-12).x
    result = fit(alpha=alpha, diffusivity=diffusivity)
    values, stderr = (np.array([*numbers.values()]) for numbers in (result.values, result.stderr))
    assert (abs(values - best) < 0.05 * stderr).all()
    assert (abs(values - [0.6, 0.3]) < 3 * stderr).all()
    assert [result.problem.alpha, result.problem.diffusivity] == values.tolist()


@pytest.mark.parametrize(
    ("free", "truth", "start", "values"),
    [
        ("α,reaction", {"reaction": 0.7}, {"alpha": 0.9}, [0.6, 0.7]),
        ("initial,source", {"initial": 3, "source": -0.4}, {"initial": 0}, [3, -0.4]),
        ("boundary.left.value", {"left": sd.Value(250)}, {}, [250]),
        (
            "boundary.left.flux,Diffusivity",
            {"left": sd.Flux(-0.2)},
            {"left": SEALED, "diffusivity": 9},
            [-0.2, 0.3],
        ),
        (
            "boundary.left.transfer,boundary.left.ambient",
            {"left": sd.Transfer(2, 0.25)},
            {"left": sd.Transfer(0.01)},
            [2, 0.25],
        ),
        (
            "E,c",
            {"reaction": 0.5},
            {"diffusivity": "exp(-E)", "reaction": "c/2", "parameters": {"E": -1, "c": 4}},
            [-np.log(0.3), 1],
        ),
        ("alpha", {}, {"alpha": 0.9, "diffusivity": "alpha/2"}, [0.6]),
    ],
)
def test_each_kind_of_number(fit, free, truth, start, values):
    assert_recovers(fit(precise(slab(**truth), "mass", "far"), free, **start), *values)


@pytest.mark.parametrize("name", ["far", "flux_left", "inflow_left"])
def test_each_kind_of_series(fit, name):
    assert_recovers(fit(precise(slab(), name), alpha=0.9, diffusivity=1), 0.6, 0.3)


def test_any_units():
    """Metres and seconds: 2 mm, and a year for each unit of time."""
    length, year = 2e-3, 3e7
    data = {"t": TIMES * year, "mass": noisy(slab()["mass"], 1e-5) * length * 1e-9}
    problem = sd.Problem(sd.interval([0, length], 60), 0.9, initial=1e-9, boundary={"right": SEALED})
    result = sd.fit(problem, sd.TimeGrid(4 * year), data, ["alpha", "diffusivity"], METHOD)
    assert_recovers(result, 0.6, 0.3 * length**2 / year**0.6)


def test_a_source_that_is_stepped_on_a_chosen_grid(fit):
    data = precise(slab(initial=0, source=2, signal=exact.cosine(1.5)), "mass")
    start = {"alpha": 0.8, "initial": 0, "source": "A*cos(omega*t)", "parameters": {"A": 1, "omega": 1.2}}
    assert_recovers(fit(data, "alpha,A,omega", sd.TimeGrid(4, tolerance=1e-6), **start), 0.6, 2, 1.5)
    with pytest.warns(sd.AccuracyWarning) as caught:
        fit(data, "alpha,A,omega", sd.TimeGrid(4, steps=20), **start)
    assert any("twice the time.steps would move" in str(warning.message) for warning in caught)


def test_the_time_at_which_a_source_starts(fit):
    data = precise(slab(initial=0, source=1, signal=[exact.Term(start=0.33)]), "mass")
    assert_recovers(fit(data, "on", initial=0, source="t > on", parameters={"on": 0.5}), 0.33)


# Uncertainty


def test_sigmas_that_are_too_small_do_not_shrink_the_errors(fit):
    honest = fit(RELEASE | {"sigma": 0.005 * RELEASE["mass"]})
    with pytest.warns(sd.AccuracyWarning, match="times the sigmas"):
        hopeful = fit(RELEASE | {"sigma": 0.0001 * RELEASE["mass"]})
    ratio = honest.summary["residual"]["reduced_chi_square"] ** 0.5
    assert hopeful.stderr["alpha"] == pytest.approx(honest.stderr["alpha"] * min(ratio, 1), rel=0.01)


def test_two_numbers_of_which_only_the_product_counts(fit):
    with pytest.warns(sd.AccuracyWarning, match="cannot tell a and b apart"):
        result = fit(free="alpha,a,b", diffusivity="a*b", parameters={"a": 1, "b": 2})
    plain = fit()
    assert result.stderr == {
        "alpha": pytest.approx(plain.stderr["alpha"], rel=0.05),
        "a": np.inf,
        "b": np.inf,
    }
    assert result.values["a"] * result.values["b"] == pytest.approx(plain.values["diffusivity"], rel=1e-3)
    assert result.summary["parameters"]["a"]["stderr"] is None
    assert result.correlations[1, 2] == pytest.approx(-1)


def test_two_numbers_that_the_noise_confuses(fit):
    """Before the far side is felt, the flux depends on little but initial · √diffusivity."""
    early = slab(times=np.geomspace(0.002, 0.08, 20))
    # This draw of independent noise looks correlated, as 1 in 20 does, so the fit would ask about totals.
    data = {"t": early["t"], "inflow_left": noisy(early["inflow_left"], 0.02), "cumulative": False}
    with pytest.warns(
        sd.AccuracyWarning, match="cannot tell (initial and diffusivity|diffusivity and initial) apart"
    ):
        fit(data, "initial,diffusivity")


def test_a_number_without_effect(fit):
    with pytest.warns(sd.AccuracyWarning, match="unused has no effect"):
        result = fit(free="alpha,unused", parameters={"unused": 3})
    assert (result.values["unused"], result.stderr["unused"]) == (3, np.inf)


def test_a_wrong_model_is_pointed_out(fit):
    with pytest.warns(sd.AccuracyWarning) as caught:
        fit(free="diffusivity", alpha=0.7)
    assert any("residuals of mass are systematic" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(("factor", "cause"), [(100, "check the units"), (-1, "opposite signs")])
def test_a_fit_that_explains_nothing_fails(fit, factor, cause):
    with pytest.raises(sd.SolveError, match=f"explains nothing.*{cause}"):
        fit({"t": TIMES, "mass": factor * RELEASE["mass"]})


def test_the_place_of_a_jump(fit):
    """On an interval a node follows it. Elsewhere it moves in small steps."""
    k = np.pi * (np.arange(4000) + 0.5)
    decays = exact.response(lambda z: z**0.6 / (z**0.6 + 0.3 * k**2), exact.STEP, TIMES)
    series, start = {"t": TIMES, "mass": decays @ (2 * np.cos(0.41 * k) / k**2)}, {"edge": 0.6}
    assert_recovers(fit(precise(series, "mass"), "edge", initial="x > edge", parameters=start), 0.41)
    strip = sd.Problem(
        sd.rectangle([[0, 1], [0, 1]], [30, 1]),
        0.6,
        diffusivity=0.3,
        initial="x > edge",
        parameters=start,
        boundary={"left": EMPTIED, "default": SEALED},
    )
    with pytest.warns(sd.AccuracyWarning, match="edge places a jump"):
        result = sd.fit(strip, GRID, series | {"mass": noisy(series["mass"])}, "edge", METHOD, compare=False)
    assert result.values["edge"] == pytest.approx(0.41, abs=0.003)


# Bounds and weights


def test_a_bound_holds_and_the_other_value_adapts(fit):
    best = optimize.least_squares(lambda v: slab(0.603, *v)["mass"] - RELEASE["mass"], [0.3], gtol=1e-12).x
    with pytest.warns(sd.AccuracyWarning, match="alpha ended on its bound 0.603"):
        result = fit(alpha=0.2, bounds={"alpha": (0.603, None)})
    assert result.values == {"alpha": 0.603, "diffusivity": pytest.approx(best[0], rel=1e-4)}
    wide = fit(alpha=0.9, diffusivity=7, bounds={"alpha": (0.3, 0.8), "diffusivity": (0.01, np.inf)})
    assert wide.values == pytest.approx(fit().values, rel=1e-4)


def test_classical_diffusion_ends_at_alpha_1(fit):
    data = {"t": TIMES, "mass": slab(alpha=1, times=TIMES**1.01)["mass"]}  # a little faster than Fick's law
    with pytest.warns(sd.AccuracyWarning) as caught:
        result = fit(data)
    assert any("no subdiffusion" in str(warning.message) for warning in caught)
    assert result.values == {"alpha": 1, "diffusivity": pytest.approx(0.3, rel=0.02)}


@pytest.mark.parametrize("weight", [0, 1, 25])
def test_weights_multiply_squares_relative_to_each_series(fit, weight):
    """The two series disagree about the initial value, in which the model is linear."""
    unit = slab()
    data = {"t": TIMES, "mass": unit["mass"], "far": 1.02 * unit["far"]}
    shares = np.array([1, weight / 1.02**2])
    with pytest.warns(sd.AccuracyWarning, match="systematic") if weight else nullcontext():
        result = fit(data, "initial", initial=5, weights={"FAR": weight})
    assert result.values["initial"] == pytest.approx(shares @ [1, 1.02] / shares.sum(), abs=3e-5)


def test_a_series_that_the_fit_misses_is_named(fit):
    """The mass is right, and the probe is in another unit. With its low weight, it stays 2/3 off."""
    unit = slab()
    data = {"t": TIMES, "mass": unit["mass"], "far": 3 * unit["far"]}
    with pytest.warns(sd.AccuracyWarning) as caught:
        result = fit(data, "initial", weights={"far": 1e-3})
    misses = [str(warning.message) for warning in caught if "the fit misses" in str(warning.message)]
    assert [message.partition(",")[0] for message in misses] == ["the fit misses far by 67% of its size"]
    assert misses[0] in result.summary["warnings"]


def test_gaps_repeats_and_any_order_of_rows(fit):
    rows = np.random.default_rng(1).permutation(np.r_[0:24, 3, 3])
    data = {name: np.append(values[rows], 1) for name, values in precise(slab(), "mass", "far").items()}
    data["t"][-1], data["mass"][::3], data["far"][1::3] = 0, np.nan, np.nan
    result = fit(data, alpha=0.9, diffusivity=1)
    assert result.summary["residual"]["points"] == 36
    assert_recovers(result, 0.6, 0.3)


# Work, and the check


def test_one_basis_serves_all_trials(fit):
    result = fit(alpha=0.9, diffusivity=1)
    work, forward = result.summary, result.solution.summary
    assert work["trials"] >= 10
    assert work["factorizations"] == forward["factorizations"] == 1
    assert 0.5 * forward["solves"] < work["solves"] < 2 * forward["solves"]


def test_the_answer_is_that_of_an_ordinary_solve(fit):
    result = fit(alpha=0.9, diffusivity=1)
    fresh = sd.solve(result.problem, GRID, METHOD, probes=PROBES, times=TIMES)
    for name, values in fresh.series.items():
        assert_allclose(result.solution.series[name], values, rtol=1e-12)
    residuals = RELEASE["mass"] - np.interp(TIMES, fresh.series["t"], fresh.series["mass"])
    assert result.summary["residual"]["series"]["mass"]["rms"] == pytest.approx(np.mean(residuals**2) ** 0.5)
    assert result.summary["check_difference"] < 1e-8


def test_trials_that_an_ordinary_solve_contradicts_give_no_result(fit, monkeypatch):
    computed = Trials._computed
    monkeypatch.setattr(Trials, "_computed", lambda *given, **named: 1.002 * computed(*given, **named))
    with pytest.raises(sd.SolveError, match="the fit failed its check"):
        fit()


# Refusals


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"free": "difusivity"}, "free = 'difusivity'.*Did you mean 'diffusivity'"),
        ({"free": []}, "name the parameters"),
        ({"free": "alpha,model.alpha"}, "named twice"),
        ({"diffusivity": "1 + x"}, "not one number.*entry of \\[parameters\\]"),
        ({"diffusivity": [[1]]}, "not one number"),
        ({"diffusivity": {"default": 1}}, "by region.*diffusivity.default"),
        ({"free": "source", "parameters": {"source": 1}}, "model.source or parameters.source"),
        ({"bounds": {"reaction": (0, 1)}}, "bounds = 'reaction': this parameter is not free"),
        ({"bounds": {"alpha": (0.9, 0.2)}}, "bounds.alpha = .*lower bound and then"),
        ({"bounds": {"alpha": (1, 2)}}, "within 0.01 to 1"),
        ({"bounds": {"alpha": 0.5}}, "a lower and an upper bound"),
        ({"bounds": {"alpha": (np.nan, 1)}}, "bounds.alpha = nan"),
        ({"weights": {"mass": -1}}, "weights.mass = -1"),
        ({"weights": {"mas": 2}}, "Did you mean 'mass'"),
        ({"weights": {"mass": 0}}, "there are no measurements"),
        ({"data": [1, 2]}, "give the path of a CSV file"),
        ({"data": "missing.csv"}, "missing.csv.*cannot be opened"),
        ({"data": {"t": [1, 2], "mass": [0.5, 0.4]}}, "2 point.* cannot determine 2"),
        ({"data": {"t": [0, 0, 0], "mass": [1, 1, 1]}}, "every measurement is at t = 0"),
        ({"data": {"t": [0, 1, 2], "flux_left": [1, 1, 1]}}, "flux_left has no value at t = 0"),
        ({"data": {"t": [1, 2, 3], "mass": [0, 0, 0]}}, "0 throughout"),
        ({"data": {"t": TIMES, "mass": 0 * TIMES, "sigma": TIMES}}, "every measurement is 0"),
        ({"data": RELEASE | {"farr": TIMES}}, "'farr': no series has this name.*Did you mean 'far'"),
        ({"data": RELEASE | {"sigma": 0 * TIMES}}, "positive standard deviation"),
        ({"data": RELEASE | {"sigma (%)": TIMES}}, "in the unit of mass"),
        ({"data": RELEASE | {"far": TIMES, "sigma_far": TIMES}}, "sigma_mass is missing"),
        ({"data": RELEASE | {"mass (mg)": TIMES}}, "Give them one unit"),
        ({"grid": sd.TimeGrid(points=[0, 1, 2])}, "the data go on to t = 4"),
        ({"grid": 4}, "give a subdiffx.TimeGrid"),
    ],
)
def test_refusals(fit, arguments, message):
    with pytest.raises(sd.InputError, match=message):
        fit(**arguments)
