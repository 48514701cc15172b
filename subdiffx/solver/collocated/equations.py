"""The equations of one step: the weak form at each stage i, with the stores Wₖ as polynomials in time,

    Σₖ (Aₖ (Wₖ(U) − Wₖ at the start) + bₖ)ᵢ + F(tᵢ, Uᵢ) − load(tᵢ) = 0.

Aₖ is the derivative of the step's own polynomial, and bₖ is what the past contributes: see `derivatives`.
"""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from subdiffx.forms.general.integrals import StageValues
from subdiffx.forms.general.weak_form import WeakForm
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.parallel import summed
from subdiffx.solver.collocated.derivatives import Derivative, Linearisation
from subdiffx.solver.collocated.stages.system import Coupling, StageSystem


class Jacobian(IntEnum):
    """Where the Jacobian is taken, from the cheapest to the best."""

    KEPT = 0  # where it was taken last
    MIDDLE = 1  # at the middle stage, for all stages
    EACH_STAGE = 2


@dataclass(frozen=True)
class Residual:
    """The left side of the equations.

    Attributes:
        values: As (stages, species, owned nodes).
        totals: Their sums over all nodes as (stages, species), without what only moves things about.
        at: The stages that give these, on the local nodes.
    """

    values: Array
    totals: Array
    at: Array


class StageEquations:
    """Those of one solution. `begin` starts a step. All collective.

    Attributes:
        times, loads: Those of the stages. There are loads for each species.
    """

    def __init__(self, form: WeakForm, derivatives: list[Derivative]) -> None:
        self.form, self.derivatives = form, derivatives
        self._forces = [Linearisation(forces) for forces in form.forces]
        # The species with no boundary value. Nothing but their rates and their walls changes their totals.
        # Their reservoirs count with them.
        held = form.ties.held(form.fixed)[: len(form.species)]
        sealed = [k for k, nodes in enumerate(held) if not form.comm.allreduce(bool(nodes.any()))]
        self._sealed = {row: sealed.index(k) for row, k in enumerate(form.ties.owners) if k in sealed}

    def begin(self, h: float, times: Array) -> None:
        self.form.conditions.before(times)
        for derivative in self.derivatives:
            derivative.begin(h, times)
        self.times, self.loads = times, [species.loads.at(times) for species in self.form.species]

    def impose_values(self, stages: Array) -> None:
        """Put the boundary values into the stages, with the levels that those have for the reservoirs."""
        form = self.form
        for k, given in enumerate(self.loads):
            stages[:, k, form.fixed[k]] = given.values[:, form.fixed[k]]
        if form.reservoirs:
            levels = form.ties.levels(stages)
            stages[:, len(form.species) :] = 0
            stages += form.ties.fields(levels)

    def residual(self, at: StageValues, past: "StageEquations | None" = None) -> Residual:
        """After the `past` of another solution, if one is given."""
        form = self.form
        local, totals = np.zeros(at.values.shape), np.zeros(at.values.shape[:2])
        for k, forces in enumerate(form.forces):
            for force in forces:
                part = force.values(at)
                local[:, k] += part
                if self._sealed and not force.balanced:
                    totals[:, k] += part.sum(axis=1)
        values = form.layout.owned(local)
        rates = np.zeros(values.shape)
        for derivative, earlier in zip(self.derivatives, (past or self).derivatives, strict=True):
            rates[:, derivative.row] += derivative.values(at, earlier.memory)
        values += rates
        if self._sealed:
            totals = summed(form.comm, totals + rates.sum(axis=2))
        for k, given in enumerate(self.loads):
            values[:, k] -= given.loads
            totals[:, k] -= given.totals
        return Residual(values, totals, at.values)

    def system(self, at: StageValues, jacobian: Jacobian) -> StageSystem:
        """The equations' derivative by the stages."""
        if jacobian != Jacobian.KEPT:
            for part in (*self._forces, *self.derivatives):
                part.linearise(at, jacobian == Jacobian.EACH_STAGE)
        couplings = [part for derivative in self.derivatives for part in derivative.couplings()]
        for row, forces in enumerate(self._forces):
            couplings += [Coupling(np.diag(b.factors), row, b.column, b.matrix, False) for b in forces.blocks]
        return StageSystem(self.form.layout, self.form.fixed, couplings)

    def system_like(self, other: "StageEquations", at: StageValues) -> StageSystem:
        """The same from the matrices that another solution has assembled for this step."""
        for mine, theirs in zip(self._forces, other._forces, strict=True):
            mine.borrow(theirs, at)
        for derivative, known in zip(self.derivatives, other.derivatives, strict=True):
            derivative.borrow(known, at)
        return self.system(at, Jacobian.KEPT)

    def conserve(self, system: StageSystem, change: Array, residual: Residual) -> None:
        """Make a correction exact in the totals of the species that no boundary holds."""
        if self._sealed:
            system.balance(change, -residual.totals, self._sealed, residual.at)
