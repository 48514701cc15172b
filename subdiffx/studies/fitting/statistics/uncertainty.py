"""Standard errors and correlations, from the linearisation at the minimum.

The covariance is J⁺ V J⁺ᵀ, where V holds each point's own variance. Unlike s² (JᵀJ)⁻¹, it stays right
when the noise differs between points, as it does when it is a share of the value. Where the residuals
of a series are correlated, its block of V is that of `serial`.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from subdiffx.runtime.arrays import Array, Mask
from subdiffx.studies.fitting.data.observations import Observations
from subdiffx.studies.fitting.minimum.descent import DEPENDENT, NOISE, STEP, Iterate
from subdiffx.studies.fitting.statistics.serial import correlated

_NO_EFFECT = 1e-6  # of the data's size, for a large change of the value
_FLOORS = np.array([1e3, *np.geomspace(10, 1e-3, 9)])  # from constant noise to a share of the value


@dataclass(frozen=True)
class Uncertainty:
    """`idle` values have no effect, and `tangled` ones can make up for each other exactly.

    Both kinds have an infinite standard error. `serial` lists the groups whose residuals are
    correlated, and `widening` is the factor by which that raised each standard error. `inflation` is
    each variance over the textbook one, s² (JᵀJ)⁻¹.
    """

    stderr: Array
    correlations: Array
    idle: Mask
    tangled: Mask
    serial: list[int]
    widening: Array
    inflation: Array


def uncertainty(point: Iterate, data: Observations) -> Uncertainty:
    norms = np.linalg.norm(point.jacobian, axis=0)
    idle = norms < _NO_EFFECT * point.size
    norms[idle] = np.inf
    left, singular, right = np.linalg.svd(point.jacobian / norms, full_matrices=False)
    kept = singular > DEPENDENT
    unseen = right[~kept].T @ right[~kept]
    tangled = (np.diagonal(unseen) > 1e-4) & ~idle

    inverse = (right.T / np.maximum(singular, STEP)) @ left.T
    variances = _variances(point, data, leverages=np.sum(left[:, kept] ** 2, axis=1))
    covariance = (inverse * variances) @ inverse.T
    independent, serial = np.diagonal(covariance).copy(), []
    for index, mine in enumerate(data.series == np.arange(len(data.groups))[:, None]):
        mine &= data.times > 0  # what stands at t = 0 is often a definition, with no noise at all
        if (block := _serial(point, data, mine, inverse[:, mine])) is not None:
            covariance += block - (inverse[:, mine] * variances[mine]) @ inverse[:, mine].T
            serial.append(index)
    widened = np.maximum(np.diagonal(covariance), independent)
    stderr = np.where(idle | tangled, np.inf, np.sqrt(widened) / norms * point.slopes)
    widening = np.where(idle | tangled, 1, np.sqrt(widened / np.maximum(independent, 1e-300)))
    textbook = np.sum(inverse**2, axis=1) * point.scatter**2
    inflation = np.where(idle | tangled, 1, widened / np.maximum(textbook, 1e-300))

    covariance[tangled], covariance[:, tangled] = 0, 0
    covariance += unseen * np.outer(tangled, tangled)
    spreads = np.where(idle, np.nan, np.sqrt(np.diagonal(covariance)))
    correlations = (covariance / np.outer(spreads, spreads)).clip(-1, 1)
    np.fill_diagonal(correlations, 1)
    return Uncertainty(stderr, correlations, idle, tangled, serial, widening, inflation)


def reduced_chi_square(point: Iterate, data: Observations) -> float:
    return float(np.sum((point.residuals / data.weights) ** 2) / (point.residuals.size - point.values.size))


def _serial(point: Iterate, data: Observations, mine: Mask, influence: Array) -> Array | None:
    if not mine.any():
        return None
    group, factors = data.groups[data.series[mine][0]], (data.scales / data.weights)[mine]
    follows, along = (data.follows & np.roll(mine, 1))[mine], data.times[mine]
    residuals = point.residuals[mine] * factors
    fitted = data.increments(data.values)[mine] - residuals
    rises = _with_first_rises(abs(np.diff(fitted, prepend=0)), follows, along, group.axis)
    shapes = data.scales[None, mine] ** 2 if data.has_sigmas else _shapes(_sizes(data, mine))
    return correlated(
        residuals, point.jacobian[mine] * factors[:, None], influence / factors, follows, rises, shapes
    )


def _sizes(data: Observations, mine: Mask) -> Array:
    """What the noise may be a share of."""
    sizes, group = data.increments(data.values)[mine], data.groups[data.series[mine][0]]
    if not group.cumulative:
        return sizes
    return _with_first_rises(
        abs(sizes), (data.follows & np.roll(mine, 1))[mine], data.times[mine], group.axis
    )


def _with_first_rises(rises: Array, follows: Mask, times: Array, axis: str | None) -> Array:
    """A track's first value may include a starting level. What rose before it is judged by the slope."""
    for first in np.flatnonzero(~follows[:-1] & follows[1:]):
        slope = rises[first + 1] / (times[first + 1] - times[first]) if axis == "t" else 0
        rises[first] = min(rises[first], 5 * slope * times[first])
    return rises


def _shapes(values: Array) -> Array:
    shapes: Array = values**2 / np.mean(values**2) + _FLOORS[:, None]
    return shapes


def _variances(point: Iterate, data: Observations, leverages: Array) -> Array:
    """Of the weighted data: from their sigmas, or else from the residuals."""
    if data.has_sigmas:
        return data.weights**2 * max(1.0, reduced_chi_square(point, data))
    # A point pulls the fit towards itself, which leaves this share of its variance in its residual.
    shares = np.maximum(1 - leverages, 1e-12)
    squares = np.maximum(point.residuals**2, (NOISE * point.size) ** 2 / shares.size)
    typical = np.full(shares.size, squares.sum() / shares.sum())
    for mine in data.series == np.arange(len(data.groups))[:, None]:
        if shares[mine].sum() > 0.99:
            typical[mine] = _trend(_sizes(data, mine), squares[mine], shares[mine])
    # So its own residual speaks for that share, and its series for the rest.
    variances: Array = squares + leverages * typical
    return variances


def _trend(values: Array, squares: Array, shares: Array) -> Array:
    """Variances a² + b² value² for one series, averaged over some ratios a/b by their likelihood."""
    shapes = _shapes(values)
    candidates = shapes * (squares / shapes).sum(axis=1, keepdims=True) / shares.sum()
    trend: Array = special.softmax(-np.log(candidates) @ shares / 2) @ candidates
    return trend
