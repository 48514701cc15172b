"""The descent from one point to a minimum of the sum of squares, by SciPy's trust-region method."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from subdiffx.arrays import Array
from subdiffx.studies.fitting.coordinates import Coordinates
from subdiffx.studies.fitting.parameters import Free
from subdiffx.studies.fitting.trials import Predict

NOISE = 1e-9  # the relative error of a trial
STEP = 1e-5  # of the difference quotients, near the square root of the basis's tolerance
ROUNDS, STEPS_PER_ROUND = 4, 40
_AIM, _ENOUGH = 0.01, 0.1  # distances from the minimum, in standard errors


@dataclass(frozen=True)
class Point:
    """Values with their weighted residuals. `jacobian` holds the derivatives of the weighted series
    by the coordinates, and `slopes` those of the values. `size` is the norm of the weighted data.
    """

    values: Array
    residuals: Array
    jacobian: Array
    slopes: Array
    size: float
    room: tuple[Array, Array]  # how far each coordinate may move down and up

    @property
    def cost(self) -> float:
        return float(self.residuals @ self.residuals)

    @property
    def scatter(self) -> float:
        """The standard deviation of a residual."""
        return float(np.sqrt(self.cost / (self.residuals.size - self.values.size)))

    @property
    def converged(self) -> bool:
        return self.within(_ENOUGH)

    def step(self) -> Array:
        """The Gauss–Newton step, kept within the bounds and within 1 in each coordinate."""
        scale = np.sqrt(self.cost) or 1.0
        box = np.maximum(self.room[0], -1), np.minimum(self.room[1], 1)
        step: Array = optimize.lsq_linear(self.jacobian / scale, self.residuals / scale, box, "bvls").x
        return step

    def within(self, distance: float) -> bool:
        """Whether a further step would gain no more than moving by this many standard errors does."""
        gain = self.cost - np.sum((self.residuals - self.jacobian @ self.step()) ** 2)
        return bool(gain <= (distance * self.scatter) ** 2 + (NOISE * self.size) ** 2)


class _Stop(Exception):
    """Ends SciPy's iteration, whose own tests know nothing of standard errors."""


class Descent:
    """`predict` gives the weighted series, to be compared with the weighted `data`."""

    def __init__(self, predict: Predict, data: Array, free: Sequence[Free]) -> None:
        self._predict, self._data, self.free = predict, data, free
        self._size = float(np.linalg.norm(data))

    def cost(self, values: Array) -> float:
        computed = self._predict(values)
        return np.inf if computed is None else float(np.sum((self._data - computed) ** 2))

    def __call__(self, values: Array) -> Point | None:
        """The last point reached, or None if there is no solution at the start."""
        point = None
        for _ in range(ROUNDS):
            if (computed := self._predict(values)) is None:
                break
            units = np.array([self._unit(index, values, computed) for index in range(values.size)])
            point = self._round(Coordinates(self.free, values, units), computed) or point
            if point is None or point.converged or np.array_equal(point.values, values):
                break
            values = point.values
        return point

    def _round(self, coordinates: Coordinates, at_centre: Array) -> Point | None:
        origin: Array = np.zeros(len(self.free))
        latest, reached = (origin, at_centre), list[tuple[Array, Point]]()

        def computed(x: Array) -> Array:
            nonlocal latest
            if not np.array_equal(x, latest[0]):
                series = self._predict(coordinates.values(x))
                latest = x.copy(), np.full(self._data.size, np.inf) if series is None else series
            return latest[1]

        def jacobian(x: Array) -> Array:
            reached.append((x.copy(), point := self._point(coordinates, x, computed(x))))
            if point.within(_AIM):
                raise _Stop
            return point.jacobian

        with contextlib.suppress(_Stop), np.errstate(all="ignore"):
            # SciPy moves a start off its bound, and takes the distance moved for its first radius.
            bounds = np.minimum(coordinates.low, -1e-9), np.maximum(coordinates.high, 1e-9)
            optimize.least_squares(
                lambda x: computed(x) - self._data,
                origin,
                jacobian,
                bounds,
                method=METHOD,
                ftol=1e-12,
                xtol=1e-12,
                gtol=None,
                max_nfev=STEPS_PER_ROUND,
            )
        return self._on_bounds(coordinates, *reached[-1]) if reached else None

    def _on_bounds(self, coordinates: Coordinates, x: Array, point: Point) -> Point:
        """SciPy's iterates only approach a bound: take the last step onto it."""
        step = point.step()
        down, up = (abs(step - room) <= 1e-12 for room in point.room)
        if point.converged and step[down | up].any():
            x = np.select([down, up], [coordinates.low, coordinates.high], x + step)
            if (computed := self._predict(coordinates.values(x))) is not None:
                with contextlib.suppress(_Stop):
                    moved = self._point(coordinates, x, computed)
                    if moved.converged and moved.cost <= point.cost + (_ENOUGH * point.scatter) ** 2:
                        return moved
        return point

    def _point(self, coordinates: Coordinates, x: Array, computed: Array) -> Point:
        down, up = np.minimum(coordinates.low - x, 0), np.maximum(coordinates.high - x, 0)
        columns = []
        for index, axis in enumerate(np.eye(x.size)):
            steps = min(STEP, up[index]), max(-STEP, down[index])
            for step in sorted(filter(None, steps), key=abs, reverse=True):
                if (beside := self._predict(coordinates.values(x + step * axis))) is not None:
                    columns.append((beside - computed) / step)
                    break
            else:
                raise _Stop
        values, slopes = coordinates.values(x), coordinates.slopes(x)
        return Point(values, self._data - computed, np.array(columns).T, slopes, self._size, (down, up))

    def _unit(self, index: int, values: Array, computed: Array) -> float:
        """The unit of a number that may be zero: its size, unless that is out of scale with its effect."""
        parameter, size = self.free[index], abs(values[index])
        if parameter.positive or parameter.is_order:
            return 1.0
        # An entry of [parameters] may act in any way, so its starting value is the safest guide.
        most = max(size, abs(parameter.start)) if parameter.is_named and parameter.start else np.inf
        unit = size or abs(parameter.start) or 1.0
        for _ in range(6):
            moved = values.copy()
            moved[index] += STEP * unit * (1 if values[index] < parameter.high else -1)
            beside = self._predict(moved)
            change = 1.0 if beside is None else np.linalg.norm(beside - computed) / self._size
            natural = unit * STEP / max(float(change), NOISE)  # moves the series by their own size
            previous, unit = unit, min(most, float(np.clip(size, 0.1 * natural, natural)))
            if 0.1 <= unit / previous <= 10:
                break
        return unit


METHOD = "trf"
