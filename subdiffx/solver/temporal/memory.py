"""The Caputo derivative of a piecewise polynomial, of any order and tempering, in bounded memory.

The derivative is the convolution of w′ with k(t) = sin(πα)/π ∫₀^∞ σ^α/(σ + λ) exp(−(σ + λ) t) dσ.
The trapezoidal rule in x, where σ = exp(x − exp(−x))/T, makes that a sum of exponentials whose
rates do not depend on α.
"""

import math

import numpy as np
from scipy.special import expit, exprel

from subdiffx.runtime.arrays import Array, Indices
from subdiffx.solver.temporal.radau import FORGOTTEN, Radau

_INSTANT = 1e10  # rates this much faster than a step only add a multiple of w′
_CHUNK = 8192  # entries at a time, which keeps the work in the processor's cache


class ExponentialSum:
    """The exponentials for one tempering, up to the time `end`, and their action on steps of a `rule`.

    The first one stands for all that are too slow to tell apart.
    """

    def __init__(self, rule: Radau, end: float, tempering: float, accuracy: float) -> None:
        self.rule, self._tempering = rule, tempering
        digits = -math.log(accuracy)
        self._spacing = 9.0 / (digits + 3)
        self._first = -math.log(digits)
        self._shift = math.log(max(end, 1 / tempering) if tempering else end)
        self._tables: dict[float, tuple[Array, Array]] = {}

    def table(self, h: float, least: int = 0) -> tuple[Array, Array]:
        """The rates times h, and `Radau.damped` of them: all but the instant ones, and at `least` so many."""
        if h not in self._tables or self._tables[h][0].size < least:
            fastest = math.log(_INSTANT * (1 / h + self._tempering)) + self._shift
            count = max(least, math.ceil((fastest - self._first) / self._spacing))
            rates = np.exp(self._logs(np.arange(count))[0])
            rates[0] = 0
            z = (rates + self._tempering) * h
            self._tables = dict([*list(self._tables.items())[-2:], (h, (z, self.rule.damped(z)))])
        return self._tables[h]

    def weights(self, order: Array, count: int) -> tuple[Array, Array]:
        """Those of the first `count` exponentials, on a new last axis, and of w′ for all the faster ones."""
        slower = math.ceil((self._first + math.log(50 / order.min(initial=1))) / self._spacing)
        logs, widths = self._logs(np.arange(-max(slower, 0), count + 1))
        if self._tempering:
            widths *= expit(logs - math.log(self._tempering))
        every = np.exp(order[..., None] * logs[:-1]) * widths[:-1]
        every *= np.sin(np.pi * np.minimum(order, 1 - order))[..., None] / np.pi
        weights = every[..., -count:]
        weights[..., 0] += every[..., :-count].sum(axis=-1)
        rest = 1 - order
        return weights, np.sinc(rest) * np.exp(-rest * logs[-1]) / exprel(-rest * self._spacing)

    def _logs(self, indices: Indices) -> tuple[Array, Array]:
        """log σ at these nodes, and its change from one to the next."""
        x = self._first + self._spacing * indices
        return x - np.exp(-x) - self._shift, self._spacing * (1 + np.exp(-x))


class KernelHistory:
    """The past of a vector w. Without a kernel the order is 1, and only the last value counts.

    Exponentials that forget within the last step are not stored: that step's polynomial gives them.
    """

    def __init__(self, rule: Radau, kernel: ExponentialSum | None, initial: Array) -> None:
        self._rule, self._kernel, self.value = rule, kernel, initial
        self._step = 0.0
        # The stored exponentials' convolutions with w′, then the last step's stages less its first value.
        self._past = np.zeros((0, initial.size))

    def derivative(self, h: float, order: Array) -> tuple[Array, Array]:
        """A and b such that the derivative at the stages of the next step is A (w − value) + b.

        `order` has an entry for each stage. If it has a column for each entry of w too, so has A.
        """
        rule = self._rule
        if self._kernel is None:
            return rule.slopes / h, np.zeros((rule.degree, 1))
        z, table = self._kernel.table(h)
        count = int(np.searchsorted(z, FORGOTTEN / rule.points[0])) if self._step else 0
        fading = np.exp(-np.outer(rule.points, z[:count]))[..., None] * self._recalled(count)
        if order.ndim == 1:
            weights, instant = self._kernel.weights(order, z.size)
            own = np.einsum("ir,rij->ij", weights, table) + instant[:, None] * rule.slopes / h
            return own, np.einsum("ir,irp->ip", weights[:, :count], fading) @ self._past
        own, known = np.empty((rule.degree, *order.shape)), np.empty(order.shape)
        for i, some in ((i, some) for some in _chunks(self.value.size) for i in range(rule.degree)):
            weights, instant = self._kernel.weights(order[i, some], z.size)
            own[i, :, some] = (weights @ table[:, i] + instant[:, None] * rule.slopes[i] / h).T
            known[i, some] = np.einsum("wp,pw->w", weights[:, :count] @ fading[i], self._past[:, some])
        return own, known

    def push(self, h: float, stages: Array) -> None:
        """Take a step on which w had these values."""
        if self._kernel is not None:
            z, table = self._kernel.table(h)
            count, changes = int(np.searchsorted(z, FORGOTTEN)), stages - self.value
            stored = min(count, max(len(self._past) - len(stages), 0))
            decay = np.exp(-z[:count, None])
            woken = decay[stored:] * self._recalled(count)[stored:, -len(stages) :]
            fits = count + len(stages) <= len(self._past)
            past = (
                self._past[: count + len(stages)]
                if fits
                else np.empty((count + len(stages), stages.shape[1]))
            )
            for some in _chunks(self.value.size):
                new = table[:count, -1] @ changes[:, some]
                new[:stored] += decay[:stored] * self._past[:stored, some]
                if self._step and count > stored:
                    new[stored:] += woken @ self._past[-len(stages) :, some]
                past[:count, some], past[count:, some] = new, changes[:, some]
            self._past = past
        self._step, self.value = h, stages[-1].copy()

    def state(self) -> Array:
        return np.vstack([self._past, self.value])

    def restore(self, state: Array, last_step: float) -> None:
        self._past, self.value, self._step = state[:-1], state[-1], last_step

    def _recalled(self, count: int) -> Array:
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
