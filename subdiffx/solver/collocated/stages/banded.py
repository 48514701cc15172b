"""A direct solve of all stages at once, for intervals and other small meshes."""

from typing import Any

import numpy as np
from scipy.linalg import lapack

from subdiffx.runtime.arrays import Array, Mask
from subdiffx.runtime.parallel import summed
from subdiffx.solver.algebra.band import Band
from subdiffx.solver.collocated.stages.border import LevelBorder, of_body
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
        return np.asarray(self.solve_each(system, b[None])[0])

    def solve_each(self, system: StageSystem, loads: Array) -> Array:
        """For several right-hand sides, on a first axis."""
        band, (count, stages) = self._band, loads.shape[:2]
        if system is not self._held:
            self._factorise(system, stages)
        scaled = (band.gathered(loads)[..., band.order] * self._scales).transpose(0, 3, 2, 1)
        x, _ = lapack.dgbtrs(
            self._factors, self._width, self._width, scaled.reshape(count, -1).T, self._pivots
        )
        self.solves += count
        first, last = band.layout.index_map.local_range
        mine = x.T.reshape(scaled.shape)[:, band.place[first:last]]
        return np.ascontiguousarray(mine.transpose(0, 3, 2, 1))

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


class BorderedSolver(BandedSolver):
    """The same with reservoirs, whose levels are eliminated by the Schur complement of the band."""

    def __init__(self, band: Band, fixed: Mask, border: LevelBorder) -> None:
        super().__init__(band, fixed[: border.ties.species])
        self._border = border
        self._bordered: StageSystem | None = None

    def repeat(self, system: StageSystem, b: Array) -> Array:
        ties, stages = self._border.ties, len(b)
        if system is not self._bordered:
            self._eliminate(system, stages)
        x = self.solve_each(self._body, b[None, :, : ties.species])[0]
        rest = self._border.tested(b).ravel() - summed(ties.layout.comm, self._rows @ x.ravel())
        levels, _ = lapack.dgetrs(*self._complement, rest * self._row_scales)
        found = ties.fields(levels.reshape(stages, ties.count))
        found[:, : ties.species] += x - np.tensordot(levels, self._responses, 1)
        return found

    def _eliminate(self, system: StageSystem, stages: int) -> None:
        """The border's unknowns and equations are ordered as (stages, reservoirs)."""
        ties, layout = self._border.ties, system.layout
        size, self._bordered = stages * ties.count, None
        columns, rows = np.zeros((2, stages, ties.count, stages, ties.species, layout.local))
        corner = np.zeros((size, size))
        for part in system.couplings:
            images = self._border.images(part)
            corner += np.kron(part.stages, images.corner)
            if part.row < ties.species:
                columns[..., part.row, :] += np.einsum("ij,rn->jrin", part.stages, images.columns)
            if part.column < ties.species:
                rows[..., part.column, :] += np.einsum("ij,rn->irjn", part.stages, images.rows)
        shape = size, stages, ties.species, layout.size
        self._body = of_body(system, ties.species)
        self._responses = self.solve_each(self._body, layout.owned(columns).reshape(shape))
        self._rows = layout.owned(rows).reshape(size, np.prod(shape[1:]))
        complement = corner - summed(layout.comm, self._rows @ self._responses.reshape(self._rows.shape).T)
        self._row_scales = 1 / np.maximum(abs(complement).max(axis=1), 1e-300)
        *self._complement, info = lapack.dgetrf(self._row_scales[:, None] * complement)
        if info:
            raise NoConvergence("its Jacobian is singular")
        self._bordered = system
