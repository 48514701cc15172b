"""The descent from one point to a minimum of the sum of squares, by SciPy's trust-region method."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, optimize

from subdiffx.runtime.arrays import Array
from subdiffx.studies.fitting.minimum.coordinates import Coordinates
from subdiffx.studies.fitting.model.campaign import FittedFunction
from subdiffx.studies.fitting.model.parameters import Free

NOISE = 1e-9  # the relative error of a trial
STEP = 1e-5  # of the difference quotients, near the square root of the basis's tolerance
DEPENDENT = 10 * STEP  # they cannot resolve a smaller angle between two derivatives
_WIDE_STEP = 0.02  # for the place of a jump, which must pass many quadrature points
ROUNDS, STEPS_PER_ROUND, _RENEWALS = 4, 40, 12
_AIM, _ENOUGH, _ENOUGH_ON_STAIRS = 0.002, 0.1, 1.0  # distances from the minimum, in standard errors


@dataclass(frozen=True)
class Iterate:
    """Values with their weighted residuals. `jacobian` holds the derivatives of the weighted series
    by the coordinates, and `slopes` those of the values. `size` is the norm of the weighted data.
    """

    values: Array
    residuals: Array
    jacobian: Array
    slopes: Array
    size: float
    room: tuple[Array, Array]  # how far each coordinate may move down and up
    stairs: bool  # whether the cost changes in small jumps

    @property
    def cost(self) -> float:
        return float(self.residuals @ self.residuals)

    @property
    def scatter(self) -> float:
        """The standard deviation of a residual."""
        return float(np.sqrt(self.cost / (self.residuals.size - self.values.size)))

    @property
    def converged(self) -> bool:
        return not self.values.size or self.within(_ENOUGH_ON_STAIRS if self.stairs else _ENOUGH)

    @cached_property
    def independent(self) -> Array:
        """The Jacobian with zeros for each value whose effect the others can have too, so it stays put."""
        norms = np.linalg.norm(self.jacobian, axis=0)
        # The values with the most room come first, since one on its bound cannot stand in for another.
        free = np.where(np.minimum(-self.room[0], self.room[1]) > 0, 1.0, 0.5)
        triangle, order = linalg.qr(self.jacobian * free / np.maximum(norms, 1e-300), mode="r", pivoting=True)
        kept = abs(np.diagonal(triangle))[np.argsort(order)] > DEPENDENT * free
        return self.jacobian * kept

    @property
    def rank(self) -> int:
        """How many values have an effect of their own."""
        return int(self.independent.any(axis=0).sum()) if self.values.size else 0

    def within(self, distance: float) -> bool:
        """Whether a further step would gain no more than moving by this many standard errors does."""
        scale = np.sqrt(self.cost) or 1.0
        box = np.maximum(self.room[0], -1), np.minimum(self.room[1], 1)
        step = optimize.lsq_linear(self.independent / scale, self.residuals / scale, box, "bvls").x
        gain = self.cost - np.sum((self.residuals - self.independent @ step) ** 2)
        return bool(gain <= (distance * self.scatter) ** 2 + (NOISE * self.size) ** 2)


class _Stop(Exception):
    """Ends SciPy's iteration, whose own tests know nothing of standard errors."""


class _Renewed(Exception):
    """The time steps were chosen anew at some values, so a round must begin there."""


