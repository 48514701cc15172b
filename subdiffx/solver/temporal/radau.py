"""Polynomials on one step, through its start and the Radau points. The step is the interval [0, 1].

The s Radau points c₁ < … < cₛ = 1 are the zeros of Pₛ − Pₛ₋₁, for the Legendre polynomials on the step.
As a quadrature rule they are exact up to the degree 2s − 2 (Hairer and Wanner, Solving Ordinary
Differential Equations II, section IV.5).
"""

import math
from functools import cache

import numpy as np
from numpy.polynomial import legendre
from scipy.special import roots_jacobi

from subdiffx.runtime.arrays import Array

FORGOTTEN = 36.0  # exp(−36) is below rounding
_GAUSS_POINTS = 32  # enough for exp(−36 r) times the polynomials


class Lagrange:
    """The polynomials that are 1 at one of the nodes and 0 at the others.

    Attributes:
        coefficients: Theirs in the Legendre polynomials on the step, as (degrees, nodes).
        means: Their integrals over the step, which are the weights of a quadrature rule at the nodes.
    """

    def __init__(self, nodes: Array) -> None:
        self.nodes = nodes
        self.coefficients = np.asarray(
            np.linalg.inv(legendre.legvander(2 * nodes - 1, nodes.size - 1)), float
        )
        self.means: Array = self.coefficients[0]

    def __call__(self, points: Array, derivative: int = 0) -> Array:
        """A row for each point, and a column for each polynomial."""
        coefficients = self.coefficients
        if derivative:
            coefficients = legendre.legder(coefficients, derivative, scl=2)
        return np.asarray(legendre.legvander(2 * points - 1, len(coefficients) - 1) @ coefficients)


class Radau:
    """Collocation of one degree s.

    Attributes:
        points: The cᵢ.
        whole: The polynomials of degree s through 0 and the points. Those that vanish at 0 are the ℓⱼ.
        stages: The polynomials of degree s − 1 through the points alone.
        slopes: ℓⱼ′(cᵢ), as (i, j).
    """

    def __init__(self, degree: int) -> None:
        self.degree = degree
        self.points: Array = np.append((roots_jacobi(degree - 1, 1, 0)[0] + 1) / 2, 1.0)
        self.whole = Lagrange(np.append(0.0, self.points))
        self.stages = Lagrange(self.points)
        self._derivatives = np.array([self.whole(self.points, k + 1)[:, 1:] for k in range(degree)])
        self.slopes: Array = self._derivatives[0]
        gauss, weights = legendre.leggauss(_GAUSS_POINTS)
        inner = np.outer(self.points, (gauss + 1) / 2)
        self._lags = self.points[:, None] - inner
        self._weighted = self.whole(inner, 1)[..., 1:] * np.outer(self.points, weights / 2)[..., None]

    def damped(self, z: Array) -> Array:
        """∫₀^cᵢ exp(−z (cᵢ − r)) ℓⱼ′(r) dr for rising z, as (z, i, j).

        It comes from Gauss's rule while z cᵢ is small. Otherwise exp(−z cᵢ) is forgotten, and integrating
        by parts leaves ℓⱼ′(cᵢ)/z − ℓⱼ″(cᵢ)/z² + …
        """
        fast, slow = np.searchsorted(z, [FORGOTTEN, FORGOTTEN / self.points[0]], side="right")
        table = np.empty((z.size, self.degree, self.degree))
        powers = -np.cumprod(np.repeat(-1 / z[fast:, None], self.degree, axis=1), axis=1)
        table[fast:] = np.tensordot(powers, self._derivatives, 1)
        by_gauss = (np.exp(-z[:slow, None] * self._lags[:, None, :]) @ self._weighted).swapaxes(0, 1)
        gentle = np.outer(z[:slow], self.points) <= FORGOTTEN
        table[:slow][gentle] = by_gauss[gentle]
        return table

    def mean_derivatives(self, order: float) -> Array:
        """∫₀¹ ∂ᵅℓⱼ for each j. That is the fractional integral of order 1 − α at 1, and ℓⱼ(1) if α = 1.

        For the Legendre polynomial Pₖ that integral is Π (i − 1 + α)/(i + 1 − α) / Γ(2 − α), over i ≤ k.
        """
        i = np.arange(1, self.degree + 1)
        of_legendre = np.cumprod(np.append(1 / math.gamma(2 - order), (i - 1 + order) / (i + 1 - order)))
        return np.asarray(of_legendre @ self.whole.coefficients[:, 1:])


@cache
def radau(degree: int) -> Radau:
    return Radau(degree)
