"""The Caputo derivative of a piecewise polynomial, of any order and tempering, in bounded memory.

With the tempering λ, the derivative of w has the symbol (z + λ)^α − λ^α. It is the convolution of w′ with

    k(t) = sin(πα)/π ∫₀^∞ σ^α/(σ + λ) exp(−(σ + λ) t) dσ,

which is t^−α/Γ(1 − α) for λ = 0. The trapezoidal rule in x, where σ = exp(x − exp(−x))/T, turns that
into a sum of exponentials whose rates do not depend on α (McLean, Exponential sum approximations for
t^−β, 2018). The convolution of w′ with one exponential needs only its value at the last step.
"""

import math

import numpy as np

from subdiffx.expressions.kernels import PowerLaw
from subdiffx.runtime.arrays import Array, Indices
from subdiffx.solver.temporal.radau import FORGOTTEN, Radau

_INSTANT = 1e10  # rates this much faster than a step only add a multiple of w′
_CHUNK = 8192  # entries at a time, which keeps the work in the processor's cache
_NEGLIGIBLE = 50  # weights σ^α below exp(−50) are left out


class ExponentialSum:
    """The exponentials for one tempering, up to the time `end`, and their action on steps of a `rule`.

    The first one stands for all that are too slow to tell apart.
    """

    def __init__(self, rule: Radau, end: float, tempering: float, accuracy: float) -> None:
        self.rule, self._tempering = rule, tempering
        e_folds = -math.log(accuracy)
        # The integrand is analytic within π/2 of the real axis, so the rule errs by exp(−π²/spacing).
        # The 9 and the 3 leave a margin, which tests/solver/temporal/test_memory.py confirms.
        self._spacing = 9.0 / (e_folds + 3)
        self._first = -math.log(e_folds)  # the x at which σ T is about the accuracy
        self._log_horizon = math.log(max(end, 1 / tempering) if tempering else end)
        self._tables: dict[float, tuple[Array, Array]] = {}

    def table(self, h: float, least: int = 0) -> tuple[Array, Array]:
        """The rates times h, and `Radau.damped` of them: all but the instant ones, and at `least` so many."""
        if h not in self._tables or self._tables[h][0].size < least:
            fastest = math.log(_INSTANT * (1 / h + self._tempering)) + self._log_horizon
            count = max(least, math.ceil((fastest - self._first) / self._spacing))
            rates = np.exp(self._log_rates(np.arange(count))[0])
            rates[0] = 0
            z = (rates + self._tempering) * h
            recent = list(self._tables.items())[-2:]  # the step before, and the try before
            self._tables = dict([*recent, (h, (z, self.rule.damped(z)))])
        return self._tables[h]

    def weights(self, order: Array, count: int) -> tuple[Array, Array]:
        """Those of the first `count` exponentials, on a new last axis, and of w′ for all the faster ones.

        A fast exponential acts as w′ over its rate, and these terms form a geometric series.
        """
        slower = math.ceil((self._first + math.log(_NEGLIGIBLE / order.min(initial=1))) / self._spacing)
        logs, widths = self._log_rates(np.arange(-max(slower, 0), count + 1))
        kernel = PowerLaw(order, self._tempering)
        every = kernel.density(logs[:-1]) * widths[:-1]
        weights = every[..., -count:]
        weights[..., 0] += every[..., :-count].sum(axis=-1)
        return weights, kernel.instant(logs[-1], self._spacing)

    def _log_rates(self, indices: Indices) -> tuple[Array, Array]:
        """log σ at these nodes, and its change from one to the next."""
        x = self._first + self._spacing * indices
        return x - np.exp(-x) - self._log_horizon, self._spacing * (1 + np.exp(-x))


