"""Saving a solution, and opening a folder of results."""

import json
import pickle
import shutil
from pathlib import Path

from mpi4py import MPI

import launch
import numpy as np
import pytest
from cases import LINE, frames, run, series, summary, table, written
from dolfinx import mesh as dmesh
from scipy.special import erfcx

import subdiffx as sd

DATA = Path(__file__).parents[1] / "data"
WORLD = MPI.COMM_WORLD
DOMAINS = {
    "interval": lambda: sd.interval(cells=2),
    "periodic": lambda: sd.rectangle(cells=3, periodic=["x"]),
    "quadrilaterals": lambda: dmesh.create_unit_square(WORLD, 2, 3, dmesh.CellType.quadrilateral),
    "tetrahedra": lambda: sd.box(cells=2),
    "hexahedra": lambda: dmesh.create_unit_cube(WORLD, 2, 1, 2, dmesh.CellType.hexahedron),
    "curved": lambda: sd.disk(1.5, 0.8, order=3),
}


def check_round_trip(folder, kind, degree):
    domain = DOMAINS[kind]()
    dim = getattr(domain, "mesh", domain).geometry.dim
    initial = "sin(3*x)" + " + x*exp(y)" * (dim > 1) + " + y*z^2" * (dim > 2)
    problem = sd.Problem(domain, 0.5, initial=initial, boundary={"default": sd.Flux()})
    solution = sd.solve(problem, sd.TimeGrid(0.01, 2), sd.Method(degree=degree), frames=1)
    solution.save(folder)
    points = np.random.default_rng(0).random((50, dim))
    wanted = solution.at(points, [0, 0.01])
    assert np.ptp(wanted) > 0.3
    copies = [sd.read_results(folder)] + ([pickle.loads(pickle.dumps(solution))] if WORLD.size == 1 else [])
    for other in copies:
        assert other.at(points, [0, 0.01]) == pytest.approx(wanted, abs=1e-10)
        assert (
            other.u.function_space.dofmap.index_map.size_global
            == solution.u.function_space.dofmap.index_map.size_global
        )
        assert other.series["mass"].tolist() == solution.series["mass"].tolist()


@pytest.mark.parametrize(
    ("kind", "degree"), [*((kind, 3) for kind in DOMAINS), ("tetrahedra", 2), ("tetrahedra", 1)]
)
def test_fields_come_back_between_the_nodes_too(tmp_path, kind, degree):
    check_round_trip(tmp_path, kind, degree)


def on_three_ranks():
    """The interval leaves one of them without cells."""
    for kind in ("interval", "tetrahedra"):
        check_round_trip(Path(kind), kind, 3)
    again = sd.read_results("interval")
    again.save("again")
    assert again.plot_profile().lines[0].get_ydata()[0] == pytest.approx(again.at(0, 0))
    with pytest.raises(TypeError, match="over 3 ranks"):
        pickle.dumps(again)
    with pytest.raises(sd.InputError, match=r"holds no series.csv"):
        sd.read_results("nowhere")


def test_on_three_ranks(tmp_path):
    launch.python("import test_folders; test_folders.on_three_ranks()", ranks=3, cwd=tmp_path, timeout=250)
    first, second = (sd.read_results(tmp_path / name) for name in ("interval", "again"))
    assert first.at([0.1, 0.7], 0) == pytest.approx(np.sin([0.3, 2.1]), abs=2e-3)
    assert second.at([0.1, 0.7]) == pytest.approx(first.at([0.1, 0.7]), rel=1e-12)


def test_a_saved_case_is_the_folder_of_its_run(tmp_path):
    more = '[regions]\nhalf = "x < 0.5"\n[output]\nframes = 4\nanimation = true\nprobes = { "=p" = [0.3] }'
    path = written(tmp_path, LINE + more)
    folder, saved = run(path), tmp_path / "saved"
    sd.solve(sd.read_case(path)).save(saved, animation=True)
    opened = sd.read_results(folder)
    opened.save(folder, overwrite=True, animation=True)
    assert list(opened.series) == ["t", "mass", "=p"]
    assert {file.name for file in saved.iterdir()} == {file.name for file in folder.iterdir()}
    assert (saved / "solution.xdmf").read_text() == (folder / "solution.xdmf").read_text()
    for name in ("series.csv", "profiles.csv"):
        ours, theirs = (list(table(place / name).values())[1:] for place in (saved, folder))
        assert np.array(ours, float) == pytest.approx(np.array(theirs, float), abs=1e-12)
    assert all(summary(saved)[key] == summary(folder)[key] for key in ("case", "regions", "presentation"))
    with pytest.raises(sd.InputError, match="Use overwrite=True to replace them"):
        opened.save(saved)


