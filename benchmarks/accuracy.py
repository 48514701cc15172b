"""CPU seconds to reach a time error, beside graded L1, convolution quadrature and pycaputo."""

import json
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np

import subdiffx as sd
from benchmarks import cases, schemes
from benchmarks.ladders import KINDS, TOLERANCES, Arrival, Ladders, arrival, ladder, rung
from benchmarks.library import pycaputo
from benchmarks.plot import work_and_precision
from benchmarks.reference import Reference, tensor_domain
from benchmarks.tables import cell, table


@dataclass(frozen=True)
class Contest:
    """The ladders of graded schemes end after a run of `patience` seconds."""

    dim: int
    cells: int
    source: Callable[[int], str]
    patience: float

    def __str__(self) -> str:
        return f"{self.source.__name__} source, {self.cells}{'²' * (self.dim - 1)} cells"


_CONTESTS = [
    Contest(2, 128, cases.product, 2),
    Contest(2, 64, cases.moving, 2),
    Contest(1, 64, cases.product, 0.5),
]
_PATIENCE = 30  # with the schemes that can reach every goal at t = 1
_QUICK = [Contest(1, 8, cases.product, 0.01)]


def measure(quick: bool, folder: Path) -> Iterator[str]:
    results: dict[str, dict[float, Ladders]] = {}
    for contest in _QUICK if quick else _CONTESTS:
        found = {alpha: _ladders(contest, alpha) for alpha in ([0.5] if quick else [0.25, 0.5, 0.9])}
        results[str(contest)] = found
        goals = product(range(len(KINDS)), TOLERANCES, found)
        rows = [
            [KINDS[kind], f"{goal:g}", alpha, *_race(found[alpha], kind, goal)] for kind, goal, alpha in goals
        ]
        yield f"### {contest}\n\n" + table(
            ["Error", "Of", "α", *found[0.5], "Best baseline / subdiffx"], rows
        )
    (folder / "accuracy.json").write_text(json.dumps(results, default=asdict))
    work_and_precision(results).savefig(folder / "performance.png")


def _ladders(contest: Contest, alpha: float) -> Ladders:
    """Graded schemes get a grading for the final time, and one for rough data's first steps."""
    domain, source = tensor_domain(contest.dim, contest.cells), contest.source(contest.dim)
    problem = sd.Problem(domain, alpha, initial=cases.INITIAL, source=source)
    reference = Reference(problem)
    entrants: dict[str, list[schemes.Scheme]] = {
        "subdiffx": [schemes.subdiffx],
        "BDF3 CQ": [schemes.convolution_quadrature],
    }
    entrants["graded L1"] = [partial(schemes.l1, grading=r) for r in (2 - alpha, 4 * (2 - alpha) / alpha)]
    if contest.dim == 1:
        entrants["pycaputo"] = [partial(pycaputo, grading=r) for r in (1, 2, 4)]
    rung(schemes.subdiffx, problem, reference, 16)  # imports and caches are nobody's cost
    patience = {"subdiffx": _PATIENCE, "BDF3 CQ": _PATIENCE}
    return {
        name: [
            ladder(scheme, problem, reference, patience.get(name, contest.patience)) for scheme in variants
        ]
        for name, variants in entrants.items()
    }


def _race(ladders: Ladders, kind: int, tolerance: float) -> list[str]:
    arrivals = [min(arrival(rungs, kind, tolerance) for rungs in variants) for variants in ladders.values()]
    ours, best = arrivals[0], min(arrivals[1:])
    ratio = _marked(best.seconds / ours.seconds, ours.extrapolated or best.extrapolated)
    return [*map(_described, arrivals), ratio if np.isfinite(best.seconds) else "none arrives"]


def _described(found: Arrival) -> str:
    if np.isinf(found.seconds):
        return f"stalls at {found.least_error:.0e}"
    return f"{_marked(found.seconds, found.extrapolated)} ({_marked(found.steps, found.extrapolated)})"


def _marked(value: float, extrapolated: bool) -> str:
    return f"~{cell(float(f'{value:.1g}'))}" if extrapolated else cell(float(f"{value:.2g}"))