class KernelHistory:
    """The past of a vector w, whose latest `value` it holds. Without a kernel the order is 1.

    Exponentials that forget within the last step are not stored: that step's polynomial gives them.
    """

    def __init__(self, rule: Radau, kernel: ExponentialSum | None, initial: Array) -> None:
        self._rule, self._kernel, self.value = rule, kernel, initial
        self._step = 0.0
        # The stored exponentials' convolutions with w′, then the last step's stages less its first value.
        self._past = np.zeros((0, initial.size))

    def derivative(self, h: float, order: Array) -> tuple[Array, Array]:
        """A and b such that the derivative on the next step, of length h, is A (w − value) + b.

        Args:
            order: That at each stage, as (stages,) or as (stages, entries of w).

        Returns:
            A as (stages, stages), with a last axis for the entries if the order has one. It is the
            step's own share. b as (stages, entries), which is what the past contributes.
        """
        rule = self._rule
        if self._kernel is None:
            return rule.slopes / h, np.zeros((rule.degree, 1))
        z, table = self._kernel.table(h)
        fading = self._fading(z, rule.points)
        count = fading.shape[1]
        if order.ndim == 1:
            weights, instant = self._kernel.weights(order, z.size)
            own = np.einsum("ir,rij->ij", weights, table) + instant[:, None] * rule.slopes / h
            return own, np.einsum("ir,irp->ip", weights[:, :count], fading) @ self._past
        own, known = np.empty((len(order), rule.degree, order.shape[1])), np.empty(order.shape)
        for some in _chunks(self.value.size):
            for i in range(len(order)):
                weights, instant = self._kernel.weights(order[i, some], z.size)
                own[i, :, some] = (weights @ table[:, i] + instant[:, None] * rule.slopes[i] / h).T
                known[i, some] = np.einsum("wp,pw->w", weights[:, :count] @ fading[i], self._past[:, some])
        return own, known

    def recalled(self, h: float, order: Array, points: Array) -> Array:
        """The b of `derivative`, at other `points` of the next step than the rule's."""
        if self._kernel is None or not self._step:
            return np.zeros((points.size, 1))
        fading = self._fading(self._kernel.table(h)[0], points)
        count = fading.shape[1]
        if order.ndim == 1:
            return np.asarray(
                np.einsum("ir,irp->ip", self._kernel.weights(order, count)[0], fading) @ self._past
            )
        known = np.empty(order.shape)
        for some in _chunks(self.value.size):
            for i in range(points.size):
                weights = self._kernel.weights(order[i, some], count)[0]
                known[i, some] = np.einsum("wp,pw->w", weights @ fading[i], self._past[:, some])
        return known

    def push(self, h: float, stages: Array) -> None:
        """Take a step on which w had these values, as (stages, entries)."""
        if self._kernel is not None:
            self._past = self._advanced(*self._kernel.table(h), stages - self.value)
        self._step, self.value = h, stages[-1].copy()

    def state(self) -> Array:
        return np.vstack([self._past, self.value])

    def restore(self, state: Array, last_step: float) -> None:
        self._past, self.value, self._step = state[:-1], state[-1], last_step

    def _advanced(self, z: Array, table: Array, changes: Array) -> Array:
        """Each convolution decays by exp(−z) and gains the step's own. In place, where there is room."""
        stages, count = len(changes), int(np.searchsorted(z, FORGOTTEN))
        stored = min(count, max(len(self._past) - stages, 0))
        decay = np.exp(-z[:count, None])
        # After a longer step, exponentials that it had let go matter again.
        revived = decay[stored:] * self._convolutions(count)[stored:, -stages:]
        fits = count + stages <= len(self._past)
        past = self._past[: count + stages] if fits else np.empty((count + stages, changes.shape[1]))
        for some in _chunks(self.value.size):
            new = table[:count, -1] @ changes[:, some]
            new[:stored] += decay[:stored] * self._past[:stored, some]
            if self._step and count > stored:
                new[stored:] += revived @ self._past[-stages:, some]
            past[:count, some], past[count:, some] = new, changes[:, some]
        return past

    def _fading(self, z: Array, points: Array) -> Array:
        """From what is stored to the convolutions that last until the points, as (points, those, stored)."""
        count = max(int(np.searchsorted(z, FORGOTTEN / points[0])), 1) if self._step else 0
        return np.asarray(np.exp(-np.outer(points, z[:count]))[..., None] * self._convolutions(count))

    def _convolutions(self, count: int) -> Array:
        """The matrix that takes what is stored to the first `count` convolutions."""
        matrix = np.zeros((count, len(self._past)))
        if self._step and self._kernel is not None:
            stored = len(self._past) - self._rule.degree
            np.fill_diagonal(matrix[:, :stored], 1)
            if count > stored:
                matrix[stored:, stored:] = self._kernel.table(self._step, count)[1][stored:count, -1]
        return matrix


def _chunks(size: int) -> list[slice]:
    return [slice(first, first + _CHUNK) for first in range(0, size, _CHUNK)]
