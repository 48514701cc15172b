"""Text to expression. The grammar is mathematics alone: nothing here can reach Python.

A text is parsed once, into a `formula` in which parameters and tables are symbols. `parse` then binds
them, which rebuilds only the branches that hold one. So a new value of a parameter costs little.
"""

import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial, reduce

import numpy as np

from subdiffx.expressions.tables import Table
from subdiffx.expressions.tree import (
    FUNCTIONS,
    PARAMETER,
    TABLE,
    UNKNOWN,
    ZERO,
    Node,
    apply,
    number,
    parameter,
    variable,
)
from subdiffx.runtime import limits
from subdiffx.runtime.errors import InputError, refusal, shown, suggestion

VARIABLES = ("x", "y", "z", "t")
CONSTANTS = {"pi": np.pi, "e": np.e}
RESERVED = (*VARIABLES, *CONSTANTS, "alpha", "and", "or", "not")

_REMEMBERED = 1024  # formulas: several times as many as a model with dozens of species has

_TOKEN = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|[^\W\d]\w*|\*\*|[<>=!]=|\S")
_SIGNS = str.maketrans(
    {"π": "pi", "α": "alpha", "≤": "<=", "≥": ">=", "≠": "!=", "^": "**", "÷": "/", "∕": "/", "⁄": "/"}
    | dict.fromkeys("−–—‐‑", "-")
    | dict.fromkeys("×·⋅∙∗", "*")
    | dict.fromkeys("\u200b\ufeff", "")
)
_RAISED = re.compile("[⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻]+")
_FRACTION = re.compile("[¼-¾⅐-⅟↉]")
_COMPARISONS: dict[str, Callable[[Node, Node], Node]] = {
    "<": lambda a, b: apply("<", a, b),
    "<=": lambda a, b: apply("<=", a, b),
    ">": lambda a, b: apply("<", b, a),
    ">=": lambda a, b: apply("<=", b, a),
    "==": lambda a, b: apply("==", a, b),
    "!=": lambda a, b: apply("not", apply("==", a, b)),
}
_QUANTITY = re.compile(r"\s*([-+]?[\d.]+(?:[eE][-+]?\d+)?)\s*[^\W\d]\w*\s*")  # a number, and then a word
_SECONDS = {"min": 60, "minute": 60, "h": 3600, "hour": 3600, "d": 86400, "day": 86400, "year": 31557600}
_BINDING = {"or": 1, "and": 2, **dict.fromkeys(_COMPARISONS, 4), "+": 5, "-": 5, "*": 6, "/": 6, "**": 8}


def _minus(a: Node, b: Node) -> Node:
    return apply("add", a, apply("neg", b))


def _over(a: Node, b: Node) -> Node:
    return apply("mul", a, apply("inv", b))


def _truth(a: Node) -> Node:
    return _COMPARISONS["!="](a, ZERO)


def _lookup(table: str, at: Node) -> Node:
    """What becomes the operation "table" once the table is bound."""
    return apply("lookup", variable(TABLE + table), at)


def _sign(a: Node) -> Node:
    return _minus(apply("<", ZERO, a), apply("<", a, ZERO))


def _direct(op: str) -> Callable[..., Node]:
    return lambda *args: apply(op, *args)


# Each function's number of arguments (0 for two or more) and its tree.
_CALLS: dict[str, tuple[int, Callable[..., Node]]] = {
    **{name: (1, _direct(name)) for name in FUNCTIONS},
    **{f"arc{name}": (1, _direct(f"a{name}")) for name in ("sin", "cos", "tan")},
    "ln": (1, _direct("log")),
    "log10": (1, lambda a: _over(apply("log", a), number(np.log(10)))),
    "sqrt": (1, lambda a: apply("pow", a, number(0.5))),
    "ceil": (1, lambda a: apply("neg", apply("floor", apply("neg", a)))),
    "sign": (1, _sign),
    "heaviside": (1, lambda a: apply("<=", ZERO, a)),
    "mod": (2, lambda a, b: _minus(a, apply("mul", b, apply("floor", _over(a, b))))),
    "pow": (2, _direct("pow")),
    "atan2": (2, _direct("atan2")),
    "min": (0, lambda *args: reduce(_direct("min"), args)),
    "max": (0, lambda *args: reduce(_direct("max"), args)),
    "where": (3, lambda c, a, b: apply("where", _truth(c), a, b)),
}


