"""Choosing the grid from a tolerance.

A monitor function gives the grid its shape. The number of steps comes from solving on pairs of
nested grids. The grid that is returned is the finer one of the last pair: its error was measured, not
extrapolated.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from subdiffx.runtime import activity
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.errors import SolveError
from subdiffx.solver.algebra import krylov
from subdiffx.solver.decomposed.forcing import Forcing
from subdiffx.solver.decomposed.forcing.monitor import Equidistribution
from subdiffx.solver.decomposed.trajectory import ROUNDING, Trajectory
from subdiffx.solver.temporal.grid import DEFAULT_TOLERANCE, graded

MOST_STEPS = {True: 2_000_000, False: 200_000}  # in the basis, and on the whole mesh
# A uniform grid may take this many times the steps of a stretched one: its steps are cheaper.
_UNIFORM_BONUS = {True: 2.0, False: 4.0}
_PLAIN_STEPS, _MOST_ROWS = 100, 50_000  # when nothing is stepped, the grid only spaces the rows of the series
# The error is taken as at least half the difference, as if the order were 1.58. It is 2 + α.
_TRUSTED_ORDER = math.log2(3)
_CAUTION = 0.8  # where a lower order is observed, this share of it is trusted
_LEAST_ORDER = 0.1  # keeps the estimate finite where the differences do not fall
_SAFETY = 0.7  # the next trial aims at this share of the tolerance, so that it is mostly the last
_MOST_GROWTH = 16  # of the steps from one trial to the next, since a coarse trial says little about the order


@dataclass(frozen=True)
class ChosenGrid:
    """A grid, and the estimate of its relative error. That may exceed the tolerance."""

    times: Array
    error: float


def basis_tolerance(tolerance: float | None) -> float:
    """The basis may use up a fifth of the tolerance at most."""
    return min(krylov.TOLERANCE, (tolerance or 1) / 5)


@dataclass(frozen=True)
class GridSearch:
    """`trajectories` gives one for each of some grids, all with the same known part. Collective."""

    trajectories: Callable[..., list[Trajectory]]
    forcing: Forcing
    alpha: float
    end: float

    def closed_form(self) -> ChosenGrid:
        """For a problem that leaves nothing to step."""
        rows = min(max((factor.rows for factor in self.forcing.piecewise.values()), default=1), _MOST_ROWS)
        times = graded(self.end, _PLAIN_STEPS * math.ceil(rows / _PLAIN_STEPS))
        (trajectory,) = self.trajectories(times)
        return ChosenGrid(times, trajectory.least_error(trajectory.known_size()))

    def choice(self, tolerance: float) -> ChosenGrid:
        """The first grid that meets the tolerance, or the last that is worth trying."""
        grid, least = self._family()
        most, most_growth = MOST_STEPS[self.forcing.separable], _MOST_GROWTH
        if any(signal.survey.moving_jump for signal in self.forcing.signals):
            most, most_growth = most // 10, 2  # a hopeless case should show early
        if 3 * least > most:  # the first trial has twice the least steps, and the second half as many again
            return ChosenGrid(graded(self.end, most), math.inf)

        steps, trials = _rounded(2 * least), list[tuple[int, float]]()
        while True:
            times = grid(steps)
            difference, floor = self._compared(times, f"Choosing the steps, trial {len(trials) + 1}")
            order = _observed_order(trials, steps, difference, 2 + self.alpha)
            error = _richardson(difference, order) + floor
            if trials and error <= tolerance:
                return ChosenGrid(times, error)
            trials.append((steps, difference))
            aim = _SAFETY * max(tolerance - floor, ROUNDING)
            # At the observed order, even four times the most steps would not do.
            out_of_reach = math.log(error / aim) > max(order, _LEAST_ORDER) * math.log(4 * most / steps)
            if steps == most or (len(trials) > 2 and out_of_reach):
                return ChosenGrid(times, error)
            growth = (difference / 2 / aim) ** (1 / (2 + self.alpha))
            least_growth = 1.5 if order > 1.5 else 2  # enough for two trials to show their order
            steps = min(_rounded(steps * np.clip(growth, least_growth, most_growth)), most)

    def _family(self) -> tuple[Callable[[int], Array], float]:
        """The grid for any number of steps, and the least number that follows the data."""
        stretch = Equidistribution(self.forcing.monitors, self.end)
        if stretch.least_uniform_steps <= _UNIFORM_BONUS[self.forcing.separable] * stretch.least_steps:
            return partial(graded, self.end), stretch.least_uniform_steps
        return stretch.times, stretch.least_steps

    def _compared(self, times: Array, label: str) -> tuple[float, float]:
        """How far the solutions on a grid and on every second time of it differ, and the least error.

        The difference is the largest over all of `times`, relative to the largest norm. Half of those
        times lie between the coarse ones, so it includes the error of interpolation.
        """
        fine, coarse = self.trajectories(times, times[::2])
        starts = np.union1d(self.forcing.starts, self.forcing.peaks(self.alpha))
        batch = fine.remainder.batch // 2
        difference, size = 0.0, fine.initial_size
        for first in range(0, times.size - 1, 2 * batch):
            activity.report(f"{label}: step {first:,} of {times.size - 1:,}")
            fine.remainder.advance(2 * batch)
            coarse.remainder.advance(batch)
            some = times[first + 1 : first + 2 * batch + 1]
            # A pulse may come and go between two grid times.
            peaks = starts[(starts > times[first]) & (starts <= some[-1])]
            size = max(size, fine.largest_norm(some), fine.largest_norm(peaks) if peaks.size else 0.0)
            difference = max(difference, fine.distance(coarse, some))
        return (difference / size if size else 0.0), fine.least_error(size)


def shortfall(choice: ChosenGrid, tolerance: float | None, forcing: Forcing) -> list[str]:
    """A warning if the choice narrowly misses the default tolerance, and an error for any other miss."""
    goal, steps = tolerance or DEFAULT_TOLERANCE, choice.times.size - 1
    if choice.error <= goal:
        return []
    reached = f"the estimated time error is {choice.error:.1e} with {steps:,} steps"
    if np.isinf(choice.error):
        reached = f"the data change too fast for {steps:,} steps"
    for signal in forcing.signals:
        if signal.survey.moving_jump:
            reached += f" (the jump in {signal.survey.datum.key} moves, which lowers the order: try a tanh)"
    if tolerance or choice.error > 0.01:
        raise SolveError(
            f"time.tolerance = {goal:g} cannot be met: {reached}, and more steps are out of reach. "
            "Raise the tolerance, smooth the data in time, or give time.steps."
        )
    return [f"the default tolerance of {goal:g} was not met: {reached}."]


def _observed_order(trials: list[tuple[int, float]], steps: int, difference: float, expected: float) -> float:
    """From the last trial's steps and difference, unless there is none, or this difference is rounding."""
    if not trials or difference <= 10 * ROUNDING:
        return expected
    steps_before, difference_before = trials[-1]
    return math.log(max(difference_before, ROUNDING) / difference) / math.log(steps / steps_before)


def _richardson(difference: float, order: float) -> float:
    """At the order p, a solution's error is its difference from that with twice the step, over 2^p − 1."""
    return float(difference / (2 ** np.clip(_CAUTION * order, _LEAST_ORDER, _TRUSTED_ORDER) - 1))


def _rounded(steps: float) -> int:
    """An even number, so that every second time is a grid too, and a round one, so that rows are."""
    return 20 * math.ceil(steps / 20)
