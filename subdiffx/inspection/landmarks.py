"""The times that a run adds to its rows, so that its series show what the data do."""

import numpy as np

from subdiffx.inspection.survey import Survey
from subdiffx.inspection.switches import distinct
from subdiffx.runtime.arrays import Array

_MOST_LANDMARKS = 200  # from each datum, which is enough for a plot
_TIMES_WITHOUT_PULSE = 40  # in a survey. Empirical: it starts from 17, and a pulse adds some tens


def landmarks(surveys: list[Survey]) -> Array:
    """Some times of the data's jumps and pulses."""
    switches = distinct(*(survey.switches for survey in surveys))
    jumps = np.concatenate([[], *(survey.jumps for survey in surveys)])
    found = [np.unique(switches[np.searchsorted(switches, jumps, side="right") - 1])]
    smooth = [survey.times for survey in surveys if not (survey.has_callable or survey.switches.size)]
    found += [times[1:] for times in smooth if times.size > _TIMES_WITHOUT_PULSE]
    return np.concatenate([times[:: 1 + times.size // _MOST_LANDMARKS] for times in found])
