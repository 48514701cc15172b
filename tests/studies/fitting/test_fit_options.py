"""Plain least squares, logarithms, limits, intervals, starts and samples, with the solver."""

import json

import cases
import numpy as np
import pytest
from launch import subdiffx
from numpy.testing import assert_allclose
from sampling import WHOLE
from scipy import optimize, stats
from slab import CASE, GRID, METHOD, RELEASE, SEALED, TIMES, noisy, slab

import subdiffx as sd
from subdiffx.studies.fitting.report.text import findings, methods
from subdiffx.studies.forward import ForwardModel

pytestmark = pytest.mark.filterwarnings("error::subdiffx.AccuracyWarning", "ignore:the mesh does not resolve")

NORMAL = np.random.default_rng(2).normal(size=(2, TIMES.size))


def test_plain_least_squares_of_two_series_is_the_textbooks(fit):
    def both(_, *values):
        exact = slab(*values)
        return np.append(exact["mass"], exact["inflow_left"])

    measured = both(None, 0.6, 0.3) + 0.01 * NORMAL.ravel()
    best, covariance = optimize.curve_fit(both, None, measured, [0.6, 0.3], epsfcn=1e-12)
    data = {"t": TIMES, "mass": measured[:24], "inflow_left": measured[24:]}
    result = fit(data, alpha=0.8, options={"errors": "plain"})
    assert_allclose([*result.values.values()], best, rtol=2e-5)
    assert_allclose([*result.stderr.values()], np.sqrt(np.diagonal(covariance)), rtol=1e-3)
    assert "weighted by its own size" not in repr(result)
    assert "weighted by its own size" in methods(fit(data).summary)[0]


def test_profiles_of_the_values_and_of_an_event(fit):
    """The exact model gives the F test. With the half-time held, the diffusivity follows from α."""
    data, events = {"t": TIMES, "mass": slab()["mass"] + 0.03 * NORMAL[0]}, {"half": "mass < 0.5"}
    result = fit(data, options={"errors": "plain", "intervals": None, "events": events})
    assert result.summary["intervals"] == "profile"

    def cost(alpha, diffusivity):
        return np.sum((slab(alpha, diffusivity)["mass"] - data["mass"]) ** 2)

    def with_half_time(alpha, time):
        return cost(alpha, optimize.brentq(lambda d: slab(alpha, d, times=time)["mass"][0] - 0.5, 0.01, 10))

    limit = cost(*result.values.values()) * (1 + stats.f.ppf(0.95, 1, 22) / 22)
    for name, held in {"diffusivity": cost, "half": with_half_time}.items():
        for end in result.intervals[name]:
            least = optimize.minimize_scalar(held, bounds=(0.3, 0.9), args=(end,)).fun
            assert least == pytest.approx(limit, rel=2e-3)  # 1 % of the rise
    assert result.summary["events"]["half"]["value"] == result.solution.events["half"]
    assert [axes.get_xlabel() for axes in result.plot_profiles()] == ["alpha", "diffusivity", "half"]


def test_an_event_that_never_comes_and_an_order_near_its_bound(fit):
    data = {"t": TIMES, "mass": slab(alpha=0.97)["mass"] + 0.03 * NORMAL[0]}
    result = fit(data, options={"intervals": "profile", "events": {"empty": "mass < -1"}})
    assert result.summary["events"] == {"empty": {"value": None, "interval": [None, None]}}
    assert result.values["alpha"] < result.intervals["alpha"][1] == 1
    assert "never" in repr(result)


def test_a_diffusivity_that_the_data_leave_unbounded(fit):
    """The surface limits the release, and the data are a little sharper than any diffusivity allows."""
    data = {"t": TIMES, "mass": np.exp(-0.5 * TIMES**1.002) + 0.002 * NORMAL[0]}
    with pytest.warns(sd.AccuracyWarning, match="do not bound diffusivity from above"):
        result = fit(
            data,
            "diffusivity,boundary.left.transfer",
            alpha=1,
            diffusivity=10,
            left=sd.Transfer(0.5),
            options={"intervals": "profile", "errors": "plain"},
        )

    def least(diffusivity):
        def cost(rate):
            return np.sum((slab(1, diffusivity, left=sd.Transfer(rate))["mass"] - data["mass"]) ** 2)

        return optimize.minimize_scalar(cost, bounds=(0.4, 0.7), options={"xatol": 1e-8}).fun

    low, high = result.intervals["diffusivity"]
    assert high is None
    assert least(low) == pytest.approx(least(1e6) * (1 + stats.f.ppf(0.95, 1, 22) / 22), rel=5e-3)


def test_no_trial_crashes_a_fit(fit, monkeypatch):
    expected, solved, broken = fit().values, ForwardModel.__call__, []

    def fragile(model, values, *given):
        if 0.5 < values[1] < 0.9:
            broken.append(values)
            raise np.linalg.LinAlgError("not positive definite")
        return solved(model, values, *given)

    monkeypatch.setattr(ForwardModel, "__call__", fragile)
    assert fit(
        diffusivity=0.25, options={"starts": 12}, bounds={"diffusivity": (0.2, 1)}
    ).values == pytest.approx(expected, rel=1e-4)
    assert broken
    with pytest.raises(sd.SolveError, match=r"the solver broke down \(LinAlgError"):
        fit(diffusivity=0.7)


