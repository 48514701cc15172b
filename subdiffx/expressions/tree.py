"""Expressions in x, y, z and t, as trees that NumPy evaluates."""

import operator
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
from scipy import special

type Values = Any  # a float or an array; the variables broadcast against each other
type Variables = Mapping[str, Any]

SPACE = frozenset("xyz") | {"place"}  # "place" marks Python data that vary in space
UNKNOWN = "@"  # begins the variable of a species, whose name may be any word
PARAMETER = "$"  # begins the variable of a number that has not been given its value yet
TABLE = "#"  # and that of a table, until the parser binds it
_LARGE = 30  # nodes. In a smaller tree, looking for repeated parts costs more than it saves


@dataclass(frozen=True)
class Node:
    """An operation on `args`. A leaf is a "number", a "variable" or a "python" object in `value`.

    The operation "table" looks its argument up in the `Table` that is its `value`.

    Attributes:
        names: Those of the variables in it: x, y, z, t, "place", and the marked ones of species and
            parameters. Trees with parameters stay above the seam: a solver sees numbers in their place.
        size, depth: The number of its nodes, and of its levels.
    """

    op: str
    args: tuple["Node", ...] = ()
    value: Any = None
    names: frozenset[str] = field(default=frozenset(), compare=False)
    size: int = field(default=1, compare=False)
    depth: int = field(default=1, compare=False)

    @property
    def in_time(self) -> bool:
        return "t" in self.names

    @property
    def in_space(self) -> bool:
        return not self.names.isdisjoint(SPACE)

    @property
    def unknowns(self) -> frozenset[str]:
        """The species on which it depends."""
        return frozenset(name[1:] for name in self.names if name.startswith(UNKNOWN))

    @property
    def parameters(self) -> frozenset[str]:
        """The parameters that are still symbols in it."""
        return frozenset(name[1:] for name in self.names if name.startswith(PARAMETER))

    @property
    def is_bound(self) -> bool:
        """Whether it holds no symbol of a parameter or of a table."""
        return not any(name.startswith((PARAMETER, TABLE)) for name in self.names)

    @property
    def varies(self) -> bool:
        """Whether it depends on place, time or the solution. If not, it is one number in any run."""
        return not all(name.startswith(PARAMETER) for name in self.names)

    @property
    def constant(self) -> float | None:
        """Its value, if it is a number."""
        return float(self.value) if self.op == "number" else None

    def walk(self) -> Iterator["Node"]:
        """Every node of the tree, children before their parents."""
        for arg in self.args:
            yield from arg.walk()
        yield self

    @cached_property
    def shared(self) -> tuple["Node", list["Node"]]:
        """An equal tree in which equal parts are one object, and the operations that it uses repeatedly."""
        parts: dict[object, Node] = {}
        uses: Counter[int] = Counter()

        def merged(node: Node) -> Node:
            args = tuple(map(merged, node.args))
            key = node.op, node.value, *map(id, args)
            if key not in parts:
                parts[key] = replace(node, args=args)
                uses.update(map(id, args))
            return parts[key]

        tree = merged(self)
        return tree, [part for part in parts.values() if part.args and uses[id(part)] > 1]


def _test(compare: Callable[[Values, Values], Values]) -> Callable[[Values, Values], Values]:
    return lambda a, b: np.where(np.isnan(a) | np.isnan(b), np.nan, compare(a, b))


def _where(condition: Values, a: Values, b: Values) -> Values:
    return np.where(np.isnan(condition), np.nan, np.where(condition != 0, a, b))


FUNCTIONS: dict[str, Callable[..., Values]] = {
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "log")},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{name: getattr(special, name) for name in ("gamma", "erf", "erfc", "j0", "j1", "i0", "i1")},
    "abs": np.abs,
    "floor": np.floor,
}
_OPERATIONS: dict[str, Callable[..., Values]] = {
    **FUNCTIONS,
    "neg": operator.neg,
    "inv": np.reciprocal,
    "pow": operator.pow,
    "atan2": np.arctan2,
    "digamma": special.digamma,
    "min": np.minimum,
    "max": np.maximum,
    "where": _where,
    "<": _test(np.less),
    "<=": _test(np.less_equal),
    "==": _test(np.equal),
    "and": _test(np.logical_and),
    "or": _test(np.logical_or),
    "not": lambda a: 1 - a,
}
CONDITIONS = ("<", "<=", "==", "and", "or", "not")
# The operations that make an expression jump, and all that make it piecewise.
JUMPS = ("<", "<=", "floor")
SWITCHES = (*JUMPS, "abs", "min", "max", "table")


def number(value: float) -> Node:
    return Node("number", value=np.float64(value))


def variable(name: str) -> Node:
    return Node("variable", value=name, names=frozenset({name}))


def unknown(species: str) -> Node:
    return variable(UNKNOWN + species)


