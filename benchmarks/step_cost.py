"""A step on the whole mesh, by BDF3–L2: its time, and the memory of many steps."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

import subdiffx as sd
from benchmarks import cases, floor, processes
from benchmarks.clock import seconds
from benchmarks.tables import table
from subdiffx.solver.temporal.history import BLOCK


def measure(quick: bool, folder: Path) -> Iterator[str]:
    cells, steps = (16, 200) if quick else (256, 1000)
    step, substitution, values = _milliseconds(cells, steps)
    yield table(
        [f"{cells}² cells", "ms"],
        [
            ["A step", step],
            ["A back-substitution of the floor", substitution],
            ["The source's values at the nodes", values],
            ["Step / (back-substitution + values)", step / (substitution + values)],
        ],
    )
    counts = steps // 4, 2 * steps
    few, many = (processes.subdiffx_run(cases.case(2, cells, cases.moving(2), n)).peak_bytes for n in counts)
    yield table(
        ["Steps", "Peak MB"],
        [
            [counts[0], few / 1e6],
            [counts[1], many / 1e6],
            ["Ratio", many / few],
        ],
    )


def _milliseconds(cells: int, steps: int) -> list[float]:
    """Medians over stretches of steps, between which the other tasks take their turns."""
    square, (ksp, b, solution) = sd.rectangle(cells=cells), floor.elliptic_problem(cells)
    problem = sd.Problem(square, 0.6, initial=cases.INITIAL, source=cases.DRIFTING)
    x, y = square.mesh.geometry.x.T[:2].copy()
    source = compile(cases.DRIFTING, "source", "eval")
    states, stretch = sd.states(problem, sd.TimeGrid(1, steps)), 2 * BLOCK
    tasks = [
        lambda t: next(states),
        lambda t: ksp.solve(b, solution),
        lambda t: eval(source, {"x": x, "y": y, "t": t, "exp": np.exp}),
    ]

    def repeated(task: Callable[[float], object], first: int) -> None:
        for step in range(first, first + stretch):
            task(step / steps)

    firsts = range(0, steps - stretch, stretch)
    _, *settled = ([seconds(partial(repeated, task, first)) for task in tasks] for first in firsts)
    return list(1e3 * np.median(settled, axis=0) / stretch)
