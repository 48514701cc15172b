"""The series within a step."""

from dataclasses import replace

import numpy as np

from subdiffx.expressions.kernels import PowerLaw
from subdiffx.forms.discrete import Discrete
from subdiffx.forms.general.builder import TermBuilder
from subdiffx.forms.general.fluxes import Fluxes
from subdiffx.forms.general.integrals import StageValues
from subdiffx.forms.general.storage import inflow_kernel
from subdiffx.forms.general.weak_form import WeakForm
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.parallel import summed
from subdiffx.solver.collocated.solution import Collocation
from subdiffx.solver.seam import Readings
from subdiffx.solver.temporal.memory import ExponentialSum, KernelHistory


def reported_fluxes(discrete: Discrete, form: WeakForm) -> list[Fluxes]:
    """Those of each species, or none if no flux is reported. Collective."""
    return [
        Fluxes(
            species, discrete.functionals[k], TermBuilder(form.assembler, form.names, k, form.extension), k
        )
        for k, species in enumerate(form.species if discrete.observed.fluxes else ())
    ]


class StepReadout:
    """For each species of one solution: its functionals, its fluxes and its inflows. All collective.

    An inflow solves k ∗ inflow′ = flux, with the kernel of the species' first term. The solution's own
    scheme solves that, so the amounts balance to rounding.

    Attributes:
        inflows: The past of each species' inflows.
        is_tempered: Whether any of those is.
    """

    def __init__(self, discrete: Discrete, fluxes: list[Fluxes], solution: Collocation) -> None:
        self._solution, self._form, self._fluxes = solution, solution.equations.form, fluxes
        self._rows = [functionals.rows for functionals in discrete.functionals]
        self._count = len(discrete.observed.fluxes)
        kernels = [inflow_kernel(equation) for equation in discrete.equations if fluxes]
        self.is_tempered = any(isinstance(k, PowerLaw) and k.tempering and k.order < 1 for k in kernels)
        rule, end = solution.rule, self._form.end
        sums = [ExponentialSum(rule, end, kernel, solution.accuracy) for kernel in kernels]
        self.inflows = [KernelHistory(rule, each, np.zeros(self._count)) for each in sums]

    def initial(self, values: Array) -> list[Readings]:
        return [Readings.at_start(found, self._count) for found in self._functionals(values[None], None)]

    def follow(self) -> None:
        """Take in the step that the solution has solved last."""
        self._step, solved = self._solution.step, self._solution.solved
        self._at_nodes = self._functionals(self._step.values, solved.at)
        self._flows: list[tuple[Array, Array]] = []  # the fluxes at the stages, the inflows at the nodes
        if not self._count:
            return
        # What is left in the rows with a boundary value, after the last Newton iteration.
        reactions = solved.residual.values + self._form.layout.owned(solved.system.on_local(solved.change))
        for k, (fluxes, inflow) in enumerate(zip(self._fluxes, self.inflows, strict=True)):
            flux = summed(self._form.comm, fluxes.parts(solved.at, reactions[:, k])) + solved.loads[k].fluxes
            own, known = inflow.derivative(self._step.span.length)
            amounts = np.vstack([inflow.value, inflow.value + np.linalg.solve(own, flux - known)])
            self._flows.append((flux, amounts))

    def accept(self) -> None:
        for inflow, (_, amounts) in zip(self.inflows, self._flows, strict=True):
            inflow.push(self._step.span.length, amounts[1:])

    def at(self, times: Array) -> list[Readings]:
        """Within the latest step."""
        if times.size == 0:
            none = np.zeros((0, self._count))
            return [Readings(np.zeros((0, rows.shape[0])), none, none) for rows in self._rows]
        step, found = self._step, []
        weights = step.weights(times)
        for k, values in enumerate(self._at_nodes):
            fluxes = inflows = np.zeros((times.size, 0))
            if self._count:
                flux, amounts = self._flows[k]
                fluxes, inflows = step.rule.stages(step.span.fractions(times)) @ flux, weights @ amounts
            found.append(Readings(weights @ values, fluxes, inflows))
        return found

    def between_rows(self, times: Array) -> list[Readings]:
        """`at`, with no flux inside the first step after a jump, since it may be infinite at the start."""
        span = self._step.span
        unknown = (span.fresh & (times < span.stop))[:, None]
        return [replace(one, fluxes=np.where(unknown, np.nan, one.fluxes)) for one in self.at(times)]

    def _functionals(self, values: Array, stages: StageValues | None) -> list[Array]:
        """At t = 0, or at the start of a step and at its `stages`."""
        found = [summed(self._form.comm, (rows @ values[:, k].T).T) for k, rows in enumerate(self._rows)]
        for reservoir, derivative in zip(self._form.reservoirs, self._solution.reservoirs, strict=True):
            series = derivative.series(stages) if stages else (reservoir.initial, 0)
            found[reservoir.species][:, reservoir.places] = series
        return found