def test_a_tail_in_logarithms_with_a_detection_limit(fit, tmp_path):
    """The file has decimal commas, and the formula converts the limit too."""
    times = np.linspace(0.5, 12, 24)
    measured = slab(1, times=times)["mass"] * np.exp(0.1 * NORMAL[0])
    seen = measured > 1e-3
    cells = np.where(seen, [f"{1000 * value:.5e}" for value in measured], "<1.0")
    rows = "".join(f"{t};{cell}\n" for t, cell in zip(times, cells, strict=True)).replace(".", ",")
    section = {"file": cases.written(tmp_path, "t;mg\n" + rows, "tail.csv"), "t": "{t}", "mass": "{mg}/1000"}
    result = fit(section | {"noise": "log"}, "diffusivity,initial", sd.TimeGrid(12), alpha=1, diffusivity=2)

    def deviance(x):
        model = stats.norm(np.log(slab(1, x[0], x[1], times=times)["mass"]), x[2])
        return -np.where(seen, model.logpdf(np.log(measured)), model.logcdf(np.log(1e-3))).sum()

    best = optimize.minimize(deviance, [0.3, 1, 0.1], method="Nelder-Mead", options={"xatol": 1e-7}).x
    assert_allclose([*result.values.values()], best[:2], rtol=3e-4)
    assert result.residuals["limit"].tolist() == np.where(seen, "", "<").tolist()
    assert result.summary["residual"]["series"]["mass"]["limits"] == np.sum(~seen) > 3
    assert result.plot()[0].get_yscale() == "log"


def test_a_formula_that_turns_a_limit_round(fit):
    lost = [">0.6" if value > 0.6 else value for value in (1 - RELEASE["mass"]).tolist()]
    result = fit({"file": {"t": TIMES, "lost": lost}, "t": "{t}", "mass": "1 - {lost}"})
    assert result.residuals["limit"].tolist() == np.where(RELEASE["mass"] < 0.4, "<", "").tolist()
    assert abs(result.values["alpha"] - 0.6) < 3 * result.stderr["alpha"]


def test_a_series_may_be_called_noise(fit):
    data = {"t": TIMES, "noise": RELEASE["mass"], "cumulative": False}
    assert fit(data, options={"series": {"noise": "mass"}}).values == pytest.approx(fit().values)


WAVE = {"alpha": 0.6, "parameters": {"w": 2.0}}


def test_several_starts_find_the_best_minimum(fit):
    """The diffusivity has a local peak of 0.25 at w = 2, and reaches the true 0.3 only at w = 6."""
    model = WAVE | {"diffusivity": "0.01 + 0.24*exp(-(w - 2)^2) + 0.29*exp(-(w - 6)^2/4)*(w > 4)"}
    with pytest.warns(sd.AccuracyWarning):
        alone = fit(free="w", bounds={"w": (1, 3)}, options={"starts": 1}, **model)
    assert alone.values["w"] == pytest.approx(2, abs=0.01)
    with pytest.warns(sd.AccuracyWarning):  # the diffusivity is level there
        result = fit(free="w", bounds={"w": (1, 6)}, **model)
    assert (result.values["w"], result.summary["starts"]) == (pytest.approx(6, abs=0.2), 8)


def test_two_minima_that_fit_equally(fit):
    model = WAVE | {"diffusivity": "0.05 + (w - 3)^2"}
    with pytest.warns(sd.AccuracyWarning, match=r"another minimum fits about as well, at w = 3\.5"):
        result = fit(free="w", bounds={"w": (2, 4)}, **model)
    (other,) = result.summary["other_minima"]
    assert (result.values["w"], other["values"]["w"]) == pytest.approx((2.5, 3.5), abs=0.005)
    assert fit(free="w", bounds={"w": (2, 4)}, options={"starts": 1}, **model).summary["other_minima"] == []


