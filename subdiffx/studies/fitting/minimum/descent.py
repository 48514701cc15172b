"""The descent from one point to a minimum of the sum of squares, by SciPy's trust-region method."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import linalg, optimize

from subdiffx.runtime.arrays import Array
from subdiffx.studies.fitting.minimum.coordinates import Coordinates
from subdiffx.studies.fitting.model.parameters import Free, table_rows

NOISE = 1e-9  # the relative error of a trial
STEP = 1e-5  # of the difference quotients, near the square root of the basis's tolerance
DEPENDENT = 10 * STEP  # they cannot resolve a smaller angle between two derivatives
_WIDE_STEP = 0.02  # for the place of a jump, which must pass many quadrature points
ROUNDS, STEPS_PER_ROUND, _RENEWALS = 4, 40, 12
_AIM, _ENOUGH, _ENOUGH_ON_STAIRS = 0.002, 0.1, 1.0  # distances from the minimum, in standard errors
_FINEST_AIM = 1e-5  # as near as the difference quotients can lead


class Residuals(Protocol):
    """What a descent needs of an `Objective`."""

    size: float
    count: int
    free: Sequence[Free]

    def __call__(self, values: Array, near: Array | None = None) -> Array | None: ...

    def renewed(self, values: Array) -> bool: ...


@dataclass(frozen=True)
class Iterate:
    """Values with their weighted residuals.

    Attributes:
        jacobian: The derivatives of the weighted series by the coordinates.
        slopes: Those of the values.
        size: The norm of the weighted data.
        freedom: The degrees of freedom that the residuals have left.
        units: Those of the `Coordinates`.
    """

    values: Array
    residuals: Array
    jacobian: Array
    slopes: Array
    size: float
    freedom: int
    units: Array
    room: tuple[Array, Array]  # how far each coordinate may move down and up
    stairs: bool  # whether the cost changes in small jumps

    @property
    def cost(self) -> float:
        return float(self.residuals @ self.residuals)

    @property
    def scatter(self) -> float:
        """The standard deviation of a residual."""
        return float(np.sqrt(self.cost / self.freedom))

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


def gradients(
    function: Callable[[Array], Array | None],
    point: Iterate,
    free: Sequence[Free],
    there: Array | None = None,
    derivatives: Array | None = None,
) -> Array:
    """The derivatives of any function of the values by the coordinates, as (results, values).

    `there` is its result at the point, which must exist. A column is NaN if it has none nearby.
    Its `derivatives` by the values spare the calls, except where they are NaN.
    """
    there = function(point.values) if there is None else there
    assert there is not None
    coordinates, origin = Coordinates(free, point.values, point.units), np.zeros(len(free))

    def beside(values: Array, near: Array | None) -> Array | None:
        found = None if near is None else linearised(there, derivatives, values - near)
        return function(values) if found is None else found

    return _quotients(beside, coordinates, origin, there, free)


def linearised(there: Array | None, derivatives: Array | None, changes: Array) -> Array | None:
    """A function's results after some `changes` of the values, if it has derivatives by all of those."""
    moved = changes != 0
    if (
        there is None
        or derivatives is None
        or not np.isfinite(derivatives[np.isfinite(there)][:, moved]).all()
    ):
        return None
    return np.asarray(there + derivatives[:, moved] @ changes[moved])


def _quotients(
    function: Callable[[Array, Array | None], Array | None],
    coordinates: Coordinates,
    x: Array,
    there: Array,
    free: Sequence[Free],
) -> Array:
    """One-sided towards the side with more room, and central for the place of a jump."""
    down, up = np.minimum(coordinates.low - x, 0), np.maximum(coordinates.high - x, 0)
    values, columns = coordinates.values(x), np.full((there.size, x.size), np.nan)
    for index, axis in enumerate(np.eye(x.size)):
        wide, quotients = free[index].moves_jump, []
        size, near = (_WIDE_STEP, None) if wide else (STEP, values)
        for step in sorted([min(size, up[index]), max(-size, down[index])], key=abs, reverse=True):
            if step and (beside := function(coordinates.values(x + step * axis), near)) is not None:
                quotients.append((beside - there) / step)
                if not wide:
                    break
        if quotients:
            columns[:, index] = np.mean(quotients, axis=0)
    return columns


class _Stop(Exception):
    """Ends SciPy's iteration, whose own tests know nothing of standard errors."""


class _Renewed(Exception):
    """The time steps were chosen anew at some values, so a round must begin there."""


