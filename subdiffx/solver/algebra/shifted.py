"""Solves with K + σ M, for a changing σ, on as few factorisations as possible."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from mpi4py import MPI  # noqa: F401

from petsc4py import PETSc

from subdiffx.runtime.arrays import Indices
from subdiffx.solver.algebra.linear import LinearSolver
from subdiffx.solver.algebra.petsc_options import OptionValue

_SAME = 1e-10  # shifts this close are one
# A factorisation preconditions shifts within this factor of its own, which bounds the condition number.
_FARTHEST = 3.0
_FACTOR_COST = 100  # in back-substitutions


@dataclass
class _Slot:
    solver: LinearSolver
    held: float = math.nan  # the shift of its matrix
    factored: float = math.nan  # and that of its factorisation
    wasted: int = 0  # the iterations that a new factorisation would have saved


class ShiftedSolver:
    """Decides when to factorise. All collective.

    A factorisation, or a multigrid hierarchy, is kept while σ drifts, as the preconditioner of CG.
    It is renewed when σ settles, or when the extra iterations have cost as much as a new one. If two
    values of σ take turns, as when two grids are compared, each keeps a factorisation.
    """

    def __init__(
        self, M: PETSc.Mat, K: PETSc.Mat, fixed: Indices, tdim: int, options: Mapping[str, OptionValue]
    ) -> None:
        self._M, self._K = M, K
        self._slots = [_Slot(LinearSolver(K, fixed, tdim, options)) for _ in range(2)]
        first = self._slots[0].solver
        self.direct, self.kind, self.defaults = first.direct, first.kind, first.defaults
        self._asked = math.nan  # the latest shift
        self._displaced = math.nan  # that of the factorisation that was last overwritten

    @property
    def solves(self) -> int:
        return sum(slot.solver.solves for slot in self._slots)

    @property
    def factorizations(self) -> int:
        return sum(slot.solver.factorizations for slot in self._slots)

    @property
    def notes(self) -> list[str]:
        return [note for slot in self._slots for note in slot.solver.notes]

    def expect(self, solves: int) -> None:
        """See `LinearSolver.expect`."""
        for slot in self._slots:
            slot.solver.expect(solves)

    def at(self, shift: float) -> LinearSolver:
        """The solver for this shift, to be used before another is asked for."""
        slot, spare = self._slots
        slot.wasted += max(0, slot.solver.iterations - 2)
        taking_turns = _same(shift, spare.factored) or _same(shift, self._displaced)
        if self.direct and taking_turns and not _same(shift, slot.factored):
            self._slots.reverse()
            slot, self._displaced = spare, math.nan
        settled = _same(shift, self._asked)
        self._asked = shift
        if not _same(shift, slot.held):
            slot.solver.update((1.0, self._K), (shift, self._M), renew=False)
            slot.held = shift
        if not _same(shift, slot.factored) and self._is_stale(slot, settled):
            slot.solver.renew()
            self._displaced = slot.factored
            slot.factored = shift
            slot.wasted = 0
        return slot.solver

    def _is_stale(self, slot: _Slot, settled: bool) -> bool:
        if not slot.solver.iterates or not 1 / _FARTHEST < slot.held / slot.factored < _FARTHEST:
            return True
        return self.direct and (settled or slot.wasted > _FACTOR_COST)


def _same(a: float, b: float) -> bool:
    return abs(a - b) <= _SAME * a
