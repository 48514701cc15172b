"""Noise that is correlated from one point to the next, as that of running totals or of a drift is.

Each candidate is white noise plus a process e[i] = ρ e[i−1] + innovation, which is a random walk for
ρ = 1. Candidates are weighed by their restricted likelihood, which allows for the part of the noise
that the fit has absorbed. Few points cannot tell them apart, so each value takes the largest variance
of the plausible ones. After the filter r[i] − ρ r[i−1] each covariance is tridiagonal, so the cost is
linear in the number of points.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from subdiffx.runtime.arrays import Array, Mask

_EVIDENCE = 4.0  # the Bayes factor against independent noise at which correlation counts as found
_PLAUSIBLE = 2.0  # how far below the best a log-likelihood may be
_LEAST_FREEDOM = 5


@dataclass(frozen=True)
class _Noise:
    """Up to a factor, the variances of the `white` part and of the `innovations`."""

    white: Array
    innovations: Array
    rho: Array  # 0 where a track begins

    def restricted(self, residuals: Array, basis: Array) -> tuple[float, float]:
        """The logarithm of the restricted likelihood, and the expected factor on the variances."""
        before = np.roll(self.white, 1)
        bands = [self.innovations + self.white + self.rho**2 * before, np.roll(-self.rho * before, -1)]
        factor = linalg.cholesky_banded(np.array(bands), lower=True, check_finite=False)
        columns = np.column_stack([basis, residuals])
        filtered = columns - self.rho[:, None] * np.roll(columns, 1, axis=0)
        whitened = linalg.solve_banded((1, 0), factor, filtered, check_finite=False)
        diagonal = np.maximum(abs(np.diagonal(np.linalg.qr(whitened, mode="r"))), 1e-150)
        freedom, logs = residuals.size - basis.shape[1], np.log(diagonal)
        return -np.log(factor[0]).sum() - logs[:-1].sum() - freedom * logs[-1], diagonal[-1] ** 2 / (
            freedom - 2
        )

    def propagated(self, influence: Array) -> Array:
        """A V Aᵀ, for a matrix A with a column for each point."""
        bands = np.array([-self.rho, np.ones(self.rho.size)])
        carried = linalg.solve_banded((0, 1), bands, influence.T, check_finite=False).T
        covariance: Array = (influence * self.white) @ influence.T + (carried * self.innovations) @ carried.T
        return covariance


def correlated(
    residuals: Array, jacobian: Array, influence: Array, follows: Mask, rises: Array, shapes: Array
) -> Array | None:
    """The covariance of the values that one group's noise causes, or None if it looks independent.

    Args:
        influence: The change of each value per change of each point.
        rises: The size of the series' increment at each point.
        shapes: Rows of variances, up to a factor, that independent noise might have.
    """
    basis = linalg.orth(jacobian / np.maximum(np.linalg.norm(jacobian, axis=0), 1e-300), 1e-6)
    if follows.sum() + 1 - basis.shape[1] < _LEAST_FREEDOM or not residuals.any():
        return None
    size, nothing = float(np.linalg.norm(residuals)), np.zeros(residuals.size)
    shapes = shapes / shapes.mean(axis=1, keepdims=True)
    plain = np.array(
        [_Noise(shape, nothing, nothing).restricted(residuals / size, basis)[0] for shape in shapes]
    )
    candidates = list(_candidates(follows, rises, shapes[plain.argmax()]))
    likelihoods, factors = np.array([noise.restricted(residuals / size, basis) for noise in candidates]).T
    if _mean(likelihoods) - _mean(plain) < np.log(_EVIDENCE):
        return None
    plausible = np.flatnonzero(likelihoods > likelihoods.max() - _PLAUSIBLE).tolist()
    options = np.array([factors[k] * size**2 * candidates[k].propagated(influence) for k in plausible])
    mean, variances = options.mean(axis=0), np.diagonal(options, axis1=1, axis2=2)
    stretch = np.sqrt(variances.max(axis=0) / np.maximum(variances.mean(axis=0), 1e-300))
    covariance: Array = mean * np.outer(stretch, stretch)
    return covariance


def _mean(logarithms: Array) -> float:
    return float(special.logsumexp(logarithms) - np.log(logarithms.size))


def _candidates(follows: Mask, rises: Array, white: Array) -> Iterator[_Noise]:
    length = follows.size / np.sum(~follows)
    processes = []
    for rho in np.exp(-1 / np.geomspace(1, max(length / 2, 2), 4)):
        processes.append((np.where(follows, 1, 1 / (1 - rho**2)) * white, rho))
    for power in (0, 1, 2):  # each increment's noise is constant, is that of a count, or is a share of it
        steps = (rises / (rises.max() or 1)) ** power + 1e-4
        processes.append((steps / steps.mean(), 1.0))
    most = max(length / 8, 1)
    for innovations, rho in processes:
        for ratio in (0, *np.geomspace(0.03, most, 2 + round(np.log10(most / 0.03)))):
            yield _Noise(ratio * white, innovations, rho * follows)
