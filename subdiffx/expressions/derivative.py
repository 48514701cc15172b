"""Derivatives of expressions. UFL differentiates each operation, and the chain rule joins them."""

from collections.abc import Callable
from functools import cache

import ufl

from subdiffx.expressions.parser import Symbols, parse
from subdiffx.expressions.symbolic import Expr, Symbol, from_ufl
from subdiffx.expressions.tree import (
    CONDITIONS,
    ONE,
    ZERO,
    Node,
    apply,
    number,
    substituted,
    variable,
)

ARGUMENTS = ("a", "b")  # the variables of a `partial`

_IN_UFL: dict[str, Callable[..., Expr]] = {
    **{f: getattr(ufl, f) for f in ("sin", "cos", "tan", "sinh", "cosh", "asin", "acos", "atan", "exp")},
    "log": ufl.ln,
    "erf": ufl.erf,
    "erfc": lambda a: 1 - ufl.erf(a),
    "atanh": lambda a: (ufl.ln(1 + a) - ufl.ln(1 - a)) / 2,
    "j0": lambda a: ufl.bessel_J(0, a),
    "i0": lambda a: ufl.bessel_I(0, a),
    "abs": abs,
    "neg": lambda a: -a,
    "inv": lambda a: 1 / a,
    "pow": lambda a, b: a**b,
    "atan2": ufl.atan2,
    "min": ufl.min_value,
    "max": ufl.max_value,
}
# What UFL lacks, and tanh, whose derivative overflows in UFL's spelling.
_BY_FORMULA = {
    "tanh": "cosh(a)^-2",
    "asinh": "(a^2 + 1)^-0.5",
    "acosh": "(a^2 - 1)^-0.5",
    "j1": "where(a == 0, 0.5, j0(a) - j1(a)/a)",
    "i1": "where(a == 0, 0.5, i0(a) - i1(a)/a)",
}


def derivative(node: Node, name: str) -> Node:
    """The derivative by the variable `name`, such as "@u" for a species or "$k" for a parameter.

    Jumps add nothing to it.
    """
    if name not in node.names or node.op in (*CONDITIONS, "floor"):
        return ZERO
    if node.op == "table" and not node.value.continuous:
        return ZERO
    if node.op == "variable":
        return ONE
    if node.op == "python":
        raise ValueError(f"a callable has no derivative by {name}")
    args, inner = node.args, [derivative(arg, name) for arg in node.args]
    if node.op == "add":
        return apply("add", *inner)
    if node.op == "where":
        return apply("where", args[0], *inner[1:])
    terms = []
    for i, slope in enumerate(inner):
        if slope == ZERO:
            continue
        if node.op == "mul":
            terms.append(apply("mul", *args[:i], slope, *args[i + 1 :]))
            continue
        outer = substituted(partial(node, i), dict(zip(map(variable, ARGUMENTS), args, strict=False)).get)
        term = apply("mul", outer, slope)
        if slope.names and _steep(node):  # what stands still has no effect, as in sqrt(max(u, 0))
            term = apply("where", apply("==", slope, ZERO), ZERO, term)
        terms.append(term)
    return apply("add", *terms)


def _steep(node: Node) -> bool:
    """Whether the operation has an infinite slope where its value is finite."""
    power = node.args[1].constant if node.op == "pow" else 1
    return node.op in ("asin", "acos", "acosh") or power is None or 0 < power < 1


def partial(node: Node, i: int) -> Node:
    """The derivative of the node's own operation by its argument i, in the variables `ARGUMENTS`."""
    if node.op == "table":
        return apply("table", variable("a"), value=node.value.slopes)
    if node.op == "pow" and (power := node.args[1].constant) is not None:
        return _of_power(power)
    return _partial(node.op, i)


def _of_power(power: float) -> Node:
    if power in (0, 1):
        return number(power)
    return substituted(_partial("pow", 0), {variable("b"): number(power)}.get)


@cache
def _partial(op: str, i: int) -> Node:
    a = variable("a")
    if op == "gamma":
        return apply("mul", apply("gamma", a), apply("digamma", a))
    if op in _BY_FORMULA:
        return parse(op, _BY_FORMULA[op], Symbols({"a": a}))
    count = 2 if op in ("pow", "atan2", "min", "max") else 1
    args = [ufl.variable(Symbol(name)) for name in ARGUMENTS[:count]]
    found = from_ufl(ufl.diff(_IN_UFL[op](*args), args[i]), lambda part: number(part(())))
    # 0^b is 0 for every b > 0, although its logarithm is infinite.
    return apply("where", apply("==", a, ZERO), ZERO, found) if (op, i) == ("pow", 1) else found
