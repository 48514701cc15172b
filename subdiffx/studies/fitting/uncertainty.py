"""Standard errors and correlations, from the linearisation at the minimum.

The covariance is J⁺ V J⁺ᵀ, where V holds each point's own variance. Unlike s² (JᵀJ)⁻¹, it stays right
when the noise differs between points, as it does when it is a share of the value.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from subdiffx.runtime.arrays import Array, Mask
from subdiffx.studies.fitting.descent import DEPENDENT, NOISE, STEP, Point
from subdiffx.studies.fitting.observations import Observations

_NO_EFFECT = 1e-6  # of the data's size, for a large change of the value
_FLOORS = np.array([1e3, *np.geomspace(10, 1e-3, 9)])  # from constant noise to a share of the value


@dataclass(frozen=True)
class Uncertainty:
    """`idle` values have no effect, and `tangled` ones can make up for each other exactly.

    Both kinds have an infinite standard error.
    """

    stderr: Array
    correlations: Array
    idle: Mask
    tangled: Mask


def uncertainty(point: Point, data: Observations) -> Uncertainty:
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
    stderr = np.where(idle | tangled, np.inf, np.sqrt(np.diagonal(covariance)) / norms * point.slopes)

    covariance[tangled], covariance[:, tangled] = 0, 0
    covariance += unseen * np.outer(tangled, tangled)
    spreads = np.where(idle, np.nan, np.sqrt(np.diagonal(covariance)))
    correlations = (covariance / np.outer(spreads, spreads)).clip(-1, 1)
    np.fill_diagonal(correlations, 1)
    return Uncertainty(stderr, correlations, idle, tangled)


def reduced_chi_square(point: Point, data: Observations) -> float:
    return float(np.sum((point.residuals / data.weights) ** 2) / (point.residuals.size - point.values.size))


def _variances(point: Point, data: Observations, leverages: Array) -> Array:
    """Of the weighted data: from their sigmas, or else from the residuals."""
    if data.has_sigmas:
        return data.weights**2 * max(1.0, reduced_chi_square(point, data))
    # A point pulls the fit towards itself, which leaves this share of its variance in its residual.
    shares = np.maximum(1 - leverages, 1e-12)
    squares = np.maximum(point.residuals**2, (NOISE * point.size) ** 2 / shares.size)
    typical = np.full(shares.size, squares.sum() / shares.sum())
    for mine in data.series == np.arange(len(data.names))[:, None]:
        if shares[mine].sum() > 0.99:
            typical[mine] = _trend(data.values[mine], squares[mine], shares[mine])
    # So its own residual speaks for that share, and its series for the rest.
    variances: Array = squares + leverages * typical
    return variances


def _trend(values: Array, squares: Array, shares: Array) -> Array:
    """Variances a² + b² value² for one series, averaged over some ratios a/b by their likelihood."""
    shapes = values**2 / np.mean(values**2) + _FLOORS[:, None]
    candidates = shapes * (squares / shapes).sum(axis=1, keepdims=True) / shares.sum()
    trend: Array = special.softmax(-np.log(candidates) @ shares / 2) @ candidates
    return trend
