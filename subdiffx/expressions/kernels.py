"""Memory kernels. An engine knows a time derivative by its kernel alone.

A store W enters its equation as the convolution k ∗ W′. Its Laplace transform is φ(z) (Ŵ − W(0)/z),
where φ(z) = z k̂(z) is the *symbol*. Every kernel here is a mixture of decaying exponentials, so φ is a
Bernstein function: it is analytic off the negative axis, and Re φ(z) ≥ φ(Re z) to the right of 0.

    k(t) = Σ wᵢ exp(−σᵢ t),        φ(z) = Σ wᵢ z/(z + σᵢ).

The inversion uses the symbol, and collocation the rates σᵢ and the weights wᵢ. A checkpoint holds a row
for each exponential, so a change of the rates is a change of its format.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from numpy.polynomial.legendre import leggauss
from scipy.special import expit, expm1, exprel, ive, jn_zeros, log1p

from subdiffx.expressions.exponentials import ComplexArray
from subdiffx.runtime.arrays import Array, Indices

_LOG_FASTEST = 700.0  # exp(700) is about the largest double
_NEGLIGIBLE = 50  # weights σ^α below exp(−50) are left out
_ORDERS = 48  # Gauss's rule with so many gives the mean of z^α to rounding, for |ln z| up to 250
_FIRST_BLOCK = 16  # the modes of a grain before this one are kept as they are
_BLOCKS = 128  # the last mode is then 1e80 times as fast as the first
_THIN_LAYER = 1e5  # the |q| beyond which three terms give a ratio of Bessel functions to rounding
_DEVIATIONS = 8.5  # a normal distribution has 1e-17 beyond so many


@dataclass(frozen=True)
class Fidelity:
    """A sum of exponentials has to stand for its kernel up to the time `end`, to this relative `accuracy`."""

    end: float
    accuracy: float

    @property
    def e_folds(self) -> float:
        return -math.log(self.accuracy)


class Kernel(ABC):
    """Equal kernels compare equal, so that their stores can share a matrix."""

    @abstractmethod
    def symbol(self, z: ComplexArray) -> ComplexArray:
        """φ(z), for Re z ≥ 0."""

    @abstractmethod
    def rates(self, fidelity: Fidelity) -> Array:
        """The σᵢ, which rise. The first stands for all that are too slow to tell apart."""

    @abstractmethod
    def weights(self, fidelity: Fidelity, count: int) -> tuple[Array, Array]:
        """The first `count` of the wᵢ on a new last axis, and Σ wᵢ/σᵢ over the others.

        The latter is the multiple of W′ that those come to, on steps that are long beside them.
        """

    @property
    def orders(self) -> tuple[float, float]:
        """Those of two power laws between which the control of steps may place it. Order 1 is the safest."""
        return 1.0, 1.0

    @property
    def is_instant(self) -> bool:
        """Whether k ∗ W′ is W′."""
        return False

    def inverse(self, z: ComplexArray) -> ComplexArray:
        """The factor that takes the transform of a flux to that of the amount which has come in."""
        return 1 / self.symbol(z)

    def at_order(self, order: Array) -> "Kernel":
        """A power law with an array of orders in place of its own. They all have the same rates."""
        return self

    def damped(self, decay: float) -> "Kernel":
        """exp(−decay · t) k(t)."""
        return Damped(self, decay) if decay and not self.is_instant else self


@dataclass(frozen=True)
class PowerLaw(Kernel):
    """The Caputo derivative of an `order` α, with a `tempering` λ:

        φ(z) = (z + λ)^α − λ^α,        k(t) = sin(πα)/π ∫₀^∞ σ^α/(σ + λ) exp(−(σ + λ) t) dσ.

    For λ = 0 that is k = t^−α/Γ(1 − α). The trapezoidal rule in x, where σ = exp(x − exp(−x))/T, turns it
    into a sum whose rates do not depend on α (McLean, Exponential sum approximations for t^−β, 2018).
    """

    order: float | Array
    tempering: float = 0.0

    def symbol(self, z: ComplexArray) -> ComplexArray:
        if not self.tempering:
            return z**self.order
        # As written above, it would cancel for |z| ≪ λ.
        return np.asarray(self.tempering**self.order * expm1(self.order * log1p(z / self.tempering)))

    def rates(self, fidelity: Fidelity) -> Array:
        logs = self._nodes(fidelity, np.arange(math.ceil(2 * _LOG_FASTEST / _spacing(fidelity))))[0]
        return np.append(0, np.exp(logs[logs < _LOG_FASTEST][1:])) + self.tempering

    def weights(self, fidelity: Fidelity, count: int) -> tuple[Array, Array]:
        order, spacing = np.asarray(self.order)[..., None], _spacing(fidelity)
        slower = math.ceil(math.log(_NEGLIGIBLE / order.min(initial=1) / fidelity.e_folds) / spacing)
        logs, widths = self._nodes(fidelity, np.arange(-max(slower, 0), count + 1))
        every = np.exp(order * logs[:-1]) * np.sin(np.pi * np.minimum(order, 1 - order)) / np.pi
        if self.tempering:
            every *= expit(logs[:-1] - np.log(self.tempering))  # σ/(σ + λ)
        every *= widths[:-1]
        weights = every[..., -count:]
        weights[..., 0] += every[..., :-count].sum(axis=-1)
        rest = 1 - order[..., 0]  # the faster terms form a geometric series
        return weights, np.asarray(np.sinc(rest) * np.exp(-rest * logs[-1]) / exprel(-rest * spacing))

    @property
    def orders(self) -> tuple[float, float]:
        return float(np.min(self.order)), float(np.max(self.order))

    @property
    def is_instant(self) -> bool:
        return self.orders[0] == 1

    def at_order(self, order: Array) -> Kernel:
        return replace(self, order=order)

    def _nodes(self, fidelity: Fidelity, indices: Indices) -> tuple[Array, Array]:
        """log σ at these nodes, and its change from one to the next. At node 0, σ T is about the accuracy."""
        horizon = max(fidelity.end, 1 / self.tempering) if self.tempering else fidelity.end
        x = _spacing(fidelity) * indices - math.log(fidelity.e_folds)
        return x - np.exp(-x) - math.log(horizon), _spacing(fidelity) * (1 + np.exp(-x))


def _spacing(fidelity: Fidelity) -> float:
    """That of a trapezoidal rule in log σ.

    The integrand is analytic within π/2 of the real axis, so the rule errs by exp(−π²/spacing). The 9 and
    the 3 leave a margin, which tests/solver/temporal/test_memory.py confirms.
    """
    return 9.0 / (fidelity.e_folds + 3)


@dataclass(frozen=True)
class DistributedOrder(Kernel):
    """The mean of the power laws with the orders from `low` to `high`, by Gauss's rule.

    Without tempering, φ(z) = (z^high − z^low)/((high − low) ln z).
    """

    low: float
    high: float
    tempering: float = 0.0

    def symbol(self, z: ComplexArray) -> ComplexArray:
        members, shares = self._members()
        return np.asarray(members.symbol(z[..., None]) @ shares)

    def rates(self, fidelity: Fidelity) -> Array:
        return self._members()[0].rates(fidelity)

    def weights(self, fidelity: Fidelity, count: int) -> tuple[Array, Array]:
        members, shares = self._members()
        weights, instant = members.weights(fidelity, count)
        return shares @ weights, np.asarray(shares @ instant)

    @property
    def orders(self) -> tuple[float, float]:
        """The lowest orders rule only as t → ∞, and no step is that long."""
        return (self.low + self.high) / 2, self.high

    def _members(self) -> tuple[PowerLaw, Array]:
        nodes, weights = _gauss(_ORDERS)
        return PowerLaw(self.low + (self.high - self.low) * (nodes + 1) / 2, self.tempering), weights / 2


_gauss = cache(leggauss)


class MultiRate(Kernel):
    """First-order stores side by side, whose shares bᵢ of the capacity add up to 1: wᵢ = bᵢ σᵢ.

    See Haggerty and Gorelick, Water Resources Research 31, 1995.
    """

    @abstractmethod
    def stores(self, accuracy: float) -> tuple[Array, Array]:
        """The rising σᵢ, and the bᵢ."""

    def symbol(self, z: ComplexArray) -> ComplexArray:
        rates, shares = self.stores(np.finfo(float).eps)
        return np.asarray(z * (rates / (z[..., None] + rates) @ shares))

    def rates(self, fidelity: Fidelity) -> Array:
        rates = self.stores(fidelity.accuracy)[0]
        return rates[_last_dormant(rates, fidelity) :]

    def weights(self, fidelity: Fidelity, count: int) -> tuple[Array, Array]:
        rates, shares = self.stores(fidelity.accuracy)
        first = _last_dormant(rates, fidelity)
        weights = (shares * rates)[first : first + count]
        weights[0] += shares[:first] @ rates[:first]
        return weights, np.asarray(shares[first + count :].sum())


def _last_dormant(rates: Array, fidelity: Fidelity) -> int:
    """The last of the exponentials that stay at 1 throughout, or else the first of all."""
    return max(int(np.searchsorted(rates, fidelity.accuracy / fidelity.end)) - 1, 0)


@dataclass(frozen=True)
class FirstOrder(MultiRate):
    """One store s with s′ = rate · (u − s): φ(z) = z/(1 + z/rate)."""

    rate: float

    def stores(self, accuracy: float) -> tuple[Array, Array]:
        return np.array([self.rate]), np.ones(1)


@dataclass(frozen=True)
class Lognormal(MultiRate):
    """First-order stores whose ln σ is normal, about ln `rate` with the standard deviation `spread`."""

    rate: float
    spread: float

    def stores(self, accuracy: float) -> tuple[Array, Array]:
        """By the trapezoidal rule in x = ln(σ/rate)/spread.

        With the step δ it errs by exp(a²/2 − 2πa/δ), for any a up to the distance π/(2 · spread) of the
        poles. The stores that count at first, by b σ, lie about x = spread.
        """
        e_folds = 3 - math.log(accuracy)  # with the margin of `_spacing`
        a = min(math.pi / (2 * self.spread), math.sqrt(2 * e_folds))
        step = 2 * math.pi * a / (e_folds + a**2 / 2)
        reach = _DEVIATIONS + min(self.spread, 25 / self.spread)  # cut short where the rates would overflow
        x = step * np.arange(-math.ceil(reach / step), math.ceil(reach / step) + 1)
        return self.rate * np.exp(self.spread * x), step * np.exp(-(x**2) / 2) / math.sqrt(2 * math.pi)


@dataclass(frozen=True)
class Grains(MultiRate):
    """Diffusion into slabs, cylinders or spheres: the `dimension` d is 1, 2 or 3.

    `rate` is the diffusivity over the square of the radius, or of half a slab's thickness. With q² = z/rate,

        φ(z) = z d I_{d/2}(q)/(q I_{d/2−1}(q)) = z Σₙ 2d/(q² + jₙ²),

    where the jₙ are the zeros of the Bessel function J_{d/2−1}.
    """

    dimension: int
    rate: float

    def symbol(self, z: ComplexArray) -> ComplexArray:
        d, q = self.dimension, np.sqrt(z) / math.sqrt(self.rate)
        thin = abs(q) > _THIN_LAYER
        small, large = np.where(thin, 1, q), np.where(thin, q, 1)
        expansion = 1 - (d - 1) / (2 * large) * (1 - (d - 3) / (4 * large))
        ratio = np.where(thin, expansion, ive(d / 2, small) / ive(d / 2 - 1, small))
        return np.asarray(d * self.rate * q * ratio)

    def stores(self, accuracy: float) -> tuple[Array, Array]:
        # Each point of a block gains a factor of about 20, since poles lie 45° or more off its axis.
        points = min(math.ceil((2 - math.log(accuracy)) / 3), _FIRST_BLOCK)
        zeros, counts = _modes(self.dimension, points)
        return self.rate * zeros**2, 2 * self.dimension * counts / zeros**2


@cache
def _modes(dimension: int, points: int) -> tuple[Array, Array]:
    """Some jₙ, and the number of modes that each stands for.

    The sum over n from N to 2N − 1 is replaced by Gauss's rule for that sum, with so many `points`. They
    are the eigenvalues of the recurrence of the discrete Chebyshev polynomials (Golub and Welsch, 1969).
    """
    sizes, k = _FIRST_BLOCK * 2.0 ** np.arange(_BLOCKS)[:, None], np.arange(1, points)
    recurrences = np.zeros((_BLOCKS, points, points))
    recurrences[:, k, k - 1] = k * np.sqrt((1 - (k / sizes) ** 2) / (4 * k**2 - 1)) / 2
    nodes, vectors = np.linalg.eigh(recurrences)
    n = np.append(np.arange(1, _FIRST_BLOCK), sizes * (1.5 + nodes) - 0.5)
    counts = np.append(np.ones(_FIRST_BLOCK - 1), sizes * vectors[:, 0] ** 2)
    zeros = np.pi * (n + (dimension - 3) / 4)
    if dimension == 2:  # McMahon's expansion (DLMF 10.21.19), which has no further terms for d = 1 and 3
        zeros += np.polyval([-6277237 / 3440640, 3779 / 15360, -31 / 384, 1 / 8], zeros**-2) / zeros
        zeros[: _FIRST_BLOCK - 1] = jn_zeros(0, _FIRST_BLOCK - 1)
    return np.asarray(zeros, float), counts


@dataclass(frozen=True)
class Damped(Kernel):
    """exp(−decay · t) times a kernel: the memory of what decays while it is trapped.

    A store that decays enters as this kernel ∗ (W′ + decay · W). That is φ(z + decay) Ŵ, less the
    initial amount times φ(z + decay)/(z + decay).
    """

    kernel: Kernel
    decay: float

    def symbol(self, z: ComplexArray) -> ComplexArray:
        return self.kernel.symbol(z + self.decay) * z / (z + self.decay)

    def rates(self, fidelity: Fidelity) -> Array:
        return self.kernel.rates(fidelity) + self.decay

    def weights(self, fidelity: Fidelity, count: int) -> tuple[Array, Array]:
        return self.kernel.weights(fidelity, count)

    @property
    def orders(self) -> tuple[float, float]:
        return self.kernel.orders

    def at_order(self, order: Array) -> Kernel:
        return Damped(self.kernel.at_order(order), self.decay)


@dataclass(frozen=True)
class Draining:
    """The factor of Ŵ in k ∗ (W′ + loss · W). That of W(0)/z is still the kernel's own symbol."""

    kernel: Kernel
    loss: float

    def symbol(self, z: ComplexArray) -> ComplexArray:
        return self.kernel.symbol(z) * (1 + self.loss / z)
