"""The notable times of all data together: where they switch, and which rows show what they do."""

from collections.abc import Sequence

import numpy as np

from subdiffx.inspection.survey import Survey
from subdiffx.inspection.switches import before_end, distinct
from subdiffx.problem.equation import ReservoirBalance
from subdiffx.runtime.arrays import Array

_MOST_LANDMARKS = 200  # from each datum, which is enough for a plot
_TIMES_WITHOUT_PULSE = 40  # in a survey. Empirical: it starts from 17, and a pulse adds some tens


def sample_times(reservoir: ReservoirBalance, end: float) -> Array:
    """Those that show in a run. A row at a sample's time has the level before it."""
    return before_end(np.array([sample.time.node.value for sample in reservoir.samples], dtype=float), end)


def switches_and_jumps(surveys: list[Survey], samples: Sequence[Array] = ()) -> tuple[Array, Array]:
    """The times at which any datum switches, and those of them at which one may jump.

    The times of a reservoir's `samples` are jumps too.
    Times that differ by rounding count as one, so each jump is moved to the switch that stands for it.
    """
    switches = distinct(*(survey.switches for survey in surveys), *samples)
    jumps = np.concatenate([[], *(survey.jumps for survey in surveys), *samples])
    return switches, np.unique(switches[np.searchsorted(switches, jumps, side="right") - 1])


def smooth_times(surveys: list[Survey]) -> list[Array]:
    """The `Survey.times` of each formula without a switch. Only pulses make those many."""
    return [survey.times for survey in surveys if not (survey.has_callable or survey.switches.size)]


def landmarks(surveys: list[Survey], samples: Sequence[Array] = ()) -> Array:
    """Some times of the data's jumps and pulses, which a run adds to its rows."""
    _, jumps = switches_and_jumps(surveys, samples)
    found = [jumps, *(times[1:] for times in smooth_times(surveys) if times.size > _TIMES_WITHOUT_PULSE)]
    return np.concatenate([times[:: 1 + times.size // _MOST_LANDMARKS] for times in found])
