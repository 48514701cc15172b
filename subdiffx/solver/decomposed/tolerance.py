"""Choosing the grid from a tolerance.

A monitor function gives the grid its shape. The number of steps comes from solving on pairs of
nested grids. The grid that is returned is the finer one of the last pair: its error was measured, not
extrapolated.

The field's error in L² has to meet the tolerance relative to its largest norm, or the run fails. Users
read more than that: a field on top of an offset, such as 293 K, and series that may be small beside the
field. So the steps are then increased until the field and each series meet it relative to their own
variation. What cannot, within reach, is named in a warning.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from subdiffx.runtime import activity
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.errors import SolveError
from subdiffx.solver.algebra import krylov
from subdiffx.solver.decomposed.forcing import Forcing
from subdiffx.solver.decomposed.forcing.monitor import Equidistribution
from subdiffx.solver.decomposed.readout import Readout
from subdiffx.solver.decomposed.remainder import Steps
from subdiffx.solver.decomposed.trajectory import ROUNDING, Trajectory
from subdiffx.solver.series import have_settled
from subdiffx.solver.temporal.grid import DEFAULT_TOLERANCE, graded

MOST_STEPS = {True: 2_000_000, False: 200_000}  # in the basis, and on the whole mesh
# A uniform grid may take this many times the steps of a stretched one: its steps are cheaper.
_UNIFORM_BONUS = {True: 2.0, False: 4.0}
_PLAIN_STEPS, _MOST_ROWS = 100, 50_000  # when nothing is stepped, the grid only spaces the rows of the series
# The error is taken as at least half the difference, as if the order were 1.58. It is 2 + α.
_TRUSTED_ORDER = math.log2(3)
_CAUTION = 0.8  # where a lower order is observed, this share of it is trusted
_LEAST_ORDER = 0.1  # keeps the estimate finite where the differences do not fall
_MOST_ORDER = 30.0  # keeps a power finite where they fall all at once
_SAFETY = 0.7  # the next trial aims at this share of the tolerance, so that it is mostly the last
_MOST_GROWTH = 16  # of the steps from one trial to the next, since a coarse trial says little about the order
_FOR_VARIATIONS = 256  # times the steps that the norm needs: an offset of 1e6 variations, at the order 2.5
# A variation counts as at least this share of what the field suggests. Less may be zero, by symmetry.
_LEAST_VARIATION = 1e-6
_SAMPLES = 211  # of a series, for its variation. A prime, so as not to keep pace with periodic data
_NOISE = 1e-14  # of what the field suggests for a series: the rounding of its sum
_CONSTANT = 1e7  # a larger offset cannot be told: the variation is a root of a difference of squares
FIELD = "the whole field"


@dataclass(frozen=True)
class ChosenGrid:
    """A grid, and the estimates of its errors. They may exceed the tolerance.

    Attributes:
        error: The field's, relative to its largest norm.
        of_variations: That of the `FIELD` and of each series, relative to its own variation.
        offset: The field's largest norm over its variation.
    """

    times: Array
    error: float
    of_variations: dict[str, float] = field(default_factory=dict)
    offset: float = 1.0


@dataclass(frozen=True)
class Watched:
    """The series that are to meet the tolerance, and when.

    Attributes:
        places: That of each among the columns of `Readout.series`, by its name.
        times: The requested ones after 0, and the end.
        readout: Makes the readout of a trajectory on a grid.
    """

    places: dict[str, int]
    times: Array
    readout: Callable[[Trajectory, Array], Readout]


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
    watched: Watched

    def closed_form(self) -> ChosenGrid:
        """For a problem that leaves nothing to step."""
        rows = min(max((factor.rows for factor in self.forcing.piecewise.values()), default=1), _MOST_ROWS)
        times = graded(self.end, _PLAIN_STEPS * math.ceil(rows / _PLAIN_STEPS))
        (trajectory,) = self.trajectories(times)
        size, variation = trajectory.known_sizes()
        return ChosenGrid(times, trajectory.least_error(size), offset=_offset(size, variation))

    def choice(self, tolerance: float) -> ChosenGrid:
        """The first grid that meets the tolerance, or the last that is worth trying."""
        grid, least = self._family()
        most, most_growth = MOST_STEPS[self.forcing.separable], _MOST_GROWTH
        if any(signal.survey.moving_jump for signal in self.forcing.signals):
            most, most_growth = most // 10, 2  # a hopeless case should show early
        if 3 * least > most:  # the first trial has twice the least steps, and the second half as many again
            return ChosenGrid(graded(self.end, most), math.inf)

        steps, trials = _rounded(2 * least), list[_Trial]()
        names = [FIELD, *self.watched.places]
        while True:
            times = grid(steps)
            trials.append(trial := self._compared(times, f"Choosing the steps, trial {len(trials) + 1}"))
            orders = _observed_orders(trials, 2 + self.alpha)
            errors = _richardson(trial.differences, orders) + trial.floors
            of_variations = dict(zip(names, errors[1:].tolist(), strict=True))
            chosen = ChosenGrid(times, float(errors[0]), of_variations, trial.offset)
            if len(trials) > 1 and errors.max() <= tolerance:
                return chosen
            if len(trials) > 1 and chosen.error <= tolerance:
                most = min(most, _FOR_VARIATIONS * steps)

            aims = _SAFETY * np.maximum(tolerance - trial.floors, ROUNDING)
            pursued = errors > tolerance if len(trials) > 1 else np.ones(errors.size, dtype=bool)
            if (
                len(trials) > 2
            ):  # give up where, at the observed order, four times the most steps would not do
                gains = (4 * most / steps) ** np.clip(orders, _LEAST_ORDER, _MOST_ORDER)
                hopeless = pursued & (errors > aims * gains)
                pursued &= ~hopeless & ~hopeless[0]
            if steps == most or not pursued.any():
                return chosen
            growth = (trial.differences / 2 / aims)[pursued].max() ** (1 / (2 + self.alpha))
            least_growth = (
                1.5 if orders[pursued].min() > 1.5 else 2
            )  # enough for two trials to show their order
            steps = min(_rounded(steps * np.clip(growth, least_growth, most_growth)), most)

    def _family(self) -> tuple[Callable[[int], Array], float]:
        """The grid for any number of steps, and the least number that follows the data."""
        stretch = Equidistribution(self.forcing.monitors, self.end)
        if stretch.least_uniform_steps <= _UNIFORM_BONUS[self.forcing.separable] * stretch.least_steps:
            return partial(graded, self.end), stretch.least_uniform_steps
        return stretch.times, stretch.least_steps

    def _compared(self, times: Array, label: str) -> "_Trial":
        """How far the solutions on a grid and on every second time of it differ.

        The field's difference is the largest over all of `times`. Half of those lie between the coarse
        ones, so it includes the error of interpolation.
        """
        fine, coarse = self.trajectories(times, times[::2])
        starts = np.union1d(self.forcing.starts, self.forcing.peaks(self.alpha))
        batch = fine.remainder.batch // 2
        series = _SeriesComparison(self.watched, self.forcing.starts, times, fine, coarse)
        difference, size, variation = 0.0, fine.initial_size, 0.0
        for first in range(0, times.size - 1, 2 * batch):
            activity.report(f"{label}: step {first:,} of {times.size - 1:,}")
            steps = fine.remainder.advance(2 * batch), coarse.remainder.advance(batch)
            some = times[first + 1 : first + 2 * batch + 1]
            # A pulse may come and go between two grid times.
            peaks = starts[(starts > times[first]) & (starts <= some[-1])]
            for looks in (some, peaks) if peaks.size else (some,):
                norms = fine.largest_norms(looks, about=np.array([0, fine.level]))
                size, variation = max(size, norms[0]), max(variation, norms[1])
            difference = max(difference, fine.distance(coarse, some))
            series.add(steps, times[first], some[-1], peaks)

        offset, floor = _offset(size, variation), fine.least_error(size)
        of_field = difference / size if size else 0.0
        height = size / math.sqrt(fine.volume)
        differences = np.array([of_field, of_field * offset, *series.differences(height, height / offset)])
        floors = np.zeros(differences.size)
        floors[:2] = floor
        return _Trial(times.size - 1, differences, floors, offset)


@dataclass(frozen=True)
class _Trial:
    """The arrays are for the field beside its norm, the field beside its variation, and each series.

    Attributes:
        differences: From the solution with twice the step.
        floors: The errors that no number of steps removes.
    """

    steps: int
    differences: Array
    floors: Array
    offset: float


class _SeriesComparison:
    """Follows the watched series on a grid and on every second time of it. Collective."""

    def __init__(
        self, watched: Watched, jumps: Array, grid: Array, fine: Trajectory, coarse: Trajectory
    ) -> None:
        self._places = list(watched.places.values())
        self._readouts = (
            [watched.readout(fine, grid), watched.readout(coarse, grid[::2])] if self._places else []
        )
        # The grid's times around a requested one count too, since a difference may pass through zero there.
        around = np.searchsorted(grid, watched.times)[:, None] + np.arange(-2, 2)
        self._compared = np.union1d(watched.times, grid[around.clip(1, grid.size - 1)])
        self._sampled = np.union1d(watched.times, grid[: 0 : -max(1, grid.size // _SAMPLES)])
        self._requested, self._jumps = watched.times, jumps
        self._gaps = np.zeros(len(self._places))
        self._lows, self._highs = self._gaps + np.inf, self._gaps - np.inf

    def add(self, steps: tuple[Steps, Steps], begun: float, reached: float, peaks: Array) -> None:
        """Take in the latest batch of both."""
        if not self._readouts:
            return
        fine, coarse = self._readouts
        fine.add(steps[0])
        coarse.add(steps[1])
        times = self._compared[(self._compared > begun) & (self._compared <= reached)]
        gaps = abs(fine.of_remainder(times) - coarse.of_remainder(times))[:, self._places]
        self._gaps = np.maximum(self._gaps, gaps.max(axis=0, initial=0))

        times = np.union1d(peaks, self._sampled[(self._sampled > begun) & (self._sampled <= reached)])
        values = fine.series(times)[:, self._places]
        counts = have_settled(times, self._jumps, self._requested)[:, None] | ~fine.is_flux[self._places]
        self._lows = np.minimum(self._lows, values.min(axis=0, initial=np.inf, where=counts))
        self._highs = np.maximum(self._highs, values.max(axis=0, initial=-np.inf, where=counts))

    def differences(self, height: float, variation: float) -> Array:
        """Relative to each series' variation. The arguments are the field's, as root mean squares."""
        if not self._readouts:
            return self._gaps
        suggested = self._readouts[0].sensitivities()[self._places]
        variations = np.maximum(self._highs - self._lows, _LEAST_VARIATION * variation * suggested)
        gaps = np.maximum(self._gaps - _NOISE * height * suggested, 0)
        return np.asarray(gaps / np.maximum(variations, 1e-300))


def shortfall(choice: ChosenGrid, tolerance: float | None, forcing: Forcing) -> list[str]:
    """An error if the field misses the tolerance beside its norm, and warnings for any other miss.

    A narrow miss of the default tolerance is only a warning too.
    """
    goal, steps = tolerance or DEFAULT_TOLERANCE, choice.times.size - 1
    if choice.error <= goal:
        return _variation_notes(choice, goal, ROUNDING + forcing.misfit)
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


def _variation_notes(choice: ChosenGrid, goal: float, precision: float) -> list[str]:
    """`precision` is that of the data and the arithmetic, relative to the field's size."""
    missed = [f"{name} by {error:.0e}" for name, error in choice.of_variations.items() if error > goal]
    notes = []
    if missed:
        notes.append(
            f"the tolerance of {goal:g} was not met by all that is reported. Relative to its own variation, "
            f"the steps may have put off {', '.join(missed)}. "
            'Smooth the data in time, or use method.scheme = "collocation".'
        )
    if goal < precision * choice.offset:
        notes.append(
            f"the field varies by only {1 / choice.offset:.0e} of its size, which may keep it and the "
            f"series from the tolerance of {goal:g}. Subtract the offset from the data."
        )
    return notes


def _offset(size: float, variation: float) -> float:
    """1 for a field that is constant but for rounding, since it has no variation to be measured against."""
    return max(size / variation, 1.0) if variation * _CONSTANT > size else 1.0


def _observed_orders(trials: list[_Trial], expected: float) -> Array:
    """From the last two trials, unless there is only one, or a difference is rounding."""
    now, before = trials[-1], trials[max(len(trials) - 2, 0)]
    if before is now:
        return np.full(now.differences.size, expected)
    ratios = np.maximum(before.differences, ROUNDING) / np.maximum(now.differences, ROUNDING)
    orders = np.log(ratios) / math.log(now.steps / before.steps)
    return np.where(now.differences > 10 * ROUNDING, orders, expected)


def _richardson(differences: Array, orders: Array) -> Array:
    """At the order p, a solution's error is its difference from that with twice the step, over 2^p − 1."""
    return np.asarray(differences / (2 ** np.clip(_CAUTION * orders, _LEAST_ORDER, _TRUSTED_ORDER) - 1))


def _rounded(steps: float) -> int:
    """An even number, so that every second time is a grid too, and a round one, so that rows are."""
    return 20 * math.ceil(steps / 20)
