"""The two solutions that take each step.

The `basic` solution solves it first, and its defect decides whether the step will do. The `corrected`
solution, one degree higher and with a past of its own, then takes the same step. It is the one that is
reported, and the difference of the two is the basic one's global error.
"""

from dataclasses import dataclass, replace
from enum import Enum
from itertools import compress

import numpy as np

from subdiffx.forms.discrete import Discrete
from subdiffx.forms.general.fluxes import Fluxes
from subdiffx.forms.general.weak_form import WeakForm
from subdiffx.runtime.arrays import Array
from subdiffx.solver.collocated.defect import Defects, Fading, LocalError
from subdiffx.solver.collocated.estimate import safety, wider_apart
from subdiffx.solver.collocated.features import Features
from subdiffx.solver.collocated.growth import Growth
from subdiffx.solver.collocated.norms import Norms
from subdiffx.solver.collocated.scales import Accuracy, Scales
from subdiffx.solver.collocated.solution import Collocation
from subdiffx.solver.collocated.stages.system import StageSolver
from subdiffx.solver.collocated.step import Span, Step
from subdiffx.solver.collocated.timeline import DataTimeline
from subdiffx.solver.collocated.tolerances import Tolerances
from subdiffx.solver.temporal.radau import radau

# The solves' share of a step's error. The defect shows what they leave, and counts it ten times if it lasts.
_ALGEBRAIC = 0.02
_UNSEEN = 10.0  # times that is too small for the defect's solve, which would only chase what they have left
_RESOLVING = 0.1  # of the difference between the two solutions: what a solve may leave in it
_COARSER_KERNEL = 3.0  # with other exponentials for each solution, their difference shows that error too
_MOST_FADING = 0.01  # their errors fade as the slow modes' do, which is trusted down to this share
_ROUNDED_TIME = 30 * np.finfo(float).eps  # the noise in t, with what interpolating the data makes of it
_EMERGING = 10.0  # a species whose scale grows so many times in a step has only just begun
_APART = 1e-2  # of the scale: from this difference on, one solution is no guide to the other
_UNRESOLVED = 1e-3  # of the size to come: so far, the errors that are allowed may exceed the solution


class Purpose(Enum):
    """What a pass is for."""

    CHECKED = "both solutions, with the global error"
    PILOT = "the same, but a species that is just emerging may be wrong by more than its size"
    UNCHECKED = "the basic solution alone, which has the full degree"


@dataclass(frozen=True)
class Discretisation:
    """What all passes share. `initial` is the solution at t = 0, as (rows of the weak form, owned nodes)."""

    discrete: Discrete
    form: WeakForm
    fluxes: list[Fluxes]
    timeline: DataTimeline
    features: Features
    norms: Norms
    solver: StageSolver
    growth: Growth
    initial: Array


