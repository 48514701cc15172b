"""One solution, of one degree, from step to step."""

import numpy as np

from subdiffx.forms.general.integrals import StageValues
from subdiffx.forms.general.storage import NodalStore
from subdiffx.forms.general.weak_form import WeakForm
from subdiffx.runtime.arrays import Array
from subdiffx.solver.collocated.derivatives import Derivative, NodalDerivative, PointDerivative
from subdiffx.solver.collocated.newton import Accuracy, Newton, Solved
from subdiffx.solver.collocated.norms import Norms
from subdiffx.solver.collocated.stages.system import StageSolver
from subdiffx.solver.collocated.step import Span, Step
from subdiffx.solver.temporal.memory import ExponentialSum
from subdiffx.solver.temporal.radau import Radau


class Track:
    """`attempt` solves a step, and `accept` keeps the latest attempt. All collective.

    Args:
        accuracy: That of the sums of exponentials.
        repeats: Whether it takes each step right after another track has.
    """

    def __init__(
        self,
        form: WeakForm,
        rule: Radau,
        accuracy: float,
        initial: Array,
        solver: StageSolver,
        norms: Norms,
        repeats: bool,
    ) -> None:
        self._form, self.rule, self.value = form, rule, initial
        kernels = {
            rate: ExponentialSum(rule, form.end, rate, accuracy)
            for rate in {s.tempering for s in form.stores}
        }
        start = StageValues(form.names, np.zeros(1), form.layout.ghosted(initial[None]))
        self._derivatives: list[Derivative] = [
            NodalDerivative(store, form.assembler, rule, kernels[store.tempering])
            if isinstance(store, NodalStore)
            else PointDerivative(store, form.assembler, rule, kernels[store.tempering], start)
            for store in form.stores
        ]
        self.newton = Newton(form, self._derivatives, solver, norms, repeats)

    @property
    def orders(self) -> list[list[float]]:
        """For each species, the least and the greatest of each of its terms in the latest attempt."""
        species = range(len(self.value))
        return [[order for d in self._derivatives if d.row == k for order in d.orders] for k in species]

    def attempt(self, span: Span, guess: Step | None, accuracy: Accuracy, stubborn: bool = False) -> Step:
        times = span.times(self.rule)
        self._form.conditions.before(times)
        for derivative in self._derivatives:
            derivative.begin(span.length, times)
        values = np.empty((1 + times.size, *self.value.shape))
        values[:] = self.value
        if guess is not None:
            values[1:] = guess.at(times)
        self.solved: Solved = self.newton.solve(times, values[1:], accuracy, stubborn)
        self._latest = Step(span, self.rule, values)
        return self._latest

    def accept(self) -> None:
        for derivative in self._derivatives:
            derivative.accept(self.solved.at, self.solved.change)
        self.value = self._latest.values[-1].copy()

    def state(self, name: str) -> dict[str, Array]:
        pasts = {
            f"{d.prefix}/{name}-{k}": d.stored(d.memory.state()) for k, d in enumerate(self._derivatives)
        }
        return {f"field/{name}": self.value, **pasts}

    def restore(self, name: str, state: dict[str, Array], last_step: float) -> None:
        self.value = state[f"field/{name}"]
        for k, derivative in enumerate(self._derivatives):
            derivative.memory.restore(
                derivative.unstored(state[f"{derivative.prefix}/{name}-{k}"]), last_step
            )
