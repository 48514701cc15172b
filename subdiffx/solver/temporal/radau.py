"""Polynomials on one step, through its start and the Radau points. The step is the interval [0, 1]."""

from functools import cache

import numpy as np
from numpy.polynomial import legendre
from scipy.special import roots_jacobi

from subdiffx.runtime.arrays import Array

FORGOTTEN = 36.0  # exp(−36) is below rounding
_GAUSS_POINTS = 32  # enough for exp(−36 r) times the polynomials


class Lagrange:
    """The polynomials that are 1 at one of the nodes and 0 at the others."""

    def __init__(self, nodes: Array) -> None:
        self.nodes = nodes
        self._coefficients = np.linalg.inv(legendre.legvander(2 * nodes - 1, nodes.size - 1))
        self.top: Array = self._coefficients[-1]  # takes values to the highest Legendre coefficient

    def __call__(self, points: Array, derivative: int = 0) -> Array:
        """A row for each point, and a column for each polynomial."""
        coefficients = (
            legendre.legder(self._coefficients, derivative, scl=2) if derivative else self._coefficients
        )
        return np.asarray(legendre.legvander(2 * points - 1, len(coefficients) - 1) @ coefficients)


class Radau:
    """`whole` interpolates at 0 and at the `points`, `stages` at the points alone.

    With ℓⱼ the polynomials of `whole` that vanish at 0, `slopes` holds ℓⱼ′(cᵢ).
    """

    def __init__(self, degree: int) -> None:
        self.degree = degree
        self.points: Array = np.append((roots_jacobi(degree - 1, 1, 0)[0] + 1) / 2, 1.0)
        self.whole, self.stages = Lagrange(np.append(0.0, self.points)), Lagrange(self.points)
        self._derivatives = np.array([self.whole(self.points, k + 1)[:, 1:] for k in range(degree)])
        self.slopes: Array = self._derivatives[0]
        gauss, weights = legendre.leggauss(_GAUSS_POINTS)
        inner = np.outer(self.points, (gauss + 1) / 2)
        self._lags = self.points[:, None] - inner
        self._weighted = self.whole(inner, 1)[..., 1:] * np.outer(self.points, weights / 2)[..., None]

    def damped(self, z: Array) -> Array:
        """∫₀^cᵢ exp(−z (cᵢ − r)) ℓⱼ′(r) dr as [z, i, j], for rising z.

        It comes from Gauss's rule while the exponential varies slowly, and else by parts.
        """
        fast, slow = np.searchsorted(z, [FORGOTTEN, FORGOTTEN / self.points[0]], side="right")
        table = np.empty((z.size, self.degree, self.degree))
        powers = -np.cumprod(np.repeat(-1 / z[fast:, None], self.degree, axis=1), axis=1)
        table[fast:] = np.tensordot(powers, self._derivatives, 1)
        by_gauss = (np.exp(-z[:slow, None] * self._lags[:, None, :]) @ self._weighted).swapaxes(0, 1)
        gentle = np.outer(z[:slow], self.points) <= FORGOTTEN
        table[:slow][gentle] = by_gauss[gentle]
        return table


@cache
def radau(degree: int) -> Radau:
    return Radau(degree)
