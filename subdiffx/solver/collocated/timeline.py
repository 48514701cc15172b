"""What the surveys of all data mean for the steps: where to land, and whether a step would miss a pulse."""

from functools import cached_property

import numpy as np

from subdiffx.expressions.branches import SAME_TIME
from subdiffx.forms.general.weak_form import Changing, WeakForm
from subdiffx.forms.loads import with_tables
from subdiffx.inspection import Survey
from subdiffx.inspection.landmarks import landmarks, sample_times, smooth_times, switches_and_jumps
from subdiffx.runtime.arrays import Array
from subdiffx.solver.collocated.step import Span
from subdiffx.solver.temporal.radau import radau

# The times in a survey that has found many pulses. Empirical: a pulse or a period adds some tens.
_TIMES_OF_OSCILLATION = 400
_QUIET = 1e-2  # data under this share of their mean have not yet begun


class _SurveyedDatum:
    """One datum's survey, with its `mean` magnitude over the run."""

    def __init__(self, changing: Changing, end: float) -> None:
        datum, node, rule = changing.datum, changing.node, changing.rule
        if not changing.drives:  # the loads have their tables already
            node = with_tables(datum, node, rule, end)
        self.survey = survey = Survey(datum, node, rule, end)
        gaps = np.diff(survey.times, prepend=0, append=np.inf)
        self._widths = np.minimum(gaps[:-1], gaps[1:])  # of the stretch that each time stands for
        self.mean = float(survey.sizes @ self._widths / end) or float(survey.sizes.max())

    def hides(self, span: Span, degree: int, rows: Array | None, tolerance: float) -> bool:
        """Whether something that matters at the times `rows` happens between the stages of a step.

        Where the survey's times are denser than the stages, the datum is compared with its interpolant
        at twice as many Radau points. A misfit m over a width w counts as m·w/wait, its mean over the wait
        until the next row. It may use up a tenth of the tolerance, of the datum's size or of its variation
        if that is less, and need not be below rounding.
        """
        inside = slice(*np.searchsorted(self.survey.times, [span.start, span.stop]))
        times, widths = self.survey.times[inside], self._widths[inside]
        narrow = (widths * degree < span.length) & (widths > 10 * SAME_TIME * times)  # not a switch's margin
        if not narrow.any():
            return False
        times, widths, rule = times[narrow], widths[narrow], radau(2 * degree)
        seen = self.survey.sample(span.times(rule))
        misfits = abs(self.survey.sample(times) - rule.stages(span.fractions(times)) @ seen).max(axis=1)
        waits = widths if rows is None else rows[np.searchsorted(rows, times).clip(max=rows.size - 1)] - times
        size = max(abs(seen).max(), _QUIET * self.mean)
        allowed = max(0.1 * tolerance * min(size, self.survey.variation), 1e-13 * size)
        return bool((misfits * widths / np.maximum(waits, widths)).max() > allowed)


class DataTimeline:
    """All data of a weak form that vary in time. The same on all ranks, and creating it is collective.

    Attributes:
        switches: The times on which steps must land.
        jumps: Those of them after which the solution may jump.
        has_moving_jump: Whether data jump at times that depend on the place, on which no step can land.
        singularity: The s of the data's worst singularity t^−s, or 0.
        oscillatory: Whether smooth data go up and down many times.
    """

    def __init__(self, form: WeakForm) -> None:
        changing = [item for balance in form.species for item in balance.changing()]
        self._data = [_SurveyedDatum(item, form.end) for item in changing if item.node.in_time]
        surveys = [datum.survey for datum in self._data]
        self._samples = [sample_times(reservoir.term, form.end) for reservoir in form.reservoirs]
        self.switches, self.jumps = switches_and_jumps(surveys, self._samples)
        self.has_moving_jump = any(survey.moving_jump for survey in surveys)
        self.singularity = max((survey.singularity() for survey in surveys), default=0.0)
        self.oscillatory = any(times.size > _TIMES_OF_OSCILLATION for times in smooth_times(surveys))

    @cached_property
    def landmarks(self) -> Array:
        """Some times at which a series shows the data's jumps and pulses."""
        return landmarks([datum.survey for datum in self._data], self._samples)

    def hide_in(self, span: Span, degree: int, rows: Array | None, tolerance: float) -> bool:
        """Whether a step of this degree would pass over a pulse that matters at `rows`, or at any time."""
        return any(datum.hides(span, degree, rows, tolerance) for datum in self._data)

    def notes(self) -> list[str]:
        """Warnings about what the surveys may have missed."""
        return list(dict.fromkeys(note for datum in self._data for note in datum.survey.notes()))
