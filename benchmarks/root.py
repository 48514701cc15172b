"""What rank 0 does alone: its memory and its share of the time on two ranks, as a mesh grows tenfold."""

import json
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx.io
import dolfinx.mesh
import tomli_w

from benchmarks import cases, processes
from benchmarks.tables import table

_JOBS = {"box": "Run on a box", "results": "Read its results", "file": "Read a mesh file", "refine": "Refine"}


def measure(quick: bool, folder: Path) -> Iterator[str]:
    sizes = (4, 8) if quick else (16, 34)
    processes.warm_up(3)
    small, large = map(_costs, sizes)
    few, many = (6 * size**3 for size in sizes)
    rows = []
    for job, name in _JOBS.items():
        peaks = zip(small[job]["peaks"], large[job]["peaks"], strict=True)
        slopes = [(high - low) / (many - few) for low, high in peaks]
        shares = [100 * costs[job]["alone"] / costs[job]["seconds"] for costs in (small, large)]
        alone = (large[job]["alone"] - small[job]["alone"]) / (many - few)
        rows.append([name, *slopes, *shares, 1e6 * alone])
    shares_of = [f"% alone, {cells:,} cells" for cells in (few, many)]
    yield table(["Job", "Bytes a cell, rank 0", "Rank 1", *shares_of, "µs alone for each further cell"], rows)


def _costs(size: int) -> dict[str, dict[str, Any]]:
    """Each job in processes of its own, on a cube with so many divisions."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "case.toml").write_text(tomli_w.dumps(cases.case(3, size, cases.product(3), 100)))
        with dolfinx.io.XDMFFile(MPI.COMM_SELF, folder / "mesh.xdmf", "w") as file:
            file.write_mesh(dolfinx.mesh.create_unit_cube(MPI.COMM_SELF, size, size, size))
        for job in _JOBS:
            processes.python(processes.HERE / "root_job.py", job, size, folder, ranks=2)
        return {job: json.loads((folder / f"{job}.json").read_text()) for job in _JOBS}
