"""`subdiffx converge`."""

from mpi4py import MPI

import numpy as np
import pytest
from cases import LINE, run, series, table, written
from launch import ROOT, subdiffx

import subdiffx as sd
from subdiffx.io.cases.case import read_case
from subdiffx.io.results.folder import Folder
from subdiffx.meshes.blueprint import distribute
from subdiffx.meshes.readers.files import read_blueprint
from subdiffx.meshes.splitting import split
from subdiffx.runtime.console import Console
from subdiffx.studies.convergence import ConvergenceStudy

MESHES = sorted((ROOT / "tests/data/meshes").glob("*.msh"))
# u = t⁴ x (1 − x), which quadratic elements hold exactly.
QUARTIC = [
    "model.initial=0",
    "model.source=24*t^(4 - alpha)/gamma(5 - alpha)*x*(1 - x) + 2*t^4 + 1e-30*cos(t)",
    "method.degree=2",
    "mesh.cells=4",
    "time.steps=160",
]
# u = exp(t) erfc(√t) sin(πx)
RELAXING = ["model.diffusivity=1/pi^2", "mesh.cells=16"]
RELAXED = "exp(t)*erfc(sqrt(t))*sin(pi*x)"


def studied(tmp_path, refined, *settings, exact=None, levels=3, text=LINE):
    study = ConvergenceStudy(read_case(written(tmp_path, text), settings), refined, exact, levels)
    with Folder(tmp_path / "out", MPI.COMM_WORLD, study.files, replace=True) as folder:
        study.report(folder, Console(speaks=True))
    if not (tmp_path / "out").exists():
        return None
    assert (tmp_path / "out" / study.files[1]).read_bytes().startswith(b"\x89PNG")
    columns = table(tmp_path / "out" / study.files[0])
    return {name: np.array([float(cell or "nan") for cell in cells]) for name, cells in columns.items()}


@pytest.mark.parametrize("exact", [None, "t^4*x*(1 - x)"])
def test_orders_in_time(tmp_path, exact):
    found = studied(tmp_path, "time", *QUARTIC, "model.alpha=0.25", exact=exact)
    assert found["steps"].tolist() == ([80, 160, 320] if exact else [40, 80, 160])
    assert found["order"][-1] == pytest.approx(2.25, abs=0.1)
    assert np.all(found["error"] >= found["final_error"])


def test_the_error_in_time_is_that_of_an_ordinary_solve(tmp_path):
    found = studied(tmp_path, "time", *QUARTIC, exact="t^4*x*(1 - x)", levels=2)
    case = read_case(tmp_path / "case.toml", QUARTIC)
    x, weights = np.polynomial.legendre.leggauss(4)
    x = (np.arange(4)[:, None] + (x + 1) / 2).ravel() / 4
    last = sd.solve(case.problem, case.time, case.method, probes={f"p{k}": at for k, at in enumerate(x)})
    gaps = np.array([last.series[f"p{k}"][-1] for k in range(x.size)]) - x * (1 - x)
    wanted = np.sqrt(np.tile(weights, 4) / 8 @ gaps**2)
    assert found["final_error"][found["steps"] == 160] == pytest.approx([wanted], rel=1e-4)


@pytest.mark.parametrize("grid", ["time.tolerance=1e-5", "time.points=[0, 0.1, 0.25, 0.4, 0.6, 0.8, 1]"])
def test_any_grid_can_be_refined(tmp_path, grid):
    source = "model.source=exp(-((t - 0.5)/0.3)^2)*cos(x*t)"
    found = studied(tmp_path, "time", source, "method.scheme=bdf3-l2", grid, levels=5)
    assert np.diff(np.log2(found["steps"])).tolist() == pytest.approx([1] * 4)
    assert found["order"][-1] > 2.3


@pytest.mark.parametrize("exact", [None, RELAXED])
@pytest.mark.parametrize("degree", [1, 2])
def test_orders_in_space(tmp_path, exact, degree):
    found = studied(tmp_path, "space", *RELAXING, f"method.degree={degree}", exact=exact)
    assert found["order"][1:] == pytest.approx([degree + 1] * 2, abs=0.05)


def test_no_time_error_is_said_so(tmp_path, capsys):
    assert studied(tmp_path, "time") is None
    assert "no time error to speak of" in capsys.readouterr().out


def test_rounding_gives_no_order(tmp_path, capsys):
    assert studied(tmp_path, "time", "model.source=1 + 1e-14*cos(t)") is None
    assert "no time error to speak of" in capsys.readouterr().out
    steady = ["model.initial=x", "boundary.default.value=x", "mesh.cells=4"]
    assert studied(tmp_path, "space", *steady, exact="x") is None
    assert "no space error to speak of" in capsys.readouterr().out


