"""A fit of α and the diffusivity, beside one forward run."""

import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import subdiffx as sd
from benchmarks import cases
from benchmarks.clock import seconds
from benchmarks.tables import table

_TRUTH, _START = {"alpha": 0.6, "diffusivity": 0.3}, {"alpha": 0.9, "diffusivity": 1.0}
_TIMES, _NOISE = np.geomspace(0.01, 1, 40), 0.005


def measure(quick: bool, folder: Path) -> Iterator[str]:
    _compared(8, 0, 50, repeats=1)  # compiles the forms
    rows = [
        [cells, name, *_compared(cells, source, 100 if quick else 1000, repeats=2)]
        for cells in ([12] if quick else [64, 256])
        for name, source in (("none", 0), ("product", cases.product(2)))
    ]
    header = [
        "Cells a side",
        "Source",
        "Trials",
        "α",
        "Diffusivity",
        "`solve`, s",
        "`fit`, s",
        "Ratio",
    ]
    yield table(header, rows)


def _compared(cells: int, source: str | float, steps: int, repeats: int) -> list[object]:
    """The data are the mass of the true problem, with noise. Both sides start from a finished mesh."""
    square, grid = sd.rectangle(cells=cells), sd.TimeGrid(1, steps)
    truth, start = (
        sd.Problem(square, at["alpha"], diffusivity=at["diffusivity"], initial=cases.INITIAL, source=source)
        for at in (_TRUTH, _START)
    )
    series = sd.solve(truth, grid, times=_TIMES).series
    mass = np.interp(_TIMES, series["t"], series["mass"])
    data = {"t": _TIMES, "mass": mass + _NOISE * mass.max() * np.random.default_rng(0).normal(size=mass.size)}

    forward = fitting = np.inf
    for _ in range(repeats):
        forward = min(forward, seconds(lambda: sd.solve(truth, grid, times=_TIMES)))
        begun = time.process_time()
        found = sd.fit(start, grid, data, list(_TRUTH), compare=False, intervals="linear")
        fitting = min(fitting, time.process_time() - begun)
    values = [f"{found.values[name]:.3f} ± {found.stderr[name]:.3f}" for name in _TRUTH]
    return [
        found.summary["trials"],
        *values,
        forward,
        fitting,
        fitting / forward,
    ]