class Descent:
    """A descent that is not `thorough` finds the least cost, and the values only roughly.

    `every_digit` is for values that will be held against a textbook's. It takes a few more steps.
    """

    def __init__(self, residuals: Residuals, thorough: bool = True, every_digit: bool = False) -> None:
        self._aim = (_FINEST_AIM if every_digit else _AIM) if thorough else _ENOUGH
        self._residuals, self.free, self.thorough = residuals, residuals.free, thorough
        self._size, self._freedom = residuals.size, residuals.count - len(residuals.free)

    def cost(self, values: Array) -> float:
        residuals = self._residuals(values)
        return np.inf if residuals is None else float(residuals @ residuals)

    def __call__(self, values: Array, units: Array | None = None) -> Iterate | None:
        """The last point reached, or None if there is no solution at the start.

        The `units` of a point nearby spare the trials that would find them.
        """
        if not values.size:
            return self.at(values)
        point, rounds, self._renewals = None, 0, 0
        self._residuals.renewed(values)
        while rounds < ROUNDS and (residuals := self._residuals(values)) is not None:
            own = self._units(values, residuals) if units is None or rounds else units
            try:
                point = self._round(Coordinates(self.free, values, own), residuals) or point
            except _Renewed as moved:
                (values,) = moved.args
                continue
            if point is None or point.converged or np.array_equal(point.values, values):
                break
            values, rounds = point.values, rounds + 1
        return point

    def at(self, values: Array) -> Iterate | None:
        """The point at these values, without a step."""
        if (residuals := self._residuals(values)) is None:
            return None
        with contextlib.suppress(_Stop):
            coordinates = Coordinates(self.free, values, self._units(values, residuals))
            return self._point(coordinates, np.zeros(values.size), residuals)
        return None

    def _round(self, coordinates: Coordinates, at_centre: Array) -> Iterate | None:
        origin: Array = np.zeros(len(self.free))
        latest, reached = (origin, at_centre), list[Iterate]()

        def residuals(x: Array) -> Array:
            nonlocal latest
            if not np.array_equal(x, latest[0]):
                found = self._residuals(coordinates.values(x))
                latest = x.copy(), np.full(at_centre.size, np.inf) if found is None else found
            return latest[1]

        def jacobian(x: Array) -> Array:
            if self._renewals < _RENEWALS and self._residuals.renewed(values := coordinates.values(x)):
                self._renewals += 1
                raise _Renewed(values)
            reached.append(point := self._point(coordinates, x, residuals(x)))
            if point.within(self._aim):
                raise _Stop
            return point.independent

        with contextlib.suppress(_Stop), np.errstate(all="ignore"):
            optimize.least_squares(
                lambda x: -residuals(x),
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

    def _point(self, coordinates: Coordinates, x: Array, residuals: Array) -> Iterate:
        down, up = np.minimum(coordinates.low - x, 0), np.maximum(coordinates.high - x, 0)
        jacobian = -_quotients(self._residuals, coordinates, x, residuals, self.free)
        if not (np.isfinite(jacobian).all() and np.isfinite(residuals @ residuals)):
            raise _Stop
        return Iterate(
            coordinates.values(x),
            residuals,
            jacobian,
            coordinates.slopes(x),
            self._size,
            self._freedom,
            coordinates.units,
            room=(down, up),
            stairs=any(parameter.moves_jump for parameter in self.free),
        )

    def _units(self, values: Array, residuals: Array) -> Array:
        """The rows of a table share one unit, which is found by moving them together."""
        groups = [[index] for index, parameter in enumerate(self.free) if not parameter.table]
        units = np.ones(values.size)
        for members in (*groups, *table_rows(self.free).values()):
            units[members] = self._unit(members, values, residuals)
        return units

    def _unit(self, members: list[int], values: Array, residuals: Array) -> float:
        """The unit of a number that may be zero: its size, unless that is out of scale with its effect."""
        parameter, size = self.free[members[0]], float(abs(values[members]).max())
        if parameter.positive or parameter.is_order:
            return 1.0
        # An entry of [parameters] may act in any way, so its starting value is the safest guide.
        most = max(size, abs(parameter.start)) if parameter.is_named and parameter.start else np.inf
        unit = size or abs(parameter.start) or 1.0
        for _ in range(0 if parameter.moves_jump else 6):
            moved = values.copy()
            moved[members] += STEP * unit * (1 if values[members].max() < parameter.high else -1)
            beside = self._residuals(moved, values)
            change = 1.0 if beside is None else np.linalg.norm(beside - residuals) / self._size
            natural = unit * STEP / max(float(change), NOISE)  # moves the series by their own size
            previous, unit = unit, min(most, float(np.clip(size, 0.1 * natural, natural)))
            if 0.1 <= unit / previous <= 10:
                break
        return unit