def test_errors_that_belong_to_space_are_not_passed_off_as_errors_in_time(tmp_path, capsys):
    studied(tmp_path, "time", *QUARTIC, "method.degree=1", exact="t^4*x*(1 - x)")
    assert "these are not errors in time" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"refined": "tme"}, "--in = 'tme'.*Did you mean 'time'"),
        ({"refined": "space", "exact": "y"}, "--exact = 'y'.*no coordinate y"),
        ({"refined": "space", "exact": "sqrt(x - 2)"}, "--exact.*not finite"),
        ({"refined": "space", "levels": 1}, "--levels = 1"),
    ],
)
def test_refusals(tmp_path, arguments, message):
    with pytest.raises(sd.InputError, match=message):
        studied(tmp_path, **arguments)


def test_a_disk_on_two_ranks(tmp_path):
    text = LINE.replace('"interval"\nbounds = [0, 1]\ncells = 40', '"disk"\nradius = 1\nsize = 0.25')
    case = written(tmp_path, text.replace("sin(pi*x)", "1"))
    done = subdiffx("converge", case, "--in", "space", "--levels", "2", ranks=2)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("largest error") == 1
    assert float(table(tmp_path / "case-results/converge-space.csv")["order"][-1]) == pytest.approx(
        2, abs=0.1
    )


def test_a_mesh_file_is_refined(tmp_path):
    text = f"[model]\nalpha = 0.5\n[mesh]\nfile = '{MESHES[3]}'\n[time]\nend = 1\nsteps = 2"
    harmonic = ["model.initial=exp(x)*cos(y)", "boundary.default.value=exp(x)*cos(y)"]
    found = studied(tmp_path, "space", *harmonic, exact="exp(x)*cos(y)", text=text)
    assert (found["cells"][1:] / found["cells"][:-1]).tolist() == [4, 4]
    assert found["final_order"][-1] == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("path", MESHES, ids=lambda path: path.stem)
@pytest.mark.filterwarnings("ignore:.*(is completed to|split in two)")
def test_splitting_keeps_the_shape_and_the_groups(path):
    def measured(domain):
        sealed = {"default": sd.Flux(0)}
        found = [domain.region_names, domain.boundary_names]
        for name in ["default", *domain.boundary_names]:
            problem = sd.Problem(domain, 1, initial="1 + x", boundary=sealed | {name: sd.Flux("2 + y")})
            series = sd.solve(problem, sd.TimeGrid(1, 1), means=domain.region_names).series
            found.append([*series["mass"], *(values[0] for values in series.values())])
        return found

    coarse, fine = (
        measured(distribute(MPI.COMM_WORLD, lambda change=change: change(read_blueprint(path))))
        for change in (lambda plan: plan, split)
    )
    assert coarse[:2] == fine[:2]
    np.testing.assert_allclose(coarse[2:], fine[2:], rtol=1e-4)


def test_the_times_that_the_case_asks_for_count(tmp_path, capsys):
    """At t = 0.003 the layer at each wall is thinner than a cell. By t = 300 all is at rest."""
    settings = "model.alpha=1", "model.initial=1", "mesh.cells=8", "time.end=300", "output.times=[0.003, 300]"
    found = studied(tmp_path, "space", *settings)
    mass = series(run(written(tmp_path), *settings))["mass"][1]
    error = abs(mass / (1 - 4 * np.sqrt(0.003 / np.pi)) - 1)
    (own,) = found["relative_mass"][found["own"] == 1]
    assert 0.5 * error < own < 1.1 * error
    assert "On the case's own level" in capsys.readouterr().out


@pytest.mark.parametrize("scheme", [["method.scheme=collocation"], []], ids=["collocation", "inversion"])
def test_a_ladder_of_tolerances_and_one_of_meshes(tmp_path, scheme):
    """The flow's term is that of u = t^1.5 x (1 − x) too."""
    source = "model.source=gamma(2.5)*t^(1.5 - alpha)/gamma(2.5 - alpha)*x*(1 - x) + t^1.5*(3 - 2*x)"
    flow = "model.initial=0", source, "model.velocity=1", "time.tolerance=1e-6", *scheme
    in_time = studied(tmp_path, "time", *flow, "method.degree=2", exact="t^1.5*x*(1 - x)")
    assert (in_time["steps"] > 0).tolist() == [bool(scheme)] * 3
    assert (in_time["relative_u"] < in_time["tolerance"]).all()
    in_space = studied(tmp_path, "space", *flow, "mesh.cells=16", exact="t^1.5*x*(1 - x)")
    assert in_space["order"][-1] == pytest.approx(2, abs=0.1)
