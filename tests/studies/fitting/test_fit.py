"""Fits to data that come from exact answers, never from the solver."""

import json
import os
import tomllib
import warnings
from contextlib import nullcontext

from mpi4py import MPI

import cases
import exact
import numpy as np
import pytest
from launch import ROOT, subdiffx
from matplotlib.image import imread
from numpy.testing import assert_allclose
from scipy import optimize

import subdiffx as sd
from subdiffx import examples
from subdiffx.io.cases.case import read_case
from subdiffx.io.results.folder import Folder
from subdiffx.runtime.console import Console
from subdiffx.studies.fitting import command as fitting
from subdiffx.studies.fitting.model.trials import Trials

pytestmark = pytest.mark.filterwarnings("error::subdiffx.AccuracyWarning", "ignore:the mesh does not resolve")

MANUAL = ROOT / "docs" / "fitting.md"
TIMES = np.geomspace(0.02, 4, 24)
GRID, METHOD, PROBES = sd.TimeGrid(end=4, steps=8), sd.Method(degree=2), {"far": 1}
SEALED, EMPTIED = sd.Flux(0), sd.Value(0)
CASE = """\
[model]
alpha = 0.9
diffusivity = 5
initial = 1

[mesh]
shape = "interval"
bounds = [0, 1]
cells = 60

[boundary.right]
flux = 0

[time]
end = 4
steps = 8

[method]
degree = 2
"""


def slab(
    alpha=0.6, diffusivity=0.3, initial=1, source=0, reaction=0, left=EMPTIED, times=TIMES, signal=exact.STEP
):
    """The exact series of [0, 1] with constant data, sealed on the right."""

    def transfer(z):
        s = z**alpha
        q, inside = np.sqrt((s + reaction) / diffusivity), (initial * s + source) / (s + reaction)
        uptake = diffusivity * q * np.tanh(q)
        match left:
            case sd.Value(value):
                step = value - inside
            case sd.Flux(flux):
                step = flux / uptake
            case sd.Transfer(rate, ambient):
                step = rate * (ambient - inside) / (rate + uptake)
        mass, far = inside + step * np.tanh(q) / q, inside + step * exact.cosh_ratio(q, 0)
        return np.hstack([mass, far, step * uptake, step * uptake / s])

    columns = exact.response(transfer, signal, times).T
    return {"t": times} | dict(zip(["mass", "far", "flux_left", "inflow_left"], columns, strict=True))


def only(series, *names):
    return {name: series[name] for name in ("t", *names)}


def noisy(values, share=0.005, seed=0):
    return values * (1 + share * np.random.default_rng(seed).normal(size=values.size))


RELEASE = {"t": TIMES, "mass": noisy(slab()["mass"])}


@pytest.fixture(scope="module")
def fit():
    """`sd.fit` on the slab. Other keywords change the problem, which starts with the true values."""
    domain = sd.interval([0, 1], 60)

    def fit(
        data=RELEASE, free="alpha,diffusivity", grid=GRID, left=EMPTIED, bounds=None, weights=None, **model
    ):
        model = {"alpha": 0.6, "diffusivity": 0.3, "initial": 1} | model
        problem = sd.Problem(domain, boundary={"left": left, "right": SEALED}, **model)
        return sd.fit(
            problem, grid, data, free, METHOD, probes=PROBES, bounds=bounds, weights=weights, compare=False
        )

    return fit


def assert_recovers(result, *truth):
    """For data with noise of 1e-5, which hides the mesh's error and nothing else."""
    assert_allclose(list(result.values.values()), truth, rtol=3e-4)


def precise(series, *names):
    return {"t": series["t"]} | {name: noisy(series[name], 1e-5, seed) for seed, name in enumerate(names)}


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


