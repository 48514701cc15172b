"""Text to expression. The grammar is mathematics alone: nothing here can reach Python."""

import re
import unicodedata
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial, reduce

import numpy as np

from subdiffx.expressions.tables import Table
from subdiffx.expressions.tree import CONDITIONS, FUNCTIONS, UNKNOWN, ZERO, Node, apply, number, variable
from subdiffx.runtime import limits
from subdiffx.runtime.errors import InputError, refusal, shown, suggestion

VARIABLES = ("x", "y", "z", "t")
CONSTANTS = {"pi": np.pi, "e": np.e}
RESERVED = (*VARIABLES, *CONSTANTS, "alpha", "and", "or", "not")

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
_BINDING = {"or": 1, "and": 2, **dict.fromkeys(_COMPARISONS, 4), "+": 5, "-": 5, "*": 6, "/": 6, "**": 8}


def _minus(a: Node, b: Node) -> Node:
    return apply("add", a, apply("neg", b))


def _over(a: Node, b: Node) -> Node:
    return apply("mul", a, apply("inv", b))


def _truth(a: Node) -> Node:
    return a if a.op in CONDITIONS else _COMPARISONS["!="](a, ZERO)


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


type Names = Symbols | Mapping[str, float]


def parse(key: str, text: str, parameters: Names) -> Node:
    """The expression that `text` spells, with the parameters' values put in. `key` is for messages."""
    if len(text) > limits.EXPRESSION_LENGTH:
        raise refusal(key, text, f"shorten it to at most {limits.EXPRESSION_LENGTH:,} characters.")
    return _Parser(key, text, parameters).whole()


def constant(key: str, text: str, parameters: Names) -> float:
    """The value of an expression that has no variables."""
    node = parse(key, text, parameters)
    if node.names:
        names = ", ".join(sorted(name.lstrip(UNKNOWN) for name in node.names))
        raise refusal(key, text, f"this must be a constant, so remove {names}.")
    return float(node.value)


def normalised(text: str) -> str:
    """The text with typographic signs spelt in ASCII."""
    text = _RAISED.sub(lambda raised: f"**({raised[0]})", text)
    text = _FRACTION.sub(lambda fraction: f"({fraction[0]})", text)  # or 1½ would become 11/2
    return unicodedata.normalize("NFKC", text).translate(_SIGNS)


class _Parser:
    """Precedence climbing. A run of + and −, or of * and /, becomes one flat node."""

    def __init__(self, key: str, text: str, parameters: Names) -> None:
        self._key, self._text = key, text
        symbols = parameters if isinstance(parameters, Symbols) else Symbols(parameters)
        self._parameters = {
            normalised(name): value if isinstance(value, Node) else number(value)
            for name, value in symbols.values.items()
        }
        self._unknowns = {normalised(name): node for name, node in symbols.unknowns.items()}
        self._tables = {normalised(name): table for name, table in symbols.tables.items()}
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
        elif found == "(" or found[:1].isalnum():
            raise self._fault(f"an operator is missing before {shown(found)}. Write a product as 2*x.")
        else:
            raise self._unexpected(found)

    def _unexpected(self, found: str) -> InputError:
        if not found:
            return self._fault("the expression ends too early. Complete it, and close every bracket.")
        return self._fault(
            f"{shown(found)} cannot stand here. Use numbers, names, + - * / **, comparisons and ( )."
        )

    def _expression(self, binding: int) -> Node:
        self._depth += 1
        if self._depth > limits.EXPRESSION_NESTING:
            raise self._too_deep()
        node = self._checked(self._operand())
        while (strength := _BINDING.get(self._next(), 0)) > binding:
            node = self._checked(self._run(node, strength))
        self._depth -= 1
        return node

    def _too_deep(self) -> InputError:
        return self._fault(f"it nests too deeply (the limit is {limits.EXPRESSION_NESTING}). Simplify it.")

    def _checked(self, node: Node) -> Node:
        if node.op == "number" and not abs(node.value) <= limits.NUMBER_SIZE:
            raise self._fault(
                f"a part of it is {node.value:g}. Keep every number real, finite and at most "
                f"{limits.NUMBER_SIZE:g} in size."
            )
        if node.size > 5 * limits.EXPRESSION_LENGTH or node.depth > 1.5 * limits.EXPRESSION_NESTING:
            raise self._too_deep()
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
            return 1, partial(apply, "table", value=self._tables.get(name, matches[0]))
        known = [*self._tables, *_CALLS]
        raise self._fault(f"{shown(name)} is not a known function. {suggestion(name, known)}")

    def _name(self, name: str) -> Node:
        if name in self._parameters:
            return self._parameters[name]
        if name in self._unknowns and name != "u":
            return self._unknowns[name]
        folded = name.casefold()
        # Among small letters, a T or an E is more likely a parameter that was never defined.
        if name not in ("T", "E") or self._text.isupper():
            if folded in VARIABLES:
                return variable(folded)
            if folded in CONSTANTS:
                return number(CONSTANTS[folded])
        matches = [value for known, value in self._parameters.items() if known.casefold() == folded]
        if len(matches) == 1:
            return matches[0]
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