def test_an_opened_folder_outlasts_a_run_that_replaces_it(tmp_path):
    opened = sd.read_results(run(written(tmp_path)))
    run(written(tmp_path), "model.initial=0", overwrite=True)
    assert opened.at(0.5) == pytest.approx(erfcx(np.pi**2), rel=1e-3)


def test_a_folder_of_the_first_release(tmp_path):
    stored = DATA / "format-1/finished"
    solution = sd.read_results(stored)
    assert solution.summary == summary(stored)
    assert solution.times.tolist() == [0, 1, 2]
    rows = table(stored / "profiles.csv")
    assert solution.at([(0, 0.3), (0.5, 0.3), (1, 0.3)], [0, 1, 2]).ravel() == pytest.approx(
        np.array(rows["u"], float), abs=1e-14
    )
    assert solution.at((0.5, 0.5)) == pytest.approx(series(stored)["centre"][-1])
    solution.save(tmp_path)
    assert sd.read_results(tmp_path).at((0.3, 0.2), 1) == pytest.approx(solution.at((0.3, 0.2), 1))
    with pytest.warns(sd.AccuracyWarning, match="not complete"):
        stopped = sd.read_results(DATA / "format-1/stopped")
    _, points, _, values = frames(DATA / "format-1/stopped/solution.xdmf")
    assert stopped.at(
        points[:, : stopped.field().function_space.mesh.geometry.dim], stopped.times
    ) == pytest.approx(values)


def test_a_run_that_blows_up_leaves_its_frames_and_pictures(tmp_path):
    """u = 1/(1 − t)."""
    settings = "model.alpha=1", "model.initial=1", "model.source=u^2", "boundary.default.flux=0"
    with pytest.raises(sd.SolveError, match=r"near t = 1.*results up to t = 0.9"):
        run(
            written(tmp_path),
            *settings,
            "time.end=3",
            "time.tolerance=1e-6",
            "output.frames=10",
            "mesh.cells=2",
        )
    with pytest.warns(sd.AccuracyWarning, match="not complete: it ends at t = 0.9"):
        solution = sd.read_results(tmp_path / "case-results")
    assert solution.at(0.5, solution.times) == pytest.approx(1 / (1 - np.array([0, 0.3, 0.6, 0.9])), rel=1e-5)
    assert {"overview.png", "profiles.png"} <= {file.name for file in (tmp_path / "case-results").iterdir()}


def test_fields_that_were_not_written_are_not_made_up(tmp_path):
    early = sd.read_results(run(written(tmp_path), "output.times=[0.5]"))
    with pytest.raises(sd.InputError, match=r"no field at their final time. The last is at t = 0.5"):
        _ = early.u
    none = sd.read_results(run(written(tmp_path), "output.frames=0", overwrite=True))
    none.save(tmp_path / "copy")
    assert "0 frames" in repr(pickle.loads(pickle.dumps(none)))
    with pytest.raises(sd.InputError, match="hold no fields"):
        none.at(0.5)


@pytest.mark.parametrize("name", ["solution.h5", "series.csv", "summary.json"])
def test_damage_is_named(tmp_path, name):
    folder = shutil.copytree(DATA / "format-1/finished", tmp_path / "copy")
    (folder / name).write_bytes((folder / name).read_bytes()[:900].rpartition(b",")[0])
    with pytest.raises(sd.InputError, match=f"{name} is missing or damaged"):
        sd.read_results(folder)


def test_a_later_format_is_refused(tmp_path):
    folder = shutil.copytree(DATA / "format-1/finished", tmp_path / "copy")
    (folder / "summary.json").write_text(json.dumps({"format": 2}))
    with pytest.raises(sd.InputError, match="newer subdiffx"):
        sd.read_results(folder)
