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
from subdiffx.solver.decomposed.trajectory import Trajectory
from subdiffx.solver.temporal.grid import DEFAULT_TOLERANCE, graded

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


@dataclass(frozen=True)
class Search:
    """`trajectories` gives one for each of some grids, all with the same known part. Collective."""

    trajectories: Callable[..., list[Trajectory]]
    forcing: Forcing
    alpha: float
    end: float

    def closed_form(self) -> Choice:
        """For a problem that leaves nothing to step."""
        rows = min(max((factor.rows for factor in self.forcing.piecewise.values()), default=1), _MOST_ROWS)
        times = graded(self.end, _PLAIN_STEPS * math.ceil(rows / _PLAIN_STEPS))
        (trajectory,) = self.trajectories(times)
        return Choice(times, trajectory.least_error(trajectory.known_size()))

    def choice(self, tolerance: float) -> Choice:
        grid, least = self._family()
        most, most_growth = MOST_STEPS[self.forcing.separable], 16
        if any(signal.survey.moving_jump for signal in self.forcing.signals):
            most, most_growth = most // 10, 2  # a hopeless case should show early
        if 3 * least > most:
            return Choice(graded(self.end, most), math.inf)

        steps, trials = _rounded(2 * least), list[tuple[int, float]]()
        while True:
            times = grid(steps)
            difference, floor = self._compared(times, f"Choosing the steps, trial {len(trials) + 1}")
            order = 2 + self.alpha
            if trials and difference > 10 * _ROUNDING:
                order = math.log(max(trials[-1][1], _ROUNDING) / difference) / math.log(steps / trials[-1][0])
            error = difference / (2 ** np.clip(_CAUTION * order, 0.1, _TRUSTED_ORDER) - 1) + floor
            if trials and error <= tolerance:
                return Choice(times, error)
            trials.append((steps, difference))
            aim = 0.7 * max(tolerance - floor, _ROUNDING)
            hopeless = len(trials) > 2 and math.log(error / aim) > max(order, 0.1) * math.log(
                4 * most / steps
            )
            if steps == most or hopeless:
                return Choice(times, error)
            growth = (difference / 2 / aim) ** (1 / (2 + self.alpha))
            steps = min(_rounded(steps * np.clip(growth, 1.5 if order > 1.5 else 2, most_growth)), most)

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


def shortfall(choice: Choice, tolerance: float | None, forcing: Forcing) -> list[str]:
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


def _rounded(steps: float) -> int:
    return 20 * math.ceil(steps / 20)
