"""A million unknowns in 3D: memory, the gain from a second rank, and the cost of ten times the unknowns."""

from collections.abc import Iterator
from pathlib import Path

from benchmarks import cases, processes
from benchmarks.tables import at_least, at_most, table


def measure(quick: bool, folder: Path) -> Iterator[str]:
    few, many, steps, repeats = (5, 12, 100, 1) if quick else (45, 99, 10_000, 2)
    small, large = (cases.case(3, cells, cases.product(3), steps) for cells in (few, many))
    processes.warm_up(3)
    rounds = [
        (processes.subdiffx_run(large, ranks=2), processes.subdiffx_run(large), processes.subdiffx_run(small))
        for _ in range(repeats)
    ]
    two, one, tenth = map(min, zip(*rounds, strict=True))
    counts = "unknowns", "ranks", "solves"
    yield table(
        ["Unknowns", "Ranks", "Solves", "Peak GB of a rank", "Seconds", *processes.PHASES, "start-up"],
        [
            [*(run.summary[name] for name in counts), run.peak_bytes / 1e9, run.seconds, *run.phases]
            for run in (tenth, one, two)
        ],
    )
    gigabytes, gain, growth = one.peak_bytes / 1e9, one.seconds / two.seconds, one.seconds / tenth.seconds
    factor = one.summary["unknowns"] / tenth.summary["unknowns"]
    yield table(
        ["", "Measured", "Target"],
        [
            ["GB on one rank", gigabytes, at_most(gigabytes, 4)],
            ["Speed-up on two ranks", gain, at_least(gain, 1.6)],
            [f"Growth of the time for {factor:.1f}× the unknowns", growth, at_most(growth, 15)],
        ],
    )
