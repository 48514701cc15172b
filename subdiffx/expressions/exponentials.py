"""Functions of time that are, piece by piece, polynomials times complex exponentials.

Tables, steps, ramps, sinusoids, exponentials and their products are of this kind, and a linear
equation's response to them has a closed form. One pass over an expression serves all its pieces.
"""

from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from subdiffx.expressions.tree import CONDITIONS, Node, Values, branch, evaluate
from subdiffx.runtime.arrays import Array, Indices

type ComplexArray = NDArray[np.complexfloating[Any, Any]]
type _Sum = list[tuple[ComplexArray, ComplexArray]]  # rates (pieces,) and coefficients (powers, pieces)

DEGREE, _DEGREE_WITH_RATE = 5, 3  # beyond these, the inverse Laplace transform loses digits
_MOST_TERMS = 128  # a product of seven sinusoids has so many
_INSIDE = 0.4618  # where in a piece its conditions are decided: not the middle, where a root may lie
# f(a) = Σ weight · exp(factor · a)
_EULER: dict[str, list[tuple[complex, complex]]] = {
    "exp": [(1, 1)],
    "cosh": [(0.5, 1), (0.5, -1)],
    "sinh": [(0.5, 1), (-0.5, -1)],
    "cos": [(0.5, 1j), (0.5, -1j)],
    "sin": [(-0.5j, 1j), (0.5j, -1j)],
}


@dataclass(frozen=True, eq=False)
class ExponentialPolynomial:
    """Σ exp(r σ) Σₙ cₙ σⁿ on each piece between two `knots`, over which σ runs from 0 to 1.

    Each of the `terms` holds r for each piece, and the cₙ as rows. Their sum is real.
    """

    knots: Array
    terms: _Sum

    @cached_property
    def lengths(self) -> Array:
        return np.diff(self.knots)

    def values(self, pieces: Indices, shares: Values) -> Array:
        """The values at σ = `shares` of these pieces."""
        total = np.zeros(np.broadcast_shapes(pieces.shape, np.shape(shares)))
        for rates, c in self.terms:
            total += (np.exp(rates[pieces] * shares) * horner(c[:, pieces], shares)).real
        return total

    @cached_property
    def sizes(self) -> Array:
        """Two rows: about the largest value and the largest slope in σ on each piece, if nothing cancels."""
        sizes = np.zeros((2, self.lengths.size))
        for rates, c in self.terms:
            for n, row in enumerate(abs(c)):
                crest = np.where(rates.real < -n, n / np.maximum(-rates.real, 1e-300), 1)
                size = row * crest**n * np.exp(rates.real * crest)
                sizes += size, size * (abs(rates) + n)
        return sizes


def horner(coefficients: Values, x: Values) -> Values:
    """Σₙ coefficients[n] xⁿ."""
    return reduce(lambda total, c: total * x + c, coefficients[-2::-1], coefficients[-1])


def exponential_polynomial(node: Node, knots: Array) -> ExponentialPolynomial | None:
    """An expression in t as one, if its formula is. It must not switch between the knots."""
    try:
        with np.errstate(all="ignore"):
            terms = _ExponentialExpander(knots).terms(node)
    except _OtherKind:
        return None
    if any(len(c) > _DEGREE_WITH_RATE + 1 and rates.any() for rates, c in terms):
        return None
    return ExponentialPolynomial(knots, terms)


class _OtherKind(Exception):
    """The expression is no exponential polynomial, or too long a one."""


