"""Interval arithmetic: bounds on an expression over many boxes at once.

Sampling cannot prove that nothing lies between the samples, and these bounds can. They hold up to
rounding, wherever the expression is defined. They are exact where each variable occurs once, and
otherwise too wide by about the size of the box (the natural interval extension; Moore, Interval
Analysis, 1966). An interval is a pair of its ends, which are arrays that broadcast, one entry a box.
"""

from collections.abc import Callable, Mapping
from functools import reduce

import numpy as np
from scipy import special

from subdiffx.expressions.tree import FUNCTIONS, Node, Values

type Interval = tuple[Values, Values]
type Box = Mapping[str, Interval]

UNBOUNDED: Interval = (np.float64(-np.inf), np.float64(np.inf))
_GAMMA_LEAST = 1.4616321449683623  # where Γ turns round
_MOST_COMPARED = 16  # factors of a product among which repeats are sought, at a quadratic cost


def bounds(node: Node, box: Box) -> Interval:
    """The least and the largest value. Callables, and variables that the box lacks, may have any."""
    with np.errstate(all="ignore"):
        return _bounds(node, box)


def _bounds(node: Node, box: Box) -> Interval:
    return enclose(node, box, lambda arg: _bounds(arg, box))


def enclose(node: Node, box: Box, of: Callable[[Node], Interval]) -> Interval:
    """The bounds of one node, from those `of` the nodes below it."""
    match node.op:
        case "number":
            return node.value, node.value
        case "variable":
            low, high = box.get(node.value, UNBOUNDED)
            return np.asarray(low, dtype=float), np.asarray(high, dtype=float)
        case "python":
            return getattr(node.value, "bounds", UNBOUNDED)
        case "table":
            found: Interval = node.value.bounds(*of(node.args[0]))
        case "add":
            found = reduce(add, map(of, node.args))
        case "mul":
            found = _product(node.args, of)
        case op:
            found = _RULES[op](*map(of, node.args))
    return widened(found)


def widened(a: Interval) -> Interval:
    """An end that is undefined is unknown."""
    return np.fmax(a[0], -np.inf), np.fmin(a[1], np.inf)


def add(a: Interval, b: Interval) -> Interval:
    return a[0] + b[0], a[1] + b[1]


def neg(a: Interval) -> Interval:
    return -a[1], -a[0]


def mul(a: Interval, b: Interval) -> Interval:
    products = [p * q for p in a for q in b]
    low, high = reduce(np.fmin, products), reduce(np.fmax, products)
    return np.where(np.isnan(low), 0, low), np.where(np.isnan(high), 0, high)  # zero times anything


def hull(a: Interval, b: Interval) -> Interval:
    """The smallest interval that holds both."""
    return np.minimum(a[0], b[0]), np.maximum(a[1], b[1])


def choose(condition: Values, a: Interval, b: Interval) -> Interval:
    return np.where(condition, a[0], b[0]), np.where(condition, a[1], b[1])


def magnitude(a: Interval) -> Values:
    """The largest absolute value."""
    return np.maximum(-a[0], a[1])


def _product(factors: tuple[Node, ...], of: Callable[[Node], Interval]) -> Interval:
    """A factor that repeats is a power, and a number divides as it does in `evaluate`."""
    total: Interval | None = None
    for i, factor in enumerate(factors):
        if factor.op == "inv" and (divisor := factor.args[0].constant) and total is not None:
            total = _sorted(total[0] / divisor, total[1] / divisor)
            continue
        near = factors if len(factors) <= _MOST_COMPARED and factor.names else ()
        if factor not in near[:i]:
            count = np.float64(near.count(factor))
            part = _pow(of(factor), (count, count)) if count > 1 else of(factor)
            total = part if total is None else mul(total, part)
    assert total is not None
    return total


def _sorted(a: Values, b: Values) -> Interval:
    return np.minimum(a, b), np.maximum(a, b)


def _abs(a: Interval) -> Interval:
    return np.maximum(np.maximum(a[0], -a[1]), 0), magnitude(a)


def _inv(a: Interval) -> Interval:
    low, high = np.where(a[1] == 0, -np.inf, 1 / a[1]), np.where(a[0] == 0, np.inf, 1 / a[0])
    return choose((a[0] < 0) & (a[1] > 0), UNBOUNDED, (low, high))


def _pow(a: Interval, b: Interval) -> Interval:
    """For a ≥ 0, a^b is monotone in each, so the corners bound it. A negative a needs a whole b."""
    if np.ndim(b[0]) == np.ndim(b[1]) == 0 and (p := b[0]) == b[1] and float(p).is_integer():
        low, high = a if p % 2 else _abs(a)
        return (low**p, high**p) if p >= 0 else _inv((low**-p, high**-p))
    corners = [np.maximum(base, 0) ** power for base in a for power in b]
    low, high = reduce(np.minimum, corners), reduce(np.maximum, corners)
    signed = (a[0] < 0) & _holds(b, 0, 1)
    return choose(signed | (a[1] < 0), UNBOUNDED, (low, high))


