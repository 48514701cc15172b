"""The series within a step."""

import numpy as np

from subdiffx.forms.discrete import Discrete
from subdiffx.forms.general.builder import TermBuilder
from subdiffx.forms.general.fluxes import Fluxes
from subdiffx.forms.general.weak_form import WeakForm
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.parallel import summed
from subdiffx.solver.collocated.newton import Solved
from subdiffx.solver.collocated.step import Step
from subdiffx.solver.seam import Readings
from subdiffx.solver.temporal.memory import ExponentialSum, KernelHistory
from subdiffx.solver.temporal.radau import Radau


class StepReadout:
    """For each species: its functionals, its fluxes and its inflows. All collective.

    An inflow solves ∂ᵅ inflow = flux by the solution's own scheme, so the mass balances to rounding.
    """

    def __init__(self, discrete: Discrete, form: WeakForm) -> None:
        self._form, self._rows = form, [functionals.rows for functionals in discrete.functionals]
        self._orders, self._count = (
            [e.order or 1.0 for e in discrete.equations],
            len(discrete.observed.fluxes),
        )
        self._fluxes = [
            Fluxes(balance, discrete.functionals[k], TermBuilder(form.assembler, form.names, k), k)
            for k, balance in enumerate(form.species if self._count else ())
        ]

    def restart(self, rule: Radau, accuracy: float) -> None:
        kernel = ExponentialSum(rule, self._form.end, 0, accuracy)
        self._inflows = [KernelHistory(rule, kernel, np.zeros(self._count)) for _ in self._fluxes]

    def initial(self, values: Array) -> list[Readings]:
        return [Readings.at_start(found, self._count) for found in self._functionals(values[None])]

    def follow(self, step: Step, solved: Solved) -> None:
        """Take in an accepted step."""
        self._step, self._flows = step, []
        if not self._count:
            return
        residual = solved.residual + self._form.layout.owned(solved.system.on_local(solved.change))
        for k, (fluxes, inflow) in enumerate(zip(self._fluxes, self._inflows, strict=True)):
            flux = summed(self._form.comm, fluxes.parts(solved.at, residual[:, k])) + solved.driven[k].fluxes
            own, known = inflow.derivative(step.span.length, np.full(len(flux), self._orders[k]))
            amounts = np.vstack([inflow.value, inflow.value + np.linalg.solve(own, flux - known)])
            inflow.push(step.span.length, amounts[1:])
            self._flows.append((flux, amounts))

    def at(self, times: Array) -> list[Readings]:
        """Within the latest step."""
        step, found = self._step, []
        if times.size == 0:
            return [
                Readings(np.zeros((0, rows.shape[0])), *np.zeros((2, 0, self._count))) for rows in self._rows
            ]
        weights = step.weights(times)
        for k, values in enumerate(self._functionals(step.values)):
            fluxes = inflows = np.zeros((times.size, 0))
            if self._count:
                flux, amounts = self._flows[k]
                fluxes, inflows = step.rule.stages(step.span.fractions(times)) @ flux, weights @ amounts
            found.append(Readings(weights @ values, fluxes, inflows))
        return found

    def state(self) -> dict[str, Array]:
        return {f"inflow-{k}": inflow.state() for k, inflow in enumerate(self._inflows)}

    def restore(self, state: dict[str, Array], last_step: float) -> None:
        for k, inflow in enumerate(self._inflows):
            inflow.restore(state[f"inflow-{k}"], last_step)

    def _functionals(self, values: Array) -> list[Array]:
        return [summed(self._form.comm, (rows @ values[:, k].T).T) for k, rows in enumerate(self._rows)]
