"""Choosing the grid from a tolerance.

A monitor function gives the grid its shape. The number of steps comes from solving on pairs of nested
grids. The grid that is returned is the finer one of the last pair: its error was measured, not
extrapolated.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from subdiffx.runtime.arrays import Array
from subdiffx.solver.algebra import krylov
from subdiffx.solver.decomposed.forcing.monitor import Equidistribution
from subdiffx.solver.decomposed.model import Model
from subdiffx.solver.decomposed.trajectory import Trajectory
from subdiffx.solver.temporal.grid import graded

MOST_STEPS = {True: 2_000_000, False: 200_000}  # in the basis, and on the whole mesh
# A uniform grid may take this many times the steps of a stretched one: its steps are cheaper.
_UNIFORM_BONUS = {True: 2.0, False: 4.0}
_PLAIN_STEPS, _MOST_ROWS = 100, 50_000  # when nothing is stepped, the grid only spaces the rows of the series
# The error is taken as at least half the difference, as if the order were 1.58. It is 2 + α.
_TRUSTED_ORDER = math.log2(3)
_CAUTION = 0.8  # where a lower order is observed, this share of it is trusted
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Choice:
    """A grid, and the estimate of its relative error. That may exceed the tolerance."""

    times: Array
    error: float


def basis_tolerance(tolerance: float | None) -> float:
    return min(krylov.TOLERANCE, (tolerance or 1) / 5)


def choose_grid(model: Model, tolerance: float) -> Choice:
    """Collective."""
    forcing = model.forcing
    if not forcing.signals and model.method.decomposition == "resummed":
        rows = min(max((factor.rows for factor in forcing.piecewise.values()), default=1), _MOST_ROWS)
        times = graded(model.end, _PLAIN_STEPS * math.ceil(rows / _PLAIN_STEPS))
        reduction = model.reduced(times, basis_tolerance(tolerance))
        trajectory = Trajectory(model, reduction, times)
        return Choice(times, _floor(trajectory, trajectory.known_size()))
    stretch, most = Equidistribution(forcing.monitors, model.end), MOST_STEPS[forcing.separable]
    most_growth = 16
    if any(signal.survey.moving_jump for signal in forcing.signals):  # a hopeless case should show early
        most, most_growth = most // 10, 2
    grid: Callable[[int], Array] = stretch.times
    least = stretch.least_steps
    if stretch.least_uniform_steps <= _UNIFORM_BONUS[forcing.separable] * least:
        grid, least = partial(graded, model.end), stretch.least_uniform_steps
    if 3 * least > most:
        return Choice(graded(model.end, most), math.inf)

    steps, trials = _rounded(2 * least), list[tuple[int, float]]()
    while True:
        times = grid(steps)
        difference, floor = compare(model, times, basis_tolerance(tolerance))
        order = 2 + model.alpha
        if trials and difference > 10 * _ROUNDING:
            order = math.log(max(trials[-1][1], _ROUNDING) / difference) / math.log(steps / trials[-1][0])
        error = difference / (2 ** np.clip(_CAUTION * order, 0.1, _TRUSTED_ORDER) - 1) + floor
        if trials and error <= tolerance:
            return Choice(times, error)
        trials.append((steps, difference))
        aim = 0.7 * max(tolerance - floor, _ROUNDING)
        hopeless = len(trials) > 2 and math.log(error / aim) > max(order, 0.1) * math.log(4 * most / steps)
        if steps == most or hopeless:
            return Choice(times, error)
        growth = np.clip(
            (difference / 2 / aim) ** (1 / (2 + model.alpha)), 1.5 if order > 1.5 else 2, most_growth
        )
        steps = min(_rounded(steps * growth), most)


def compare(model: Model, times: Array, tolerance: float) -> tuple[float, float]:
    """How far the solutions on a grid and on every second time of it differ, and the basis's error.

    The difference is the largest over all of `times`, relative to the largest norm. Half of those
    times lie between the coarse ones, so it includes the error of interpolation.
    """
    reduction = model.reduced(times, tolerance)
    fine, coarse = Trajectory(model, reduction, times), Trajectory(model, reduction, times[::2])
    starts = np.union1d(model.forcing.starts, model.forcing.peaks(model.alpha))
    batch = fine.remainder.batch // 2
    difference = size = 0.0
    for first in range(0, times.size - 1, 2 * batch):
        fine.remainder.advance(2 * batch)
        coarse.remainder.advance(batch)
        some = times[first + 1 : first + 2 * batch + 1]
        # A pulse may come and go between two grid times.
        peaks = starts[(starts > times[first]) & (starts <= some[-1])]
        size = max(size, fine.largest_norm(peaks) if peaks.size else 0.0)
        gaps = fine.norms(fine.remainder.coordinates(some) - coarse.remainder.coordinates(some))
        for i, t in enumerate(() if model.forcing.separable else some):
            finer, coarser = fine.remainder.field(t), coarse.remainder.field(t)
            assert finer is not None
            assert coarser is not None
            gaps[i] += model.mass.norm(finer - coarser)
        difference, size = max(difference, float(gaps.max())), max(size, fine.largest_norm(some))
    size = max(size, fine.initial_size)
    return (difference / size if size else 0.0), _floor(fine, size)


def _floor(trajectory: Trajectory, size: float) -> float:
    """What no step count removes: the basis's error, and rounding in a solution of this size."""
    reduction = trajectory.reduction
    cancellation = reduction.decomposition.gross_size() / size if size else 0.0
    forcing = trajectory.model.forcing
    return (
        reduction.error + 10 * forcing.misfit + _ROUNDING + 1e-14 * forcing.overshoot + 2e-15 * cancellation
    )


def _rounded(steps: float) -> int:
    return 20 * math.ceil(steps / 20)
