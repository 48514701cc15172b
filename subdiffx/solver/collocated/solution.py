"""One collocation solution, of one degree, from step to step."""

from dataclasses import replace

import numpy as np

from subdiffx.forms.general.integrals import StageValues
from subdiffx.forms.general.storage import NodalStore
from subdiffx.forms.general.weak_form import WeakForm
from subdiffx.runtime.arrays import Array
from subdiffx.solver.collocated.derivatives import Derivative, NodalDerivative, PointDerivative
from subdiffx.solver.collocated.equations import StageEquations
from subdiffx.solver.collocated.newton import Newton, Solved
from subdiffx.solver.collocated.norms import Norms
from subdiffx.solver.collocated.reservoirs import ReservoirDerivative
from subdiffx.solver.collocated.scales import Accuracy
from subdiffx.solver.collocated.stages.system import StageSolver, StageSystem
from subdiffx.solver.collocated.step import Span, Step
from subdiffx.solver.temporal.memory import ExponentialSum
from subdiffx.solver.temporal.radau import Radau


class Collocation:
    """`begin` sets up a step, `solve` solves it, and `accept` keeps it. All collective.

    Args:
        accuracy: That of the sums of exponentials.
        follows: Whether it takes each step right after another solution has.

    Attributes:
        value: The solution at the end of the last accepted step, as (species, owned nodes).
        step, solved: The latest step that was solved, accepted or not.
    """

    step: Step
    solved: Solved

    def __init__(
        self,
        form: WeakForm,
        rule: Radau,
        accuracy: float,
        initial: Array,
        solver: StageSolver,
        norms: Norms,
        follows: bool,
    ) -> None:
        self.rule, self.accuracy, self.value = rule, accuracy, initial
        used = dict.fromkeys(each.kernel for each in form.stores)
        used |= dict.fromkeys(each.kernel for each in form.reservoirs)
        kernels = {kernel: ExponentialSum(rule, form.end, kernel, accuracy) for kernel in used}
        start = StageValues(form.names, np.zeros(1), form.layout.ghosted(initial[None]))
        self.derivatives: list[Derivative] = [
            NodalDerivative(store, form.assembler, rule, kernels[store.kernel])
            if isinstance(store, NodalStore)
            else PointDerivative(store, form.assembler, rule, kernels[store.kernel], start)
            for store in form.stores
        ]
        self.reservoirs = [
            ReservoirDerivative(one, form, rule, kernels[one.kernel]) for one in form.reservoirs
        ]
        self.derivatives += self.reservoirs
        self.equations = StageEquations(form, self.derivatives)
        self._newton = Newton(self.equations, solver, norms, follows)

    def begin(self, span: Span) -> Array:
        """Returns the times of the stages."""
        self._span = span
        self.equations.begin(span.length, span.times(self.rule))
        return self.equations.times

    def solve(
        self, guess: Array, accuracy: Accuracy, system: StageSystem | None = None, full: bool = False
    ) -> Step:
        """From a guess at all stages, or one for all. See `Newton.solve` for the rest.

        After a jump no shorter step brings a better guess, so there Newton's method is always `full`.
        """
        values = np.empty((1 + self.rule.degree, *self.value.shape))
        values[0], values[1:] = self.value, guess
        self.solved = self._newton.solve(values[1:], accuracy, full or self._span.fresh, system)
        self.step = Step(self._span, self.rule, values)
        return self.step

    def settled(self) -> Array:
        """A guess at the stages on the stable branch to which the rates lead from the start."""
        guess = np.repeat(self.value[None], self.rule.degree, axis=0)
        self._newton.settle(guess)
        return guess

    def displace(self, change: Array) -> None:
        """Move the stages of the latest step, and its stores with them, by a small change."""
        self.step.values[1:] += change
        ghosted = self.equations.form.layout.ghosted
        at = replace(self.solved.at, values=ghosted(self.step.values[1:]))
        self.solved = replace(self.solved, at=at, change=self.solved.change + ghosted(change))

    def accept(self) -> None:
        for derivative in self.derivatives:
            derivative.accept(self.solved.at, self.solved.change)
        self.value = self.step.values[-1].copy()