@pytest.mark.parametrize("noise", ["constant", "relative", "stated"])
def test_standard_errors_match_the_scatter(fit, noise):
    """The scatter of 40 fits is itself uncertain by 11 %, that of their linearisation is not."""
    truth = slab()["mass"]
    sigma = 0.01 * (np.ones_like(truth) if noise == "constant" else truth)
    stated = {"sigma_mass": sigma} if noise == "stated" else {}
    jacobian = np.column_stack([slab(alpha=0.6 + 1e-6)["mass"], slab(diffusivity=0.3 + 1e-6)["mass"]])
    scales = sigma if stated else np.ones_like(truth)
    spread = np.linalg.pinv((jacobian - truth[:, None]) / 1e-6 / scales[:, None]) * sigma / scales
    expected = np.linalg.norm(spread, axis=1)

    draws = np.random.default_rng(7).normal(size=(int(os.environ.get("FIT_DRAWS", 40)), truth.size))
    with warnings.catch_warnings(action="ignore"):  # noise may look systematic by chance
        fits = [fit({"t": TIMES, "mass": truth + sigma * draw} | stated) for draw in draws]
    errors = np.array([[*result.values.values()] for result in fits]) - [0.6, 0.3]
    reported = np.array([[*result.stderr.values()] for result in fits])
    stderr, scatter = (np.sqrt(np.mean(sample**2, axis=0)) for sample in (reported, errors))
    within = [np.mean(abs(errors) < count * reported).round(3).item() for count in (1, 2, 3)]
    print(f"{noise}: stderr / scatter = {(stderr / scatter).round(2)}, within 1, 2, 3 of them: {within}")
    assert_allclose(stderr, scatter, rtol=0.3)
    assert_allclose(errors / expected, draws @ spread.T / expected, atol=0.15)
    assert_allclose(stderr, expected, rtol=0.12)
    covariance = np.mean([result.correlations[0, 1] * np.prod([*result.stderr.values()]) for result in fits])
    assert covariance / stderr.prod() == pytest.approx(spread[0] @ spread[1] / expected.prod(), abs=0.1)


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
    with pytest.warns(
        sd.AccuracyWarning, match="cannot tell (initial and diffusivity|diffusivity and initial) apart"
    ):
        fit({"t": early["t"], "inflow_left": noisy(early["inflow_left"], 0.02)}, "initial,diffusivity")


def test_a_number_without_effect(fit):
    with pytest.warns(sd.AccuracyWarning, match="unused has no effect"):
        result = fit(free="alpha,unused", parameters={"unused": 3})
    assert (result.values["unused"], result.stderr["unused"]) == (3, np.inf)


def test_a_wrong_model_is_pointed_out(fit):
    with pytest.warns(sd.AccuracyWarning, match="residuals of mass are systematic"):
        fit(free="diffusivity", alpha=0.7)


@pytest.mark.parametrize(("factor", "cause"), [(100, "check the units"), (-1, "opposite signs")])
def test_a_fit_that_explains_nothing_fails(fit, factor, cause):
    with pytest.raises(sd.SolveError, match=f"explains nothing.*{cause}"):
        fit({"t": TIMES, "mass": factor * RELEASE["mass"]})


def test_the_place_of_a_jump_comes_with_a_warning(fit):
    k = np.pi * (np.arange(4000) + 0.5)
    decays = exact.response(lambda z: z**0.6 / (z**0.6 + 0.3 * k**2), exact.STEP, TIMES)
    data = {"t": TIMES, "mass": noisy(decays @ (2 * np.cos(0.41 * k) / k**2))}
    with pytest.warns(sd.AccuracyWarning, match="edge places a jump"):
        result = fit(data, "edge", initial="x > edge", parameters={"edge": 0.6})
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


# The command


def csv_file(folder, data=RELEASE):
    rows = [data, *zip(*(map(repr, values.tolist()) for values in data.values()), strict=True)]
    return cases.written(folder, "".join(",".join(row) + "\n" for row in rows), "data.csv")


def command(case, data, free="alpha,diffusivity", bounds=(), weights=(), settings=()):
    """`subdiffx fit`, without a new process. Returns fit.json, and its folder."""
    output = case.parent / "deep" / "er"
    with Folder(output, MPI.COMM_WORLD, fitting.FILES, replace=False) as folder:
        case = read_case(case, settings)
        fitting.fit_case(case, fitting.study_of(case, [data], free, bounds, weights), folder, Console(True))
    return json.loads((output / "fit.json").read_text(encoding="utf-8"), parse_constant=pytest.fail), output


