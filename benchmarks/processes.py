"""Whole processes, measured from outside."""

import json
import subprocess
import sys
import tempfile
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import tomli_w

from benchmarks import cases
from subdiffx.runtime.environment import launcher

HERE = Path(__file__).parent
PHASES = ("mesh", "assembly", "basis", "stepping", "output")


@dataclass(frozen=True, order=True)
class Cost:
    """Costs are ordered by their time on the clock."""

    seconds: float
    cpu_seconds: float
    peak_bytes: float
    summary: dict[str, Any] = field(default_factory=dict, compare=False)

    @property
    def phases(self) -> list[float]:
        """The seconds of each of the PHASES, and of the rest, which is mostly Python's imports."""
        timed = [self.summary["timings"][phase] for phase in PHASES]
        return [*timed, self.seconds - sum(timed)]


def python(*arguments: object, ranks: int = 1) -> Cost:
    mpirun = [launcher() or "mpirun", "-n", ranks] if ranks > 1 else []
    command = [sys.executable, HERE / "meter.py", *mpirun, sys.executable, *arguments]
    done = subprocess.run(list(map(str, command)), stdout=subprocess.PIPE, text=True, check=True)
    seconds, cpu_seconds, peak_bytes = map(float, done.stdout.split())
    return Cost(seconds, cpu_seconds, peak_bytes)


def subdiffx_run(case: dict[str, Any], ranks: int = 1) -> Cost:
    with tempfile.TemporaryDirectory() as folder:
        file, results = Path(folder, "case.toml"), Path(folder, "results")
        file.write_text(tomli_w.dumps(case))
        cost = python("-m", "subdiffx", "run", file, "--output", results, ranks=ranks)
        return replace(cost, summary=json.loads((results / "summary.json").read_text()))


def warm_up(dim: int) -> None:
    """Compile the forms, which only the first run on a machine does."""
    subdiffx_run(cases.case(dim, 4, cases.product(dim), 20))
