"""Everything a user may give as data, turned into expressions."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import ufl

from subdiffx.expressions.parser import Scope, parse
from subdiffx.expressions.symbolic import Untranslatable, from_ufl, holds_symbols
from subdiffx.expressions.tree import Node, Values, Variables, apply, number
from subdiffx.runtime import checks
from subdiffx.runtime.errors import InputError, refusal

# A number, an expression as text, a UFL expression, a fem.Function, a callable f(x) or f(x, t),
# a Product, or a list of Products.
type Data = Any


@dataclass(frozen=True)
class Product:
    """Data of the form space(x) · time(t). A list of products stands for their sum.

    Stating it keeps a callable, a UFL expression or a `fem.Function` on the fast path.

    Args:
        space: Any data that do not vary in time.
        time: A number, an expression in t, or a callable g(t).
    """

    space: Data
    time: str | float | Callable[[float], float]


@dataclass(frozen=True)
class Datum:
    """One scalar of a problem's data: its expression, with the key and the value that the user gave."""

    key: str
    given: Data
    node: Node

    def fault(self, reason: str) -> InputError:
        return refusal(self.key, self.given, reason)


def datum(key: str, given: Data, scope: Scope, *, steady: bool = False) -> Datum:
    """The expression for scalar data. `steady` data must not vary in time."""
    node = _node(key, given, scope)
    if steady and node.in_time:
        raise refusal(key, given, "this cannot vary in time. Remove t from it.")
    return Datum(key, given, node)


def constant_datum(key: str, given: Data, scope: Scope) -> Datum:
    """The expression for one number, which may use parameters."""
    found = datum(key, given, scope)
    if found.node.varies or found.node.unknowns:
        raise found.fault("this is one number. It cannot vary in space, in time or with the solution.")
    return found


def require_sign(found: Datum, *, or_zero: bool = False) -> Datum:
    """Refuse a constant that is not positive. Data that vary are checked where they are evaluated."""
    value = found.node.constant
    if value is not None and not (0 < value < math.inf or (or_zero and value == 0)):
        raise found.fault("make it zero or positive." if or_zero else "make it positive.")
    return found


def _node(key: str, given: Data, scope: Scope) -> Node:
    if isinstance(given, Node):  # the symbol that a `ParametricProblem` has put in a number's place
        return given
    if isinstance(given, str):
        return parse(key, given, scope)
    if isinstance(given, Product):
        space = datum(f"{key}.space", given.space, scope, steady=True).node
        if callable(given.time) and not isinstance(given.time, ufl.core.expr.Expr):
            time = _leaf(_Callable(key, given.time), "t")
        elif (time := _node(f"{key}.time", given.time, scope)).in_space:
            raise refusal(f"{key}.time", given.time, "this factor may vary in time only. Remove x, y and z.")
        return apply("mul", space, time)
    if is_sum_of_products(given):
        return apply("add", *(_node(key, item, scope) for item in given))
    if isinstance(given, ufl.core.expr.Expr):
        if given.ufl_shape:
            raise refusal(key, given, f"it has the shape {given.ufl_shape}. Give a scalar.")
        if not holds_symbols(given):
            return _on_mesh(key, given)
        try:
            return from_ufl(given, partial(_on_mesh, key), lambda name: parse(key, name, scope))
        except Untranslatable as error:
            reason = f"it applies {error} to a symbol. Use arithmetic, conditions and functions of its value."
            raise refusal(key, given, reason) from None
    if callable(given):
        if _takes_time(given):
            return _leaf(_Callable(key, given, space=True), "place", "t")
        return _leaf(_Callable(key, given, space=True, time=False), "place")
    if isinstance(given, Sequence | Mapping | np.ndarray | bool) or given is None:
        raise refusal(key, given, 'give a number, or an expression in quotes such as "sin(x)".')
    return number(checks.real(key, given))


def _on_mesh(key: str, expression: Any) -> Node:
    if not ufl.domain.extract_domains(expression):
        return number(checks.real(key, expression(())))
    return _leaf(_Ufl(key, expression), "place")


def is_sum_of_products(given: Data) -> bool:
    return isinstance(given, Sequence) and bool(given) and all(isinstance(item, Product) for item in given)


def holds_ufl(node: Node) -> bool:
    """Whether a part of it is UFL, which has to be compiled for each set of points."""
    return any(isinstance(part.value, _Ufl) for part in node.walk())


def _leaf(source: "_Callable | _Ufl", *names: str) -> Node:
    return Node("python", value=source, names=frozenset(names))


def _takes_time(function: Callable[..., Any]) -> bool:
    """Whether it is f(x, t). A second argument with a default counts only if it is called t."""
    try:
        arguments = inspect.signature(function).parameters.values()
    except ValueError:  # a built-in without a signature
        return False
    positional = [a for a in arguments if a.kind in (a.POSITIONAL_ONLY, a.POSITIONAL_OR_KEYWORD)]
    return len(positional) > 1 and (positional[1].default is positional[1].empty or positional[1].name == "t")


@dataclass(frozen=True)
class _Callable:
    """f(x), f(x, t) or g(t), where x has the shape (3, points) as in DOLFINx and t is a float."""

    key: str
    function: Callable[..., Any]
    space: bool = False
    time: bool = True

    def __hash__(self) -> int:
        return id(self.function)

    def evaluate(self, variables: Variables) -> Values:
        shape = np.shape(variables["x"]) if self.space else ()
        place = [np.stack([np.ravel(variables[axis]) for axis in "xyz"])] if self.space else []
        if not self.time:
            return self._checked(shape, self.function(*place))
        times = np.asarray(variables["t"])
        values = [
            self._checked(shape, self.function(*place, t)) for t in times.astype(float).ravel().tolist()
        ]
        return np.reshape(values, np.broadcast_shapes(times.shape, shape))

    def _checked(self, shape: tuple[int, ...], returned: Any) -> Values:
        if not shape and isinstance(returned, float):
            return returned
        values, size = np.asarray(returned), math.prod(shape)
        if values.dtype.kind not in "biuf" or values.size not in (1, size):
            reason = f"it returned {values.dtype} of shape {values.shape}. Return one real number per point."
            raise refusal(self.key, self.function, reason)
        return np.full(size, values.ravel(), dtype=float).reshape(shape)


@dataclass(frozen=True, eq=False)
class _Ufl:
    """A UFL expression or a `fem.Function` on the problem's mesh."""

    key: str
    expression: Any

    def evaluate(self, variables: Variables) -> Values:
        patch = variables["place"]
        if any(d is not patch.mesh.ufl_domain() for d in ufl.domain.extract_domains(self.expression)):
            raise refusal(self.key, self.expression, "it lives on another mesh. Interpolate it on this one.")
        return patch.ufl_values(self.expression)
