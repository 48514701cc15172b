"""Keeping steps short enough for what grows.

A long step damps an unstable mode just as it does a stable one. While that mode is small no estimate of
the error sees this, and the pattern or the explosion that it would become never appears.

A mode with ∂ᵅv = λ v grows as exp(λ^(1/α) t), if λ lies within απ/2 of the positive axis (Matignon, 1996).
The rates here are the eigenvalues μ of −J v = μ S v, where J is the Jacobian of F and S stands for the
step's time derivatives. So μ is about λ h^α, and μ^(1/α) counts the e-folds in a step.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from subdiffx.forms.general.reservoirs import Ties
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.parallel import greatest, summed
from subdiffx.solver.algebra.petsc_options import OptionValue
from subdiffx.solver.collocated.stages.border import sealed_off
from subdiffx.solver.collocated.stages.single import SingleStage
from subdiffx.solver.collocated.stages.system import StageSystem

_MOST_GROWTH = 0.5  # of μ^(1/α). The step's equations become singular near 1
_MOST_SHORTENING = 1e3  # at once, since a small α makes any rate above 1 look enormous
# The nodes' rates are a cheap bound. Once that has been near the limit for so many tries, or above it, the
# true rate is computed.
_HOLDING, _PATIENCE = 0.7, 8
_VECTORS = 16  # of Arnoldi's method, which finds the eigenvalues next to its shift first
_NODES = 500  # at which the species' coupling is looked at
# A computed rate is relied upon for so many steps, unless the step or the nodes' rates grow by this factor.
_TRUSTED_STEPS, _TRUSTED_GROWTH = 10, 4.0


@dataclass(frozen=True)
class _Computed:
    """The fastest `rate` on a step of this `length`, whose nodes had the rate `bound`, `age` steps ago."""

    rate: float = 0.0
    length: float = 0.0
    bound: float = 0.0
    age: int = 0


class Growth:
    """All collective."""

    def __init__(self, tdim: int, options: Mapping[str, OptionValue], ties: Ties) -> None:
        self._tdim, self._options, self._ties = tdim, options, ties
        self._single: SingleStage | None = None
        self._computed, self._held_back = _Computed(), 0

    def excess(self, system: StageSystem, h: float, order: float) -> float:
        """How many times too long a step with this Jacobian is, at its least stable stage."""
        system = sealed_off(system, self._ties)
        bounds, known = node_rates(system), self._computed
        bound = float(bounds.max())
        at_most = min(bound, _MOST_SHORTENING**order) ** (1 / order) / _MOST_GROWTH
        self._held_back = self._held_back + 1 if at_most > _HOLDING else 0
        if at_most < 1 and self._held_back <= _PATIENCE:
            return float(at_most)
        longer = h > _TRUSTED_GROWTH * known.length
        if (
            longer
            or known.age >= _TRUSTED_STEPS
            or bound > _TRUSTED_GROWTH * known.bound * (h / known.length) ** order
        ):
            rate = self._fastest(_at_stage(system, int(bounds.argmax())), 1.5 * bound, order)
            known = _Computed(min(rate, _MOST_SHORTENING**order), h, bound)
        self._computed = replace(known, age=known.age + 1)
        return float(min(known.rate ** (1 / order) * h / known.length / _MOST_GROWTH, at_most))

    def _fastest(self, system: StageSystem, shift: float, order: float) -> float:
        """By Arnoldi's method on (J + shift S)⁻¹ S, for a shift beyond all rates."""
        layout, comm = system.layout, system.layout.comm
        self._single = self._single or SingleStage(system, self._tdim, self._options, symmetric=False)
        self._single.update(system, shift)
        stores = [part for part in system.parts if part.stores]
        vectors = np.zeros((_VECTORS + 1, *system.fixed.shape))
        hessenberg = np.zeros((_VECTORS + 1, _VECTORS + 1))
        numbers = np.arange(*layout.index_map.local_range) + np.arange(len(system.fixed))[:, None]
        new = (1 + np.sin(numbers**2.0)) * ~system.fixed  # a rough start, which holds every mode
        for k in range(_VECTORS + 1):
            for _ in range(2):  # Gram and Schmidt's method, for which twice is enough
                parts = summed(comm, np.tensordot(vectors[:k], new, 2))
                new = new - np.tensordot(parts, vectors[:k], 1)
                hessenberg[:k, k] += parts
            hessenberg[k, k] = np.sqrt(comm.allreduce((new**2).sum()))
            if k == _VECTORS or not hessenberg[k, k] > 1e-9 * abs(hessenberg[:, k]).max():
                break
            vectors[k] = new / hessenberg[k, k]
            local, load = layout.ghosted(vectors[k][None]), np.zeros((1, len(new), layout.local))
            for part in stores:
                load[:, part.row] += part.size * part.matrix(local[:, part.column])
            new = self._single.solve(layout.owned(load), 1e-6)[0]
        with np.errstate(all="ignore"):
            return float(
                _unstable(shift - 1 / np.linalg.eigvals(hessenberg[:k, 1 : k + 1]), order).max(initial=0)
            )


def _at_stage(system: StageSystem, stage: int) -> StageSystem:
    """One stage's J, with the mean of the time derivatives."""
    parts = [
        replace(part, stages=np.array([[part.size if part.stores else part.stages[stage, stage]]]))
        for part in system.parts
    ]
    return StageSystem(system.layout, system.fixed, parts)


def node_rates(system: StageSystem) -> Array:
    """At each stage, the fastest growth at any node, were nothing to move.

    A species' own rate counts even where the others hold it back, since diffusion can lay it bare (Turing).
    """
    layout, species = system.layout, len(system.fixed)
    parts = [part for part in system.parts if not (part.stores or part.matrix.balanced)]
    if not parts:
        return np.zeros(1)
    by_stage = np.array([part.stages.diagonal() for part in parts])
    by_stage = by_stage[:, :1] if (by_stage == by_stage[:, :1]).all() else by_stage
    local = np.zeros((by_stage.shape[1], species, species, layout.local))
    for part, factors in zip(parts, by_stage, strict=True):
        local[:, part.row, part.column] -= np.outer(factors, part.matrix.diagonal)
    rates = layout.owned(local) * ~system.fixed[:, None] / np.maximum(system.storing, 1e-300)[:, None]
    bounds = np.diagonal(rates, axis1=1, axis2=2).max(axis=(1, 2), initial=0)
    if species > 1:
        some = np.moveaxis(rates[..., :: 1 + len(rates) * layout.size // _NODES], 3, 1)
        values = np.linalg.eigvals(some)
        above_rounding = abs(values) > 1e-7 * abs(some).max(axis=(2, 3))[..., None]
        bounds = np.maximum(bounds, _unstable(values * above_rounding, 1.0).max(axis=(1, 2), initial=0))
    return greatest(layout.comm, bounds)


def _unstable(rates: NDArray[Any], order: float) -> Array:
    """The sizes of those that grow at this order, and 0 for the others."""
    return np.where(np.isfinite(rates) & (abs(np.angle(rates)) < order * np.pi / 2), abs(rates), 0)
