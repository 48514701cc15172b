"""`subdiffx fit` and its files."""

import csv
import json
import tomllib

from mpi4py import MPI

import cases
import exact
import numpy as np
import pytest
from launch import ROOT, python, subdiffx
from matplotlib.image import imread
from numpy.testing import assert_allclose
from scipy import optimize
from slab import (
    CASE,
    RELEASE,
    TIMES,
    noisy,
    slab,
)

import subdiffx as sd
from subdiffx import examples
from subdiffx.io.cases.case import read_case
from subdiffx.io.results.folder import Folder
from subdiffx.runtime.console import Console
from subdiffx.studies.fitting import command as fitting

pytestmark = pytest.mark.filterwarnings("error::subdiffx.AccuracyWarning", "ignore:the mesh does not resolve")

MANUAL = ROOT / "docs" / "fitting.md"


def csv_file(folder, data=RELEASE):
    rows = [data, *zip(*(map(repr, values.tolist()) for values in data.values()), strict=True)]
    return cases.written(folder, "".join(",".join(row) + "\n" for row in rows), "data.csv")


def command(
    case, data, free="alpha,diffusivity", bounds=(), weights=(), settings=(), compare=False, **choices
):
    """`subdiffx fit`, without a new process. Returns fit.json, and its folder."""
    output = case.parent / "deep" / "er"
    with Folder(output, MPI.COMM_WORLD, fitting.FILES, replace=False) as folder:
        case = read_case(case, settings)
        fitting.fit_case(
            case,
            fitting.study_of(case, [data] if data else [], free, bounds, weights, **choices),
            folder,
            Console(True),
            compare,
        )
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
        cases.written(tmp_path, CASE), csv_file(tmp_path, data), free, settings=settings, intervals="linear"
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
        ({"free": "L", "settings": ["data.t={1}", "data.mass={2}/L"]}, "free = 'L': data.mass depends on it"),
        ({"free": "L", "settings": ["data.set.initial=2*L"]}, "free = 'L': data.set.initial depends on it"),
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
    document, output = command(tmp_path / "tablet.toml", tmp_path / "tablet-release.csv", free, compare=True)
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
    assert all((output / name).stat().st_size for name in fitting.FILES[:6])
    for name, entry in json.loads((output / "fit.json").read_text(encoding="utf-8"))["parameters"].items():
        assert entry["value"] == pytest.approx(alone["parameters"][name]["value"], rel=1e-7)
        assert entry["stderr"] == pytest.approx(alone["parameters"][name]["stderr"], rel=1e-3)
        assert entry["interval"] == pytest.approx(alone["parameters"][name]["interval"], rel=1e-5)


def fit_on_a_shared_mesh(case, data):
    result = sd.fit(read_case(case), str(data), "alpha,diffusivity", intervals="linear", compare=False)
    best = optimize.least_squares(lambda v: slab(*v)["mass"] - RELEASE["mass"], [0.6, 0.3], gtol=1e-12)
    assert_allclose([*result.values.values()], best.x, rtol=1e-4)


def test_two_ranks_share_the_trials_in_python(tmp_path):
    """The command leaves a mesh as small as this one to the first rank."""
    paths = str(cases.written(tmp_path, CASE)), str(csv_file(tmp_path))
    python(f"import test_fit_command; test_fit_command.fit_on_a_shared_mesh{paths!r}", ranks=2)


def test_two_ranks_refuse_once(tmp_path):
    case, data = cases.written(tmp_path, CASE), cases.written(tmp_path, "t;mass\n1;1,234\n", "data.csv")
    done = subdiffx("fit", case, data, "--free", "alpha", ranks=2)
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr.count("\n") == done.stderr.count("line 2, mass = '1,234'") == 1


def test_the_tables_hold_the_points_and_the_exact_curve(tmp_path):
    document, output = command(cases.written(tmp_path, CASE), csv_file(tmp_path), compare=True)
    points, curves = (columns(output / f"fit-{name}.csv") for name in ("residuals", "curves"))
    assert list(points) == ["series", "t", "measured", "fitted", "residual"]
    assert_allclose(points["measured"], RELEASE["mass"], rtol=1e-15)
    assert_allclose(points["fitted"], slab(*values_of(document))["mass"], rtol=1e-5)
    assert_allclose(points["residual"], points["measured"] - points["fitted"], atol=1e-15)
    assert_allclose(curves["fitted"], slab(*values_of(document), times=curves["t"])["mass"], rtol=1e-5)
    classical = slab(1, document["classical"]["values"]["diffusivity"], times=curves["t"])
    assert_allclose(curves["classical"], classical["mass"], atol=1e-5)


def columns(path):
    names, *rows = csv.reader(path.read_text(encoding="utf-8").splitlines())
    table = dict(zip(names, zip(*rows, strict=True), strict=True))
    return {name: cells if name == "series" else np.array(cells, float) for name, cells in table.items()}


def test_a_fit_keeps_out_of_the_folder_of_a_run(tmp_path):
    path = cases.written(tmp_path, CASE)
    assert fitting.usual_folder(read_case(path)) == tmp_path / "case-results"
    cases.run(path)
    assert fitting.usual_folder(read_case(path)) == tmp_path / "case-fit"


def test_experiments_on_two_thicknesses_and_their_fitted_case(tmp_path):
    """A slab twice as thick behaves as one with a quarter of the diffusivity."""
    thick = slab(diffusivity=0.3 / 4, initial=3)["mass"] * 2
    rows = zip(60 * TIMES, noisy(slab()["mass"], 1e-5), noisy(thick, 1e-5, 1), strict=True)
    cases.written(tmp_path, "min,a,b\n" + "".join(f"{t},{a},{b}\n" for t, a, b in rows), "both.csv")
    text = CASE.replace("[0, 1]", '[0, "L"]') + (
        '[parameters]\nL = 1\n[data]\nfile = "both.csv"\nt = "{min}/60"\n'
        '[data.experiments.thin]\nmass = "{a}"\n[data.experiments.thick]\nmass = "{b}"\nset = { L = 2 }\n'
    )
    free = "alpha,diffusivity,thick.initial"
    document, output = command(cases.written(tmp_path, text), None, free, intervals="linear")
    assert_allclose(values_of(document), [0.6, 0.3, 3], rtol=3e-4)
    assert list(document["residual"]["series"]) == ["thin.mass", "thick.mass"]
    again = fitting.study_of(read_case(output / "fitted.toml"), [], free, [], [])
    assert [parameter.start for parameter in again.free] == values_of(document)
    assert again.variants[1].problem.domain.mesh.geometry.x.max() == 2
