"""The residuals whose sum of squares a fit minimises."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from scipy import optimize, special

from subdiffx.runtime.arrays import Array
from subdiffx.studies.fitting.data.observations import Observations
from subdiffx.studies.fitting.minimum.descent import STEP, linearised
from subdiffx.studies.fitting.model.parameters import Free, table_rows
from subdiffx.studies.forward import own_scales

_OUT_OF_SCALE = 10.0  # a derivative's step that is off by more than this factor has cost it a digit


class FittedFunction(Protocol):
    """All that the search and the statistics see of the model. They run on one rank.

    Each result is None for values at which there is no solution.
    """

    def predicted(self, values: Array) -> Array | None:
        """At the measured points."""

    def derivatives(self, values: Array, scales: Array) -> Array | None:
        """Of that, as (points, values), if the engine gives them. A column that it lacks is NaN.

        `scales` has a large change of each value, or 0 for one whose column is not wanted.
        """

    def curves(self, values: Array) -> Array | None:
        """At the points of `Observations.curves`."""

    def curve_derivatives(self, values: Array, scales: Array) -> Array | None:
        """As `derivatives`, for those."""

    def events(self, values: Array) -> Array | None:
        """The time of each, or NaN for one that does not come."""

    def renewed(self, values: Array) -> bool:
        """Choose new time steps if the values have moved far. If so, earlier results no longer compare."""


class Objective:
    """A row for each point, and then those that smooth each free table.

    Attributes:
        count: How many rows count as observations. Limits do not.
        curvatures: For each table, the matrix that gives its second derivatives.
        smoothing: For each table, the factor on them.
    """

    def __init__(self, model: FittedFunction, data: Observations, free: Sequence[Free]) -> None:
        self.model, self.data, self.free, self.size = model, data, free, data.size
        self.tables = {name: rows for name, rows in table_rows(free).items() if len(rows) > 2}
        self.curvatures = {
            name: _curvature(np.array([free[row].at for row in rows])) for name, rows in self.tables.items()
        }
        self.smoothing = dict.fromkeys(self.tables, 1.0)
        self.count = data.count + sum(map(len, self.curvatures.values()))
        self._target = data.weighted(data.values)
        self._tangent: tuple[Array, Array, Array | None, Array | None] | None = None
        self._least_scales = np.zeros(len(free))  # of values that were too near 0 to be their own scale

    def __call__(self, values: Array, near: Array | None = None) -> Array | None:
        """For a difference quotient about the values `near`, exact derivatives spare the trial."""
        computed = None if near is None else self._linearised(values, near)
        if computed is None and (computed := self.model.predicted(values)) is None:
            return None
        return self.of(computed, values)

    def of(self, computed: Array, values: Array) -> Array:
        """The residuals, given the model's results at these values."""
        residuals = self._target - self.data.weighted(computed)
        if self.data.sides.any():
            residuals = _with_limits(residuals, self.data.sides)
        for name, rows in self.tables.items():
            heights = np.log(values[rows]) if self.free[rows[0]].positive else values[rows]
            residuals = np.append(residuals, self.smoothing[name] * (self.curvatures[name] @ heights))
        return residuals

    def renewed(self, values: Array) -> bool:
        if renewed := self.model.renewed(values):
            self._tangent = None
        return renewed

    def _linearised(self, values: Array, near: Array) -> Array | None:
        """The step asked for shows the scale of a value near 0. A derivative on another is taken anew."""
        if self._tangent is None or not np.array_equal(near, self._tangent[0]):
            scales = own_scales(np.maximum(abs(near), self._least_scales))
            derivatives = self.model.derivatives(near, scales)
            computed = None if derivatives is None else self.model.predicted(near)
            self._tangent = near, scales, derivatives, computed
        _, scales, derivatives, computed = self._tangent
        asked = np.maximum(abs(near), abs(values - near) / STEP)
        unfit = (values != near) & (np.maximum(asked, scales) > _OUT_OF_SCALE * np.minimum(asked, scales))
        if derivatives is not None and unfit.any():
            anew = self.model.derivatives(near, asked * unfit)
            derivatives[:, unfit] = np.nan if anew is None else anew[:, unfit]
            scales[unfit] = asked[unfit]
            self._least_scales[unfit] = np.where(asked > abs(near), asked, 0)[unfit]
        return linearised(computed, derivatives, values - near)


def _curvature(at: Array) -> Array:
    """The matrix whose product with a table has the squared norm ∫ f″² dx, with x scaled to [0, 1]."""
    steps = np.diff(at) / np.ptp(at)
    slopes = np.diff(np.eye(at.size), axis=0) / steps[:, None]
    matrix: Array = np.diff(slopes, axis=0) / np.sqrt((steps[1:] + steps[:-1]) / 2)[:, None]
    return matrix


def _with_limits(residuals: Array, sides: Array) -> Array:
    """Residuals whose least squares are the greatest likelihood of censored data (Tobit's model).

    With n values, and the distances d by which the model keeps the limits,

        −2 log L = Σ r²/σ² + n log σ² − 2 Σ log Φ(d/σ).

    This is minimised over σ. The residuals are then scaled to the sum of squares that would give the same
    likelihood without limits, so that the F test and Akaike's criterion keep their form.
    """
    is_limit = sides != 0
    count, distances = np.sum(~is_limit), -(sides * residuals)[is_limit]
    squares = max(float(np.sum(residuals[~is_limit] ** 2)), 1e-200)

    def slope(log_sigma: float) -> float:
        z = distances / np.exp(log_sigma)
        mills = np.sqrt(2 / np.pi) / special.erfcx(-z / np.sqrt(2))  # φ(z)/Φ(z)
        return float(count - squares / np.exp(2 * log_sigma) + mills @ z)

    # φ(z) z/Φ(z) lies between −z² − |z| and 0.3, which brackets the root.
    least = np.sqrt(squares / (count + distances.size))
    most = 2 * np.sqrt(squares + np.sum(np.minimum(distances, 0) ** 2) * (1 + distances.size))
    sigma = np.exp(optimize.brentq(slope, np.log(least), np.log(most), xtol=1e-14))
    surprises = -2 * special.log_ndtr(distances / sigma)
    combined = residuals.copy()
    combined[is_limit] = sides[is_limit] * sigma * np.sqrt(surprises)
    cost = count * sigma**2 * np.exp((squares / sigma**2 + surprises.sum()) / count - 1)
    scaled: Array = combined * np.sqrt(cost / max(combined @ combined, 1e-200))
    return scaled
