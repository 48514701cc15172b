"""The error that one step makes, from its defect.

The polynomial U of a step solves the equation at its stages. Between them it leaves the defect
r = ∂ᵅW + F(U) − load, and to first order its error ε solves

    ∂ᵅ(W′ ε) + F′ ε = −r,    with ε = 0 before the step.

That is solved by collocation at the Radau points of the next degree, which lie between the stages.
It is one Newton iteration of that degree from U, and the step's matrix filters the stiff part of r as in
RADAU5 (Hairer and Wanner, Solving Ordinary Differential Equations II, section IV.8).

What counts is the error at the next row, a time T after the start of the step h. In a mode with the rate
λ, the defect leaves −∫r · T^(α−1) E_{α,α}(−λ T^α) there. With the share σ = h/T, that is at most about

    σ max|ε|                          if the mode is stiff, since then r ≈ −λ ε, or
    σ^(1−α) h^α |mean of ∂ᵅε|         if it is slow, since then r ≈ −∂ᵅε. At α = 1 that is ε at the end.

docs/collocation.md has the details, and the two terms for nonlinear models.
"""

from dataclasses import dataclass, replace

import numpy as np

from subdiffx.forms.general.integrals import StageValues
from subdiffx.runtime.arrays import Array
from subdiffx.solver.collocated.features import Features
from subdiffx.solver.collocated.norms import Norms
from subdiffx.solver.collocated.solution import Collocation
from subdiffx.solver.collocated.stages.system import StageSolver, StageSystem

_ADDING_UP = 10.0  # what lasts adds up over the steps, of which about so many make most of the error
_ROUGHLY = 0.1  # the relative accuracy to which an error is computed


@dataclass(frozen=True)
class Fading:
    """How much of a step's error is left at the next row.

    Attributes:
        stiff: σ, for the stiff modes.
        slow: For each term of each species: the species, the order α, and σ^(1−α) for the slow modes.
    """

    stiff: float
    slow: list[tuple[int, float, float]]

    @classmethod
    def of(cls, solution: Collocation, h: float, wait: float, singularity: float) -> "Fading":
        """For a step h whose start is a `wait` before the next row.

        A kernel stops fading after the time of its slowest rate. Under data like t^−g the solution itself,
        and so what its error is measured against, may fall by σ^g until the row.
        """
        slow = []
        for derivative in solution.derivatives:
            share = min(h * max(1 / wait, derivative.slowest), 1.0)
            orders = sorted(set(derivative.orders))
            slow += [(derivative.row, order, share ** (1 - max(order, singularity))) for order in orders]
        return cls(min(h / wait, 1.0) ** (1 - singularity), slow)

    @property
    def of_species(self) -> Array:
        """What the slow modes of each species keep, at most."""
        species, _, left = np.transpose(self.slow)
        return np.array([left[species == k].max() for k in np.unique(species)])


@dataclass(frozen=True)
class LocalError:
    """The error of a step.

    Attributes:
        improved: The solution less this error, at the stages of the next degree.
        system: The Jacobian of that degree.
        at_next_row: The norm of what is left of the error there, for each species.
        largest: Its norm on the step, before any of it fades.
    """

    improved: Array
    system: StageSystem
    at_next_row: Array
    largest: Array

    def second_order(self, scales: Array, fading: Fading) -> Array:
        """What the linearised equation leaves out: about each error times the largest relative one."""
        return np.asarray(fading.of_species * self.largest * (self.largest / scales).max())


class Defects:
    """Measures the latest step of the `basic` solution, with the equations of a `finer` one. Collective."""

    def __init__(
        self, basic: Collocation, finer: Collocation, features: Features, solver: StageSolver, norms: Norms
    ) -> None:
        self._basic, self._finer, self._features = basic, finer, features
        self._form, self._solver, self._norms = basic.equations.form, solver, norms

    def measure(self, fading: Fading, unseen: Array, tolerance: float) -> LocalError:
        """Leaves the finer solution ready to solve the same step.

        Args:
            unseen: For each species, an error that is too small to matter.
            tolerance: The relative one of the step.
        """
        form, step = self._form, self._basic.step
        equations, rule = self._finer.equations, self._finer.rule
        times = self._finer.begin(step.span)
        computed = step.at_degree(rule)[1:]
        improved = computed.copy()
        equations.impose_values(improved)
        at = replace(self._basic.solved.at, times=times, values=form.layout.ghosted(improved))
        defect = equations.residual(at, past=self._basic.equations)
        system = equations.system_like(self._basic.equations, at)
        correction = self._solver.solve(system, -defect.values, unseen, _ROUGHLY)
        equations.conserve(system, correction, defect)
        improved += correction

        error = improved - computed
        largest = self._norms(error)
        lasting = _ADDING_UP * self._lasting(error * ~form.fixed, fading)
        at = replace(at, values=form.layout.ghosted(improved))
        missed = self._missed(self._basic.value, at, system, unseen, tolerance)
        at_next_row = np.maximum(fading.stiff * largest, lasting) + self.left_of(missed, fading)
        return LocalError(improved, system, at_next_row, largest)

    def missed_by_finer(self, unseen: Array, tolerance: float) -> Array | None:
        """The error at the stages of the finer solution's own latest step, from what it has missed."""
        solved = self._finer.solved
        return self._missed(self._finer.value, solved.at, solved.system, unseen, tolerance)

    def left_of(self, missed: Array | None, fading: Fading) -> Array:
        """At the next row. Both degrees have such an error, so it counts for more than the basic one's."""
        if missed is None:
            return np.zeros(len(self._form.names))
        return _ADDING_UP * np.maximum(fading.stiff * self._norms(missed), self._lasting(missed, fading))

    def _lasting(self, error: Array, fading: Fading) -> Array:
        """What the slow modes keep of an error at the stages, by the term that keeps the most."""
        means = np.zeros((len(fading.slow), *error.shape[1:]))
        for mean, (species, order, left) in zip(means, fading.slow, strict=True):
            mean[species] = left * self._finer.rule.mean_derivatives(order) @ error[:, species]
        return self._norms(means)

    def _missed(
        self, start: Array, at: StageValues, system: StageSystem, unseen: Array, tolerance: float
    ) -> Array | None:
        """The error at the finer stages from what the formulas do between them."""
        load = self._features.missed(start, at, self._finer.rule, self._basic.step.span.fresh, tolerance)
        if load is None:
            return None
        loads = np.broadcast_to(load, (at.times.size, *load.shape))
        return self._solver.solve(system, loads, unseen / _ADDING_UP, _ROUGHLY)
