"""Mesh files that lack a part of the body, and files that other programs have open.

The files were written by Gmsh 4.15, of the surfaces [0, 1] × [0, 1] and [1, 3] × [0, 1].
"""

import subprocess
import sys

import h5py
import numpy as np
import pytest
from launch import ROOT
from mesh_samples import SQUARE_XDMF, measure

from subdiffx import InputError, read_mesh

DATA = ROOT / "tests/data/meshes/gaps"


@pytest.mark.parametrize(
    ("name", "area", "words"),
    [
        ("ungrouped", 1, "no cells in the surfaces [2]"),
        ("ungrouped-partitioned", 1, "put each in a physical group"),
        ("split-22_1", 1.5, "All cells are in partition 1"),
    ],
)
def test_missing_cells_get_a_note(name, area, words):
    domain = read_mesh(DATA / f"{name}.msh")
    assert measure(domain) == pytest.approx(area)
    assert [words in note for note in domain.notes] == [True]


def test_one_file_of_several_is_refused():
    with pytest.raises(InputError, match=r"only partition 1 of 2.*PartitionSplitMeshFiles = 0"):
        read_mesh(DATA / "split-41_1.msh")


@pytest.mark.parametrize("name", ["compound", "ghosts-partitioned"])
def test_entities_that_need_no_cells_get_no_note(name):
    domain = read_mesh(DATA / f"{name}.msh")
    assert (measure(domain), domain.notes) == (pytest.approx(3), ())


def test_a_surface_that_was_defined_twice_gets_no_note(tmp_path):
    lines = (DATA / "ungrouped.msh").read_text().splitlines()
    end = lines.index("$EndEntities")
    lines[end - 1] = " ".join(["2", *lines[end - 2].split()[1:7], "0", "4 1 2 3 4"])
    (tmp_path / "twice.msh").write_text("\n".join(lines))
    assert read_mesh(tmp_path / "twice.msh").notes == ()


def square_in_hdf5(folder, **options):
    with h5py.File(folder / "data.h5", "w", **options) as file:
        file["x"] = np.array([[0.0, 0], [2, 0], [2, 3], [0, 3]])
    (folder / "mesh.xdmf").write_text(SQUARE_XDMF.replace('"XML">\n0 0  2 0  2 3  0 3', '"HDF">data.h5:/x'))
    return folder / "mesh.xdmf"


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_a_file_that_this_process_has_open_is_read(tmp_path, mode):
    path = square_in_hdf5(tmp_path)
    with h5py.File(tmp_path / "data.h5", mode) as file:
        assert measure(read_mesh(path)) == pytest.approx(6)
        assert file["x"][2, 1] == 3


def test_a_file_that_another_process_writes_is_not_called_damaged(tmp_path):
    path = square_in_hdf5(tmp_path, libver="latest")
    code = "import h5py; f = h5py.File('data.h5', 'r+', libver='latest'); print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code], cwd=tmp_path, **pipes) as writer:
        writer.stdout.readline()
        with pytest.raises(InputError, match=r"open for writing. Close it"):
            read_mesh(path)
        writer.communicate(b"\n")
    assert measure(read_mesh(path)) == pytest.approx(6)
