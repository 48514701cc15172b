"""The linear solvers by dimension, size and ranks, which is what the defaults are chosen from."""

import json
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from mpi4py import MPI

import numpy as np

import subdiffx as sd
from benchmarks import processes
from benchmarks.tables import cell, table
from subdiffx.forms.discrete import Discrete
from subdiffx.solver.algebra.pencil import system_of

_CHOLESKY = {"ksp_type": "preonly", "pc_type": "cholesky"}
_SOLVERS = {
    "PETSc's Cholesky": _CHOLESKY | {"pc_factor_mat_ordering_type": "nd"},
    "MUMPS": _CHOLESKY | {"pc_factor_mat_solver_type": "mumps"},
    "CG with GAMG": {"ksp_type": "cg", "pc_type": "gamg"},
}
_MESHES = [(2, 64), (2, 128), (2, 180), (2, 256), (2, 512), (3, 12), (3, 18), (3, 24), (3, 30)]
_SHIFT, _SOLVES = 15.0, 5


def measure(quick: bool, folder: Path) -> Iterator[str]:
    meshes = [(2, 8), (3, 4)] if quick else _MESHES
    with tempfile.TemporaryDirectory() as scratch:
        file = Path(scratch, "rows.json")
        for ranks in (1, 2):
            processes.python("-m", __name__, json.dumps(meshes), file, ranks=ranks)
            header = [f"{ranks} rank(s)", "Unknowns", *(f"{name}: set-up, solve (ms)" for name in _SOLVERS)]
            yield table(header, json.loads(file.read_text()))


def _row(dim: int, cells: int) -> list[object]:
    problem = sd.Problem((sd.rectangle if dim == 2 else sd.box)(cells=cells), 0.5)
    return [f"{dim}D", (cells + 1) ** dim, *(_timed(problem, options) for options in _SOLVERS.values())]


def _timed(problem: sd.Problem, options: dict[str, str]) -> str:
    comm = MPI.COMM_WORLD
    if comm.size > 1 and "pc_factor_mat_ordering_type" in options:
        return "serial only"
    pencil = system_of(Discrete(problem, 1), options).pencil
    load, marks = pencil.mass(np.ones(pencil.size)), []
    comm.Barrier()
    for _ in range(1 + _SOLVES):
        begun = time.perf_counter()
        pencil.solve(_SHIFT, 1.0, load)
        marks.append(1e3 * comm.allreduce(time.perf_counter() - begun, MPI.MAX))
    return f"{cell(marks[0] - min(marks))}, {cell(min(marks))}"


if __name__ == "__main__":
    rows = [_row(*mesh) for mesh in json.loads(sys.argv[1])]
    if MPI.COMM_WORLD.rank == 0:
        Path(sys.argv[2]).write_text(json.dumps(rows))