def values_of(document):
    return [entry["value"] for entry in document["parameters"].values()]


def test_regions_of_a_mesh_file_and_the_fitted_case(tmp_path):
    """Two layers in series. The fitted case lies two folders away from its mesh."""
    nodes = "".join(f"{i + 1} {i / 60} 0 0\n" for i in range(61))
    cells = "".join(f"{i + 3} 1 2 {1 + (i >= 30)} 1 {i + 1} {i + 2}\n" for i in range(60))
    mesh = (
        '$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$PhysicalNames\n4\n1 1 "clay"\n1 2 "sand"\n0 3 "left"\n'
        f'0 4 "right"\n$EndPhysicalNames\n$Nodes\n61\n{nodes}$EndNodes\n'
        f"$Elements\n62\n1 15 2 3 1 1\n2 15 2 4 2 61\n{cells}$EndElements\n"
    )
    cases.written(tmp_path, mesh, "layers.msh")

    def means(z):
        a, b = (np.sqrt(z**0.6 / D) for D in (0.1, 2))
        drawn = 2 * b * np.tanh(b / 2) / (0.1 * a)
        middle = exact.cosh_ratio(a, 0, 0.5) / (1 + drawn * np.tanh(a / 2))
        return 1 - np.hstack([(1 + middle) * np.tanh(a / 4) / (a / 2), middle * np.tanh(b / 2) / (b / 2)])

    clay, sand = exact.response(means, exact.STEP, TIMES).T
    data = {"t": TIMES, "Mean Clay": noisy(clay, 1e-5), "mean_sand": noisy(sand, 1e-5, seed=1)}
    settings = ["mesh.file=layers.msh", "model.alpha=0.6", "model.diffusivity={clay=1, sand=1}"]
    settings += ['output.means=["sand"]', f"output.times={TIMES.tolist()}", "output.directory=elsewhere"]
    free = "diffusivity.clay,diffusivity.sand"
    document, output = command(
        cases.written(tmp_path, CASE), csv_file(tmp_path, data), free, settings=settings
    )
    assert_allclose(values_of(document), [0.1, 2], rtol=3e-3)
    assert document["factorizations"] > document["trials"] / 2  # a region's value changes the basis
    results = cases.run(output / "fitted.toml")
    assert results == output / "fitted-results"
    series = cases.series(results)
    assert_allclose(np.interp(TIMES, series["t"], series["mean_sand"]), sand, atol=1e-4)


def test_the_fitted_case_has_the_grid_of_the_fit(tmp_path):
    settings = ["time.end=1", "time.grading=1.2/alpha"]  # at the fitted alpha, that grading is unstable
    document, output = command(cases.written(tmp_path, CASE), csv_file(tmp_path), settings=settings)
    assert "extended to 4" in document["warnings"][0]
    case = read_case(output / "fitted.toml")
    assert case.time == sd.TimeGrid(end=4, steps=23, grading=1.2 / 0.9)
    assert [case.problem.alpha, case.problem.diffusivity] == values_of(document)


