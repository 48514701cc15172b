"""The shipped examples against answers that share no code with the solver. `-s` shows the distances."""

import json
import re
from pathlib import Path

import cases
import example_answers as answers
import experiment_reference as layered
import numpy as np
import pytest
from example_answers import YEAR
from experiment_reference import Body, End, Layer, Tank
from launch import subdiffx
from sampling import WHOLE
from scipy import optimize

import subdiffx as sd
from subdiffx import examples


def run_example(name, folder):
    """Write an example into an empty folder and solve it. Returns the folder of its results."""
    results = cases.run(folder / examples.write(name, folder)[0])
    assert cases.summary(results)["warnings"] == []
    assert (results / "overview.png").read_bytes().startswith(b"\x89PNG")
    return results


def assert_near(what, found, exact, rtol=0, atol=0):
    """Give one of the two tolerances."""
    distance = np.max(np.abs(np.subtract(found, exact)) / (np.abs(exact) if rtol else 1))
    print(f"{what}: {distance:.1e}{' relative' if rtol else ''}")
    assert distance <= (rtol or atol), what


def table(path):
    return np.genfromtxt(path, delimiter=",", names=True, dtype=None, encoding="utf-8")


def rows_near(series, times):
    return series[[np.abs(series["t"] - time).argmin() for time in times]]


def test_every_example_is_listed_and_documented():
    shipped = sorted(Path(examples.__file__).parent.glob("*.toml"))
    listing = " ".join(subdiffx("example").stdout.split())
    manual = (Path(__file__).parents[1] / "docs" / "examples.md").read_text(encoding="utf-8")
    tested = " ".join(name for name in globals() if name.startswith("test_"))
    for case in shipped:
        first = case.read_text(encoding="utf-8").splitlines()[0]
        assert f"test_{case.stem.replace('-', '_')}_matches" in tested
        assert first.startswith("# ")
        assert case.stem in listing
        assert first[2:] in listing
        assert f"`{case.stem}`" in manual
        assert f"(images/{case.stem}.png)" in manual


def test_moving_source_matches_duhamels_integral(tmp_path):
    answer, series = answers.MovingSource(), table(run_example("moving-source", tmp_path) / "series.csv")
    rows = rows_near(series, [0.22, 0.25, 0.5, 0.8, 0.83, 1])
    exact = np.array([answer.values([-0.29, -0.6j], t) for t in rows["t"]])
    found = np.column_stack([rows["inner"], rows["outer"]])
    assert_near("moving-source, probes over their peak", found / exact.max(), exact / exact.max(), atol=5e-3)
    assert_near("moving-source, mass", rows["mass"], [answer.mass(t) for t in rows["t"]], rtol=1e-5)


def test_chloride_matches_its_laplace_transform(tmp_path):
    answer, results = answers.Chloride(), run_example("chloride", tmp_path)
    series, profiles = table(results / "series.csv"), table(results / "profiles.csv")
    assert series["t"][-1] == pytest.approx(50 * YEAR)
    rows = rows_near(series, YEAR * np.array([1, 5, 20, 50]))
    covers = [answer.content(x, rows["t"]) for x in (0.04, 0.07)]
    assert_near("chloride, probes", [rows["cover_40mm"], rows["cover_70mm"]], covers, atol=1e-5)
    assert_near("chloride, uptake", rows["uptake"], answer.uptake(rows["t"]), rtol=1e-5)
    last = profiles[profiles["t"] == series["t"][-1]][::20]
    assert (last["x"][0], last["x"][-1]) == (0, 0.15)
    assert_near(
        "chloride, profile", last["u"], [answer.content(x, 50 * YEAR)[0] for x in last["x"]], atol=1e-5
    )
    assert (results / "profiles.png").read_bytes().startswith(b"\x89PNG")


def test_photobleaching_matches_its_bessel_series(tmp_path):
    answer, series = answers.Photobleaching(), table(run_example("photobleaching", tmp_path) / "series.csv")
    rows = rows_near(series, [0.1, 0.5, 2, 5, 20])
    for name, x in {"centre": 3, "beside": -1, "far": -8}.items():
        assert_near(f"photobleaching, {name}", rows[name], answer.mean(x, rows["t"]), atol=2e-5)
    assert_near("photobleaching, the spot", rows["mean_spot"], answer.mean(3, rows["t"], within=3), atol=1e-4)
    assert_near("photobleaching, drift of the mass", series["mass"], series["mass"][0], rtol=1e-10)
    assert series["mass"][0] == pytest.approx(answer.mass, rel=1e-6)


