"""A million unknowns in 3D: time and memory, on one rank and on two."""

from collections.abc import Iterator
from pathlib import Path

from benchmarks import cases, processes
from benchmarks.tables import table

_FLOW = {"diffusivity": 0.02, "velocity": [1, 0.5, 0.25]}


def measure(quick: bool, folder: Path) -> Iterator[str]:
    cells, rows = 12 if quick else 99, []
    for name, case in {
        "Product source, 10,000 steps": lambda n: cases.case(3, n, cases.product(3), 10_000),
        "Advection, tolerance 1e-4": lambda n: cases.to_tolerance(3, n, 1e-4, **_FLOW),
    }.items():
        processes.subdiffx_run(case(4))  # compiles the forms
        one, two = (processes.subdiffx_run(case(cells), ranks) for ranks in (1, 2))
        for run in (one, two):
            counts = (run.summary[key] for key in ("unknowns", "ranks", "solves"))
            rows.append([name, *counts, run.peak_bytes / 1e9, run.seconds, one.seconds / run.seconds])
    yield table(["Problem", "Unknowns", "Ranks", "Solves", "Peak GB of a rank", "Seconds", "Speed-up"], rows)
