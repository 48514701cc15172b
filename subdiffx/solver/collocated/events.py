"""What the data do in time: where they switch, where they are singular, and pulses that a step may miss."""

from functools import cached_property

import numpy as np

from subdiffx.forms.general.weak_form import Changing, WeakForm
from subdiffx.runtime.arrays import Array
from subdiffx.solver.collocated.step import Span
from subdiffx.solver.survey import Survey
from subdiffx.solver.temporal.grid import SAME_TIME
from subdiffx.solver.temporal.radau import radau

_MOST_LANDMARKS = 200
_TAME, _LIVELY = 40, 400  # the times in a survey that has found no pulse, and in one that has found many
_QUIET = 1e-2  # data under this share of their mean have not yet begun
_SOME = np.array([0.13, 0.41, 0.77, 1])


class _Course:
    """One datum's size at the times of its survey."""

    def __init__(self, changing: Changing, end: float) -> None:
        self.survey = survey = Survey(changing.datum, changing.node, changing.rule, end)
        self.drives, times = changing.drives, survey.times
        self.jumps = np.setdiff1d(survey.switches, survey.knots)
        gaps = np.diff(times, prepend=0, append=np.inf)
        self._gaps = np.minimum(gaps[:-1], gaps[1:])
        sizes = np.concatenate([self._sizes(some) for some in np.array_split(times, 1 + times.size // 2000)])
        self.peaks, self.mean = np.maximum.accumulate(sizes), float(sizes @ self._gaps / end)
        self.mean = self.mean or float(sizes.max())
        self.singularity = self._singularity(end)

    def hides(self, span: Span, degree: int, rows: Array, tolerance: float) -> bool:
        """Whether something that matters at the `rows` happens between the stages."""
        inside = slice(*np.searchsorted(self.survey.times, [span.start, span.stop]))
        times, gaps = self.survey.times[inside], self._gaps[inside]
        narrow = (gaps * degree < span.length) & (gaps > 10 * SAME_TIME * times)
        if not narrow.any():
            return False
        times, gaps, rule = times[narrow], gaps[narrow], radau(2 * degree)
        seen = self.survey.sample(span.times(rule))
        missed = abs(self.survey.sample(times) - rule.stages(span.fractions(times)) @ seen).max(axis=1)
        waits = rows[np.searchsorted(rows, times).clip(max=rows.size - 1)] - times
        scale = max(abs(seen).max(), _QUIET * self.mean)
        return bool((missed * gaps / np.maximum(waits, gaps)).max() > max(0.1 * tolerance, 1e-13) * scale)

    def largest_until(self, t: float) -> float:
        """At most. Right after a late start, the survey's next time would overstate it by many decades."""
        after = int(np.searchsorted(self.survey.times[:-1], t))
        before = float(self.peaks[after - 1]) if after else 0.0
        start = self.jumps[self.jumps < t].max(initial=0)
        if start and before < _QUIET * self.mean and self.peaks[after]:
            return max(before, float(self._sizes(start + (t - start) * _SOME).max()))
        return float(self.peaks[after])

    def _sizes(self, times: Array) -> Array:
        return np.asarray(abs(self.survey.sample(times)).max(axis=1, initial=0))

    def _singularity(self, end: float) -> float:
        """The largest g for which it goes as t^−g after a start or a jump."""
        starts = np.append(0, self.jumps)
        lags = np.append(1e-20 * end, 1e-9 * self.jumps)
        near, nearer = (self._sizes(starts + lags / factor) for factor in (1, 16))
        with np.errstate(all="ignore"):
            powers = np.nan_to_num(np.log(nearer / near) / np.log(16), posinf=0)
        if powers.max() > 0.999:
            reason = f"it is not integrable after t = {starts[powers.argmax()]:.6g}. Use a power above −1."
            raise self.survey.datum.fault(reason)
        return float(powers.max()) if powers.max() > 0.01 else 0.0


class Events:
    """The same on all ranks. Creating them is collective.

    Attributes:
        switches: The times on which steps must land.
        jumps: Those of them after which the solution may jump.
        singularity: The g of the data's worst singularity t^−g, or 0.
        lively: Whether smooth data go up and down many times.
    """

    def __init__(self, form: WeakForm) -> None:
        changing = [item for balance in form.species for item in balance.changing()]
        self._courses = courses = [_Course(item, form.end) for item in changing if item.node.in_time]
        loaded = any(balance.loads.initial.any() for balance in form.species)
        steady = any(item.drives and not item.node.in_time for item in changing)
        self._starts_at_rest = not (steady or form.comm.allreduce(loaded))
        switches = np.unique(np.concatenate([[], *(course.survey.switches for course in courses)]))
        self.switches: Array = switches[np.diff(switches, prepend=-1) > 4 * SAME_TIME * switches]
        jumps = np.concatenate([[], *(course.jumps for course in courses)])
        self.jumps: Array = np.unique(self.switches[np.searchsorted(self.switches, jumps, side="right") - 1])
        self.singularity = max((course.singularity for course in courses), default=0.0)
        surveys = [course.survey for course in courses]
        self._smooth = [survey.times for survey in surveys if not (survey.opaque or survey.switches.size)]
        self.lively = any(times.size > _LIVELY for times in self._smooth)

    @cached_property
    def landmarks(self) -> Array:
        """Some times at which a series shows the data's jumps and pulses."""
        found = [self.jumps, *(times[1:] for times in self._smooth if times.size > _TAME)]
        return np.concatenate([times[:: 1 + times.size // _MOST_LANDMARKS] for times in found])

    def hide_in(self, span: Span, degree: int, rows: Array, tolerance: float) -> bool:
        return any(course.hides(span, degree, rows, tolerance) for course in self._courses)

    def still_to_grow(self, t: float) -> float:
        """By how much the solution will surely grow after `t`, since its data have yet to begin."""
        driving = [course for course in self._courses if course.drives and course.mean]
        if not (self._starts_at_rest and driving):
            return 1.0
        shares = (course.largest_until(t) / course.mean for course in driving)
        return max(1.0, _QUIET / max(*shares, 1e-300))

    def notes(self) -> list[str]:
        surveys = [(course.survey, course.mean) for course in self._courses]
        silent = [s for s, mean in surveys if s.opaque and not mean and not s.switches.size]
        notes = [
            f"{survey.datum.key} is zero at every time that was sampled. If it has a short pulse, write it "
            "as an expression, whose switches are all found."
            for survey in silent
        ]
        return notes + [
            f"{survey.datum.key} changes too fast after t = {survey.crowded:.4g} to rule out a missed pulse."
            for survey, _ in surveys
            if survey.crowded is not None
        ]
