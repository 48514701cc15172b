"""The solution on one grid: the known part and the remainder, put together."""

import numpy as np

from subdiffx.runtime.arrays import Array
from subdiffx.solver.algebra.pencil import ScaledPencil
from subdiffx.solver.decomposed.decomposition import Decomposition
from subdiffx.solver.decomposed.forcing import Forcing
from subdiffx.solver.decomposed.reduction import Reduction
from subdiffx.solver.decomposed.remainder import Remainder
from subdiffx.solver.temporal.steppers import Scheme

ROUNDING = 1e-12  # relative to the solution: the error of the kernel's exponentials and of the linear solves
# Rounding in known terms that outgrow the data or cancel. Empirical; tests/support/sweep.py checks them.
_OF_OVERSHOOT, _OF_CANCELLATION = 1e-14, 2e-15
_OF_MISFIT = 10  # an interpolant's error is only sampled, and a response may be smaller than its data
_NORMS_ON_MESH = 64  # over the run: each costs a product with M
_NORMS_IN_BASIS = 211  # a prime, so as not to keep pace with periodic data


class Trajectory:
    """Coordinates, fields and norms at any times within the remainder's latest batch. All collective."""

    def __init__(
        self,
        scheme: Scheme,
        system: ScaledPencil,
        forcing: Forcing,
        reduction: Reduction,
        decomposition: Decomposition,
    ) -> None:
        self.reduction, self.decomposition = reduction, decomposition
        self.remainder = Remainder(scheme, system, forcing, decomposition)
        self._times, self._pencil, self._forcing = scheme.times, system.pencil, forcing
        self._norm = system.pencil.full_mass.norm

    def known(self, times: Array, order: float = 0.0) -> Array:
        """The known part, or its fractional integral of the order ±α, as (times, modes + profiles)."""
        return np.hstack([self.decomposition.known(times, order), self._forcing.known(times, order)])

    def field(self, time: float) -> Array:
        """The owned entries of u."""
        field = self.reduction.field(self._coordinates(np.array([time]))[0])
        on_mesh = self.remainder.field(time)
        return field if on_mesh is None else field + on_mesh

    def projected(self, times: Array) -> Array:
        """The coordinates of Π_L u."""
        coordinates, count = self._coordinates(times), self.reduction.projected
        coordinates[:, count:] = 0
        for row, time in zip(coordinates, times, strict=True):
            if (on_mesh := self.remainder.field(time)) is not None:
                row[:count] += self._pencil.inner(
                    self._pencil.mass(on_mesh), self.reduction.basis.vectors[:count]
                )
        return coordinates

    def projected_field(self, time: float) -> Array:
        return self.reduction.field(self.projected(np.array([time]))[0])

    def outside(self, time: float) -> float:
        """The L² norm of what lies outside Π_L, relative to the whole solution's."""
        whole = self.field(time)
        return self._norm(whole - self.projected_field(time)) / max(self._norm(whole), 1e-300)

    def distance(self, other: "Trajectory", times: Array) -> float:
        """A bound on the largest L² distance from a trajectory with the same known part."""
        gaps = self.reduction.norms(self.remainder.coordinates(times) - other.remainder.coordinates(times))
        for i, t in enumerate(() if self._forcing.separable else times):
            mine, theirs = self.remainder.field(t), other.remainder.field(t)
            assert mine is not None
            assert theirs is not None
            gaps[i] += self._norm(mine - theirs)
        return float(gaps.max())

    def norm(self, time: float) -> float:
        return self._norm(self.field(time))

    def largest_norm(self, times: Array) -> float:
        """The largest L² norm at these times, or a lower bound on it."""
        if self._forcing.separable:
            return float(self.reduction.norms(self._coordinates(times)).max())
        stride = max(1, (self._times.size - 1) // _NORMS_ON_MESH)
        places = np.searchsorted(self._times, times)
        some = times[(places % stride == 0) | (self._times[places] != times)]
        return max(map(self.norm, some), default=0.0)

    @property
    def initial_size(self) -> float:
        """The initial data's norm in the basis, which is a lower bound on the norm at t = 0."""
        return float(np.linalg.norm(self.reduction.loads[-1]))

    def known_size(self) -> float:
        """The largest norm of the known part at some of the grid's times, and where it may peak."""
        spread = self._times[: 0 : -max(1, self._times.size // _NORMS_IN_BASIS)]
        times = np.union1d(spread, self._forcing.peaks(self.decomposition.alpha))
        return max(self.initial_size, float(self.reduction.norms(self.known(times)).max()))

    def least_error(self, size: float) -> float:
        """What no step count removes: the basis's error, and rounding in a solution of this size."""
        cancellation = self.decomposition.gross_size() / size if size else 0.0
        rounding = ROUNDING + _OF_OVERSHOOT * self._forcing.overshoot + _OF_CANCELLATION * cancellation
        return self.reduction.error + _OF_MISFIT * self._forcing.misfit + rounding

    def _coordinates(self, times: Array) -> Array:
        known = self.known(times)
        return known + self.remainder.coordinates(times) if self.remainder.stepped else known
