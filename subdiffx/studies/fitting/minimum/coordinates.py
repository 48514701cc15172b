"""The coordinates of the search. A step of 1 is a large change in each, whatever the units."""

from collections.abc import Sequence

import numpy as np

from subdiffx.runtime.arrays import Array
from subdiffx.studies.fitting.model.parameters import Free

ORDER_UNIT = 0.25


class Coordinates:
    """Zero at `centre`: log v for a positive number, v/unit for α and for a table, else asinh(v/unit).

    The last is linear within a unit of zero, where the sign may change, and logarithmic beyond.
    """

    def __init__(self, free: Sequence[Free], centre: Array, units: Array) -> None:
        self._positive = np.array([parameter.positive for parameter in free], dtype=bool)
        orders = np.array([parameter.is_order for parameter in free], dtype=bool)
        self._linear = orders | np.array([bool(parameter.table) for parameter in free], dtype=bool)
        self._limits = np.array([[parameter.low, parameter.high] for parameter in free]).reshape(-1, 2).T
        self._centre, self.units = centre, np.where(orders, ORDER_UNIT, units)
        self._origin = self._mapped(centre)
        self.low, self.high = self.of(self._limits)

    def values(self, x: Array) -> Array:
        y = x + self._origin
        with np.errstate(over="ignore"):
            values = np.where(self._positive, np.exp(y), self.units * np.where(self._linear, y, np.sinh(y)))
        # Rounding must not move a value off the centre, or off its bound.
        values = np.select([x == 0, x <= self.low, x >= self.high], [self._centre, *self._limits], values)
        clipped: Array = values.clip(*self._limits)
        return clipped

    def of(self, values: Array) -> Array:
        return self._mapped(values) - self._origin

    def slopes(self, x: Array) -> Array:
        """The change of each value per unit of its coordinate."""
        values = self.values(x)
        return np.where(self._positive, values, np.hypot(self.units, values * ~self._linear))

    def _mapped(self, values: Array) -> Array:
        scaled = values / self.units
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(
                self._positive, np.log(values), np.where(self._linear, scaled, np.arcsinh(scaled))
            )
