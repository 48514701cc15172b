"""Checking the tail that is left when stepped data have died away.

A tolerance is relative to the solution's peak, and the stepper's error falls more slowly than the tail.
"""

from collections.abc import Callable

import numpy as np

from subdiffx.runtime.arrays import Array
from subdiffx.solver.decomposed.trajectory import Trajectory

_FAINT = 1e-2  # the share of its peak under which the solution is a tail
_ERROR = 1e-2  # of the tail itself
_MOST_LOOKS = 20
_MOST_WORK = 2e7  # unknowns times steps on the mesh, up to which a second run is not noticed


class Tail:
    """Follows the solution's norm through a `grid`, at its end and at some of the `times`. Collective.

    Attributes:
        norms: Those at the times looked at, and then the peak.
    """

    def __init__(self, grid: Array, times: Array) -> None:
        self._grid, self._looks = grid, np.union1d(times[times > 0], grid[-1])[-_MOST_LOOKS:]
        self.norms = np.zeros(self._looks.size + 1)

    def follow(self, trajectory: Trajectory, passed: Array) -> None:
        """`passed` are the grid's times in the trajectory's latest batch, with the one before."""
        self.norms[-1] = max(self.norms[-1], trajectory.initial_size, trajectory.largest_norm(passed[1:]))
        for i in np.flatnonzero((self._looks > passed[0]) & (self._looks <= passed[-1])):
            self.norms[i] = trajectory.norm(float(self._looks[i]))

    def notes(self, on_grid: Callable[[Array], Trajectory], unknowns: int) -> list[str]:
        """A warning where twice the step changes a tail. `unknowns` are those stepped on the mesh."""
        norms, peak = self.norms[:-1], self.norms[-1]
        doubtful = (norms < _FAINT * peak) & (norms > 0)
        if doubtful.any() and unknowns * self._grid.size < _MOST_WORK:
            # Half the change is the error at the order 1.58, as in the search for a grid.
            doubtful &= abs(self._with_longer_steps(on_grid) - norms) / 2 > _ERROR * norms
        if not doubtful.any():
            return []
        first = doubtful.argmax()
        return [
            f"at t = {self._looks[first]:.4g} the solution is {norms[first] / peak:.0e} of its peak, and "
            f"this tail may be off by more than {_ERROR:.0%} of itself, even in its power of t. "
            'Use method.scheme = "collocation" with time.tolerance.'
        ]

    def _with_longer_steps(self, on_grid: Callable[[Array], Trajectory]) -> Array:
        grid = np.union1d(0, self._grid[::-2])
        coarse, trajectory = Tail(grid, self._looks), on_grid(grid)
        while (step := trajectory.remainder.step) < grid.size - 1:
            trajectory.remainder.advance(trajectory.remainder.batch)
            coarse.follow(trajectory, grid[step : trajectory.remainder.step + 1])
        return coarse.norms[:-1]
