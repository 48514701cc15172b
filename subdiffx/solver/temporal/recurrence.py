"""The convolutions Y(z, t) = ∫₀ᵗ exp(z (t − s)) g(s) ds of a piecewise exponential polynomial g.

Y passes from knot to knot by a recurrence, so the cost is linear in the pieces. Nothing cancels in it,
and the tail of a pulse keeps its digits. Every inversion of a transform here ends in such sums.
"""

from functools import lru_cache

import numpy as np
from scipy.special import binom, factorial

from subdiffx.expressions.branches import SAME_TIME
from subdiffx.expressions.exponentials import ComplexArray, ExponentialPolynomial, horner
from subdiffx.runtime.arrays import Array, Indices

_GONE = -80.0  # exp of this is the square of what is negligible
_SERIES = 18  # terms of the series in d, for |d| < 1: 1/18! is below rounding
# Y is stored at every 256th knot and swept anew in between, to bound the memory.
_BLOCK, _KEPT_BLOCKS = 256, 48


class Recurrence:
    """Y for the data `g`, at the points `z`. It is cheapest if those rise in size.

    The data may also have an impulse at the start of each piece.
    """

    def __init__(self, g: ExponentialPolynomial, z: ComplexArray, impulses: Array | None = None) -> None:
        self.g, self._z = g, z
        self._impulses = np.append(np.zeros(g.lengths.size) if impulses is None else impulses, 0)
        self._entries = [np.zeros_like(z) + self._impulses[0]]  # Y at the first knot of each block
        self._block = lru_cache(_KEPT_BLOCKS)(self._swept)

    @classmethod
    def of_derivative(cls, g: ExponentialPolynomial, z: ComplexArray) -> "Recurrence":
        """For dg/dt, with the jumps of g as impulses. Its Y is g + z Y of g, where that would cancel."""
        terms, pieces = list[tuple[ComplexArray, ComplexArray]](), np.arange(g.lengths.size)
        for rates, c in g.terms:
            slopes = rates * c
            slopes[:-1] += c[1:] * np.arange(1, len(c))[:, None]
            terms.append((rates, slopes / g.lengths))
        jumps = g.values(pieces, 0.0) - np.append(0, g.values(pieces[:-1], 1.0))
        return cls(ExponentialPolynomial(g.knots, terms), z, jumps)

    def values(self, times: Array) -> Array:
        """g itself. At a knot, the value from before it holds."""
        pieces, elapsed = self.located(times)
        return np.where(times > 0, self.g.values(pieces, elapsed / self.g.lengths[pieces]), 0)

    def located(self, times: Array) -> tuple[Indices, Array]:
        """The piece that holds each time, and the time since it began."""
        starts = self.g.knots[:-1]
        pieces = (np.searchsorted(starts * (1 + SAME_TIME), times) - 1).clip(0)
        return pieces, times - starts[pieces]

    def at_knots(self, pieces: Indices, count: int) -> ComplexArray:
        """Y where these pieces begin, as (pieces, the first `count` points)."""
        states = np.empty((pieces.size, count), dtype=complex)
        blocks, places = np.divmod(pieces, _BLOCK)
        for block in np.unique(blocks).tolist():
            while len(self._entries) <= block:
                self._block(len(self._entries) - 1)
            states[blocks == block] = self._block(block)[places[blocks == block], :count]
        return states

    def at(self, times: Array) -> ComplexArray:
        """Y as (times, points): what is left of it since the last knot, and the present piece's share."""
        pieces, elapsed = self.located(times)
        w, shares = np.outer(elapsed, self._z), elapsed / self.g.lengths[pieces]
        decays = decayed(w)
        states = self.at_knots(pieces, self._z.size) * decays
        for rates, c in self.g.terms:
            shortened = c[:, pieces] * shares ** np.arange(len(c))[:, None]
            states += elapsed[:, None] * _integrals(w, decays, rates[pieces] * shares, shortened)
        return states

    def _swept(self, block: int) -> ComplexArray:
        """Y at each knot of a block, as (knots, nodes): Y(τ + h) = exp(z h) Y(τ) + the piece's own part."""
        pieces = slice(block * _BLOCK, (block + 1) * _BLOCK)
        lengths = self.g.lengths[pieces, None]
        w = lengths * self._z
        decays, states = decayed(w), np.zeros((len(w) + 1, w.shape[1]), dtype=complex)
        states[0] = self._entries[block]
        for rates, c in self.g.terms:
            states[1:] += lengths * _integrals(w, decays, rates[pieces], c[:, pieces])
        states[1:] += self._impulses[1:][pieces, None]
        for i, decay in enumerate(decays):
            states[i + 1] += decay * states[i]
        if len(self._entries) == block + 1:
            self._entries.append(states[-1].copy())
        return states


def decayed(w: ComplexArray) -> ComplexArray:
    """exp(w), and 0 where that is far below rounding."""
    values: ComplexArray = np.exp(w, where=w.real > _GONE, out=np.zeros_like(w))
    return values


def _integrals(w: ComplexArray, decays: ComplexArray, rates: ComplexArray, c: ComplexArray) -> ComplexArray:
    """∫₀¹ exp(w (1 − σ) + r σ) Σₙ cₙ σⁿ dσ, by parts, and by a series where w is close to r."""
    n, d, growth = np.arange(len(c)), w - rates[:, None], np.exp(rates)
    near = abs(d) < 1
    inverse = 1 / np.where(near, 1, d)
    at_start, at_end = (factorial(n)[:, None] * p for p in (c, growth * (binom(n, n[:, None]) @ c)))
    values = inverse * (decays * horner(at_start[:, :, None], inverse) - horner(at_end[:, :, None], inverse))
    series = growth * (1 / factorial(n + np.arange(1, _SERIES + 1)[:, None]) @ at_start)
    columns = slice(int(np.flatnonzero(near.any(axis=0)).max(initial=-1)) + 1)
    close = near[:, columns]
    np.copyto(values[:, columns], horner(series[:, :, None], np.where(close, d[:, columns], 0)), where=close)
    return np.asarray(values)
