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

type Expr = Any


class Untranslatable(Exception):
    """UFL does something to a symbol that no formula can. The argument names the operation."""


@cache
def _nowhere() -> Any:
    return ufl.Mesh(basix.ufl.element("Lagrange", "interval", 1, shape=(1,)))


class Symbol(ufl.Constant):  # type: ignore[misc]
    """A scalar that stands for the variable `name` of a tree."""

    def __init__(self, name: str, shown: str | None = None) -> None:
        super().__init__(_nowhere())
        self.name, self._shown = name, shown or name

    def is_cellwise_constant(self) -> bool:
        return False  # or UFL would take its gradient for zero

    def __str__(self) -> str:
        return self._shown


def symbols_in(expression: Expr) -> list[Symbol]:
    return [part for part in unique_pre_traversal(expression) if isinstance(part, Symbol)]


def from_ufl(expression: Expr, leaf: Callable[[Expr], Node]) -> Node:
    """The tree of a scalar expression. Its largest parts without a symbol are handed to `leaf`."""
    if not symbols_in(expression):
        return leaf(expression)
    for part in unique_pre_traversal(expression):
        in_space = isinstance(part, classes.Derivative) and not isinstance(part, classes.VariableDerivative)
        if in_space and symbols_in(part):
            raise Untranslatable("derivative in space")

    @cache
    def tree(part: Expr) -> Node:
        if isinstance(part, Symbol):
            return variable(part.name)
        if isinstance(part, classes.ScalarValue | classes.Zero):
            return number(float(part))
        if not (isinstance(part, classes.Condition) or symbols_in(part)):
            return leaf(part)
        if isinstance(part, classes.Variable):
            return tree(part.ufl_operands[0])
        if type(part).__name__ not in _TREES:
            raise Untranslatable(type(part).__name__)
        return _TREES[type(part).__name__](*map(tree, part.ufl_operands))

    return tree(expand_indices(expand_derivatives(expression)))


def _direct(op: str) -> Callable[..., Node]:
    return lambda *args: apply(op, *args)


def _bessel(kind: str) -> Callable[[Node, Node], Node]:
    def tree(order: Node, a: Node) -> Node:
        if order not in (ZERO, ONE):
            raise Untranslatable("Bessel function of an order other than 0 and 1")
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
