"""The notable times of all data together: where they switch, and which rows show what they do."""

import numpy as np

from subdiffx.inspection.survey import Survey
from subdiffx.inspection.switches import distinct
from subdiffx.runtime.arrays import Array

_MOST_LANDMARKS = 200  # from each datum, which is enough for a plot
_TIMES_WITHOUT_PULSE = 40  # in a survey. Empirical: it starts from 17, and a pulse adds some tens


def switches_and_jumps(surveys: list[Survey]) -> tuple[Array, Array]:
    """The times at which any datum switches, and those of them at which one may jump.

    Times that differ by rounding count as one, so each jump is moved to the switch that stands for it.
    """
    switches = distinct(*(survey.switches for survey in surveys))
    jumps = np.concatenate([[], *(survey.jumps for survey in surveys)])
    return switches, np.unique(switches[np.searchsorted(switches, jumps, side="right") - 1])


def smooth_times(surveys: list[Survey]) -> list[Array]:
    """The `Survey.times` of each formula without a switch. Only pulses make those many."""
    return [survey.times for survey in surveys if not (survey.has_callable or survey.switches.size)]


def landmarks(surveys: list[Survey]) -> Array:
    """Some times of the data's jumps and pulses, which a run adds to its rows."""
    _, jumps = switches_and_jumps(surveys)
    found = [jumps, *(times[1:] for times in smooth_times(surveys) if times.size > _TIMES_WITHOUT_PULSE)]
    return np.concatenate([times[:: 1 + times.size // _MOST_LANDMARKS] for times in found])
