"""Solving the equations of one step."""

from dataclasses import dataclass, replace

import numpy as np

from subdiffx.forms.general.applied import LoadValues
from subdiffx.forms.general.integrals import JacobianBlock, OutOfRange, StageValues
from subdiffx.forms.general.weak_form import WeakForm
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.parallel import summed
from subdiffx.solver.collocated.derivatives import Derivative
from subdiffx.solver.collocated.norms import Norms
from subdiffx.solver.collocated.stages.system import Coupling, NoConvergence, StageSolver, StageSystem

_ITERATIONS, _STUBBORN = 12, 60  # the second for roots, and where no shorter step would help
_SLOW = 0.15  # a contraction above which the Jacobian is renewed
_FORCING = 0.02  # the relative accuracy of the linear solves within Newton's method
_ROUNDING = 1e-15


@dataclass(frozen=True)
class Accuracy:
    """Each species may be off by `relative` times its own size, or times `sizes` if that is more."""

    relative: float
    sizes: Array
    tail: float = np.inf  # but by at most this times its own size, or times `floors`
    floors: Array | float = 0.0

    def allowed(self, own: Array) -> Array:
        allowed = self.relative * np.maximum(self.sizes, own)
        if np.isfinite(self.tail):
            allowed = np.minimum(allowed, self.tail * np.maximum(own, self.floors))
        return np.maximum(allowed, 1e-300)

    def times(self, factor: float) -> "Accuracy":
        return replace(self, relative=factor * self.relative, tail=factor * self.tail)


@dataclass(frozen=True)
class Solved:
    """The stages `at`, and the last iteration: `change` on the local nodes came from `residual`."""

    at: StageValues
    change: Array
    residual: Array
    system: StageSystem
    driven: list[LoadValues]


class Newton:
    """A simplified Newton method. Jacobians are kept, from step to step too, while they serve. Collective.

    One that `repeats` another's steps finds in the solver's basis all that it needs.
    """

    def __init__(
        self, form: WeakForm, derivatives: list[Derivative], solver: StageSolver, norms: Norms, repeats: bool
    ) -> None:
        self._repeats = repeats
        self._form, self._derivatives, self._solver, self._norms = form, derivatives, solver, norms
        self._sealed = [k for k, held in enumerate(form.fixed) if not form.comm.allreduce(bool(held.any()))]
        self._slopes: list[tuple[int, JacobianBlock]] = []
        self._lasting = False  # whether the Jacobian is worth keeping for the next step
        self.iterations = 0

    def solve(self, times: Array, guess: Array, accuracy: Accuracy, stubborn: bool = False) -> Solved:
        """Overwrites the guess. Raises `NoConvergence` or `OutOfRange` if a shorter step is needed."""
        form, norms, U = self._form, self._norms, guess
        driven = [balance.loads.at(times) for balance in form.species]
        for k, held in enumerate(form.fixed):
            U[:, k, held] = driven[k].values[:, held]
        stubborn |= form.steep
        level = 0 if self._lasting and not stubborn else 2 if self._solver.exact or form.linear else 1
        system, change, previous, halvings = None, np.zeros(0), np.inf, 0
        # A guess of zero does not show how much is allowed, so a linear solve goes by its own size too.
        sizes, forcing = norms(U), min(accuracy.relative / 4, accuracy.tail / 4, _FORCING)
        forcing = forcing if form.linear else _FORCING
        near, self._lasting, renew = 0.1 * np.maximum(sizes, accuracy.sizes), False, level > 0
        for iteration in range(_STUBBORN if stubborn else _ITERATIONS):
            self.iterations += 1
            allowed = accuracy.allowed(sizes)
            at = StageValues(
                form.names, times, form.layout.ghosted(U), near, np.maximum(0.01 * allowed, 1e-100)
            )
            try:
                residual, totals = self._residual(at, driven)
            except OutOfRange:
                if not iteration or (halvings := halvings + 1) > (20 if stubborn else 2):
                    raise
                change /= 2
                U -= change
                continue
            if renew or system is None:
                system = self._system(at, level if renew else 0)
            if self._repeats:
                change = self._solver.repeat(system, -residual)
            else:
                change = self._solver.solve(system, -residual, allowed / 2, forcing)
            if self._sealed:
                system.balance(change, -totals, self._sealed)
            U += change
            moved, sizes = norms(change), norms(U)
            if not np.isfinite(sizes).all():
                break
            allowed = np.maximum(accuracy.allowed(sizes), 20 * _ROUNDING * sizes)
            excess = float((moved / allowed).max())
            rate = self._rounding(system) if form.linear and not iteration else excess / previous
            rate = max(rate, self._solver.shortfall)
            known = iteration > 0 or form.linear
            at_rounding = known and rate > 0.3 and (moved <= np.maximum(30 * allowed, 1e-12 * sizes)).all()
            left = excess * rate / (1 - rate) if known and rate < 0.9 else excess * (10 if known else 1)
            if left <= 1 or (at_rounding and not form.steep):
                self._lasting = level < 2 and rate < _SLOW / 2 and not self._solver.exact
                local = form.layout.ghosted(change)
                return Solved(replace(at, values=form.layout.ghosted(U)), local, residual, system, driven)
            if iteration and rate > (1 if form.linear else 2) and level == 2 and renew and not stubborn:
                break
            renew = not form.linear and (stubborn or (iteration > 0 and rate > _SLOW))
            level, previous, near = min(level + renew, 2), excess, 3 * self._norms.largest(change)
        raise NoConvergence("Newton's method does not converge")

    def _residual(self, at: StageValues, driven: list[LoadValues]) -> tuple[Array, Array]:
        """On the owned nodes, and its totals without what only moves things about."""
        form, shape = self._form, at.values.shape
        local, totals = np.zeros(shape), np.zeros(shape[:2])
        for k, balance in enumerate(form.species):
            for force in balance.forces:
                local[:, k] += (values := force.values(at))
                if self._sealed and not force.balanced:
                    totals[:, k] += values.sum(axis=1)
        residual = form.layout.owned(local)
        for derivative in self._derivatives:
            residual[:, derivative.row] += (values := derivative.values(at))
            if self._sealed:
                totals[:, derivative.row] += values.sum(axis=1)
        totals = summed(form.comm, totals) if self._sealed else totals
        for k, given in enumerate(driven):
            residual[:, k] -= given.loads
            totals[:, k] -= given.totals
        return residual, totals

    def _system(self, at: StageValues, level: int) -> StageSystem:
        """With the old Jacobian at level 0, that of the middle stage at 1, and each stage's own at 2."""
        form = self._form
        if level:
            forces = ((k, force) for k, balance in enumerate(form.species) for force in balance.forces)
            self._slopes = [(k, slope) for k, force in forces for slope in force.jacobian(at, level == 2)]
            for derivative in self._derivatives:
                derivative.linearise(at, level == 2)
        couplings = [part for derivative in self._derivatives for part in derivative.couplings()]
        couplings += [Coupling(np.diag(s.factors), k, s.column, s.matrix, False) for k, s in self._slopes]
        return StageSystem(form.layout, form.fixed, couplings)

    def _rounding(self, system: StageSystem) -> float:
        """The relative error that rounding may leave in a solve."""
        stiffness = abs(system.forcing) / np.maximum(abs(system.storing), 1e-300)
        return min(_ROUNDING * (1 + self._norms.largest(stiffness[None]).max()), 0.25)
