"""Jumps in what users get: ParaView files, stored results, pictures, checkpoints and `converge`."""

import pickle

from mpi4py import MPI

import launch
import numpy as np
import pytest
from cases import frames, run, series, stopped, table, written
from laminate import Laminate

import subdiffx as sd
from subdiffx.io.cases.case import read_case
from subdiffx.io.results.folder import Folder
from subdiffx.runtime.console import Console
from subdiffx.studies.convergence import ConvergenceStudy

PATCH = Laminate(0.6, [0, 1, 2], [1, 0.2], [1, 8], [0.4], [1, 0])
CASE = """
[model]
alpha = 0.6
initial = { patch = 1 }
diffusivity = { patch = 1, skin = 0.2 }
partition = { skin = 8 }
[interfaces.film]
between = ["patch", "skin"]
transfer = 0.4
[boundary]
right.value = 0
default.flux = 0
[mesh]
file = "strip.msh"
[method]
degree = 3
[time]
end = 3
tolerance = 1e-6
[output]
frames = 2
means = ["patch"]
checkpoint_seconds = 0
"""


def strip(folder, count=8, glued=True):
    """A Gmsh file of the patch and the skin. Unless they are `glued`, each has its own nodes at x = 1."""
    x = np.linspace(0, 2, count + 1)
    x = x if glued else np.insert(x, count // 2, 1)
    nodes = [f"{2 * k + j + 1} {place} {0.2 * j} 0" for k, place in enumerate(x) for j in (0, 1)]
    elements = [f"1 2 3 3 {2 * x.size - 1} {2 * x.size}"]
    for k in np.flatnonzero(np.diff(x)):
        a, tag = 2 * k + 1, 1 + (x[k] >= 1)
        elements += [f"2 2 {tag} {tag} {a} {a + 2} {a + 3}", f"2 2 {tag} {tag} {a} {a + 3} {a + 1}"]
    sections = {
        "PhysicalNames": ['2 1 "patch"', '2 2 "skin"', '1 3 "right"'],
        "Nodes": nodes,
        "Elements": [f"{k} {element}" for k, element in enumerate(elements, 1)],
    }
    parts = (
        "\n".join([f"${name}", str(len(rows)), *rows, f"$End{name}\n"]) for name, rows in sections.items()
    )
    (folder / "strip.msh").write_text("$MeshFormat\n2.2 0 8\n$EndMeshFormat\n" + "".join(parts))
    return written(folder, CASE)


@pytest.mark.parametrize("settings", [(), ("interfaces={}",)], ids=["film", "partition alone"])
def test_paraview_and_stored_results_have_the_jump(tmp_path, settings):
    answer = Laminate(**vars(PATCH) | {"films": [np.inf if settings else 0.4]})
    out = run(strip(tmp_path), *settings, output=tmp_path / "out")
    _, points, cells, values = frames(out / "solution.xdmf")
    corners = points[cells, 0]
    within = corners + 1e-9 * (corners.mean(axis=1, keepdims=True) - corners)
    x, places = np.unique(within.round(12), return_inverse=True)
    assert abs(values[-1][cells] - answer.at(x, [3])[0][places.reshape(cells.shape)]).max() < 1e-4

    x = np.array([1 - 1e-7, 1 + 1e-7])
    stored = sd.read_results(out)
    for solution in (stored, pickle.loads(pickle.dumps(stored))):
        assert solution.at(np.column_stack([x, [0.1, 0.1]])) == pytest.approx(answer.at(x, [3])[0], rel=1e-4)


def test_regions_of_a_file_that_share_no_nodes(tmp_path):
    with pytest.raises(sd.InputError, match=r"patch and skin do not touch.*must share its nodes"):
        run(strip(tmp_path, glued=False), output=tmp_path / "out")


def test_a_checkpoint_goes_on_with_more_ranks_than_cells(tmp_path):
    settings = ["method.scheme='collocation'"]
    text = CASE.replace('file = "strip.msh"', 'shape = "interval"\nbounds = [0, 2]\ncells = 2')
    case = written(tmp_path, text + '[regions]\npatch = "x < 1"\nskin = "x >= 1"\n')
    whole, out = run(case, *settings, output=tmp_path / "whole"), stopped(case, 3, *settings)
    done = launch.subdiffx("run", case, "--set", *settings, "--output", out, "--resume", ranks=3)
    assert done.returncode == 0, done.stderr
    assert series(out)["mean_patch"][-1] == pytest.approx(series(whole)["mean_patch"][-1], rel=1e-7)
    for found, wanted in zip(frames(out / "solution.xdmf"), frames(whole / "solution.xdmf"), strict=True):
        assert np.sort(found, axis=None) == pytest.approx(np.sort(wanted, axis=None), rel=1e-6, abs=1e-12)


def test_converge_compares_each_side_of_a_jump_with_itself(tmp_path):
    study = ConvergenceStudy(read_case(strip(tmp_path), ["method.degree=1"]), "space", None, 3)
    with Folder(tmp_path / "out", MPI.COMM_WORLD, study.files, replace=True) as folder:
        study.report(folder, Console(speaks=False))
    orders = table(tmp_path / "out" / study.files[0])["order_u"][1:]
    assert np.array(orders, dtype=float) == pytest.approx([2, 2], abs=0.1)


def test_pictures_have_the_jump_the_mass_and_each_reservoir():
    problem = sd.Problem(
        sd.interval([0, 2], 8),
        1,
        regions={"skin": "x > 1"},
        partition={"skin": 8},
        boundary={"left": sd.Value(reservoir="donor"), "right": sd.Value(reservoir="receiver")},
        reservoirs={"donor": sd.Reservoir(3, initial=1), "receiver": sd.Reservoir(1, flow=1e-9)},
    )
    solution = sd.solve(problem, sd.TimeGrid(1000))
    field, *panels = solution.plot()
    x, u = field.lines[0].get_data()
    level = 3 / (3 + 1 + 8 + 1)
    assert np.count_nonzero(abs(np.diff(u)) > level) == 1
    assert u[x != 1] == pytest.approx(np.where(x[x != 1] < 1, level, 8 * level), rel=1e-4)
    wanted = ["u in donor", "u in receiver", "withdrawn from receiver", "mass"]
    assert [axes.get_ylabel() for axes in panels] == wanted