def test_tablet_matches_its_laplace_transform(tmp_path):
    rows = rows_near(table(run_example("tablet", tmp_path) / "series.csv"), [0.25, 4, 24, 96])
    assert_near("tablet, released", rows["released"], answers.released(rows["t"], 0.9, 2, 0.2), rtol=1e-5)


def test_tracer_matches_the_subordinated_plume(tmp_path):
    rows = rows_near(table(run_example("tracer", tmp_path) / "series.csv"), [15, 30, 60, 120, 250, 500, 2000])
    for name, x in {"near": 15, "far": 40}.items():
        exact = np.array([answers.tracer(x, t) for t in rows["t"]])
        assert_near(f"tracer, {name} over its peak", rows[name] / exact.max(), exact / exact.max(), atol=2e-3)
        assert_near(f"tracer, the tail of {name}", rows[name][-3:], exact[-3:], rtol=2e-3)


def test_binding_matches_its_similarity_solution(tmp_path):
    answer, series = answers.Binding(), table(run_example("binding", tmp_path) / "series.csv")
    rows = rows_near(series, YEAR * np.array([2, 10, 20, 50]))
    covers = [answer.free(x, rows["t"]) for x in (0.04, 0.07)]
    assert_near("binding, probes", [rows["cover_40mm"], rows["cover_70mm"]], covers, atol=1e-4)
    assert_near("binding, totals", [rows["free"], rows["bound"]], answer.totals(rows["t"]), rtol=1e-5)


def test_turing_matches_a_spectral_solver(tmp_path):
    results = run_example("turing", tmp_path)
    points, activator = answers.turing(40, 400)
    rows = rows_near(table(results / "series.csv"), np.arange(4, 41, 4))
    assert_near(
        "turing, amplitude", rows["amplitude"], np.mean((activator[40::40] - 1) ** 2, 1) ** 0.5, rtol=5e-3
    )
    assert np.ptp(activator[-1]) > 2  # there is a pattern
    assert_near(
        "turing, pattern", sd.read_results(results).at(points, species="activator"), activator[-1], atol=0.02
    )


def test_aquifer_matches_a_second_solver_and_balances(tmp_path):
    series = table(run_example("aquifer", tmp_path) / "series.csv")
    reference = answers.Aquifer(tmp_path / "aquifer.msh")
    rows = rows_near(series, [1, 10, 50])
    expected = [reference.series(t) for t in rows["t"]]
    for name in expected[0]:
        size = np.abs(series[name][1:]).max()
        assert_near(f"aquifer, {name}", rows[name] / size, [row[name] / size for row in expected], atol=1e-6)
    inflow, size = series["inflow_landfill"] + series["inflow_river"], series["mass"].max()
    assert_near("aquifer, balance", series["mass"] / size, inflow / size, atol=1e-9)


def test_diffusion_cell_matches_its_laplace_transform(tmp_path):
    series, weeks = table(run_example("diffusion-cell", tmp_path) / "series.csv"), 7.0 * np.arange(1, 10)
    tanks = {"donor": Tank(5, 1), "receiver": Tank(1, samples=dict.fromkeys(weeks[:-1], 0.5))}
    ends = {"left": End(reservoir="donor"), "right": End(reservoir="receiver")}
    exact = Body(1, [layered.power(0.85)], [Layer(0, 1, 0.02, [0.9])], ends, tanks).series(weeks)
    exact["passed"], rows = -20 * exact["inflow_right"], rows_near(series, weeks)
    for name in ("donor", "receiver", "passed"):
        assert_near(f"diffusion-cell, {name}", rows[name], exact[name], rtol=1e-5)
    total = 100 * series["donor"] + 20 * 0.9 * series["mass"] + series["passed"]
    assert_near("diffusion-cell, balance", total, 100, rtol=1e-9)


def test_patch_matches_its_laplace_transform(tmp_path):
    rows = rows_near(table(run_example("patch", tmp_path) / "series.csv"), [2, 8, 24, 72])
    layers = [
        Layer(-50, 0, 400, [1], 1, 20, film=15),
        Layer(0, 15, 15, [1], 3),
        Layer(15, 40, 600, [1], 0.5),
    ]
    body = Body(1, [layered.power(0.8)], layers, {"left": End(flux=0), "right": End()}, probes={"p": 7})
    exact = body.series(rows["t"])
    assert_near("patch, delivered", rows["delivered"], -exact["inflow_right"] / 10, rtol=1e-5)
    found = sd.read_results(tmp_path / "patch-results").at([7.0], rows["t"])
    assert_near("patch, in the horny layer", np.ravel(found), exact["p"], rtol=1e-5)