def _monotone(name: str, least: float = -np.inf, most: float = np.inf) -> Callable[[Interval], Interval]:
    """The rule for a function that only rises or only falls on its domain."""
    f = FUNCTIONS[name]
    return lambda a: _sorted(f(np.maximum(a[0], least)), f(np.minimum(a[1], most)))


def _holds(a: Interval, point: float, period: float) -> Values:
    """Whether the interval holds the point, or one that is a whole number of periods from it."""
    return np.floor((a[1] - point) / period) >= np.ceil((a[0] - point) / period)


def _wave(name: str, crest: float) -> Callable[[Interval], Interval]:
    """The rule for a sine or a cosine, which is 1 at `crest`."""

    def rule(a: Interval) -> Interval:
        low, high = _sorted(*map(FUNCTIONS[name], a))
        trough, peak = _holds(a, crest + np.pi, 2 * np.pi), _holds(a, crest, 2 * np.pi)
        return np.where(trough, -1, low), np.where(peak, 1, high)

    return rule


def _gamma(a: Interval) -> Interval:
    """Γ is convex for a > 0. Below 0, Euler's reflection formula gives Γ(a) = π / (sin πa · Γ(1 − a))."""

    def positive(b: Interval) -> Interval:
        return special.gamma(np.clip(_GAMMA_LEAST, *b)), np.maximum(*map(special.gamma, b))

    sine = _RULES["sin"]((np.pi * a[0], np.pi * a[1]))
    reflected = mul((np.pi, np.pi), _inv(mul(sine, positive((1 - a[1], 1 - a[0])))))
    return choose(a[0] >= 0, positive(a), choose(a[1] < 0, reflected, UNBOUNDED))


def _bessel(name: str) -> Callable[[Interval], Interval]:
    """J₀ and J₁ and their second derivatives are at most 1 in size, which bounds the gap to a chord."""

    def rule(a: Interval) -> Interval:
        low, high = _sorted(*map(FUNCTIONS[name], a))
        bulge = (a[1] - a[0]) ** 2 / 8
        return np.fmax(low - bulge, -1), np.fmin(high + bulge, 1)

    return rule


def _atan2(y: Interval, x: Interval) -> Interval:
    corners = [np.arctan2(b, a) for b in y for a in x]
    on_cut = (x[0] <= 0) & (y[0] <= 0) & (y[1] >= 0)
    return choose(on_cut, (-np.pi, np.pi), (reduce(np.minimum, corners), reduce(np.maximum, corners)))


def _where(condition: Interval, a: Interval, b: Interval) -> Interval:
    return choose(condition[0] > 0, a, choose(magnitude(condition) == 0, b, hull(a, b)))


def _min(a: Interval, b: Interval) -> Interval:
    return np.minimum(a[0], b[0]), np.minimum(a[1], b[1])


def _max(a: Interval, b: Interval) -> Interval:
    return np.maximum(a[0], b[0]), np.maximum(a[1], b[1])


_RULES: dict[str, Callable[..., Interval]] = {
    **{f: _monotone(f) for f in ("exp", "sinh", "tanh", "atan", "asinh", "erf", "erfc", "i1", "floor")},
    **{f: _monotone(f, -1, 1) for f in ("asin", "acos", "atanh")},
    "log": _monotone("log", 0),
    "acosh": _monotone("acosh", 1),
    "cosh": lambda a: _monotone("cosh")(_abs(a)),
    "i0": lambda a: _monotone("i0")(_abs(a)),
    "sin": _wave("sin", np.pi / 2),
    "cos": _wave("cos", 0),
    "tan": lambda a: choose(_holds(a, np.pi / 2, np.pi), UNBOUNDED, _monotone("tan")(a)),
    "gamma": _gamma,
    "j0": _bessel("j0"),
    "j1": _bessel("j1"),
    "abs": _abs,
    "neg": neg,
    "inv": _inv,
    "pow": _pow,
    "atan2": _atan2,
    "min": _min,
    "max": _max,
    "where": _where,
    "<": lambda a, b: (1.0 * (a[1] < b[0]), 1.0 * (a[0] < b[1])),
    "<=": lambda a, b: (1.0 * (a[1] <= b[0]), 1.0 * (a[0] <= b[1])),
    "==": lambda a, b: (1.0 * ((a[1] <= b[0]) & (b[1] <= a[0])), 1.0 * ((a[0] <= b[1]) & (b[0] <= a[1]))),
    "and": _min,
    "or": _max,
    "not": lambda a: (1 - a[1], 1 - a[0]),
    # Γ′/Γ, which only derivatives hold
    "digamma": lambda a: choose(
        (a[0] <= 0) & _holds(a, 0, 1), UNBOUNDED, (special.digamma(a[0]), special.digamma(a[1]))
    ),
}
