"""A whole history with a product source, beside one elliptic solve."""

from collections.abc import Iterator
from pathlib import Path

from benchmarks import cases, processes
from benchmarks.tables import table


def measure(quick: bool, folder: Path) -> Iterator[str]:
    cells, steps, repeats = (16, 100, 1) if quick else (512, 10_000, 3)
    script, case = processes.HERE / "floor.py", cases.case(2, cells, cases.product(2), steps)
    if not quick:
        processes.python(script, 4)
        processes.warm_up(2)
    pairs = [(processes.python(script, cells), processes.subdiffx_run(case)) for _ in range(repeats)]
    floor, run = map(min, zip(*pairs, strict=True))
    ratio = run.seconds / floor.seconds
    yield table(
        [f"{cells}² cells", "Seconds", "CPU seconds", "Peak MB"],
        [
            ["The floor", floor.seconds, floor.cpu_seconds, floor.peak_bytes / 1e6],
            [f"`subdiffx run`, {steps:,} steps", run.seconds, run.cpu_seconds, run.peak_bytes / 1e6],
            ["Ratio", ratio, run.cpu_seconds / floor.cpu_seconds, ""],
        ],
    )
    yield table(["Solves", *processes.PHASES, "start-up"], [[run.summary["solves"], *run.phases]])