def test_pumping_matches_its_laplace_transform(tmp_path):
    rows = rows_near(table(run_example("pumping", tmp_path) / "series.csv"), [0.01, 0.1, 1, 6, 24, 25, 48])
    symbols, rock = [layered.power(1), layered.stores("slabs", 0.1)], Layer(0.1, np.inf, 2, [1e-4, 3e-3])
    well, probes = {"well": Tank(np.pi / 100, rate=10)}, {"near": 10, "far": 60}
    body = Body(2, symbols, [rock], {"left": End(reservoir="well")}, well, probes)
    pumped, stopped = body.series(rows["t"]), body.series(rows["t"][-2:] - 24)
    for name in ("well", "near", "far"):
        exact = pumped[name] - np.append(np.zeros(5), stopped[name])
        assert_near(
            f"pumping, {name} over its peak", rows[name] / exact.max(), exact / exact.max(), atol=1e-4
        )


def measured(name):
    return np.loadtxt(Path(examples.__file__).parent / name, delimiter=",", skiprows=3).T


def test_the_synthetic_data_are_what_their_first_lines_say():
    def noise(size, like):
        return size * np.random.default_rng(2026).standard_normal(like.size)

    minutes, found = measured("tablet-release.csv")
    assert_near("release", found, answers.released(minutes / 60, 0.7, 0.8, 1) + noise(0.3, found), atol=0.05)
    years, depths, found = measured("chloride-cores.csv")
    wall = answers.Chloride(0.6, 5e-9, 4.5)
    exact = [wall.content(mm / 1000, age * YEAR)[0] for age, mm in zip(years, depths, strict=True)]
    assert_near("cores", found, exact + noise(0.04, found), atol=0.005)


@pytest.mark.parametrize(("name", "truth"), [("tablet", [0.7, 0.8, 1]), ("chloride", [0.6, 5e-9, 4.5])])
def test_the_fit_in_an_examples_comments_finds_the_true_values(tmp_path, name, truth):
    text = (tmp_path / examples.write(name, tmp_path)[0]).read_text(encoding="utf-8")
    (command,) = re.findall(r"^# +subdiffx (fit .*)", text, re.M)
    assert subdiffx(*command.split(), cwd=tmp_path).stderr == ""
    found = json.loads((tmp_path / f"{name}-results/fit.json").read_text(encoding="utf-8"))["parameters"]
    for entry, value in zip(found.values(), truth, strict=True):
        assert abs(entry["value"] - value) < 3 * entry["stderr"] < value


def corrosion_by_bootstrap(count):
    """The 95 % interval of the time to corrosion, from refits of the closed form to resampled residuals."""
    years, depths, found = measured("chloride-cores.csv")

    def wall(x):
        return answers.Chloride(x[0], np.exp(x[1]) / (10 * YEAR) ** x[0], x[2])

    def contents(x):
        return np.array([wall(x).content(mm / 1000, YEAR * years[::10]) for mm in depths[:10]]).T.ravel()

    def refit(values, start):
        return optimize.least_squares(lambda x: contents(x) - values, start, method="lm", xtol=1e-5).x

    def corrosion(x):
        return optimize.brentq(lambda t: wall(x).content(0.055, t)[0] - 1.2, YEAR, 100 * YEAR, rtol=1e-5)

    best = refit(found, [0.6, -7, 4.5])
    fitted, generator = contents(best), np.random.default_rng(0)
    residuals = (found - fitted) * np.sqrt(found.size / (found.size - best.size))  # the fit took the rest
    residuals -= residuals.mean()
    times = [corrosion(refit(fitted + generator.choice(residuals, found.size), best)) for _ in range(count)]
    return np.quantile(times, [0.025, 0.975])


@pytest.mark.statistical
@pytest.mark.timeout(1200)
def test_the_interval_of_corrosion_agrees_with_a_bootstrap(tmp_path):
    case = sd.read_case(tmp_path / examples.write("chloride", tmp_path)[0])
    fit = sd.fit(
        case, tmp_path / "chloride-cores.csv", "alpha,diffusivity,surface", intervals="linear", compare=False
    )
    found = sd.predict(case, fit, uncertain={})
    low, high = corrosion_by_bootstrap(2000 if WHOLE else 300) / YEAR
    interval = np.divide(found.events["corrosion"]["interval"], YEAR)
    assert_near(
        f"corrosion, {interval} years beside {low:.2f} to {high:.2f}",
        interval,
        [low, high],
        atol=(high - low) / 10,
    )
    assert found.warnings == []