class SolutionPair:
    """Each way to solve a step raises `NoConvergence` or `OutOfRange` if it cannot. All collective.

    Attributes:
        solutions: The reported one, and then the basic one if that is another.
        warnings: Those that hold at the end of the latest step.
    """

    def __init__(
        self, shared: Discretisation, tolerances: Tolerances, scales: Scales, purpose: Purpose
    ) -> None:
        self._shared, self._form, self._norms = shared, shared.form, shared.norms
        self._scales, self._purpose = scales, purpose
        both = purpose != Purpose.UNCHECKED
        degree, kernel = tolerances.degree - 1 if both else tolerances.degree, tolerances.kernel
        self.basic = self._solution(degree, _COARSER_KERNEL * kernel if both else kernel, follows=False)
        self._corrected = self._solution(degree + 1, kernel, follows=True)
        self.solutions = [self._corrected, self.basic] if both else [self.basic]
        self._defects = Defects(self.basic, self._corrected, shared.features, shared.solver, shared.norms)
        self.warnings: list[str] = []

    def attempt(
        self, span: Span, guess: Step | None, accuracy: Accuracy, wait: float, regardless: bool
    ) -> tuple[float, float]:
        """The error and the growth of a step, each relative to what is allowed.

        If both are at most 1, or `regardless`, all solutions have solved the step.

        Args:
            wait: From the start of the step to the next time that is reported.
        """
        stages = self._begin(span, guess)
        fading = Fading.of(self.basic, span.length, wait, self._shared.timeline.singularity)
        algebraic = accuracy.times(_ALGEBRAIC / max(fading.of_species.max(), _MOST_FADING))
        step = self.basic.solve(stages, algebraic)

        measured = self._scales.measure(step.values[1:])
        scales, unseen = self._scales.at(span.stop, *measured), _UNSEEN * algebraic.allowed(*measured)
        allowed = self._allowed(accuracy.allowed(*measured), scales)
        found = self._defects.measure(fading, unseen, accuracy.relative)
        errors = found.at_next_row
        if self._form.nonlinear and self._purpose != Purpose.PILOT:
            errors = errors + found.second_order(scales, fading)
        error, growth = _worst(errors, allowed), self._growth(self.basic)
        if max(error, growth) > 1 and not regardless:
            return error, growth

        if self._corrected in self.solutions:
            self._correct(found, algebraic, scales)
            if self._corrected.solved.system is not found.system:
                growth = max(growth, self._growth(self._corrected))
            # It may reach a switch or a root in another step than the basic solution.
            if (
                self._form.rough
                and (missed := self._defects.missed_by_finer(unseen, accuracy.relative)) is not None
            ):
                error = max(error, _worst(self._defects.left_of(missed, fading), allowed))
                self.basic.displace(wider_apart(self._corrected.step, step, missed, scales, self._norms))
        self._check_conditions()
        return error, growth

    def follow(self, span: Span, guess: Step | None, accuracy: Accuracy) -> None:
        """Solve a step whatever its error."""
        self.basic.solve(self._begin(span, guess), accuracy.times(_ALGEBRAIC))
        self._check_conditions()

    def leap(self, span: Span, accuracy: Accuracy) -> bool:
        """Solve a step on the branch to which the rates lead, however far. Returns whether that is stable."""
        for solution in reversed(self.solutions):
            solution.begin(span)
            solution.solve(solution.settled(), accuracy.times(_ALGEBRAIC))
            if self._growth(solution) > 1:
                return False
        self._check_conditions()
        return True

    def _begin(self, span: Span, guess: Step | None) -> Array:
        """Begin the basic solution's step, and give the start for Newton's method.

        Beyond a jump in u, the equations have a false solution that has crossed it too early. Newton's
        method does not find that one from the value at the start.
        """
        times = self.basic.begin(span)
        return self.basic.value if guess is None or self._form.jumping else guess.at(times)

    def _correct(self, found: LocalError, accuracy: Accuracy, scales: Array) -> None:
        """Solve the step for the corrected solution, from the basic one and with its Jacobian.

        Across a kink that Jacobian is wrong, and would drag it along. So unless the model is a polynomial,
        Newton's method has to resolve the difference between the two.
        """
        basic, corrected = self.basic, self._corrected
        guess, system = found.improved + (corrected.value - basic.value), found.system
        difference = self._norms(guess - basic.step.at_degree(corrected.rule)[1:])
        if not self._form.polynomial:
            accuracy = replace(accuracy, at_most=_RESOLVING * difference)
        if (
            self._form.nonlinear
            and (self._norms((corrected.value - basic.value)[None]) > _APART * scales).any()
        ):
            corrected.solve(corrected.value, accuracy, full=True)
        else:
            corrected.solve(corrected.value if self._form.jumping else guess, accuracy, system)

    def _allowed(self, allowed: Array, scales: Array) -> Array:
        """With the global estimate's safety, and with what the rounding of t does, which no step cures."""
        step, singularity = self.basic.step, self._shared.timeline.singularity
        if self._purpose == Purpose.PILOT:
            allowed = np.where(scales > _EMERGING * self._scales.so_far(), _EMERGING * scales, allowed)
        elif self._purpose == Purpose.CHECKED and (singularity or step.span.fresh):
            allowed = allowed / safety(self._corrected.rule.degree, singularity)
        moved = self._norms(step.values[2:] - step.values[1])
        return np.asarray(allowed + _ROUNDED_TIME * step.span.stop / step.span.length * moved)

    def _growth(self, solution: Collocation) -> float:
        """How many times too long the step is for what grows. An equilibrium may stay, stable or not."""
        values, h = solution.step.values, solution.step.span.length
        order = min(derivative.orders[0] for derivative in solution.derivatives)
        excess = self._shared.growth.excess(solution.solved.system, h, order)
        if excess > 0.1 and (self._norms(values[1:] - values[0]) <= 1e-15 * self._norms(values)).all():
            return 0.0
        return excess

    def _check_conditions(self) -> None:
        at, scales = self.solutions[0].solved.at, self._scales
        unresolved = compress(self._form.names, scales.sizes < _UNRESOLVED * scales.foresight.variations)
        self.warnings = self._form.conditions.after(at.only(at.times.size - 1), list(unresolved))

    def _solution(self, degree: int, accuracy: float, follows: bool) -> Collocation:
        shared = self._shared
        return Collocation(
            shared.form, radau(degree), accuracy, shared.initial, shared.solver, shared.norms, follows
        )


def _worst(errors: Array, allowed: Array) -> float:
    with np.errstate(over="ignore"):
        return float(np.nan_to_num(errors / allowed, nan=np.inf).clip(max=1e100).max())
