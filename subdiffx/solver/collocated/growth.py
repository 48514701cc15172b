"""Keeping steps short enough for what grows.

A long step damps an unstable mode just as it does a stable one. While that mode is small no estimate of
the error sees this, and the pattern or the explosion that it would become never appears.
"""

from collections.abc import Mapping
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from subdiffx.runtime.parallel import summed
from subdiffx.solver.algebra.petsc_options import OptionValue
from subdiffx.solver.collocated.stages.single import SingleStage
from subdiffx.solver.collocated.stages.system import StageSystem

_VECTORS, _NODES = 16, 500
_TRUSTED_STEPS, _TRUSTED_GROWTH = 10, 4.0  # how long a computed rate is relied upon


class Growth:
    """Rates are the eigenvalues μ of −J v = μ S v, where S stands for the step's time derivatives."""

    def __init__(self, tdim: int, options: Mapping[str, OptionValue]) -> None:
        self._tdim, self._options = tdim, options
        self._single: SingleStage | None = None
        self._known = 0.0, 0.0, 0  # a rate, the step that it belongs to, and its age

    def excess(self, system: StageSystem, h: float, order: float) -> float:
        """How many times too long the step is. Collective."""
        rate, then, age = self._known
        if (bound := _bound(system)) < 0.5**order:
            return 2 * bound ** (1 / order)
        if h > _TRUSTED_GROWTH * then or age >= _TRUSTED_STEPS:
            rate, then, age = self._fastest(system, 1.5 * bound, order), h, 0
        self._known = rate, then, age + 1
        return 2 * min(rate, 1e3**order) ** (1 / order) * h / then

    def _fastest(self, system: StageSystem, shift: float, order: float) -> float:
        """By Arnoldi's method on (J + shift S)⁻¹ S."""
        layout, comm = system.layout, system.layout.comm
        self._single = self._single or SingleStage(system, self._tdim, self._options, symmetric=False)
        self._single.update(system, shift)
        stores = [part for part in system.parts if part.stores]
        vectors = np.zeros((_VECTORS + 1, *system.fixed.shape))
        numbers = np.arange(*layout.index_map.local_range) + np.arange(len(system.fixed))[:, None]
        new, hessenberg = (1 + np.sin(numbers**2.0)) * ~system.fixed, np.zeros((_VECTORS + 1, _VECTORS + 1))
        for k in range(_VECTORS + 1):
            for _ in range(2):
                parts = summed(comm, np.tensordot(vectors[:k], new, 2))
                new, hessenberg[:k, k] = new - np.tensordot(parts, vectors[:k], 1), hessenberg[:k, k] + parts
            hessenberg[k, k] = np.sqrt(comm.allreduce((new**2).sum()))
            if k == _VECTORS or not hessenberg[k, k] > 1e-9 * abs(hessenberg[:, k]).max():
                break
            vectors[k] = new / hessenberg[k, k]
            local, load = layout.ghosted(vectors[k][None]), np.zeros((1, len(new), layout.local))
            for part in stores:
                load[:, part.row] += part.size * part.matrix(local[:, part.column])
            new = self._single.solve(layout.owned(load), 1e-6)[0]
        with np.errstate(all="ignore"):
            return _unstable(shift - 1 / np.linalg.eigvals(hessenberg[:k, 1 : k + 1]), order)


def _bound(system: StageSystem) -> float:
    """The fastest growth at any node, were nothing to move. Diffusion can lay bare one species' own."""
    layout, species = system.layout, len(system.fixed)
    local = np.zeros((species, species, layout.local))
    parts = [part for part in system.parts if not (part.stores or part.matrix.balanced)]
    if not parts:
        return 0.0
    for part in parts:
        local[part.row, part.column] -= part.size * part.matrix.diagonal
    rates = layout.owned(local) * ~system.fixed[:, None] / np.maximum(system.storing, 1e-300)[:, None]
    bound = float(np.diagonal(rates).max(initial=0))
    if species > 1:
        some = np.moveaxis(rates[..., :: 1 + layout.size // _NODES], 2, 0)
        sizes = abs(some).max(axis=(1, 2))[:, None]
        values = np.linalg.eigvals(some)
        bound = max(bound, _unstable(values[abs(values) > 1e-7 * sizes], 1.0))
    return float(layout.comm.allreduce(bound, MPI.MAX))


def _unstable(rates: NDArray[Any], order: float) -> float:
    """The largest of those that grow, which at the order α lie within απ/2 of the positive axis."""
    return float(abs(rates[np.isfinite(rates) & (abs(np.angle(rates)) < order * np.pi / 2)]).max(initial=0))
