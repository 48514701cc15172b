"""The exact answer for plane, cylindrical or spherical layers, with partitions and films between them.

In each layer the transform of u is its initial value over z, plus two solutions of the homogeneous
equation. The conditions at the borders are written for u itself, and `exact.response` inverts.
"""

from dataclasses import dataclass

import exact
import numpy as np
from scipy import special


@dataclass
class Laminate:
    """Sealed at `edges[0]`. At the last edge u = `ambient`, or with `transfer` the inward flux is
    transfer · (ambient − u). `films` has a transfer for each inner edge, which is infinite for none."""

    alpha: float
    edges: list
    diffusivity: list
    partition: list
    films: list
    initial: list
    power: int = 0  # of the radius in the measure
    ambient: float = 0.0
    transfer: float = np.inf

    def at(self, x, times):
        """u as (times, points). A point on an edge is in the layer beyond it."""
        layers = np.clip(np.searchsorted(self.edges, x, side="right") - 1, 0, len(self.partition) - 1)
        return self._inverted(
            lambda z: [self.transform(z, k, r)[0] for k, r in zip(layers, x, strict=True)], times
        )

    def amounts(self, times):
        """∫ u x^power dx over each layer, from the fluxes through its edges, as (times, layers)."""

        def amount(z, k):
            a, b = self.edges[k : k + 2]
            gain = sum(sign * r**self.power * self.transform(z, k, r)[1] for sign, r in ((-1, a), (1, b)))
            volume = (b ** (self.power + 1) - a ** (self.power + 1)) / (self.power + 1)
            return self.initial[k] * volume / z + gain / z**self.alpha

        return self._inverted(lambda z: [amount(z, k) for k in range(len(self.partition))], times)

    def transform(self, z, layer, r):
        """That of u and of D ∂u/∂r."""
        u, flux = self._solutions(z, layer, r) @ self._coefficients(z)[layer]
        return u + self.initial[layer] / z, flux

    def _inverted(self, transforms, times):
        def transfer(points):
            return np.array([np.multiply(z, transforms(z)) for z in points.ravel()])

        return exact.response(transfer, exact.STEP, times)

    def _solutions(self, z, layer, r):
        """Rows for u and D ∂u/∂r. One column grows with r and one falls, and both are at most about 1."""
        D, (a, b) = self.diffusivity[layer], self.edges[layer : layer + 2]
        q, r = np.sqrt(z**self.alpha / D), max(r, 1e-100)
        order = (self.power - 1) / 2  # the solutions are r^(−order) times Bessel functions of this order
        rising = special.ive([order, order + 1], q * r) * np.exp(q.real * (r - b))
        falling = special.kve([order, order + 1], q * r) * np.exp(-q * (r - a))
        found = r**-order * np.array([[rising[0], falling[0]], D * q * np.array([rising[1], -falling[1]])])
        return found * [1, a > 0]  # the falling one is singular on the axis, or has a flux at x = 0

    def _coefficients(self, z):
        count, K, start = len(self.partition), self.partition, np.divide(self.initial, z)
        A, b = np.zeros((2 * count, count, 2), dtype=complex), np.zeros(2 * count, dtype=complex)
        A[0, 0] = self._solutions(z, 0, self.edges[0])[1] if self.edges[0] else [0, 1]
        for k, (r, film) in enumerate(zip(self.edges[1:-1], self.films, strict=True)):
            left, right = self._solutions(z, k, r), self._solutions(z, k + 1, r)
            A[2 * k + 1, k], A[2 * k + 1, k + 1] = left[1], -right[1]
            A[2 * k + 2, k], A[2 * k + 2, k + 1] = left[0] / K[k] + left[1] / film, -right[0] / K[k + 1]
            b[2 * k + 2] = start[k + 1] / K[k + 1] - start[k] / K[k]
        last = self._solutions(z, count - 1, self.edges[-1])
        A[-1, -1], b[-1] = last[0] + last[1] / self.transfer, self.ambient / z - start[-1]
        return np.linalg.solve(A.reshape(2 * count, -1), b).reshape(count, 2)
