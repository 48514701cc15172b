"""Long records of data at a wall, beside one elliptic solve on 8² cells."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import processes
from benchmarks.tables import table


def wall(value: str, end: float, **more: Any) -> dict[str, Any]:
    return {
        "model": {"alpha": 0.9},
        "mesh": {"shape": "interval", "cells": 50},
        "boundary": {"left": {"value": value}, "right": {"flux": 0}},
        "method": {"degree": 2},
        "time": {"end": end},
        "output": {"times": [end], "probes": {"p": [1]}},
        **more,
    }


def measure(quick: bool, folder: Path) -> Iterator[str]:
    days, rows, repeats = (10, 100, 1) if quick else (3650, 10_000, 3)
    with tempfile.TemporaryDirectory() as scratch:
        logger = Path(scratch, "logger.csv")
        levels = 2 + np.sin(np.arange(rows + 1) / 50) + np.random.default_rng(0).uniform(-0.1, 0.1, rows + 1)
        np.savetxt(logger, np.column_stack([np.arange(rows + 1), levels]), "%.6g", ",")
        tables = {"level": str(logger)}
        cases = {
            f"{days:,} daily cycles and a yearly one": wall("sin(2*pi*t) + 2*sin(2*pi*t/365)", days),
            f"A table of {rows:,} rows": wall("level(100*t)", rows / 100, tables=tables),
            "A formula of that table": wall("exp(-1/level(100*t))", rows / 100, tables=tables),
        }
        floors, runs = [], {name: list[processes.Cost]() for name in cases}
        for _ in range(repeats + (not quick)):  # the first round compiles the forms
            floors.append(processes.python(processes.HERE / "floor.py", 8))
            for name, case in cases.items():
                runs[name].append(processes.subdiffx_run(case))
    floor = min(cost.cpu_seconds for cost in floors)
    best = {name: min(cost.cpu_seconds for cost in costs) for name, costs in runs.items()}
    yield table(
        ["Boundary value", "CPU seconds", "Floors"],
        [["The floor", floor, 1.0], *([name, seconds, seconds / floor] for name, seconds in best.items())],
    )
