"""The rows and columns that reservoirs add to the Jacobian of a step.

With the `Ties` T, the unknowns are x on the free nodes and the levels c, and the equations are

    A x + (A T) c = b    on the free nodes,
    (Tᵀ A) x + (Tᵀ A T) c = Tᵀ b.
"""

from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np

from subdiffx.forms.general.layout import LocalMatrix
from subdiffx.forms.general.reservoirs import Ties
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.parallel import summed
from subdiffx.solver.collocated.stages.system import Coupling, StageSystem


@dataclass(frozen=True)
class Images:
    """Those of one coupling's matrix A.

    Attributes:
        columns, rows: This rank's share of A T and of Tᵀ A, each as (reservoirs, local nodes).
        corner: Tᵀ A T, as (reservoirs, reservoirs).
    """

    columns: Array
    rows: Array
    corner: Array


class LevelBorder:
    """All collective."""

    def __init__(self, ties: Ties) -> None:
        self.ties, self._comm = ties, ties.layout.comm
        self.local = ties.layout.ghosted(ties.profiles)
        self._known: WeakKeyDictionary[LocalMatrix, dict[tuple[int, int], Images]] = WeakKeyDictionary()

    def images(self, part: Coupling) -> Images:
        known, matrix = self._known.setdefault(part.matrix, {}), part.matrix
        if (part.row, part.column) not in known:
            tests, columns = self.local[:, part.row], matrix(self.local[:, part.column])
            rows = matrix(tests) if matrix.symmetric else tests @ matrix.entries
            known[part.row, part.column] = Images(columns, rows, summed(self._comm, tests @ columns.T))
        return known[part.row, part.column]

    def tested(self, b: Array) -> Array:
        """Tᵀ b, as (stages, reservoirs)."""
        return summed(self._comm, np.tensordot(b, self.ties.profiles, ((1, 2), (1, 2))))


def of_body(system: StageSystem, species: int) -> StageSystem:
    """The system of the `species` alone, while all levels are held."""
    if species == len(system.fixed):
        return system
    parts = [part for part in system.parts if max(part.row, part.column) < species]
    return StageSystem(system.layout, system.fixed[:species], parts)


def sealed_off(system: StageSystem, ties: Ties) -> StageSystem:
    """The system of the species, with walls in place of the reservoirs. No reservoir lets more grow.

    A level's row has each film's term with the opposite sign, so adding it to its species' row cancels that.
    """
    if not ties.count:
        return system
    parts = [replace(part, row=ties.owners[part.row]) for part in system.parts if part.column < ties.species]
    return StageSystem(system.layout, ties.held(system.fixed)[: ties.species], parts)