def test_a_discounted_lead_is_explained(fit):
    data = {"t": TIMES, "mass": slab(1)["mass"] + 0.01 * np.sin(1.5 * np.log(TIMES))}
    with pytest.warns(sd.AccuracyWarning):
        summary = fit(data, "diffusivity,initial,alpha", alpha=0.9, compare=True).summary
    assert summary["classical"]["discount"] > 2
    assert f"counts as {summary['classical']['margin']:.1f}, since the noise" in findings(summary)[-1]
    assert sum("the model misses the data's shape" in note for note in summary["warnings"]) == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"options": {"errors": "plane"}}, "errors = 'plane'.*Did you mean 'plain'"),
        ({"options": {"intervals": True}}, "intervals = "),
        ({"options": {"starts": 0}}, "starts = 0: give a whole number from 1"),
        ({"options": {"samples": 10}}, "samples = 10: give a whole number from 500"),
        ({"data": RELEASE | {"noise": "relative"}}, "data.noise = 'relative'"),
        ({"data": RELEASE | {"noise": {"far": "log"}}}, "data.noise = 'far': the data have no such series"),
        ({"data": {"t": [1, 2, 3], "mass": [1, 0.5, 0], "noise": "log"}}, "index 2, mass = 0.*like <0.01"),
        ({"data": {"t": [1, 2, 3], "mass": ["<1"] * 3}}, "mass has only limits"),
        ({"data": {"t": [1, 2, 3], "mass": [2, 1, "<1"]}}, "2 point.* cannot determine 2"),
        ({"data": {"t": [1, 2, 3], "mass": [2, 1, "<1"], "cumulative": True}}, "total cannot be a limit"),
    ],
)
def test_refusals(fit, arguments, message):
    with pytest.raises(sd.InputError, match=message):
        fit(**arguments)


def test_the_case_holds_the_defaults(tmp_path):
    section = (
        '[parameters]\nfit = 0.95\n[fit]\nfree = ["alpha", "diffusivity"]\nerrors = "plain"\nstarts = 1\n'
        'intervals = "linear"\nbounds = { alpha = [0.2, "fit"], boundary.right.flux = [0, inf] }\n'
    )
    case = sd.read_case(cases.written(tmp_path, CASE + section), ["fit=0.91"])
    summary = sd.fit(case, RELEASE, compare=False).summary
    assert (summary["errors"], summary["parameters"]["alpha"]["bounds"]) == ("plain", [0.2, 0.91])
    summary = sd.fit(case, RELEASE, "diffusivity,alpha", bounds={"alpha": (0.3, None)}, errors="auto").summary
    assert (summary["errors"], summary["parameters"]["alpha"]["bounds"]) == ("auto", [0.3, 1])
    with pytest.raises(sd.InputError, match=r"fit\.bounds = 'alfa'.*Did you mean 'alpha'"):
        sd.fit(sd.read_case(case.path, ["fit.bounds={alfa=[0, 1]}"]), RELEASE)


@pytest.mark.statistical
@pytest.mark.parametrize("ranks", [1, 2] if WHOLE else [1])
def test_samples_events_and_starts(tmp_path, ranks):
    """The mass is linear in its initial value, so the posterior is Student's."""
    text = CASE.replace("0.9", "0.6").replace("= 5", "= 0.3").replace("60", "20")
    text += '[output.events]\nlow = "mass < 0.5"\n[fit]\nfree = "initial"\nerrors = "plain"\n'
    unit, measured = slab()["mass"], slab()["mass"] + 0.02 * NORMAL[0]
    rows = "".join(f"{t},{m}\n" for t, m in zip(TIMES, measured, strict=True))
    data = cases.written(tmp_path, "t,mass\n" + rows, "data.csv")
    options = "--samples", 500, "--starts", 2, "--no-compare"
    done = subdiffx("fit", cases.written(tmp_path, text), data, *options, ranks=ranks)
    assert (done.returncode, done.stderr) == (0, "")
    assert "the posterior has not converged" in done.stdout
    output = tmp_path / "case-results"
    document = json.loads((output / "fit.json").read_text(encoding="utf-8"))
    (best,), (cost,) = np.linalg.lstsq(unit[:, None], measured)[:2]
    stderr = np.sqrt(cost / 23 / (unit @ unit))
    ends = best + stderr * stats.t.ppf([0.025, 0.975], 23)
    assert_allclose(document["parameters"]["initial"]["interval"], ends, atol=0.03 * stderr)
    for time, initial in zip(document["events"]["low"]["interval"], ends, strict=True):
        assert initial * slab(times=time)["mass"] == pytest.approx(0.5, abs=0.03 * stderr)
    draws = np.loadtxt(output / "fit-samples.csv", skiprows=1)
    assert (abs(draws.mean() - best) < stderr, 0.5 < draws.std() / stderr < 2) == (True, True)
    assert (output / "fit-posterior.png").stat().st_size


def test_a_large_mesh_takes_the_linearisation_and_says_so():
    problem = sd.Problem(sd.interval([0, 1], 2600), 0.6, initial=1, boundary={"right": SEALED})
    result = sd.fit(
        problem,
        GRID,
        {"t": TIMES, "mass": noisy(slab()["mass"], seed=1)},
        "diffusivity",
        METHOD,
        compare=False,
    )
    assert "Intervals: linearised" in repr(result)
    with pytest.raises(sd.InputError, match='intervals="profile"'):
        result.plot_profiles()


def test_the_corner_plot_counts_every_draw(fit):
    with pytest.warns(sd.AccuracyWarning, match="the posterior has not converged"):
        result = fit(options={"samples": 500})
    first, pair, _ = result.plot_posterior()
    assert sum(bar.get_height() for bar in first.patches) == result.samples["alpha"].size
    assert_allclose(pair.lines[0].get_data(), [*result.samples.values()])
