"""The solution on one grid: the known part and the remainder, put together."""

from functools import cached_property

import numpy as np

from subdiffx.runtime.arrays import Array
from subdiffx.runtime.parallel import summed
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

    def largest_norms(self, times: Array, about: Array) -> Array:
        """The largest L² norm of u − c at these times, or a lower bound on it, for each constant c."""
        if self._forcing.separable:
            return self._norms_about(self._coordinates(times), about)
        stride = max(1, (self._times.size - 1) // _NORMS_ON_MESH)
        places = np.searchsorted(self._times, times)
        fields = map(self.field, times[(places % stride == 0) | (self._times[places] != times)])
        norms = [[self._norm(field - c) for c in about] for field in fields]
        return np.reshape(norms, (-1, about.size)).max(axis=0, initial=0)

    @cached_property
    def volume(self) -> float:
        return float(self._pencil.comm.allreduce(self._volumes.sum()))

    @cached_property
    def level(self) -> float:
        """The mean of the initial data. The solution's variation is its largest distance from that."""
        return float(self._pencil.comm.allreduce(self._forcing.profiles.load[-1].sum())) / self.volume

    @property
    def initial_size(self) -> float:
        """The initial data's norm in the basis, which is a lower bound on the norm at t = 0."""
        return float(np.linalg.norm(self.reduction.loads[-1]))

    def known_sizes(self) -> Array:
        """The known part's largest norm and its variation, at some of the grid's times and at its peaks."""
        spread = self._times[: 0 : -max(1, self._times.size // _NORMS_IN_BASIS)]
        times = np.union1d(spread, self._forcing.peaks(self.decomposition.alpha))
        norms = self._norms_about(self.known(times), np.array([0, self.level]))
        return np.maximum(norms, [self.initial_size, 0])

    def least_error(self, size: float) -> float:
        """What no step count removes: the basis's error, and rounding in a solution of this size."""
        cancellation = self.decomposition.gross_size() / size if size else 0.0
        rounding = ROUNDING + _OF_OVERSHOOT * self._forcing.overshoot + _OF_CANCELLATION * cancellation
        return self.reduction.error + _OF_MISFIT * self._forcing.misfit + rounding

    @cached_property
    def _volumes(self) -> Array:
        """∫ of each owned node's basis function."""
        return self._pencil.full_mass(np.ones(self._pencil.size))

    @cached_property
    def _totals(self) -> Array:
        """∫ of each mode and each lifting."""
        reduction = self.reduction
        of_modes = (reduction.basis.vectors @ self._volumes) @ reduction.basis.rotation
        liftings = reduction.liftings
        of_liftings = np.zeros(len(reduction.loads)) if liftings is None else liftings @ self._volumes
        return summed(self._pencil.comm, np.append(of_modes, of_liftings))

    def _norms_about(self, coordinates: Array, about: Array) -> Array:
        """‖u − c‖² = ‖u‖² − 2 c ∫u + c² · volume."""
        squares = self.reduction.norms(coordinates)[:, None] ** 2
        if about.any():
            squares = squares - 2 * np.outer(coordinates @ self._totals, about) + about**2 * self.volume
        return np.broadcast_to(np.sqrt(abs(squares).max(axis=0)), about.shape)

    def _coordinates(self, times: Array) -> Array:
        known = self.known(times)
        return known + self.remainder.coordinates(times) if self.remainder.stepped else known
