"""A direct solve of all stages at once, for intervals and other small meshes."""

from typing import Any

import numpy as np
from scipy.linalg import lapack

from subdiffx.runtime.arrays import Array, Mask
from subdiffx.solver.algebra.band import Band
from subdiffx.solver.collocated.stages.system import NoConvergence, StageSystem


class BandedSolver:
    """Every rank factorises the whole system, which costs less than sharing it out. See `StageSolver`."""

    exact, shortfall = True, 0.0

    def __init__(self, band: Band, fixed: Mask) -> None:
        self._band, self._free = band, ~band.gathered(fixed)[:, band.order]
        self._held: StageSystem | None = None
        self.solves = self.factorizations = 0

    def solve(self, system: StageSystem, b: Array, allowed: Array, relative: float) -> Array:
        return self.repeat(system, b)

    def repeat(self, system: StageSystem, b: Array) -> Array:
        band, stages = self._band, len(b)
        if system is not self._held:
            self._factorise(system, stages)
        load = band.gathered(b)[..., band.order] * self._scales
        x, _ = lapack.dgbtrs(self._factors, self._width, self._width, load.T.ravel(), self._pivots)
        self.solves += 1
        first, last = band.layout.index_map.local_range
        return np.ascontiguousarray(x.reshape(band.size, -1, stages)[band.place[first:last]].T)

    def restart(self) -> None:
        self._held = None

    def notes(self) -> list[str]:
        return []

    def summary(self) -> dict[str, Any]:
        return {"linear_solver": "banded", "solves": self.solves, "factorizations": self.factorizations}

    def _factorise(self, system: StageSystem, stages: int) -> None:
        band, species, stage = self._band, len(self._free), np.arange(stages)
        width = (band.width + 1) * species * stages - 1
        height, size = 3 * width + 1, band.size * species * stages
        # Each equation is scaled to its diagonal, or the pivots would follow the units.
        sizes = band.gathered(abs(system.storing) + abs(system.forcing))[:, band.order]
        self._scales = self._free / np.where(sizes > 0, sizes, 1)
        flat = np.zeros(size * height)
        for row, column in sorted({(part.row, part.column) for part in system.couplings}):
            parts = [part for part in system.couplings if (part.row, part.column) == (row, column)]
            data = band.gathered(np.array([part.matrix.entries.data for part in parts]))
            data = data * (self._scales[row, band.rows] * self._free[column, band.columns])
            blocks = data.T @ np.reshape([part.stages for part in parts], (len(parts), -1))
            i, j = (band.rows * species + row) * stages, (band.columns * species + column) * stages
            within = (stage[:, None] + stage * (height - 1)).ravel()
            np.add.at(flat, ((2 * width + i + j * (height - 1))[:, None] + within).ravel(), blocks.ravel())
        matrix = flat.reshape(size, height).T
        matrix[2 * width, np.repeat(~self._free.T.ravel(), stages)] = 1
        self._factors, self._pivots, info = lapack.dgbtrf(matrix, width, width, overwrite_ab=True)
        self._held, self._width = None if info else system, width
        self.factorizations += 1
        if info:
            raise NoConvergence("its Jacobian is singular")
