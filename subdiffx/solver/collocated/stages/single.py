"""PETSc's solver for one stage: all species together, with a number in place of each matrix over stages."""

from collections.abc import Mapping

import numpy as np

from subdiffx.runtime.arrays import Array
from subdiffx.runtime.parallel import summed
from subdiffx.solver.algebra.coupled import coupled_matrix
from subdiffx.solver.algebra.linear import LinearSolver
from subdiffx.solver.algebra.petsc_options import OptionValue
from subdiffx.solver.collocated.stages.system import StageSystem


class SingleStage:
    """Vectors are (rows, species, owned nodes). All collective.

    Every system that it is given must couple the same species as the first one.
    """

    def __init__(
        self, system: StageSystem, tdim: int, options: Mapping[str, OptionValue], symmetric: bool
    ) -> None:
        self._layout, self._species = system.layout, len(system.fixed)
        self._blocks = sorted({(part.row, part.column) for part in system.couplings})
        self._matrix = coupled_matrix(system.layout, system.couplings[0].matrix, self._blocks, system.fixed)
        fixed = np.flatnonzero(system.fixed.T.ravel())
        self.solver = LinearSolver(self._matrix, fixed, tdim, options, symmetric=symmetric)

    def update(self, system: StageSystem, shift: float) -> None:
        """Take the system's matrix, with its time derivatives `shift` times as large."""
        sizes = summed(self._layout.comm, (shift * abs(system.storing) + abs(system.forcing)).sum(axis=1))
        self._scales = sizes.max() / np.where(sizes > 0, sizes, sizes.max())[:, None]
        data = np.zeros((len(self._blocks), system.couplings[0].matrix.entries.nnz))
        for part in system.parts:
            factor = part.size * (shift if part.stores else 1) * self._scales[part.row, 0]
            data[self._blocks.index((part.row, part.column))] += factor * part.matrix.entries.data
        self._matrix.setValuesCOO(data.ravel())
        self.solver.update((1.0, self._matrix))

    def approximate(self, b: Array) -> Array:
        return self._by_species(self.solver.approximate(self._by_node(b)))

    def solve(self, b: Array, rtol: float) -> Array:
        return self._by_species(self.solver.solve_each(self._by_node(b), rtol))

    def _by_node(self, b: Array) -> Array:
        return (b * self._scales).swapaxes(1, 2).reshape(len(b), self._layout.size * self._species)

    def _by_species(self, x: Array) -> Array:
        return x.reshape(len(x), self._layout.size, self._species).swapaxes(1, 2)
