"""One pass from t = 0, in steps that each meet a local tolerance.

A step is first solved by the `basic` solution, and accepted or rejected by its defect. The `corrected`
solution, one degree higher and with a past of its own, then takes the same step. It is the one that is
reported, and the difference of the two is the basic one's global error.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from enum import Enum
from itertools import compress

import numpy as np

from subdiffx.forms.discrete import Discrete
from subdiffx.forms.general.fluxes import Fluxes
from subdiffx.forms.general.integrals import OutOfRange
from subdiffx.forms.general.weak_form import WeakForm
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.errors import SolveError
from subdiffx.solver.collocated.control import Controller
from subdiffx.solver.collocated.defect import Defects, Fading, LocalError
from subdiffx.solver.collocated.estimate import wider_apart
from subdiffx.solver.collocated.failure import PassRecord
from subdiffx.solver.collocated.features import Features
from subdiffx.solver.collocated.growth import Growth
from subdiffx.solver.collocated.norms import Norms
from subdiffx.solver.collocated.readings import StepReadout
from subdiffx.solver.collocated.scales import Accuracy, Scales
from subdiffx.solver.collocated.solution import Collocation
from subdiffx.solver.collocated.stages.system import NoConvergence, StageSolver
from subdiffx.solver.collocated.step import Span, Step
from subdiffx.solver.collocated.timeline import DataTimeline
from subdiffx.solver.collocated.tolerances import Tolerances
from subdiffx.solver.temporal.radau import radau

_ALGEBRAIC = 0.1  # the solves' share of a step's error. They may err up to 100 times more where that fades
_FOLLOWING = 1e-9  # their accuracy on given steps, so that results vary smoothly with the data
_ROUNDED_TIME = 30 * np.finfo(float).eps  # the noise in t, with what interpolating the data makes of it
_EMERGING = 10.0  # a species whose scale grows so many times in a step has only just begun
_UNRESOLVED = 1e-3  # of the size to come: so far, the errors that are allowed may exceed the solution
_LEAP = 1e-11  # of the time: a hundred of the shortest steps, and so well beyond where those have stuck
_UNSOLVABLE = 1e-40  # of the end: a first step so short changes nothing, so shortening it is no help


class Purpose(Enum):
    """What a pass is for."""

    CHECKED = "both solutions, with the global error"
    PILOT = "the same, but a species that is just emerging may be wrong by more than its size"
    UNCHECKED = "the basic solution alone, which has the full degree"


@dataclass(frozen=True)
class Discretisation:
    """What all passes share. `initial` is the solution at t = 0, as (species, owned nodes)."""

    discrete: Discrete
    form: WeakForm
    fluxes: list[Fluxes]
    timeline: DataTimeline
    features: Features
    norms: Norms
    solver: StageSolver
    growth: Growth
    initial: Array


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
        warnings: Those that hold at the end of the latest step.
    """

    def __init__(
        self, shared: Discretisation, tolerances: Tolerances, scales: Scales, purpose: Purpose
    ) -> None:
        self._shared, self._form, self._norms = shared, shared.form, shared.norms
        self.tolerances, self.scales, self._purpose = tolerances, scales, purpose
        checked = purpose != Purpose.UNCHECKED
        degree, kernel = tolerances.degree - checked, tolerances.kernel
        # With other exponentials for each, their difference shows the error of those too.
        self._basic = self._solution(degree, 3 * kernel if checked else kernel, follows=False)
        self._corrected = self._solution(degree + 1, kernel, follows=True)
        self.solutions = [self._corrected, self._basic] if checked else [self._basic]
        self.readouts = [StepReadout(shared.discrete, shared.fluxes, one) for one in self.solutions]
        self._defects = Defects(self._basic, self._corrected, shared.features, shared.solver, shared.norms)
        # A first step is wrong by about a hundredth of what it changes, and that fades with its share.
        self.control = Controller(degree + 1, shared.form.end, min(100 * tolerances.local, 0.1))
        self._record = PassRecord(self._form.names, self._form.bounded, self._form.jumping, self._form.end)
        self.times, self.rejections = [0.0], 0
        self.warnings: list[str] = []
        self.previous: Step | None = None

    def propose(self, stop: float, rows: Array, local: float, throughout: bool = False) -> Step:
        """Solve a step toward `stop`, as long as the tolerance `local` allows.

        That tolerance is for the times `rows`, or `throughout` all times after the first of them.
        """
        control, timeline = self.control, self._shared.timeline
        row = float(rows[np.searchsorted(rows, control.time, side="right")])
        guess, unsolved = self._predicted(), False
        watched = None if self._purpose == Purpose.PILOT else rows  # the pilot is after the peaks
        while True:
            span = control.span(stop, row)
            shortest = span.length < 2.5 * control.least
            if not shortest and timeline.hide_in(span, self.tolerances.degree, watched, local):
                control.shorten(span, 0.5)
                continue
            wait = (
                span.length if throughout and span.start >= rows[1] and not span.fresh else row - span.start
            )
            try:
                error, growth = self._try(span, guess, local, wait, regardless=shortest)
            except (NoConvergence, OutOfRange) as cause:
                if shortest or (span.fresh and span.length < _UNSOLVABLE * self._form.end):
                    return self._leap(stop, row, local, cause)
                control.shorten(span, 0.01 if span.fresh else 0.3)
                guess, unsolved = None, True
            else:
                if shortest and growth > 1 and self._purpose != Purpose.PILOT:
                    return self._leap(stop, row, local, None)
                if shortest or max(error, growth) <= 1:
                    return self._offer(_Attempt(span, row, error, growth, unsolved))
                if error > 1:
                    control.reject(span, error)
                if growth > 1:
                    control.shorten(
                        span, min(0.8 / growth, control.proposal / span.length if error > 1 else 1)
                    )
                guess = self._basic.step if self._form.polynomial and not span.fresh else None
            self.rejections += 1

    def follow(self, stop: float) -> Step:
        """Solve the step to `stop` whatever its error, or as much of it as can be solved."""
        control, guess = self.control, self._predicted()
        span = Span(control.time, stop, control.time == control.origin)
        while True:
            accuracy = self._accuracy(span, min(self.tolerances.local, _FOLLOWING))
            try:
                self._basic.solve(self._guess(span, guess), accuracy.times(_ALGEBRAIC))
                self._check_conditions()
            except (NoConvergence, OutOfRange) as cause:
                if span.length < 4 * control.least:
                    raise self._record.diagnosis(cause) from None
                span, guess = Span(span.start, span.start + span.length / 2, span.fresh), None
            else:
                return self._offer(_Attempt(span, stop))

    def accept(self) -> None:
        """Keep the step that was solved last."""
        attempt, timeline = self._attempt, self._shared.timeline
        span = attempt.span
        for solution, readout in zip(self.solutions, self.readouts, strict=True):
            solution.accept()
            readout.accept()
        self.previous = self._basic.step
        self.times.append(span.stop)
        # Near a blow-up, either solution may get there first.
        heights = self._norms.largest(np.array([solution.value for solution in self.solutions]))
        forced = max(attempt.error, attempt.growth) > 1
        self._record.add(span.stop, heights, forced, attempt.unsolved_before)
        self.control.accept(span, attempt.error, attempt.row, 0.8 * span.length / max(attempt.growth, 1e-300))
        if span.stop in timeline.jumps:
            self.control.jump()

    def _leap(self, stop: float, row: float, local: float, cause: SolveError | None) -> Step:
        """Pass a runaway that is too fast for the rounding of t, or else raise why no step will do.

        At the order α a rate λ acts within the time λ^(−1/α). So at a low order, an ignition is all but a
        jump to another branch. One very short step goes there, and the steps start afresh.
        """
        t = self.control.time
        span = Span(t, min(t * (1 + _LEAP), stop), fresh=True)
        accuracy, stable = self._accuracy(span, local).times(_ALGEBRAIC), t > self.control.origin
        with suppress(NoConvergence, OutOfRange):
            for solution in self.solutions[::-1] if stable else ():
                solution.begin(span)
                step = solution.solve(solution.settled(), accuracy)
                stable &= self._growth(solution, self._norms(step.values)) <= 1
            if stable:
                self._check_conditions()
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

    def _try(
        self, span: Span, guess: Step | None, local: float, wait: float, regardless: bool
    ) -> tuple[float, float]:
        """The step's error and growth. If they are small, or `regardless`, all solutions have solved it."""
        basic = self._basic
        stages = self._guess(span, guess)
        fading = Fading.of(basic, span.length, wait, self._shared.timeline.singularity)
        accuracy = self._accuracy(span, local)
        algebraic = accuracy.times(_ALGEBRAIC / max(fading.of_species.max(), 0.01))
        step = basic.solve(stages, algebraic)

        measured = self.scales.measure(step.values[1:])
        found = self._defects.measure(fading, algebraic.allowed(*measured), local)
        error = self._relative(
            found, fading, accuracy.allowed(*measured), self.scales.at(span.stop, *measured)
        )
        growth = self._growth(basic, measured[0])
        if regardless or max(error, growth) <= 1:
            if self._corrected in self.solutions:
                self._correct(found, algebraic)
                if self._corrected.solved.system is not found.system:
                    growth = max(growth, self._growth(self._corrected, measured[0]))
            self._check_conditions()
        return error, growth

    def _correct(self, found: LocalError, accuracy: Accuracy) -> None:
        """Solve the step for the corrected solution, from the basic one and with its Jacobian.

        Across a kink that Jacobian is wrong, and would drag it along. So unless the model is a polynomial,
        Newton's method has to resolve the difference between the two.
        """
        basic, corrected = self._basic, self._corrected
        guess = found.improved + (corrected.value - basic.value)
        if not self._form.polynomial:
            difference = self._norms(guess - basic.step.within(corrected.rule.points))
            accuracy = replace(accuracy, at_most=_ALGEBRAIC * difference)
        if self._form.jumping and found.missed is not None:  # see `_predicted`
            guess = corrected.value
        corrected.solve(guess, accuracy, found.system)
        if found.missed is not None:
            scales = self.scales.at(basic.step.span.stop)
            basic.displace(wider_apart(corrected.step, basic.step, found.missed, scales, self._norms))

    def _relative(self, found: LocalError, fading: Fading, allowed: Array, scales: Array) -> float:
        """The worst species' error over what is allowed, which includes what the rounding of t does."""
        step, errors = self._basic.step, found.at_next_row
        if self._purpose == Purpose.PILOT:
            allowed = np.where(scales > _EMERGING * self.scales.so_far(), _EMERGING * scales, allowed)
        elif self._form.nonlinear:
            errors = errors + found.second_order(scales, fading)
        moved = self._norms(step.values[2:] - step.values[1])
        allowed = allowed + _ROUNDED_TIME * step.span.stop / step.span.length * moved
        with np.errstate(over="ignore"):
            return float(np.nan_to_num(errors / allowed, nan=np.inf).clip(max=1e100).max())

    def _growth(self, solution: Collocation, sizes: Array) -> float:
        """How many times too long the step is for what grows. An equilibrium may stay, stable or not."""
        step = solution.step
        order = min(derivative.orders[0] for derivative in solution.derivatives)
        excess = self._shared.growth.excess(solution.solved.system, step.span.length, order)
        if excess > 0.1 and (self._norms(step.values[1:] - step.values[0]) <= 1e-15 * sizes).all():
            return 0.0
        return excess

    def _check_conditions(self) -> None:
        at = self.solutions[0].solved.at
        tiny = self.scales.sizes < _UNRESOLVED * self.scales.foresight.variations
        unresolved = list(compress(self._form.names, tiny))
        self.warnings = self._form.conditions.after(at.only(at.times.size - 1), unresolved)

    def _accuracy(self, span: Span, local: float) -> Accuracy:
        return Accuracy(self.scales, span.stop, local, max(self.tolerances.tail, local))

    def _guess(self, span: Span, guess: Step | None) -> Array:
        """Begin the basic solution's step, and give the start for Newton's method."""
        times = self._basic.begin(span)
        return self._basic.value if guess is None else guess.at(times)

    def _predicted(self) -> Step | None:
        """A parabola through the latest step, unless it would reach far. The whole polynomial would stray.

        Beyond a jump in u, a step's equations have a false solution that has crossed it too early. There
        every guess is the value at the start.
        """
        step, control, parabola = self.previous, self.control, radau(2)
        if self._form.linear or step is None or step.span.fresh or control.time == control.origin:
            return None
        if control.proposal > 3 * step.span.length or self._form.jumping:
            return None
        return Step(step.span, parabola, step.within(parabola.whole.nodes))

    def _solution(self, degree: int, accuracy: float, follows: bool) -> Collocation:
        shared = self._shared
        return Collocation(
            shared.form, radau(degree), accuracy, shared.initial, shared.solver, shared.norms, follows
        )
