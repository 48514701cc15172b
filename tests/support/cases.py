"""Writing case files, running them in this process, and reading their results as outsiders would."""

import csv
import json
import os
import signal
from xml.etree import ElementTree

from mpi4py import MPI

import h5py
import numpy as np
import pytest

import subdiffx as sd
from subdiffx.io.cases.case import read_case
from subdiffx.io.results import checkpoint, job
from subdiffx.io.results.folder import Folder
from subdiffx.runtime.console import Console

LINE = """\
[model]
alpha = 0.5
initial = "sin(pi*x)"

[mesh]
shape = "interval"
bounds = [0, 1]
cells = 40

[time]
end = 1
steps = 10
"""


def written(folder, text=LINE, name="case.toml"):
    (folder / name).write_text(text, encoding="utf-8")
    return folder / name


def run(path, *settings, output=None, resume=False, overwrite=False):
    """`subdiffx run`, without a new process. Returns the output folder."""
    case = read_case(path, settings)
    output = output or case.output.directory
    with Folder(output, MPI.COMM_WORLD, job.FILES, replace=resume or overwrite, resumable=True) as folder:
        job.run_case(case, folder, Console(speaks=True), resume)
    return output


def table(path):
    with path.open(encoding="utf-8", newline="") as file:
        header, *rows = csv.reader(file, strict=True)
    assert all(len(row) == len(header) for row in rows)
    return {name: [row[k] for row in rows] for k, name in enumerate(header)}


def series(folder):
    return {name: np.array(cells, dtype=float) for name, cells in table(folder / "series.csv").items()}


def summary(folder):
    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    return json.loads((folder / "summary.json").read_text(encoding="utf-8"), parse_constant=refuse)


def frames(path):
    """The times, points, cells and values that an XDMF file describes."""
    grids = ElementTree.parse(path).findall("Domain/Grid/Grid")
    with h5py.File(path.with_suffix(".h5"), "r", locking=False) as heavy:

        def array(grid, tag):
            item = grid.find(f"{tag}/DataItem")
            file, name = item.text.split(":")
            assert file == path.with_suffix(".h5").name
            assert heavy[name].shape == tuple(map(int, item.get("Dimensions").split()))
            assert heavy[name].dtype.itemsize == int(item.get("Precision"))
            return heavy[name][:]

        times = np.array([float(grid.find("Time").get("Value")) for grid in grids])
        values = np.array([array(grid, "Attribute") for grid in grids])
        return times, array(grids[0], "Geometry"), array(grids[0], "Topology"), values


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


def stopped(case, at, *settings):
    """Run in this process, and get SIGTERM once there is a checkpoint of the step `at` or a later one."""
    save = checkpoint.save

    def save_and_signal(folder, made, *state):
        save(folder, made, *state)
        if made.step >= at:
            os.kill(os.getpid(), signal.SIGTERM)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(checkpoint, "save", save_and_signal)
        with pytest.raises(sd.SolveError, match="A checkpoint was written"):
            run(case, *settings, output=case.parent / "out")
    return case.parent / "out"