@dataclass(frozen=True)
class Symbols:
    """What names stand for. The `values` win over the `unknowns`, in any spelling.

    The `tables` are called like functions, and win over those of the same name.
    """

    values: Mapping[str, float | Node]
    unknowns: Mapping[str, Node] = field(default_factory=dict)
    tables: Mapping[str, Table] = field(default_factory=dict)

    def with_values(self, values: Mapping[str, float | Node]) -> "Symbols":
        return replace(self, values={**self.values, **values})


type Scope = Symbols | Mapping[str, float]  # a plain mapping has the values of the parameters


def formula(
    key: str,
    text: str,
    parameters: Iterable[str],
    unknowns: Mapping[str, Node] | None = None,
    tables: Iterable[str] = (),
) -> Node:
    """The tree that `text` spells, with symbols for these parameters and tables. `key` is for messages."""
    if len(text) > limits.EXPRESSION_LENGTH:
        raise refusal(key, text, f"shorten it to at most {limits.EXPRESSION_LENGTH:,} characters.")
    return _parsed(key, text, tuple(parameters), tuple((unknowns or {}).items()), tuple(tables))


def parse(key: str, text: str, scope: Scope) -> Node:
    """The `formula`, with the scope's values and tables put in."""
    symbols = scope if isinstance(scope, Symbols) else Symbols(scope)

    def bound(node: Node) -> Node:
        if node.is_bound:
            return node
        if node.op == "variable":
            value = symbols.values[node.value.removeprefix(PARAMETER)]
            result = value if isinstance(value, Node) else number(value)
        elif node.op == "lookup":
            table, at = node.args
            result = apply("table", bound(at), value=symbols.tables[table.value.removeprefix(TABLE)])
        else:
            result = apply(node.op, *map(bound, node.args))
        return _within_limits(key, text, result)

    return bound(formula(key, text, symbols.values, symbols.unknowns, symbols.tables))


def parse_constant(key: str, text: str, scope: Scope) -> Node:
    """An expression that depends on nothing but parameters."""
    node = parse(key, text, scope)
    if variables := sorted(name.lstrip(UNKNOWN) for name in node.names if not name.startswith(PARAMETER)):
        raise refusal(key, text, f"this must be a constant, so remove {', '.join(variables)}.")
    return node


def constant(key: str, text: str, scope: Scope) -> float:
    """The value of an expression that has no variables."""
    return float(parse_constant(key, text, scope).value)


def normalised(text: str) -> str:
    """The text with typographic signs spelt in ASCII."""
    text = _RAISED.sub(lambda raised: f"**({raised[0]})", text)
    text = _FRACTION.sub(lambda fraction: f"({fraction[0]})", text)  # or 1½ would become 11/2
    return unicodedata.normalize("NFKC", text).translate(_SIGNS)


@lru_cache(_REMEMBERED)
def _parsed(
    key: str,
    text: str,
    parameters: tuple[str, ...],
    unknowns: tuple[tuple[str, Node], ...],
    tables: tuple[str, ...],
) -> Node:
    return _Parser(key, text, _by_spelling(parameters), dict(unknowns), _by_spelling(tables)).whole()


@lru_cache(8)  # all formulas of a problem share a few lists of names, which may be long
def _by_spelling(names: tuple[str, ...]) -> Mapping[str, str]:
    return {normalised(name): name for name in names}


