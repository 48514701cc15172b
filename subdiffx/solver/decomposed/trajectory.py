"""The solution on one grid: the known part and the remainder, put together."""

from functools import cached_property

import numpy as np

from subdiffx.runtime.arrays import Array
from subdiffx.solver.decomposed.model import Model, Reduction
from subdiffx.solver.decomposed.remainder import Remainder
from subdiffx.solver.temporal.steppers import Diagonal, DirectL2


class Trajectory:
    """Series, fields and norms at any times within the remainder's latest batch. All collective."""

    def __init__(self, model: Model, reduction: Reduction, times: Array) -> None:
        self.model, self.reduction, self.times = model, reduction, times
        self.remainder = Remainder(model, reduction, times)
        self._modes = reduction.basis.eigenvalues.size
        self._drops = model.method.tail == "drop"

    def series(self, times: Array) -> Array:
        """A row for each time, and a column for each of `observed.columns`."""
        model, reduction = self.model, self.reduction
        if self._drops:
            return self._projected(times) @ reduction.readings[: reduction.projected]
        known = self._known(times)
        series = known @ reduction.readings
        if count := len(model.observed.fluxes):
            stored = model.forcing.profiles.stored
            series[:, -count:] += model.forcing.known(times, -model.alpha) @ stored
            series = np.hstack([series, self._known_inflows(times) + known[:, self._modes :] @ stored])
        return series + self.remainder.series(times)

    def field(self, time: float) -> Array:
        """The owned entries of u."""
        if self._drops:
            return (
                self._projected(np.array([time]))[0]
                @ self.reduction.basis.vectors[: self.reduction.projected]
            )
        return self._whole_field(time)

    def dropped(self, time: float) -> float:
        """The L² norm of what lies outside Π_L, relative to the whole solution's."""
        whole, norm = self._whole_field(time), self.model.mass.norm
        return norm(whole - self.field(time)) / max(norm(whole), 1e-300)

    def largest_norm(self, times: Array) -> float:
        """The largest L² norm at these times, or a lower bound on it."""
        if self.model.forcing.separable:
            return float(self.norms(self._coordinates(times)).max())
        stride = max(1, (self.times.size - 1) // 64)
        places = np.searchsorted(self.times, times)
        some = times[(places % stride == 0) | (self.times[places] != times)]
        return max((self.model.mass.norm(self._whole_field(t)) for t in some), default=0.0)

    @property
    def initial_size(self) -> float:
        """The initial data's norm in the basis, which is a lower bound on the norm at t = 0."""
        return float(np.linalg.norm(self.reduction.decomposition.loads[-1]))

    def known_size(self) -> float:
        """The largest norm of the known part at some of the grid's times, and where it may peak."""
        times = np.union1d(
            self.times[: 0 : -max(1, self.times.size // 211)], self.model.forcing.peaks(self.model.alpha)
        )
        return max(self.initial_size, float(self.norms(self._known(times)).max()))

    def norms(self, coordinates: Array) -> Array:
        """The L² norm of each row. Modes are orthonormal, and liftings are orthogonal to them."""
        modal, factors = np.hsplit(coordinates, [self._modes])
        return np.sqrt(abs((modal**2).sum(axis=1) + ((factors @ self._lift_products) * factors).sum(axis=1)))

    @cached_property
    def _lift_products(self) -> Array:
        profiles = self.model.forcing.profiles
        if profiles.lift is None:
            return np.zeros((len(profiles.load),) * 2)
        return self.model.pencil.inner(
            profiles.lift, np.array([self.model.mass(lift) for lift in profiles.lift])
        )

    def _known_inflows(self, times: Array) -> Array:
        """The fractional integral of the known part's fluxes."""
        if self.model.method.scheme == "l2":
            stepped = self.remainder.interpolated(self._l2_inflows[: self.remainder.step + 3], times)
            return stepped + self._flux_readings[-1]  # what the initial data lose to fixed nodes at once
        return self._known(times, integrated=True) @ self._flux_readings

    @cached_property
    def _l2_inflows(self) -> Array:
        """The direct scheme's remainder all but cancels the known fluxes, so both take one quadrature."""
        count = self._flux_readings.shape[1]
        integral = DirectL2(Diagonal(np.zeros(count)), self.model.alpha, self.times)
        chunks = np.array_split(self.times[1:], 1 + self.times.size // 1024)
        rows = [integral.advance(self._known(chunk)[:, :-1] @ self._flux_readings[:-1]) for chunk in chunks]
        return np.vstack([np.zeros((3, count)), *rows])

    @property
    def _flux_readings(self) -> Array:
        return self.reduction.readings[:, -len(self.model.observed.fluxes) :]

    def _known(self, times: Array, integrated: bool = False) -> Array:
        factors = self.model.forcing.known(times, self.model.alpha * integrated)
        return np.hstack([self.reduction.decomposition.known(times, integrated), factors])

    def _coordinates(self, times: Array) -> Array:
        return self._known(times) + self.remainder.coordinates(times)

    def _whole_field(self, time: float) -> Array:
        modal, factors = np.split(self._coordinates(np.array([time]))[0], [self._modes])
        field = self.reduction.basis.field(modal)
        if (lifts := self.model.forcing.profiles.lift) is not None:
            field += factors @ lifts
        stepped = self.remainder.field(time)
        return field if stepped is None else field + stepped

    def _projected(self, times: Array) -> Array:
        modes = self.reduction.basis.vectors[: self.reduction.projected]
        coefficients = self._coordinates(times)[:, : len(modes)]
        for row, time in zip(coefficients, times, strict=True):
            if (stepped := self.remainder.field(time)) is not None:
                row += self.model.pencil.inner(self.model.mass(stepped), modes)
        return coefficients