def parameter(name: str) -> Node:
    return variable(PARAMETER + name)


ZERO, ONE = number(0), number(1)


def apply(op: str, *args: Node, value: Any = None) -> Node:
    """The node for an operation. Constants are folded, and neutral operands are dropped.

    Putting numbers in for the parameters afterwards gives the tree that the numbers would have given
    at once. So results do not depend, even in their last digit, on when a parameter is bound.
    """
    if op in ("add", "mul"):
        neutral = ZERO if op == "add" else ONE
        args = tuple(arg for arg in args if arg != neutral)
        if not args:
            return neutral
        if len(args) == 1 and _stands_alone(args[0]):
            return args[0]
    if op == "not" and args[0].op == "==" and args[0].args[1] == ZERO and args[0].args[0].op in CONDITIONS:
        return args[0].args[0]  # a condition is not 0 where it holds
    if op == "where" and args[0] in (ZERO, ONE):
        return args[1] if args[0] == ONE else args[2]
    if op == "where" and args[1] == args[2] == ZERO:
        return ZERO
    names = frozenset().union(*(arg.names for arg in args))
    size, depth = sum(arg.size for arg in args), max(arg.depth for arg in args)
    node = Node(op, args, value, names=names, size=size + 1, depth=depth + 1)
    # A divisor stays one, since x/10 is not x*0.1 to the last digit.
    return node if names or op == "inv" else number(evaluate(node, {}))


def _stands_alone(operand: Node) -> bool:
    """Whether a sum or a product of this one operand is the operand itself.

    It is not if that is, or may yet become, a constant that only the operation would settle: the divisor
    in 1/p, or the −0 in 0 − p.
    """
    return operand.op in ("number", *CONDITIONS) or (bool(operand.names) and operand.is_bound)


def substituted(node: Node, replacement: Callable[[Node], Node | None]) -> Node:
    """The expression with each part for which there is a `replacement` replaced, from the root down."""
    if (other := replacement(node)) is not None:
        return other
    args = [substituted(arg, replacement) for arg in node.args]
    return node if all(map(operator.is_, args, node.args)) else apply(node.op, *args, value=node.value)


def evaluate(node: Node, variables: Variables) -> Values:
    """The values of an expression. Where it is undefined they are NaN, without a warning."""
    with np.errstate(all="ignore"):
        return _evaluate(node, variables) if node.size < _LARGE else _evaluate_shared(node, variables)


def _evaluate_shared(node: Node, variables: Variables) -> Values:
    """A part that comes up again is computed once, as Arrhenius' factor is in a rate law's derivatives."""
    tree, repeated = node.shared
    return _evaluate_keeping(tree, variables, dict.fromkeys(map(id, repeated)))


def _evaluate_keeping(node: Node, variables: Variables, kept: dict[int, Values | None]) -> Values:
    """`kept` has a place for the values of each repeated part, by its id."""
    if (found := kept.get(id(node))) is None:
        found = operate(node, variables, lambda arg: _evaluate_keeping(arg, variables, kept))
        if id(node) in kept:
            kept[id(node)] = found
    return found


def _evaluate(node: Node, variables: Variables) -> Values:
    return operate(node, variables, lambda arg: _evaluate(arg, variables))


def operate(node: Node, variables: Variables, values: Callable[[Node], Values]) -> Values:
    """The values of one node, from the `values` of the nodes below it."""
    match node.op:
        case "number":
            return node.value
        case "variable":
            return np.asarray(variables[node.value], dtype=float)
        case "python":
            return node.value.evaluate(variables)
        case "table":
            return node.value(values(node.args[0]))
        case "add" | "mul":
            join, undo, inverse = _CHAINS[node.op]

            def extend(total: Values, arg: Node) -> Values:
                if arg.op == inverse:
                    return undo(total, values(arg.args[0]))
                return join(total, values(arg))

            return reduce(extend, node.args[1:], values(node.args[0]))
        case "pow" if node.args[1].constant in (3, 4):  # far faster than the general power
            base = values(node.args[0])
            square = base * base
            return square * (base if node.args[1].constant == 3 else square)
    return _OPERATIONS[node.op](*map(values, node.args))


_CHAINS = {"add": (operator.add, operator.sub, "neg"), "mul": (operator.mul, operator.truediv, "inv")}


def branch(switch: Node, variables: Variables) -> Values:
    """A number that tells which piece of a switch applies, and changes nowhere else."""
    return np.nan_to_num(evaluate(selector(switch), variables), nan=-0.5)


def selector(switch: Node) -> Node:
    """The expression whose values are those of `branch`."""
    if switch.op == "table":
        return apply("table", *switch.args, value=switch.value.pieces)
    return apply("<", *(*switch.args, ZERO)[:2]) if switch.op in ("abs", "min", "max") else switch
