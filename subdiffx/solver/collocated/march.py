"""One pass from t = 0, in steps that each meet a local tolerance."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from subdiffx.forms.general.integrals import OutOfRange
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.errors import SolveError
from subdiffx.solver.collocated.control import Controller
from subdiffx.solver.collocated.failure import PassRecord
from subdiffx.solver.collocated.pair import Discretisation, Purpose, SolutionPair
from subdiffx.solver.collocated.readings import StepReadout
from subdiffx.solver.collocated.scales import Accuracy, Scales
from subdiffx.solver.collocated.stages.system import NoConvergence
from subdiffx.solver.collocated.step import Span, Step
from subdiffx.solver.collocated.tolerances import Tolerances
from subdiffx.solver.temporal.radau import radau

_FOLLOWING = 1e-9  # the accuracy of the solves on given steps, so that results vary smoothly with the data
_LEAP = 1e-11  # of the time: a hundred of the shortest steps, and so well beyond where those have stuck
_UNSOLVABLE = 1e-40  # of the end: a first step so short changes nothing, so shortening it is no help


@dataclass(frozen=True)
class _Attempt:
    """A step that has been solved. Its `error` and `growth` are relative to what is allowed."""

    span: Span
    row: float
    error: float = 0.0
    growth: float = 0.0
    unsolved_before: bool = False


class March:
    """`propose` or `follow` solves the next step, and `accept` keeps it. All collective.

    Attributes:
        solutions: The reported one, and then the basic one if that is another.
        readouts: The series of each.
        times: The ends of the accepted steps, from 0.
    """

    def __init__(
        self, shared: Discretisation, tolerances: Tolerances, scales: Scales, purpose: Purpose
    ) -> None:
        self._shared, self._form, self._purpose = shared, shared.form, purpose
        self.tolerances, self.scales = tolerances, scales
        self.pair = SolutionPair(shared, tolerances, scales, purpose)
        self.solutions = self.pair.solutions
        self.readouts = [StepReadout(shared.discrete, shared.fluxes, one) for one in self.solutions]
        # A first step is wrong by about a hundredth of what it changes, and that fades with its share.
        first_share = min(100 * tolerances.local, 0.1)
        self.control = Controller(self.pair.basic.rule.degree + 1, shared.form.end, first_share)
        self._record = PassRecord(self._form.names, self._form.bounded, self._form.jumping, self._form.end)
        self.times, self.rejections = [0.0], 0
        self._previous: Step | None = None

    def propose(self, stop: float, rows: Array, local: float, throughout: bool = False) -> Step:
        """Solve a step toward `stop`, as long as the tolerance `local` allows.

        That tolerance is for the times `rows`, or `throughout` all times after the first of them.
        """
        control, timeline = self.control, self._shared.timeline
        row = float(rows[np.searchsorted(rows, control.time, side="right")])
        is_pilot = self._purpose == Purpose.PILOT
        guess, unsolved = self._predicted(), False
        while True:
            span = control.span(stop, row)
            shortest = control.is_shortest(span)
            # The pilot is after the peaks, so every pulse matters to it.
            if not shortest and timeline.hide_in(
                span, self.tolerances.degree, None if is_pilot else rows, local
            ):
                control.shorten(span, 0.5)
                continue
            is_read = throughout and span.start >= rows[1] and not span.fresh
            wait = span.length if is_read else row - span.start
            try:
                error, growth = self.pair.attempt(span, guess, self._accuracy(span, local), wait, shortest)
            except (NoConvergence, OutOfRange) as cause:
                if shortest or (span.fresh and span.length < _UNSOLVABLE * self._form.end):
                    return self._leap(stop, row, local, cause)
                control.fail(span)
                guess, unsolved = None, True
            else:
                if shortest and growth > 1 and not is_pilot:
                    return self._leap(stop, row, local, None)
                if shortest or max(error, growth) <= 1:
                    return self._offer(_Attempt(span, row, error, growth, unsolved))
                control.reject(span, error, growth)
                # A step that has passed a feature in u would lead Newton's method past it again.
                guess = self.pair.basic.step if self._form.polynomial and not span.fresh else None
            self.rejections += 1

    def follow(self, stop: float) -> Step:
        """Solve the step to `stop` whatever its error, or as much of it as can be solved."""
        control, guess = self.control, self._predicted()
        span = Span(control.time, stop, control.time == control.origin)
        while True:
            try:
                self.pair.follow(span, guess, self._accuracy(span, min(self.tolerances.local, _FOLLOWING)))
            except (NoConvergence, OutOfRange) as cause:
                if control.is_shortest(span):
                    return self._leap(stop, stop, self.tolerances.local, cause)
                span, guess = Span(span.start, span.start + span.length / 2, span.fresh), None
            else:
                return self._offer(_Attempt(span, stop))

    def accept(self) -> None:
        """Keep the step that was solved last."""
        attempt, span = self._attempt, self._attempt.span
        for solution, readout in zip(self.solutions, self.readouts, strict=True):
            solution.accept()
            readout.accept()
        self._previous = self.pair.basic.step
        self.times.append(span.stop)
        # Near a blow-up, either solution may get there first.
        heights = self._shared.norms.largest(np.array([solution.value for solution in self.solutions]))
        self._record.add(span.stop, heights, attempt.error > 1, attempt.unsolved_before)
        self.control.accept(span, attempt.error, attempt.growth, attempt.row)
        if span.stop in self._shared.timeline.jumps:
            self.control.jump()

    def _leap(self, stop: float, row: float, local: float, cause: SolveError | None) -> Step:
        """Pass a runaway that is too fast for the rounding of t, or else raise why no step will do.

        At the order α a rate λ acts within the time λ^(−1/α). So at a low order, an ignition is all but a
        jump to another branch. One very short step goes there, and the steps start afresh.
        """
        t = self.control.time
        span = Span(t, min(t * (1 + _LEAP), stop), fresh=True)
        with suppress(NoConvergence, OutOfRange):
            if self._record.may_leap() and self.pair.leap(span, self._accuracy(span, local)):
                self.control.jump()
                return self._offer(_Attempt(span, row, unsolved_before=True))
        raise self._record.diagnosis(cause) from None

    def _offer(self, attempt: _Attempt) -> Step:
        """Singular data may make the solution infinite at first, so then only rows count for the scales."""
        self._attempt, step = attempt, self.solutions[0].step
        if not (step.span.fresh or self._shared.timeline.singularity) or attempt.row <= step.span.stop:
            self.scales.observe(step.values[-1])
        for readout in self.readouts:
            readout.follow()
        return step

    def _accuracy(self, span: Span, local: float) -> Accuracy:
        return Accuracy(self.scales, span.stop, local, max(self.tolerances.tail, local))

    def _predicted(self) -> Step | None:
        """A parabola through the latest step, unless it would reach far. The whole polynomial would stray."""
        step, control, parabola = self._previous, self.control, radau(2)
        if self._form.linear or step is None or step.span.fresh or control.time == control.origin:
            return None
        if control.proposal > 3 * step.span.length:
            return None
        return Step(step.span, parabola, step.at_degree(parabola))
