"""Expansions of an expression in real powers of the time s since some moment.

Every operation acts on truncated series, as in the Taylor mode of automatic differentiation (Griewank
and Walther, Evaluating Derivatives, ch. 13). Coefficients are numbers or arrays over points, so one
pass expands a source everywhere in space.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

import numpy as np

from subdiffx.expressions.tree import CONDITIONS, Node, Values, Variables, apply, branch, evaluate, variable
from subdiffx.runtime.errors import SolveError

ORDER = 3.0  # powers below this would cost the stepper its order
_MOST_TERMS = 40  # enough for the powers of s^0.1 below ORDER. A product costs its square
_DIGITS = 13  # to which powers are rounded, so that 0.1 + 0.2 and 0.3 are one


class NoExpansion(SolveError):
    """The expression has no power series here, or none that these rules can find."""


@dataclass(frozen=True)
class Jet:
    """Σ terms[β] s^β + O(s^order). An infinite order means that the sum is exact."""

    terms: dict[float, Values]
    order: float = math.inf

    @property
    def lead(self) -> float:
        """The lowest power."""
        return min(self.terms, default=self.order)


def expand(node: Node, variables: Variables, start: float, inside: float) -> Jet:
    """The powers below ORDER of s = |t − start|, on the side of `start` where `inside` lies.

    Conditions are decided at t = `inside`.
    """
    # log s is close to (s^ε − s^−ε) / 2ε, whose n-th power loses a factor ε^n to rounding.
    epsilon = round(max(1e-4, 1e-6 ** (1 / max(_logarithms(node), 1))), 4)
    for top in (ORDER, 2 * ORDER, 4 * ORDER):  # a division by s^n uses up n orders
        with np.errstate(all="ignore"):
            jet = _Expander({**variables, "t": inside}, start, top, epsilon).jet(node)
        if jet.order >= ORDER or len(jet.terms) >= _MOST_TERMS:
            break
    jet = _cut(jet.terms, jet.order, ORDER)
    if jet.order <= 0 or not all(np.isfinite(c).all() for c in jet.terms.values()):
        raise NoExpansion
    return jet


def _logarithms(node: Node) -> float:
    """The most logarithms of time that are multiplied together."""
    counts = [_logarithms(arg) for arg in node.args if arg.in_time]
    if node.op == "pow" and not node.args[1].names:
        return sum(counts) * abs(float(node.args[1].value))
    return sum(counts) if node.op == "mul" else max([*counts, node.op == "log"])


def _cut(terms: dict[float, Values], order: float, top: float) -> Jet:
    """The nonzero terms below `order` and `top`. The first that is dropped sets the new order."""
    powers = sorted(power for power, c in terms.items() if np.any(c != 0))
    kept = [power for power in powers if power < min(order, top)][:_MOST_TERMS]
    return Jet({power: terms[power] for power in kept}, min([order, *powers[len(kept) :]]))


def _shifted(a: Jet, by: float) -> Jet:
    return Jet({round(power + by, _DIGITS): c for power, c in a.terms.items()}, a.order + by)


def _scaled(a: Jet, factor: Values) -> Jet:
    return Jet({power: factor * c for power, c in a.terms.items()}, a.order)


_DERIVATIVES: dict[str, tuple[Callable[[Values], Values], ...]] = {  # these repeat in a cycle
    "exp": (np.exp,),
    "sinh": (np.sinh, np.cosh),
    "cosh": (np.cosh, np.sinh),
    "sin": (np.sin, np.cos, lambda a: -np.sin(a), lambda a: -np.cos(a)),
    "cos": (np.cos, lambda a: -np.sin(a), lambda a: -np.cos(a), np.sin),
}


@dataclass(frozen=True)
class _Expander:
    """Series about `start`, up to the power `top`. A logarithm becomes the powers ±`epsilon`."""

    variables: Variables
    start: float
    top: float
    epsilon: float

    def jet(self, node: Node) -> Jet:
        if not node.in_time or node.op in (*CONDITIONS, "floor"):
            return _cut({0.0: evaluate(node, self.variables)}, math.inf, self.top)
        args = node.args
        match node.op:
            case "variable":
                side = np.sign(self.variables["t"] - self.start)
                return _cut({0.0: np.float64(self.start), 1.0: side}, math.inf, self.top)
            case "add":
                return reduce(self._add, map(self.jet, args))
            case "mul":
                return reduce(self._mul, map(self.jet, args))
            case "neg":
                return _scaled(self.jet(args[0]), -1)
            case "inv":
                return self._power(self.jet(args[0]), -1.0)
            case "pow" if not args[1].names:
                return self._power(self.jet(args[0]), float(args[1].value))
            case "pow":
                return self.jet(apply("exp", apply("mul", args[1], apply("log", args[0]))))
            case "log":
                return self._log(self.jet(args[0]))
            case "where":
                return self._choose(evaluate(args[0], self.variables), args[1], args[2])
            case "abs":
                return self._choose(branch(node, self.variables), apply("neg", args[0]), args[0])
            case "min" | "max":
                return self._choose(branch(node, self.variables), *(args if node.op == "min" else args[::-1]))
            case "table":
                knot, value, slope = node.value.line(evaluate(args[0], self.variables))
                beyond = self._add(self.jet(args[0]), Jet({0.0: -knot}))
                return self._add(_scaled(beyond, slope), Jet({0.0: value}))
            case "tan" | "tanh":
                a, suffix = self.jet(args[0]), node.op[3:]
                cosine = self._cyclic("cos" + suffix, a)
                return self._mul(self._cyclic("sin" + suffix, a), self._power(cosine, -1.0))
            case "erf" | "erfc" | "atan":
                return self._antiderivative(node.op, self.jet(args[0]))
            case op if op in _DERIVATIVES:
                return self._cyclic(op, self.jet(args[0]))
        raise NoExpansion

    def _add(self, a: Jet, b: Jet) -> Jet:
        terms = {p: a.terms.get(p, 0.0) + b.terms.get(p, 0.0) for p in {*a.terms, *b.terms}}
        return _cut(terms, min(a.order, b.order), self.top)

    def _mul(self, a: Jet, b: Jet) -> Jet:
        terms: dict[float, Values] = {}
        order = min(a.order + b.lead, b.order + a.lead)
        for p, c in a.terms.items():
            for q, d in b.terms.items():
                if (power := round(p + q, _DIGITS)) < self.top:
                    terms[power] = terms.get(power, 0.0) + c * d
                else:
                    order = min(order, power)
        return _cut(terms, order, self.top)

    def _choose(self, condition: Values, yes: Node, no: Node) -> Jet:
        if np.all(condition == 1) or np.all(condition == 0):
            return self.jet(yes if np.all(condition == 1) else no)
        a, b = self.jet(yes), self.jet(no)
        powers = {*a.terms, *b.terms}
        terms = {p: np.where(condition == 1, a.terms.get(p, 0.0), b.terms.get(p, 0.0)) for p in powers}
        return _cut(terms, min(a.order, b.order), self.top)

    def _compose(self, a: Jet, taylor: Callable[[Values, int], Values], degree: float = math.inf) -> Jet:
        """f(a), where `taylor(c, k)` is the k-th Taylor coefficient of f at c."""
        if a.lead < 0 or a.order <= 0:
            raise NoExpansion
        centre = a.terms.get(0.0, np.float64(0))
        rest = Jet({power: c for power, c in a.terms.items() if power > 0}, a.order)
        total, term, k = Jet({}), Jet({0.0: 1.0}), 0
        while term.terms and k <= degree and term.lead < total.order:
            if k > 2 * _MOST_TERMS:
                return _cut(total.terms, term.lead, self.top)
            total = self._add(total, _scaled(term, taylor(centre, k)))
            term, k = self._mul(term, rest), k + 1
        return total if k > degree else _cut(total.terms, min(total.order, term.lead), self.top)

    def _cyclic(self, op: str, a: Jet) -> Jet:
        cycle = _DERIVATIVES[op]
        return self._compose(a, lambda c, k: cycle[k % len(cycle)](c) / float(math.factorial(k)))

    def _factored(self, a: Jet) -> tuple[float, Jet]:
        """β and b with a = s^β b and b(0) ≠ 0. A root that rounding has displaced counts as one."""
        value, slope = a.terms.get(0.0, 1.0), a.terms.get(1.0, 0.0)
        if 0.0 in a.terms and np.all(abs(value) <= 1e-13 * self.start * abs(slope)):
            a = Jet({power: c for power, c in a.terms.items() if power != 0}, a.order)
        if not a.terms:
            raise NoExpansion
        return a.lead, _shifted(a, -a.lead)

    def _power(self, a: Jet, p: float) -> Jet:
        """(s^β b)^p = s^(βp) b^p, with the binomial series for b^p."""
        if not a.terms and p > 0:
            return Jet({}, a.order * p)
        lead, b = self._factored(a)
        degree = p if p >= 0 and p.is_integer() else math.inf

        def taylor(c: Values, k: int) -> Values:
            return math.prod((p - i) / (i + 1) for i in range(k)) * np.asarray(c, dtype=float) ** (p - k)

        result = _shifted(self._compose(b, taylor, degree), lead * p)
        return _cut(result.terms, result.order, self.top)

    def _log(self, a: Jet) -> Jet:
        """log(s^β b) = β log s + log b."""
        lead, b = self._factored(a)
        regular = self._compose(b, lambda c, k: -((-1 / c) ** k) / k if k else np.log(c))
        if not lead:
            return regular
        size = lead / (2 * self.epsilon)
        return self._add(regular, Jet({self.epsilon: size, -self.epsilon: -size}, self.top))

    def _antiderivative(self, op: str, a: Jet) -> Jet:
        """f(a) = f(a(0)) + ∫ f'(a) da."""
        if a.lead < 0:
            raise NoExpansion
        square = self._mul(a, a)
        if op == "atan":
            slope = self._power(self._add(Jet({0.0: 1.0}), square), -1.0)
        else:
            bell = self._cyclic("exp", _scaled(square, -1))
            slope = _scaled(bell, (2 if op == "erf" else -2) / math.sqrt(math.pi))
        change = self._mul(slope, Jet({p: p * c for p, c in a.terms.items() if p > 0}, a.order))
        centre = evaluate(apply(op, variable("x")), {"x": a.terms.get(0.0, 0.0)})
        return _cut({0.0: centre} | {p: c / p for p, c in change.terms.items()}, change.order, self.top)
