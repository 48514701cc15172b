"""Time grids."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from subdiffx.expressions.branches import SAME_TIME as SAME_TIME  # times this close are one time
from subdiffx.runtime import checks, limits
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.errors import InputError, missing, refusal

DEFAULT_TOLERANCE = 1e-5
LEAST_TOLERANCE = 1e-10  # the kernels and the linear solves are good to about 1e-12
# The step ratios for which each scheme is proved stable: the paper's Lemma 3.2 for BDF3, and its Lemma 3.1
# for L2. L2 takes growing steps of any grading. The grading 1.4499 has the first ratio 2^1.4499 − 1 = 1.7319.
STEP_RATIOS = {"bdf3-l2": (0.5, 1.7319), "l2": (0.457333, np.inf), "collocation": (0.0, np.inf)}


@dataclass(frozen=True)
class TimeGrid:
    """The times to step through. Give one of `steps`, `points` and `tolerance`, or none.

    Args:
        end: The final time T. It may be left out when `points` is given.
        steps: The number N of steps, at the times T (k/N)^grading.
        grading: 1 for a uniform grid, more for smaller steps near t = 0.
        points: The grid itself, rising from 0.
        tolerance: The solver chooses a grid on which the time error in L², at every time and
            relative to the solution's largest norm, stays under this. The default is 1e-5.
    """

    end: float | None = None
    steps: int | None = None
    grading: float = 1.0
    points: Sequence[float] | Array | None = None
    tolerance: float | None = None

    def __post_init__(self) -> None:
        given = [name for name in ("steps", "points", "tolerance") if getattr(self, name) is not None]
        if len(given) > 1:
            raise InputError(
                f"time.{given[0]} and time.{given[1]} both set the grid: remove one of them.",
                key=f"time.{given[0]}",
            )
        if checks.positive("time.grading", self.grading) != 1 and self.steps is None:
            reason = "a grading needs time.steps. Add it, or remove this."
            raise refusal("time.grading", self.grading, reason, needs=["time.steps"])
        if self.end is None and self.points is None:
            raise missing("time.end", "give the final time, such as end = 1.", instead=["time.points"])
        if self.end is not None:
            checks.positive("time.end", self.end)
        if self.steps is not None:
            object.__setattr__(self, "steps", checks.whole("time.steps", self.steps, 1, limits.STEPS))
        if self.points is not None:
            points = _checked_points(self.points, self.end)
            object.__setattr__(self, "points", points)
            object.__setattr__(self, "end", points[-1])
        if self.tolerance is not None:
            tolerance = checks.real("time.tolerance", self.tolerance)
            if not LEAST_TOLERANCE <= tolerance <= 0.1:
                reason = f"give a value from {LEAST_TOLERANCE:g} to 0.1. Rounding rules out anything smaller."
                raise refusal("time.tolerance", self.tolerance, reason)


def horizon(grid: TimeGrid) -> float:
    """The final time."""
    assert grid.end is not None
    return float(grid.end)


def fixed_times(grid: TimeGrid, scheme: str) -> Array | None:
    """The grid's times, checked for the scheme, or None if a tolerance is to choose them."""
    if grid.points is not None:
        times = np.array(grid.points)
    elif grid.steps is not None:
        times = graded(horizon(grid), grid.steps, grid.grading)
        if times[1] < 1e-100 * times[-1] or not np.all(np.diff(times) > 0):
            raise refusal("time.grading", grid.grading, "some steps vanish. Use a grading nearer to 1.")
    else:
        return None
    low, high = STEP_RATIOS[scheme]
    steps = np.diff(times)
    ratios = steps[1:] / steps[:-1]
    bad = np.flatnonzero((ratios < low * (1 - 1e-9)) | (ratios > high * (1 + 1e-9)))
    if bad.size == 0:
        return times
    allowed = f"from {low} to {high}" if np.isfinite(high) else f"of at least {low}"
    fault = (
        f"the step from t = {times[bad[0] + 1]:.6g} is {ratios[bad[0]]:.5g} times the one before, "
        f"and {scheme} is proved stable for ratios {allowed}."
    )
    if grid.points is not None:
        raise refusal("time.points", grid.points, f"{fault} Add points, so that steps change gradually.")
    remedy = 'Use a grading from 1 to 1.4499, or method.scheme = "l2" for a stronger one.'
    raise refusal("time.grading", grid.grading, f"{fault} {remedy}")


def graded(end: float, steps: int, grading: float = 1.0) -> Array:
    """The times T (k/N)^grading for k = 0..N."""
    return end * (np.arange(steps + 1) / steps) ** grading


def is_uniform(times: Array) -> bool:
    """Whether the steps are equal but for the rounding of the times."""
    return bool(np.ptp(np.diff(times)) <= 8 * np.spacing(times[-1]))


def _checked_points(points: Sequence[float] | Array, end: float | None) -> tuple[float, ...]:
    if isinstance(points, np.ndarray):
        points = points.tolist()
    if not isinstance(points, Sequence) or not 2 <= len(points) <= limits.STEPS:
        raise refusal("time.points", points, f"give a list of 2 to {limits.STEPS:,} times, rising from 0.")
    times = tuple(checks.real("time.points", point) for point in points)
    if times[0] != 0 or not np.all(np.diff(times) > 1 / limits.NUMBER_SIZE):
        raise refusal("time.points", points, "the times must start at 0 and rise.")
    if end is not None and abs(times[-1] - end) > SAME_TIME * end:
        raise refusal("time.end", end, f"time.points ends at {times[-1]:g}. Remove time.end, or match them.")
    return times


def checked_times(key: str, times: Sequence[float] | Array, end: float) -> Array:
    """Further times at which to report, in order."""
    if not isinstance(times, list | tuple | np.ndarray):
        raise refusal(key, times, "give a list of times.")
    values = np.unique([checks.real(key, t) for t in times])
    outside = (values < 0) | (values > end * (1 + SAME_TIME)) | ((values > 0) & (values < 1e-100 * end))
    if outside.any():
        raise refusal(key, values[outside][0], f"keep every time from 0 to time.end = {end:g}.")
    return values[np.diff(values, prepend=-1) > SAME_TIME * values]


def snapped(times: Array, grid: Array) -> Array:
    """The times, each moved onto the grid if it is off by rounding alone."""
    nearest = grid[np.searchsorted(grid, times * (1 - SAME_TIME)).clip(max=grid.size - 1)]
    return np.where(abs(nearest - times) <= SAME_TIME * nearest, nearest, times)
