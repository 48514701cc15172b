"""Solving the equations of one step.

Newton's method is simplified while that works: the Jacobian is kept, from step to step too. If the
corrections shrink by the rate θ, the error left after one of them is θ/(1 − θ) times it (Hairer and Wanner,
Solving Ordinary Differential Equations II, section IV.8). A slow rate brings a better Jacobian. If the
corrections stop shrinking, as when they hop across a latent heat, they are damped.
"""

from dataclasses import dataclass, replace

import numpy as np

from subdiffx.forms.general.applied import LoadValues
from subdiffx.forms.general.integrals import OutOfRange, Secants, StageValues
from subdiffx.runtime.arrays import Array
from subdiffx.solver.collocated.equations import Jacobian, Residual, StageEquations
from subdiffx.solver.collocated.growth import node_rates
from subdiffx.solver.collocated.norms import Norms
from subdiffx.solver.collocated.scales import Accuracy
from subdiffx.solver.collocated.stages.system import NoConvergence, StageSolver, StageSystem

# Beyond the first limit a shorter step is cheaper. The second is for full Newton, where it may not help.
_ITERATIONS, _FULL_ITERATIONS = 12, 60
_HALVINGS, _FULL_HALVINGS = 2, 20  # of one correction
_SETTLING_ITERATIONS, _SETTLED = 200, 1e-6  # from that relative change on, Newton's method takes over
_SLOW = 0.15  # a rate that gains under a digit. Then the Jacobian is renewed
_FORCING = 0.02  # the relative accuracy of the linear solves, which must not be what slows the rate
_ROUNDING = 1e-15


@dataclass(frozen=True)
class Solved:
    """The stages `at`, and the last iteration: `change` on the local nodes came from `residual`."""

    at: StageValues
    change: Array
    residual: Residual
    system: StageSystem
    loads: list[LoadValues]


class Newton:
    """All collective. One that `follows` another's steps finds in the solver's basis all that it needs."""

    def __init__(self, equations: StageEquations, solver: StageSolver, norms: Norms, follows: bool) -> None:
        self._equations, self._form = equations, equations.form
        self._solver, self._norms, self._follows = solver, norms, follows
        self._keeps_jacobian = False  # for the next step

    def solve(self, U: Array, accuracy: Accuracy, full: bool, system: StageSystem | None = None) -> Solved:
        """Overwrite the guess U, as (stages, species, owned nodes), with the solution.

        Args:
            full: Whether to take a new Jacobian in every iteration, and to go on for longer.
            system: The Jacobian to start with, if there is one.

        Raises:
            NoConvergence, OutOfRange: If a shorter step is needed.
        """
        equations, form, norms = self._equations, self._form, self._norms
        equations.impose_values(U)
        full |= form.steep
        jacobian = self._first_jacobian(full)
        renew = system is None
        sizes, variations = accuracy.scales.measure(U)
        near_zero = 0.1 * np.maximum(sizes, accuracy.scales.sizes)  # about as far as the guess may be off
        search = _LineSearch(U, norms, _FULL_HALVINGS if full else _HALVINGS)
        previous = np.inf
        for iteration in range(_FULL_ITERATIONS if full else _ITERATIONS):
            allowed = accuracy.allowed(sizes, variations)
            secants = Secants(near_zero, np.maximum(0.01 * allowed, 1e-100))
            at, residual = search.residual(equations, secants)
            if renew or system is None:
                system = equations.system(at, jacobian)
            change = self._correction(system, residual, accuracy, allowed)
            search.take(change, system, residual, allowed)

            sizes, variations = accuracy.scales.measure(U)
            if not np.isfinite(sizes).all():
                break
            allowed = np.maximum(accuracy.allowed(sizes, variations), 20 * _ROUNDING * sizes)
            moved = norms(change)
            excess = float((moved / allowed).max())
            rate = self._rounding(system) if form.linear and not iteration else excess / max(previous, 1e-300)
            rate = max(rate, self._solver.shortfall)
            rate_is_known = iteration > 0 or form.linear
            # Small corrections that hardly shrink are rounding. At a kink they may be a cycle instead.
            small = (moved <= np.maximum(30 * allowed * form.polynomial, 1e-12 * sizes)).all()
            at_rounding = rate_is_known and rate > 0.3 and small and not form.steep
            # One small correction may have crossed a jump, which only the next residual shows.
            is_sure = rate_is_known or not form.jumping
            if at_rounding or (is_sure and _error_left(excess, rate, rate_is_known) <= 1):
                self._keeps_jacobian = jacobian < Jacobian.EACH_STAGE and rate < _SLOW / 2
                at = replace(at, values=form.layout.ghosted(U))
                return Solved(at, form.layout.ghosted(change), residual, system, equations.loads)

            diverges = iteration and rate > (1 if form.linear else 2)
            if diverges and renew and jacobian == Jacobian.EACH_STAGE and not full:
                break
            search.note(excess)
            renew = not form.linear and (full or (iteration > 0 and rate > _SLOW))
            if renew:
                jacobian = Jacobian(min(jacobian + 1, Jacobian.EACH_STAGE))
            previous, near_zero = excess, 3 * norms.largest(change)
        raise NoConvergence("Newton's method does not converge")

    def settle(self, U: Array) -> None:
        """Move the guess U to a stable solution, which may be far off. See `March._leap`.

        This is pseudo-transient continuation (Kelley and Keyes, SIAM J. Numer. Anal. 35, 1998): the time
        derivatives in the Jacobian are made to outweigh all growth, so that each iteration follows the rates.
        """
        equations, form = self._equations, self._form
        equations.impose_values(U)
        for _ in range(_SETTLING_ITERATIONS):
            at = StageValues(form.names, equations.times, form.layout.ghosted(U))
            system = equations.system(at, Jacobian.EACH_STAGE)
            weight = max(1.0, 2 * float(node_rates(system).max()))
            parts = [replace(p, stages=weight * p.stages) if p.stores else p for p in system.parts]
            heavy = StageSystem(form.layout, form.fixed, parts)
            change = self._solver.solve(
                heavy, -equations.residual(at).values, np.zeros(len(form.names)), _FORCING
            )
            U += change
            if weight == 1 and (self._norms(change) <= _SETTLED * self._norms(U)).all():
                return

    def _first_jacobian(self, full: bool) -> Jacobian:
        """A new Jacobian costs a direct solver little, and that of a linear model is needed exactly."""
        if self._solver.exact or self._form.linear:
            return Jacobian.EACH_STAGE
        return Jacobian.KEPT if self._keeps_jacobian and not (full or self._follows) else Jacobian.MIDDLE

    def _correction(
        self, system: StageSystem, residual: Residual, accuracy: Accuracy, allowed: Array
    ) -> Array:
        if self._follows:
            change = self._solver.repeat(system, -residual.values)
        else:
            # A guess of zero does not show how much is allowed, so a linear solve goes by its own size too.
            of_linear = min(accuracy.relative / 4, accuracy.tail / 4, _FORCING)
            forcing = of_linear if self._form.linear else _FORCING
            change = self._solver.solve(system, -residual.values, allowed / 2, forcing)
        self._equations.conserve(system, change, residual)
        return change

    def _rounding(self, system: StageSystem) -> float:
        """The relative error that rounding may leave in a solve."""
        stiffness = abs(system.forcing) / np.maximum(abs(system.storing), 1e-300)
        return min(_ROUNDING * (1 + self._norms.largest(stiffness[None]).max()), 0.25)


