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
# What an iterative solve may leave, over what Newton's method may. Its basis holds the slow modes, so that
# error is in the stiff ones, and soon fades.
_LINEAR = 2.5
_STALLED, _DIVERGING = 0.3, 2.0  # rates. One larger correction may still lead somewhere, unless it is twice
_ROUNDING = 1e-15
_LEAST_ERROR, _NOISE = 2e-14, 1e-12  # of the solution: what can be asked for, and what rounding may leave
_NEARLY = 30.0  # times what is allowed, at which a stalled iteration ends. The defect then judges it
_SLOPE_RATIO = 1e3  # across a kink, as at a latent heat. Where it is more, the defect shows what is left
# How far the iterate may be off: at first this share of the solution, and then so many corrections.
_FIRST_DOUBT, _NEXT_DOUBT = 0.1, 3.0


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
        self._has_failed = False  # at the last try

    def solve(self, U: Array, accuracy: Accuracy, full: bool, system: StageSystem | None = None) -> Solved:
        """Overwrite the guess U, as (stages, species, owned nodes), with the solution.

        Args:
            full: Whether to take a new Jacobian in every iteration, and to go on for longer. A model with
                a root of u always needs that, and one with a kink after a failure.
            system: The Jacobian to start with, if there is one.

        Raises:
            NoConvergence, OutOfRange: If a shorter step is needed.
        """
        equations, form, norms = self._equations, self._form, self._norms
        equations.impose_values(U)
        full |= form.steep or (self._has_failed and form.rough)
        self._has_failed = True
        jacobian, renew = self._first_jacobian(full), system is None
        sizes, variations = accuracy.scales.measure(U)
        uncertain = _FIRST_DOUBT * np.maximum(sizes, accuracy.scales.sizes)  # how far U may be off
        search = _LineSearch(U, norms, _FULL_HALVINGS if full else _HALVINGS)
        previous = None
        for _ in range(_FULL_ITERATIONS if full else _ITERATIONS):
            allowed = accuracy.allowed(sizes, variations)
            at, residual = search.residual(equations, Secants(uncertain, np.maximum(allowed / 100, 1e-100)))
            if renew or system is None:
                system = equations.system(at, jacobian)
            change = self._correction(system, residual, accuracy, allowed)
            search.take(change, system, residual, allowed)

            sizes, variations = accuracy.scales.measure(U)
            if not np.isfinite(sizes).all():
                break
            allowed = np.maximum(accuracy.allowed(sizes, variations), _LEAST_ERROR * sizes)
            moved = norms(change)
            correction = float((moved / allowed).max())
            rate = self._rate(system, correction, previous)
            left = self._error_left(correction, rate, renew)
            if left <= 1 or self._is_rounding(moved, rate, allowed, sizes):
                self._keeps_jacobian = jacobian < Jacobian.EACH_STAGE and (rate or 0) < _SLOW / 2
                at, self._has_failed = replace(at, values=form.layout.ghosted(U)), False
                return Solved(at, form.layout.ghosted(change), residual, system, equations.loads)

            # A saturation or a kink may well throw one correction far, and the next back.
            has_best_jacobian = renew and jacobian == Jacobian.EACH_STAGE
            if (rate or 0) > _DIVERGING and has_best_jacobian and form.polynomial and not full:
                break
            search.note(correction)
            renew = not form.linear and (full or (rate or 0) > _SLOW)
            if renew:
                jacobian = Jacobian(min(jacobian + 1, Jacobian.EACH_STAGE))
            previous, uncertain = correction, _NEXT_DOUBT * norms.largest(change)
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
            change = self._solver.solve(system, -residual.values, _LINEAR * allowed, forcing)
        self._equations.conserve(system, change, residual)
        return change

    def _rate(self, system: StageSystem, correction: float, previous: float | None) -> float | None:
        """θ, if it is known. That of a linear model is the relative error of the solve."""
        if previous is not None:
            return max(correction / max(previous, 1e-300), self._solver.shortfall)
        if not self._form.linear:
            return None
        stiffness = abs(system.forcing) / np.maximum(abs(system.storing), 1e-300)
        rounding = _ROUNDING * (1 + self._norms.largest(stiffness[None]).max())
        return max(min(rounding, _STALLED), self._solver.shortfall)

    def _error_left(self, correction: float, rate: float | None, renewed: bool) -> float:
        """After a correction, which was made with a `renewed` Jacobian or an older one.

        In a rough model a correction may be small only because it has the slope from beyond a kink. So
        there a rate counts only between two small corrections, and a slow one only with a new Jacobian.
        """
        if self._form.rough and correction:
            if rate is None or (rate > _STALLED and not renewed):
                return np.inf
            if correction > _NEARLY * rate:
                return _SLOPE_RATIO * correction
        if rate is None:
            return correction
        return correction * (rate / (1 - rate) if rate < 0.9 else 10)  # so near 1, the rate means little

    def _is_rounding(self, moved: Array, rate: float | None, allowed: Array, sizes: Array) -> bool:
        """Whether small corrections have stopped shrinking. In a rough model they may be a cycle instead."""
        small = np.maximum(_NOISE * sizes, 0 if self._form.rough else _NEARLY * allowed)
        return rate is not None and rate > _STALLED and bool((moved <= small).all())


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