def test_options_and_names_that_are_markup(tmp_path):
    name = r"=$\bad{$"
    case = cases.written(tmp_path, f"{CASE}[output.probes]\n'{name}' = [1]\n")
    data = {"t": TIMES, f"'{name}": noisy(slab()["far"]), "pH": 7 + TIMES}
    bounds, weights = ["alpha=:0.95", "diffusivity=1/100:inf"], ["ph=0", f"{name}=2"]
    document, output = command(case, csv_file(tmp_path, data), bounds=bounds, weights=weights)
    assert [entry["bounds"] for entry in document["parameters"].values()] == [[0.01, 0.95], [0.01, None]]
    assert list(document["residual"]["series"]) == [name]
    assert read_case(output / "fitted.toml").observed.probes == {name: [1]}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"free": "L", "settings": ['mesh.bounds=[0, "L"]']}, "free = 'L': mesh.bounds depends on it"),
        ({"free": "L", "settings": ["parameters.D=2*l"]}, "free = 'L': parameters.D depends on it"),
        ({"free": "L", "settings": ["model.alpha=L/2"]}, "free = 'L': model.alpha depends on it"),
        ({"free": "L", "settings": ['output.probes.far=["L"]']}, "output.probes.far depends on it"),
        ({"settings": ["parameters.D=0.5**alpha"]}, "free = 'alpha': parameters.D depends on it"),
        ({"bounds": ["alpha"]}, "write it like --bounds alpha=0.2:0.9"),
        ({"bounds": ["alpha=0.2:0.9,diffusivity=0:1"]}, "repeat the option"),
        ({"bounds": ["alpha=0.2,0.9"]}, "write LOW:HIGH"),
        ({"bounds": ["alpha=0.2:", "alpha=:0.9"]}, "given twice"),
        ({"weights": ["mass=heavy"]}, "--weight mass = 'heavy'"),
    ],
)
def test_refusals_of_the_command(tmp_path, options, message):
    case = cases.written(tmp_path, CASE + "[parameters]\nL = 1\nD = 1\n")
    with pytest.raises(sd.InputError, match=message):
        command(case, csv_file(tmp_path), **options)
    assert not (tmp_path / "deep").exists()


def test_the_worked_example(tmp_path, capsys):
    examples.write("tablet", tmp_path)
    free = "alpha,diffusivity,boundary.right.transfer"
    document, output = command(tmp_path / "tablet.toml", tmp_path / "tablet-release.csv", free)
    stderr = np.array([entry["stderr"] for entry in document["parameters"].values()])
    assert (abs(np.array(values_of(document)) - [0.7, 0.8, 1]) < 3 * stderr).all()
    assert document["warnings"] == []

    manual = MANUAL.read_text(encoding="utf-8")
    estimates = [line for line in capsys.readouterr().out.splitlines() if "±" in line]
    assert len(estimates) == 3
    assert all(line in manual for line in estimates)
    assert all(f"`{key}`" in manual for key in document)

    fitted = tomllib.loads((output / "fitted.toml").read_text(encoding="utf-8"))
    assert fitted["boundary"]["right"] == {"transfer": values_of(document)[2], "ambient": 0}
    colours = imread(output / "fit.png")[..., :3].reshape(-1, 3) * 255
    for drawn in ([31, 119, 180], [214, 39, 40]):  # the data, and the fit
        assert (abs(colours - drawn).max(axis=1) < 2).sum() > 500


def test_the_manuals_python(tmp_path, monkeypatch):
    examples.write("tablet", tmp_path)
    monkeypatch.chdir(tmp_path)
    exec(MANUAL.read_text(encoding="utf-8").split("```python")[1].split("```")[0], names := {})
    for name, truth in {"alpha": 0.7, "diffusivity": 0.8}.items():
        assert abs(names["result"].values[name] - truth) < 3 * names["result"].stderr[name] < np.inf


def test_two_ranks_find_the_same_fit(tmp_path):
    case, data = cases.written(tmp_path, CASE), csv_file(tmp_path)
    alone, _ = command(case, data)
    done = subdiffx("fit", case, data, "--free", "alpha", "--free", "diffusivity", ranks=2)
    assert (done.returncode, done.stderr, done.stdout.count("±")) == (0, "", 2)
    output = tmp_path / "case-results"
    assert all((output / name).stat().st_size for name in fitting.FILES)
    for name, entry in json.loads((output / "fit.json").read_text(encoding="utf-8"))["parameters"].items():
        assert entry["value"] == pytest.approx(alone["parameters"][name]["value"], rel=1e-7)
        assert entry["stderr"] == pytest.approx(alone["parameters"][name]["stderr"], rel=1e-3)


def test_two_ranks_refuse_once(tmp_path):
    case, data = cases.written(tmp_path, CASE), cases.written(tmp_path, "t;mass\n1;1,234\n", "data.csv")
    done = subdiffx("fit", case, data, "--free", "alpha", ranks=2)
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr.count("\n") == done.stderr.count("line 2, mass = '1,234'") == 1