def _error_left(correction: float, rate: float, rate_is_known: bool) -> float:
    """After a correction. The formula is cut off where the rate is so near 1 that it means little."""
    if not rate_is_known:
        return correction
    return correction * (rate / (1 - rate) if rate < 0.9 else 10)


class _LineSearch:
    """Moves the iterate U, and takes half of a correction back while it leads somewhere worse.

    Worse is where a formula has no value. Once two corrections have failed to be the smallest so far, it
    is also where the residual has not fallen, which Newton's direction lowers in any fixed norm.
    """

    def __init__(self, U: Array, norms: Norms, halvings: int) -> None:
        self._U, self._norms, self._halvings = U, norms, halvings
        self._taken: tuple[Array, StageSystem, Residual, Array] | None = None
        self._smallest, self._setbacks = np.inf, 0

    def take(self, change: Array, system: StageSystem, residual: Residual, allowed: Array) -> None:
        self._U += change
        self._taken = change, system, residual, allowed

    def note(self, correction: float) -> None:
        self._setbacks += correction > 0.9 * self._smallest
        self._smallest = min(self._smallest, correction)

    def residual(self, equations: StageEquations, secants: Secants) -> tuple[StageValues, Residual]:
        form = equations.form
        for halving in range(1, self._halvings + 2):
            at = StageValues(form.names, equations.times, form.layout.ghosted(self._U), secants)
            is_last = halving > self._halvings or self._taken is None
            try:
                residual = equations.residual(at)
                if is_last or self._setbacks < 2 or self._has_fallen(residual):
                    break
            except OutOfRange:
                if is_last:
                    raise
            assert self._taken is not None
            self._U -= self._taken[0] / 2**halving
        return at, residual

    def _has_fallen(self, residual: Residual) -> bool:
        """Each equation is scaled by its diagonal, so that it is measured as a change in u."""
        assert self._taken is not None
        _, system, before, allowed = self._taken
        weights = ~system.fixed / np.maximum(abs(system.storing) + abs(system.forcing), 1e-300)
        now, then = (self._norms(weights * r.values) / allowed for r in (residual, before))
        return bool(now.max() < then.max())
