"""Fits of closed forms. They take the whole path from the data to the intervals, without a solver."""

from functools import cache

import numpy as np

import subdiffx as sd
from subdiffx.problem.observed import Observed
from subdiffx.studies.fitting.data.assembly import observations
from subdiffx.studies.fitting.data.sources import experiments_of
from subdiffx.studies.fitting.minimum.descent import Descent
from subdiffx.studies.fitting.minimum.objective import Objective
from subdiffx.studies.fitting.minimum.smoothing import smoothed
from subdiffx.studies.fitting.model.parameters import Free
from subdiffx.studies.fitting.statistics.intervals import Intervals
from subdiffx.studies.fitting.statistics.uncertainty import Uncertainty


def order(start):
    return Free("alpha", ("model", "alpha"), "alpha", start, 0.01, 1.0)


def positive(name, start):
    return Free(name, ("parameters", name), "", start, 0.0, positive=True)


def number(name, start):
    return Free(name, ("parameters", name), "", start)


def table(at, start):
    return [Free(f"f({x:g})", ("tables", "f", row), "table", start, at=x) for row, x in enumerate(at)]


class ClosedForm:
    """`formula(values, points)` gives the model at some `Points`."""

    def __init__(self, formula, data, event):
        self._formula, self._data, self._event = formula, data, event

    def predicted(self, values):
        return self._formula(values, self._data)

    def curves(self, values):
        return self._formula(values, self._data.curves())

    def events(self, values):
        return np.array([self._event(values)])

    def curve_derivatives(self, values, scales):
        return None

    def derivatives(self, values, scales):
        return None

    def renewed(self, values):
        return False


@cache
def _any_problem():
    return sd.Problem(sd.interval([0, 1], 2), 0.5)


class ClosedFit:
    """`section` is a [data] section with arrays, of the series mass and b, or of the field u."""

    def __init__(self, formula, free, section, plain=False, event=None):
        experiments, observed = experiments_of(section, None, None), Observed(probes={"b": 0.5})
        self.data = data = observations(experiments, [_any_problem()], [observed], None, plain)
        self.objective = objective = Objective(ClosedForm(formula, data, event), data, free)
        start = np.array([parameter.start for parameter in free], dtype=float)
        point = (
            smoothed(objective, start, True) if objective.tables else Descent(objective, True, plain)(start)
        )
        assert point.converged
        self.values, self.errors = point.values, Uncertainty(point, data, formula(point.values, data))
        self._event = event

    def intervals(self, by_profile=True):
        """A row for each value, and then for the event. An open end is infinite."""
        finder = Intervals(self.objective, self.errors, by_profile)
        found = finder.of_values()
        found += finder.of_events({"event": self._event(self.values)}).values() if self._event else ()
        self.notes = finder.notes
        ends = np.array([[interval.low, interval.high] for interval in found], dtype=float)
        return np.where(np.isnan(ends), [-np.inf, np.inf], ends)
