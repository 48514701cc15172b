"""The convolution of a kernel with the derivative of a piecewise polynomial, in bounded memory.

The kernel is a sum of exponentials (`expressions/kernels.py`), and the convolution of w′ with one
exponential needs only its value at the last step.
"""

from functools import lru_cache

import numpy as np
from scipy.special import exprel

from subdiffx.expressions.kernels import Fidelity, Kernel
from subdiffx.runtime.arrays import Array
from subdiffx.solver.temporal.radau import FORGOTTEN, Radau

_INSTANT = 1e10  # rates this much faster than a step only add a multiple of w′
_CHUNK = 8192  # entries at a time, which keeps the work in the processor's cache


class ExponentialSum:
    """The exponentials of a kernel up to the time `end`, and their action on steps of a `rule`.

    Attributes:
        slowest: The least rate. The memory ends after about its inverse.
    """

    def __init__(self, rule: Radau, end: float, kernel: Kernel, accuracy: float) -> None:
        self.rule, self._kernel, self._fidelity = rule, kernel, Fidelity(end, accuracy)
        self._rates = kernel.rates(self._fidelity)
        self.slowest = float(self._rates[0])
        self._weights: dict[int, tuple[Array, Array]] = {}

    def table(self, h: float, least: int = 0) -> tuple[Array, Array]:
        """The rates times h, and `Radau.damped` of them: all but the instant ones, and at `least` so many."""
        count = max(least, int(np.searchsorted(self._rates, _INSTANT * (1 / h + self.slowest))))
        z = self._rates[:count] * h
        return z, _damped(self.rule, z.tobytes())

    def weights(self, count: int, order: Array | None) -> tuple[Array, Array]:
        """`Kernel.weights`, with the axes of an `order` first. Without one, there is one axis of length 1."""
        if order is not None:
            return self._kernel.at_order(order).weights(self._fidelity, count)
        if count not in self._weights:
            weights, instant = self._kernel.weights(self._fidelity, count)
            self._weights[count] = weights[None], instant[None]
        return self._weights[count]


@lru_cache(maxsize=32)
def _damped(rule: Radau, z: bytes) -> Array:
    """Kernels with the same rates share a table, and a step looks back at that of the step before."""
    return rule.damped(np.frombuffer(z))


class KernelHistory:
    """The past of a vector w, for the term k ∗ (w′ + loss · w). Without a kernel that is w′ + loss · w.

    On each step, w′ + loss · w counts as the derivative v′ of the polynomial that has it at the stages.
    Exponentials that forget within the last step are not stored: that step's polynomial gives them.

    Attributes:
        value: The latest w.
    """

    def __init__(self, rule: Radau, kernel: ExponentialSum | None, initial: Array, loss: float = 0.0) -> None:
        self._rule, self._kernel, self.value, self._loss = rule, kernel, initial, loss
        self._step = 0.0
        # The stored exponentials' convolutions with v′, then the last step's changes of v at its stages.
        self._past = np.zeros((0, initial.size))

    def derivative(self, h: float, order: Array | None = None) -> tuple[Array, Array]:
        """A and b such that the term on the next step, of length h, is A (w − value) + b.

        Args:
            order: For a power law whose order varies, that at each stage: as (stages,), or as (stages,
                entries of w).

        Returns:
            A as (stages, stages), with a last axis for the entries if the order has one. It is the
            step's own share. b as (stages, entries), which is what the past contributes.
        """
        rule = self._rule
        if self._kernel is None:
            own = rule.slopes / h + self._loss * np.eye(rule.degree)
            return own, self.recalled(h, rule.points)
        z, table = self._kernel.table(h)
        memory = self._memory(z, h, rule.points)
        if order is None or order.ndim == 1:
            weights, instant = self._kernel.weights(z.size, order)
            own = np.einsum("ir,rij->ij", weights, table) + instant[:, None] * rule.slopes / h
            return own @ self._gain(h) if self._loss else own, self._known(memory, weights, instant)
        own, known = np.empty((len(order), rule.degree, order.shape[1])), np.empty(order.shape)
        for some in _chunks(self.value.size):
            for i in range(len(order)):
                weights, instant = self._kernel.weights(z.size, order[i, some])
                own[i, :, some] = (weights @ table[:, i] + instant[:, None] * rule.slopes[i] / h).T
                known[i, some] = self._known_at(memory, i, some, weights, instant)
        return self._gain(h).T @ own if self._loss else own, known

    def recalled(self, h: float, points: Array, order: Array | None = None) -> Array:
        """The b of `derivative`, at any `points` of the next step."""
        if self._kernel is None or not (self._step or self._loss):
            return np.outer(np.full(points.size, self._loss), self.value if self._loss else 0.0)
        z = self._kernel.table(h)[0]
        memory = self._memory(z, h, points)
        count = z.size if self._loss else memory[0].shape[1]
        if order is None or order.ndim == 1:
            return self._known(memory, *self._kernel.weights(count, order))
        known = np.empty(order.shape)
        for some in _chunks(self.value.size):
            for i in range(points.size):
                known[i, some] = self._known_at(memory, i, some, *self._kernel.weights(count, order[i, some]))
        return known

    def push(self, h: float, stages: Array) -> None:
        """Take a step on which w had these values, as (stages, entries)."""
        if self._kernel is not None:
            changes = stages - self.value
            if self._loss:
                changes = self._gain(h) @ changes + np.outer(self._loss * h * self._rule.points, self.value)
            self._past = self._advanced(*self._kernel.table(h), changes)
        self._step, self.value = h, stages[-1].copy()

    def state(self) -> Array:
        return np.vstack([self._past, self.value])

    def restore(self, state: Array, last_step: float) -> None:
        self._past, self.value, self._step = state[:-1], state[-1], last_step

    def _gain(self, h: float) -> Array:
        """From the changes of w at the stages to the changes of v that they make."""
        return np.eye(self._rule.degree) + self._loss * h * np.linalg.inv(self._rule.slopes)

    def _memory(self, z: Array, h: float, points: Array) -> tuple[Array, Array]:
        """`_fading`, and with a loss each exponential's integral up to the points, as (points, z)."""
        integrals = h * points[:, None] * exprel(-np.outer(points, z)) if self._loss else np.zeros(0)
        return self._fading(z, points), integrals

    def _known(self, memory: tuple[Array, Array], weights: Array, instant: Array) -> Array:
        """b as (points, entries): the stored convolutions, and the loss that `value` makes on the step."""
        fading, integrals = memory
        known: Array = np.einsum("ir,irp->ip", weights[:, : fading.shape[1]], fading) @ self._past
        if self._loss:
            known += np.outer(self._loss * ((weights * integrals).sum(axis=1) + instant), self.value)
        return known

    def _known_at(
        self, memory: tuple[Array, Array], point: int, some: slice, weights: Array, instant: Array
    ) -> Array:
        """The same at one point, for `some` entries that each have their own weights."""
        fading, integrals = memory
        known: Array = np.einsum(
            "wp,pw->w", weights[:, : fading.shape[1]] @ fading[point], self._past[:, some]
        )
        if self._loss:
            known += self._loss * (weights @ integrals[point] + instant) * self.value[some]
        return known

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
