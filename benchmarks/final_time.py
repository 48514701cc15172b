"""CPU seconds to an error at the final time, beside convolution quadrature and graded L1."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

import subdiffx as sd
from benchmarks import cases, schemes
from benchmarks.allen_cahn import DIFFUSIVITY, SOURCE, Tight, newton_l1
from benchmarks.clock import seconds
from benchmarks.ladders import Judge, arrival, rung
from benchmarks.reference import Reference, tensor_domain
from benchmarks.tables import table

_ALPHA, _PATIENCE = 0.6, 25


def measure(quick: bool, folder: Path) -> Iterator[str]:
    rows = []
    cells, goal = (8, 1e-5) if quick else (256, 1e-9)
    for source in (cases.product, cases.moving):
        problem = sd.Problem(tensor_domain(2, cells), _ALPHA, initial=cases.INITIAL, source=source(2))
        race = _race(problem, Reference(problem), goal, schemes.convolution_quadrature)
        rows.append([f"The {source.__name__} source, {cells}²", "BDF3 CQ", *race])
    cells, goal = (8, 1e-3) if quick else (128, 1e-6)
    problem = sd.Problem(
        sd.rectangle(cells=cells), _ALPHA, initial=cases.INITIAL, diffusivity=DIFFUSIVITY, source=SOURCE
    )
    race = _race(problem, Tight(problem), goal, partial(newton_l1, grading=(2 - _ALPHA) / _ALPHA))
    rows.append([f"Allen–Cahn, {cells}²", "graded L1", *race])
    yield table(
        ["Problem", "Rival", "Error", "Our tolerance", "Seconds", "Its steps", "Its seconds", "Ratio"], rows
    )


def _race(problem: sd.Problem, judge: Judge, goal: float, rival: schemes.Scheme) -> list[object]:
    """Each side gets the cheapest setting that meets the goal. A ~ marks an extrapolation."""
    sd.solve(problem, sd.TimeGrid(1, tolerance=0.1))  # imports and caches are nobody's cost
    found: list[sd.Solution] = []
    for tolerance in goal * np.array([1e3, 1e2, 1e1, 1]):
        grid = sd.TimeGrid(1, tolerance=min(tolerance, 0.1))
        ours = seconds(lambda grid=grid: found.append(sd.solve(problem, grid, frames_only=True)))  # type: ignore[misc]
        if judge.error(1.0, found[-1].u.x.array) <= goal:
            break
    else:
        raise AssertionError(f"the tolerance {goal} was not met")
    rungs = [rung(rival, problem, judge, steps, throughout=False) for steps in (32, 128)]
    while rungs[-1].errors[0] > goal and rungs[-1].seconds < _PATIENCE:
        rungs.append(rung(rival, problem, judge, 2 * rungs[-1].steps, throughout=False))
    theirs = arrival(rungs, 0, goal)
    ratio = f"{'~' * theirs.extrapolated}{theirs.seconds / ours:.3g}"
    return [goal, grid.tolerance, ours, round(theirs.steps), theirs.seconds, ratio]