def _within_limits(key: str, text: str, node: Node) -> Node:
    if node.op == "number" and not abs(node.value) <= limits.NUMBER_SIZE:
        reason = f"Keep every number real, finite and at most {limits.NUMBER_SIZE:g} in size."
        raise refusal(key, text, f"a part of it is {node.value:g}. {reason}")
    # Functions such as sign repeat their argument, so a tree may be larger and deeper than its text.
    if node.size > 5 * limits.EXPRESSION_LENGTH or node.depth > 1.5 * limits.EXPRESSION_NESTING:
        raise _too_deep(key, text)
    return node


def _too_deep(key: str, text: str) -> InputError:
    return refusal(key, text, f"it nests too deeply (the limit is {limits.EXPRESSION_NESTING}). Simplify it.")


class _Parser:
    """Precedence climbing. A run of + and −, or of * and /, becomes one flat node."""

    def __init__(
        self,
        key: str,
        text: str,
        parameters: Mapping[str, str],
        unknowns: Mapping[str, Node],
        tables: Mapping[str, str],
    ) -> None:
        """`parameters` and `tables` have the names as they were given, by their normalised spelling."""
        self._key, self._text, self._parameters, self._tables = key, text, parameters, tables
        self._unknowns = {normalised(name): node for name, node in unknowns.items()}
        self._tokens: list[str] = ["", *reversed(_TOKEN.findall(normalised(text)))]
        self._depth = 0

    def whole(self) -> Node:
        node = self._expression(0)
        self._expect("")
        return node

    def _fault(self, reason: str) -> InputError:
        return refusal(self._key, self._text, reason)

    def _next(self) -> str:
        return self._tokens[-1].casefold()

    def _expect(self, wanted: str) -> None:
        found = self._tokens[-1]
        if found == wanted:
            self._tokens.pop()
        elif found == ",":
            raise self._fault("a comma cannot stand here. If it is a decimal comma, write a point: 0.5.")
        elif (quantity := _QUANTITY.fullmatch(self._text)) and not self._knows(found):
            unit = found.removesuffix("s") if len(found) > 3 else found
            size = f"{unit} = {_SECONDS[unit]} if time is in seconds" if unit in _SECONDS else f"{unit} = 1"
            raise self._fault(
                f"numbers carry no units. Under [parameters], give the size of one {unit} in the case's own "
                f'units, such as {size}, and write "{quantity[1]}*{unit}".'
            )
        elif found == "(" or found[:1].isalnum():
            raise self._fault(f"an operator is missing before {shown(found)}. Write a product as 2*x.")
        else:
            raise self._unexpected(found)

    def _knows(self, name: str) -> bool:
        known = (*self._parameters, *self._unknowns, *self._tables, *VARIABLES, *CONSTANTS)
        return not name.isidentifier() or name.casefold() in {each.casefold() for each in known}

    def _unexpected(self, found: str) -> InputError:
        if not found:
            return self._fault("the expression ends too early. Complete it, and close every bracket.")
        return self._fault(
            f"{shown(found)} cannot stand here. Use numbers, names, + - * / **, comparisons and ( )."
        )

    def _expression(self, binding: int) -> Node:
        self._depth += 1
        if self._depth > limits.EXPRESSION_NESTING:
            raise _too_deep(self._key, self._text)
        node = _within_limits(self._key, self._text, self._operand())
        while (strength := _BINDING.get(self._next(), 0)) > binding:
            node = _within_limits(self._key, self._text, self._run(node, strength))
        self._depth -= 1
        return node

    def _run(self, first: Node, strength: int) -> Node:
        """All the operators of one strength that follow `first`."""
        if self._next() == "**":
            self._tokens.pop()
            return apply("pow", first, self._expression(strength - 2))
        signs, operands = [], [first]
        while _BINDING.get(self._next()) == strength:
            signs.append(self._tokens.pop().casefold())
            operands.append(self._expression(strength))
        if signs[0] in ("and", "or"):
            return _balanced(signs[0], [_truth(operand) for operand in operands])
        if signs[0] in _COMPARISONS:
            pairs = zip(signs, operands, operands[1:], strict=False)
            return _balanced("and", [_COMPARISONS[sign](a, b) for sign, a, b in pairs])
        op, inverse = ("add", "neg") if signs[0] in "+-" else ("mul", "inv")
        rest = (apply(inverse, b) if sign in "-/" else b for sign, b in zip(signs, operands[1:], strict=True))
        return apply(op, first, *rest)

    def _operand(self) -> Node:
        token = self._tokens[-1]
        if not (token[:1].isidentifier() or token in ("(", "+", "-") or re.match(r"\.?[0-9]", token)):
            raise self._unexpected(token)
        self._tokens.pop()
        if token == "(":
            node = self._expression(0)
            self._expect(")")
            return node
        if token in ("+", "-"):
            node = self._expression(7)
            return node if token == "+" else apply("neg", node)
        if token.casefold() == "not":
            return apply("not", _truth(self._expression(3)))
        if not token[0].isidentifier():
            return number(float(token))
        is_value = token in self._parameters or token in self._unknowns or token in RESERVED
        if self._next() == "(" and (token.casefold() in _CALLS or token in self._tables or not is_value):
            return self._call(token)
        return self._name(token)

    def _call(self, name: str) -> Node:
        count, build = self._function(name)
        args: list[Node] = []
        while not args or self._next() == ",":
            self._tokens.pop()
            args.append(self._expression(0))
        self._expect(")")
        if len(args) != count if count else len(args) < 2:
            comma = " If one has a decimal comma, write a point: 0.5." if len(args) > max(count, 1) else ""
            raise self._fault(f"{name} takes {count or 'two or more'} argument(s), not {len(args)}.{comma}")
        return build(*args)

    def _function(self, name: str) -> tuple[int, Callable[..., Node]]:
        folded = name.casefold()
        if name not in self._tables and folded in _CALLS:
            return _CALLS[folded]
        matches = [table for known, table in self._tables.items() if known.casefold() == folded]
        if name in self._tables or len(matches) == 1:
            return 1, partial(_lookup, self._tables.get(name, matches[0]))
        known = [*self._tables, *_CALLS]
        raise self._fault(f"{shown(name)} is not a known function. {suggestion(name, known)}")

    def _name(self, name: str) -> Node:
        if name in self._parameters:
            return parameter(self._parameters[name])
        if name in self._unknowns and name != "u":
            return self._unknowns[name]
        folded = name.casefold()
        # Among small letters, a T or an E is more likely a parameter that was never defined.
        if name not in ("T", "E") or self._text.isupper():
            if folded in VARIABLES:
                return variable(folded)
            if folded in CONSTANTS:
                return number(CONSTANTS[folded])
        alike = [given for known, given in self._parameters.items() if known.casefold() == folded]
        if len(alike) == 1:
            return parameter(alike[0])
        matches = [node for known, node in self._unknowns.items() if known.casefold() == folded]
        if name in self._unknowns or (len(matches) == 1 and (name != "U" or self._text.isupper())):
            return self._unknowns.get(name, matches[0])
        if name in self._tables:
            raise self._fault(f"{name} is a table. Say where to look it up: {name}(t) or {name}(x).")
        if folded in _CALLS:
            raise self._fault(f"{name} is a function. Give its argument in brackets: {name}(x).")
        known = [*self._parameters, *self._unknowns, *VARIABLES, *CONSTANTS]
        raise self._fault(f"{shown(name)} is unknown. Define it in [parameters]. {suggestion(name, known)}")


def _balanced(op: str, nodes: list[Node]) -> Node:
    half = len(nodes) // 2
    return apply(op, _balanced(op, nodes[:half]), _balanced(op, nodes[half:])) if half else nodes[0]
