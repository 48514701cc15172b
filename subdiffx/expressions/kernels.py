"""Memory kernels. An engine knows a time derivative by its kernel alone.

A store W enters its equation as the convolution k ∗ W′. Its Laplace transform is φ(z) (Ŵ − W(0)/z),
where φ(z) = z k̂(z) is the *symbol*. Every kernel here is a mixture of decaying exponentials, so φ is a
Bernstein function: it is analytic off the negative axis, and Re φ(z) ≥ φ(Re z) to the right of 0.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.special import expit, expm1, exprel, log1p

from subdiffx.expressions.exponentials import ComplexArray
from subdiffx.runtime.arrays import Array


class Kernel(Protocol):
    """Equal kernels compare equal, so that their stores can share a matrix."""

    def symbol(self, z: ComplexArray) -> ComplexArray:
        """φ(z), for z off the negative axis."""

    def inverse(self, z: ComplexArray) -> ComplexArray:
        """The factor that takes the transform of a flux to that of the amount which has come in."""

    def density(self, log_rates: Array) -> Array:
        """The weight of each exponential in k, for a unit of log σ, on a new last axis."""

    def instant(self, log_rate: float, spacing: float) -> Array:
        """The multiple of W′ that stands for all exponentials from this one on, `spacing` apart in log σ."""


@dataclass(frozen=True)
class PowerLaw:
    """The Caputo derivative of an `order` α, with a `tempering` λ:

        φ(z) = (z + λ)^α − λ^α,        k(t) = sin(πα)/π ∫₀^∞ σ^α/(σ + λ) exp(−(σ + λ) t) dσ.

    For λ = 0 that is k = t^−α/Γ(1 − α). The exponentials take an array of orders too.
    """

    order: float | Array
    tempering: float = 0.0

    def symbol(self, z: ComplexArray) -> ComplexArray:
        if not self.tempering:
            return z**self.order
        # As written above, it would cancel for |z| ≪ λ.
        return np.asarray(self.tempering**self.order * expm1(self.order * log1p(z / self.tempering)))

    def inverse(self, z: ComplexArray) -> ComplexArray:
        return 1 / self.symbol(z)

    def density(self, log_rates: Array) -> Array:
        order = np.asarray(self.order)[..., None]
        weights = np.exp(order * log_rates) * np.sin(np.pi * np.minimum(order, 1 - order)) / np.pi
        if self.tempering:
            weights *= expit(log_rates - np.log(self.tempering))  # σ/(σ + λ)
        return np.asarray(weights)

    def instant(self, log_rate: float, spacing: float) -> Array:
        """A fast exponential acts as W′ over its rate, and these terms form a geometric series."""
        rest = 1 - np.asarray(self.order)
        return np.asarray(np.sinc(rest) * np.exp(-rest * log_rate) / exprel(-rest * spacing))