class Descent:
    """`predict` gives the weighted series, to be compared with the weighted `data`.

    A descent that is not `thorough` finds the least cost, and the values only roughly.
    """

    def __init__(self, predict: FittedFunction, data: Array, free: Sequence[Free], thorough: bool) -> None:
        self._predict, self._data, self.free, self.thorough = predict, data, free, thorough
        self._size = float(np.linalg.norm(data))

    def cost(self, values: Array) -> float:
        computed = self._predict(values)
        return np.inf if computed is None else float(np.sum((self._data - computed) ** 2))

    def __call__(self, values: Array) -> Iterate | None:
        """The last point reached, or None if there is no solution at the start."""
        point, rounds, self._renewals = None, 0, 0
        self._predict.renewed(values)
        while rounds < ROUNDS and (computed := self._predict(values)) is not None:
            units = np.array([self._unit(index, values, computed) for index in range(values.size)])
            try:
                point = self._round(Coordinates(self.free, values, units), computed) or point
            except _Renewed as moved:
                (values,) = moved.args
                continue
            if point is None or point.converged or np.array_equal(point.values, values):
                break
            values, rounds = point.values, rounds + 1
        return point

    def fixed(self) -> Iterate | None:
        """The point of a model without free values."""
        if (computed := self._predict(none := np.zeros(0))) is None:
            return None
        return Iterate(
            none, self._data - computed, np.zeros((computed.size, 0)), none, self._size, (none, none), False
        )

    def _round(self, coordinates: Coordinates, at_centre: Array) -> Iterate | None:
        origin: Array = np.zeros(len(self.free))
        latest, reached = (origin, at_centre), list[Iterate]()

        def computed(x: Array) -> Array:
            nonlocal latest
            if not np.array_equal(x, latest[0]):
                series = self._predict(coordinates.values(x))
                latest = x.copy(), np.full(self._data.size, np.inf) if series is None else series
            return latest[1]

        def jacobian(x: Array) -> Array:
            if self._renewals < _RENEWALS and self._predict.renewed(values := coordinates.values(x)):
                self._renewals += 1
                raise _Renewed(values)
            reached.append(point := self._point(coordinates, x, computed(x)))
            if point.within(_AIM if self.thorough else _ENOUGH):
                raise _Stop
            return point.independent

        with contextlib.suppress(_Stop), np.errstate(all="ignore"):
            optimize.least_squares(
                lambda x: computed(x) - self._data,
                origin,
                jacobian,
                (coordinates.low, coordinates.high),
                method="dogbox",  # it ends exactly on a bound, where "trf" only approaches one
                ftol=1e-12,
                xtol=1e-12,
                gtol=None,
                max_nfev=STEPS_PER_ROUND,
            )
        return reached[-1] if reached else None

    def _point(self, coordinates: Coordinates, x: Array, computed: Array) -> Iterate:
        down, up = np.minimum(coordinates.low - x, 0), np.maximum(coordinates.high - x, 0)
        columns = []
        for index, axis in enumerate(np.eye(x.size)):
            wide, quotients = self.free[index].moves_jump, []
            size = _WIDE_STEP if wide else STEP
            for step in sorted([min(size, up[index]), max(-size, down[index])], key=abs, reverse=True):
                if step and (beside := self._predict(coordinates.values(x + step * axis))) is not None:
                    quotients.append((beside - computed) / step)
                    if not wide:
                        break
            if not quotients:
                raise _Stop
            columns.append(np.mean(quotients, axis=0))
        values, slopes = coordinates.values(x), coordinates.slopes(x)
        stairs = any(parameter.moves_jump for parameter in self.free)
        return Iterate(
            values, self._data - computed, np.array(columns).T, slopes, self._size, (down, up), stairs
        )

    def _unit(self, index: int, values: Array, computed: Array) -> float:
        """The unit of a number that may be zero: its size, unless that is out of scale with its effect."""
        parameter, size = self.free[index], abs(values[index])
        if parameter.positive or parameter.is_order:
            return 1.0
        # An entry of [parameters] may act in any way, so its starting value is the safest guide.
        most = max(size, abs(parameter.start)) if parameter.is_named and parameter.start else np.inf
        unit = size or abs(parameter.start) or 1.0
        for _ in range(0 if parameter.moves_jump else 6):
            moved = values.copy()
            moved[index] += STEP * unit * (1 if values[index] < parameter.high else -1)
            beside = self._predict(moved)
            change = 1.0 if beside is None else np.linalg.norm(beside - computed) / self._size
            natural = unit * STEP / max(float(change), NOISE)  # moves the series by their own size
            previous, unit = unit, min(most, float(np.clip(size, 0.1 * natural, natural)))
            if 0.1 <= unit / previous <= 10:
                break
        return unit
