"""Models that the general engine takes, and a tiny run, beside one elliptic solve on the same mesh."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks import cases, processes
from benchmarks.tables import table

_MODELS: dict[str, tuple[float, dict[str, Any]]] = {
    "A drifting source": (1e-6, {"source": cases.DRIFTING}),
    "Advection": (1e-6, {"diffusivity": 0.02, "velocity": [1, 0.5]}),
    "Allen–Cahn": (1e-5, {"diffusivity": 0.01, "source": "u - u^3"}),
}
_COUNTS = "steps", "solves", "factorizations"


def measure(quick: bool, folder: Path) -> Iterator[str]:
    cells, script, rows = 16 if quick else 512, processes.HERE / "floor.py", []
    tiny = cases.to_tolerance(2, 8, 1e-6)
    pairs = [(processes.python(script, 8), processes.subdiffx_run(tiny)) for _ in range(1 if quick else 6)]
    floor, run = map(min, zip(*pairs, strict=True))
    yield table(
        ["8² cells", "Seconds", "Floors"],
        [["The floor", floor.seconds, 1.0], ["`subdiffx run`", run.seconds, run.seconds / floor.seconds]],
    )
    for name, (tolerance, model) in _MODELS.items():
        if not quick:
            processes.subdiffx_run(cases.to_tolerance(2, 4, 0.01, **model))  # compiles the forms
        floor = processes.python(script, cells)
        run = processes.subdiffx_run(cases.to_tolerance(2, cells, tolerance, **model))
        costs = run.peak_bytes / 1e6, run.seconds, floor.seconds, run.seconds / floor.seconds
        rows.append([name, tolerance, *(run.summary[key] for key in _COUNTS), *costs])
    yield table(
        [f"{cells}² cells", "Tolerance", *_COUNTS, "Peak MB", "Seconds", "The floor's", "Floors"], rows
    )
