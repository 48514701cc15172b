"""Values between the times of a grid, from a cubic through the latest ones."""

import itertools

import numpy as np

from subdiffx.runtime.arrays import Array

_STENCIL = 4  # a cubic is at least as accurate as the steppers, whose order is at most 3


class DenseOutput:
    """A vector that starts from zero and is fed batch by batch. It can be read within the latest batch."""

    def __init__(self, times: Array, width: int) -> None:
        self._times, self._step = times, 0
        self._rows: Array = np.zeros((_STENCIL - 1, width))

    @property
    def recent(self) -> Array:
        """The rows that the next batch needs."""
        return self._rows[1 - _STENCIL :]

    def extend(self, rows: Array) -> None:
        self._rows, self._step = np.vstack([self.recent, rows]), self._step + len(rows)

    def restore(self, step: int, recent: Array) -> None:
        self._step, self._rows = step, recent

    def at(self, times: Array) -> Array:
        """Lagrange interpolation on each step's end and the three times before it, as (times, width)."""
        grid = self._times
        newest = np.searchsorted(grid, times)
        values = self._rows[newest - self._step - 1]
        between = np.flatnonzero(grid[newest] != times)
        if between.size == 0:
            return values
        steps = newest[between, None] - np.arange(_STENCIL)
        nodes = grid[steps.clip(0)]
        gaps = -np.diff(nodes, axis=1)
        # Under a strong grading, much shorter steps would be extrapolated from. The stencil stops at one
        # under a quarter of the newest, which no grid within BDF3's step ratios has: 1.7319² is 3.
        long_enough = np.pad(gaps >= gaps[:, :1] / 4, ((0, 0), (1, 0)), constant_values=True)
        used = np.cumprod(long_enough, axis=1) > 0
        # The weight of node i is Π_j (t − t_j)/(t_i − t_j).
        weights = used.astype(float)
        for i, j in itertools.permutations(range(_STENCIL), 2):
            both = used[:, i] & used[:, j]
            weights[both, i] *= (times[between] - nodes[:, j])[both] / (nodes[:, i] - nodes[:, j])[both]
        values[between] = np.einsum("ti,tiw->tw", weights, self._rows[steps - self._step - 1])
        return values
