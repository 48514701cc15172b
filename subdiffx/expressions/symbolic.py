"""UFL as a language for formulas: symbols that belong to no mesh, and the way from UFL to a tree."""

from collections.abc import Callable
from functools import cache
from typing import Any

import basix.ufl
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.corealg.traversal import unique_pre_traversal

from subdiffx.expressions.tree import ONE, ZERO, Node, apply, number, variable
from subdiffx.runtime.errors import refusal

type Expr = Any


class Untranslatable(Exception):
    """UFL does something to a symbol that no formula can. The argument names the operation."""


@cache
def _nowhere() -> Any:
    return ufl.Mesh(basix.ufl.element("Lagrange", "interval", 1, shape=(1,)))


class Symbol(ufl.Constant):
    """A scalar that stands for whatever its `name` means in a formula."""

    def __init__(self, name: str) -> None:
        super().__init__(_nowhere())
        self.name = name

    def is_cellwise_constant(self) -> bool:
        return False  # or UFL would take its gradient for zero

    def __str__(self) -> str:
        return self.name


def symbol(name: str = "u") -> Expr:
    """A UFL scalar that stands for the unknown, a species, the time or a parameter.

    It belongs to no mesh, and mixes with `fem.Function`s, `fem.Constant`s and `ufl.SpatialCoordinate`:

        u = subdiffx.symbol("u")
        source = rate * u * (1 - u)

    Args:
        name: "u", a species' name, "t", "alpha" or a parameter's name, as in an expression.
    """
    if not (isinstance(name, str) and name.isidentifier()):
        raise refusal("name", name, 'give one name, such as "u", "t" or that of a species.')
    return Symbol(name)


def holds_symbols(expression: Expr) -> bool:
    return any(isinstance(part, Symbol) for part in unique_pre_traversal(expression))


def from_ufl(expression: Expr, leaf: Callable[[Expr], Node], named: Callable[[str], Node] = variable) -> Node:
    """The tree of a scalar expression, in which each symbol is what `named` makes of its name.

    Coordinates become x, y and z. The largest parts that hold neither are handed to `leaf`.
    """
    for part in unique_pre_traversal(expression):
        in_space = isinstance(part, classes.Derivative) and not isinstance(part, classes.VariableDerivative)
        if in_space and holds_symbols(part):
            raise Untranslatable("a derivative in space")

    @cache
    def tree(part: Expr) -> Node:
        if isinstance(part, Symbol):
            return named(part.name)
        if isinstance(part, classes.RealValue | classes.Zero):
            return number(float(part))
        operands = part.ufl_operands
        if isinstance(part, classes.Indexed) and isinstance(operands[0], classes.SpatialCoordinate):
            return variable("xyz"[int(operands[1][0])])
        if isinstance(part, classes.Variable):
            return tree(operands[0])
        known = type(part).__name__ in _TREES
        if holds_symbols(part) and not known:
            raise Untranslatable(type(part).__name__)
        open_to_bounds = any(
            isinstance(n, Symbol | classes.SpatialCoordinate) for n in unique_pre_traversal(part)
        )
        if known and (open_to_bounds or isinstance(part, classes.Condition)):
            return _TREES[type(part).__name__](*map(tree, operands))
        return leaf(part)

    return tree(expand_indices(expand_derivatives(expression)))


def _direct(op: str) -> Callable[..., Node]:
    return lambda *args: apply(op, *args)


def _bessel(kind: str) -> Callable[[Node, Node], Node]:
    def tree(order: Node, a: Node) -> Node:
        if order not in (ZERO, ONE):
            raise Untranslatable("a Bessel function of an order other than 0 and 1")
        return apply(f"{kind}{order.value:.0f}", a)

    return tree


_SAME_NAME = "Sin Cos Tan Sinh Cosh Tanh Asin Acos Atan Atan2 Exp Erf Abs"
_TREES: dict[str, Callable[..., Node]] = {
    **{name: _direct(name.lower()) for name in _SAME_NAME.split()},
    "Sum": _direct("add"),
    "Product": _direct("mul"),
    "Division": lambda a, b: apply("mul", a, apply("inv", b)),
    "Power": lambda a, b: a if b == ONE else apply("pow", a, b),
    "Sqrt": lambda a: apply("pow", a, number(0.5)),
    "Ln": _direct("log"),
    "MinValue": _direct("min"),
    "MaxValue": _direct("max"),
    "BesselJ": _bessel("j"),
    "BesselI": _bessel("i"),
    "Conditional": _direct("where"),
    "LT": _direct("<"),
    "LE": _direct("<="),
    "GT": lambda a, b: apply("<", b, a),
    "GE": lambda a, b: apply("<=", b, a),
    "EQ": _direct("=="),
    "NE": lambda a, b: apply("not", apply("==", a, b)),
    "AndCondition": _direct("and"),
    "OrCondition": _direct("or"),
    "NotCondition": _direct("not"),
    "Real": lambda a: a,
    "Conj": lambda a: a,
    "Imag": lambda a: ZERO,
}