class _ExponentialExpander:
    """Takes each part of a formula to its terms on all pieces at once."""

    def __init__(self, knots: Array) -> None:
        self._starts, self._lengths = knots[:-1], np.diff(knots)
        self._inside = {"t": self._starts + _INSIDE * self._lengths}
        self._zeros: ComplexArray = np.zeros(self._starts.size, dtype=complex)

    def terms(self, node: Node) -> _Sum:
        if not node.in_time or node.op in (*CONDITIONS, "floor"):
            return self._polynomial(evaluate(node, self._inside))
        args = node.args
        match node.op:
            case "variable":
                return self._polynomial(self._starts, self._lengths)
            case "python":
                raise _OtherKind
            case "where":
                return self._chosen(evaluate(args[0], self._inside), *map(self.terms, args[1:]))
        parts = [self.terms(arg) for arg in args]
        if all(len(c) == 1 and not rates.any() for part in parts for rates, c in part):
            return self._polynomial(evaluate(node, self._inside))
        first = parts[0]
        match node.op:
            case "add":
                return _collected([term for part in parts for term in part])
            case "mul":
                return reduce(_product, parts)
            case "neg":
                return _scaled(first, -1)
            case "abs":
                return _scaled(first, 1 - 2 * branch(node, self._inside))
            case "min" | "max":
                return self._chosen(branch(node, self._inside), *parts[:: 1 if node.op == "min" else -1])
            case "table":
                knot, value, slope = node.value.line(evaluate(args[0], self._inside))
                beyond = _collected(first + self._polynomial(-knot))
                return _collected(_scaled(beyond, slope) + self._polynomial(value))
            case "pow" if args[1].constant in range(DEGREE + 4):
                return reduce(_product, [first] * int(args[1].value), self._polynomial(1))
            case "pow" | "inv":
                power = parts[1] if node.op == "pow" else self._polynomial(-1)
                sign = np.sign(evaluate(node, self._inside))
                return _scaled(self._euler("exp", _product(self._logarithm(first), power)), sign)
            case op if op in _EULER:
                return self._euler(op, first)
        raise _OtherKind

    def _polynomial(self, *coefficients: Values) -> _Sum:
        return _collected([(self._zeros, np.array([self._zeros + c for c in coefficients]))])

    def _chosen(self, condition: Values, yes: _Sum, no: _Sum) -> _Sum:
        sides: list[tuple[_Sum, Values]] = [(yes, condition == 1), (no, condition != 1)]
        return _collected([(np.where(on, r, 0), np.where(on, c, 0)) for side, on in sides for r, c in side])

    def _logarithm(self, a: _Sum) -> _Sum:
        """Of the size of a single exponential."""
        if len(a) != 1 or len(a[0][1]) > 1:
            raise _OtherKind
        return self._polynomial(np.log(abs(a[0][1][0])), a[0][0])

    def _euler(self, op: str, a: _Sum) -> _Sum:
        """A function of something linear in σ, as exponentials by Euler's formula."""
        if any(rates.any() or len(c) > 2 for rates, c in a):
            raise _OtherKind
        start, change = np.vstack([*(c for _, c in a), self._zeros, self._zeros])[:2]
        return _collected([(k * change, weight * np.exp(k * start)[None]) for weight, k in _EULER[op]])


def _scaled(a: _Sum, factor: Values) -> _Sum:
    return [(rates, factor * c) for rates, c in a]


def _product(a: _Sum, b: _Sum) -> _Sum:
    terms: _Sum = []
    for rates, c in a:
        for others, d in b:
            product = np.zeros((len(c) + len(d) - 1, rates.size), dtype=complex)
            for n, row in enumerate(c):
                product[n : n + len(d)] += row * d
            terms.append((rates + others, product))
    return _collected(terms)


def _collected(terms: _Sum) -> _Sum:
    """The same sum, with one term for each row of rates, and without leading zeros."""
    found: dict[bytes, tuple[ComplexArray, ComplexArray]] = {}
    for rates, c in terms:
        key = (rates + 0).tobytes()  # −0 becomes 0
        if key in found:
            shorter, c = sorted((found[key][1], c), key=len)
            c = np.vstack([c[: len(shorter)] + shorter, c[len(shorter) :]])
        found[key] = rates, c
    kept = [(r, c[: used[-1] + 1]) for r, c in found.values() if (used := np.flatnonzero(c.any(axis=1))).size]
    if len(kept) > _MOST_TERMS or any(len(c) > DEGREE + 1 for _, c in kept):
        raise _OtherKind
    return kept
