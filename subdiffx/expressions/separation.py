"""Separation of variables: writing an expression as Σ cᵢ(x) gᵢ(t), or as Σ cᵢ(x) gᵢ(t) uᵢ.

One recursion does it, with two sets of rules:

- `multiplied_out` only multiplies out what is written. Its factors are parts of the formula, and so can
  be evaluated wherever the formula can.
- `separate` also rewrites by identities such as sin(x − t) = sin x cos t − cos x sin t. These may
  overflow or cancel, as exp(x) exp(−t) does for x, t ≈ 1000, so the caller must check the values.
"""

from dataclasses import dataclass, replace
from functools import reduce

from subdiffx.expressions.tree import ONE, ZERO, Node, apply, number

type Products = list[tuple[Node, Node]]  # pairs of a factor in space and a factor in time

# Each term costs a vector on the mesh. With more than these, integrating at each time is no dearer.
_MOST_REWRITTEN, _MOST_WRITTEN = 64, 16
_MOST_NODES, _MOST_DEPTH = 20_000, 200  # of one term: factors can double with each level of nesting
_POWERS = range(2, 9)  # those that are multiplied out. Higher ones cancel too much to be of use
# The addition theorems, f(a + b) = Σ sign · g(a) · h(b), as f: [(sign, g, h), ...]
_ADDITION = {
    "exp": [(1, "exp", "exp")],
    "sin": [(1, "sin", "cos"), (1, "cos", "sin")],
    "cos": [(1, "cos", "cos"), (-1, "sin", "sin")],
    "sinh": [(1, "sinh", "cosh"), (1, "cosh", "sinh")],
    "cosh": [(1, "cosh", "cosh"), (1, "sinh", "sinh")],
}


@dataclass(frozen=True)
class Monomial:
    """space · time · a species, or without a species just space · time."""

    space: Node = ONE
    time: Node = ONE
    species: str | None = None


def multiplied_out(node: Node) -> list[Monomial] | None:
    """The terms of an expression that is written as a short sum of monomials. None for any other.

    Constants go with the factor in time, so that terms can share a vector or a matrix. Checkpoints
    hold a reading for each factor in space of a reported integral, so these must not change.
    """
    try:
        return _Separator(rewrites=False).terms(node)
    except _Nonseparable:
        return None


def factored(node: Node) -> tuple[Node, Node] | None:
    """A factor in space and one in time, if the expression is written as their product."""
    terms = None if node.unknowns else multiplied_out(node)
    return (terms[0].space, terms[0].time) if terms and len(terms) == 1 else None


def separate(node: Node) -> Products | None:
    """Products that add up to an expression without unknowns, or None if it is no short sum of products.

    There is one product for each factor in time, and constants go with the factor in space.
    """
    try:
        return [(term.space, term.time) for term in _Separator(rewrites=True).terms(node)]
    except _Nonseparable:
        return None


def mixed_summands(node: Node) -> list[Node]:
    """The terms of a sum that mixes space and time. Any other expression is one term."""
    if node.op == "add" and node.in_space and node.in_time:
        return [term for arg in node.args for term in mixed_summands(arg)]
    return [node]


class _Nonseparable(Exception):
    """Space, time and the unknowns do not come apart."""


@dataclass(frozen=True)
class _Separator:
    rewrites: bool

    def terms(self, node: Node) -> list[Monomial]:
        if not node.unknowns and not (node.in_space and node.in_time):
            return self._unmixed(node)
        args = node.args
        match node.op:
            case "variable":
                return [Monomial(species=min(node.unknowns))]
            case "add":
                return self._collected([term for arg in args for term in self.terms(arg)])
            case "mul":
                return reduce(self._multiplied, map(self.terms, args))
            case "neg":
                return self._multiplied(self._unmixed(number(-1)), self.terms(args[0]))
            case "where" if self.rewrites or not (args[0].in_time or args[0].unknowns):
                return self._chosen(args[0], self.terms(args[1]), self.terms(args[2]))
        if not self.rewrites:
            raise _Nonseparable
        return self._rewritten(node)

    def _unmixed(self, node: Node) -> list[Monomial]:
        if node.in_time or not (node.in_space or self.rewrites):
            return [Monomial(time=node)]
        return [] if node == ZERO else [Monomial(space=node)]

    def _rewritten(self, node: Node) -> list[Monomial]:
        args = node.args
        match node.op:
            case "pow" if not args[1].names and args[1].value in _POWERS:
                return reduce(self._multiplied, [self.terms(args[0])] * int(args[1].value))
            case "pow" | "inv" | "abs" if not any(arg.names for arg in args[1:]):  # f(c g) = f(c) f(g)
                if len(inner := self.terms(args[0])) == 1:
                    space, time = (apply(node.op, f, *args[1:]) for f in (inner[0].space, inner[0].time))
                    return [Monomial(apply("mul", space), apply("mul", time))]  # "mul" folds 1/1
            case "and" | "or" | "not":
                return self._chosen(node, [Monomial()], [])
            case op if op in _ADDITION:
                return _of_sum(op, self.terms(args[0]))
        raise _Nonseparable

    def _chosen(self, condition: Node, yes: list[Monomial], no: list[Monomial]) -> list[Monomial]:
        """where(condition, yes, no). Each factor is masked, since it may be undefined elsewhere."""
        if not condition.in_time:
            masked = [replace(term, space=apply("where", condition, term.space, ZERO)) for term in yes]
            masked += [replace(term, space=apply("where", condition, ZERO, term.space)) for term in no]
            return self._collected(masked)
        if not condition.in_space:
            masked = [replace(term, time=apply("where", condition, term.time, ZERO)) for term in yes]
            masked += [replace(term, time=apply("where", condition, ZERO, term.time)) for term in no]
            return self._collected(masked)
        match condition.op, condition.args:
            case "not", (a,):
                return self._chosen(a, no, yes)
            case "and", (a, b):
                return self._chosen(a, self._chosen(b, yes, no), no)
            case "or", (a, b):
                return self._chosen(a, yes, self._chosen(b, yes, no))
        raise _Nonseparable

    def _multiplied(self, left: list[Monomial], right: list[Monomial]) -> list[Monomial]:
        if any(a.species for a in left) and any(b.species for b in right):
            raise _Nonseparable
        terms = [
            Monomial(_product(a.space, b.space), _product(a.time, b.time), a.species or b.species)
            for a in left
            for b in right
        ]
        return self._collected(terms)

    def _collected(self, terms: list[Monomial]) -> list[Monomial]:
        """The same sum, if it is short enough. Rewriting leaves one term for each factor in time."""
        if not self.rewrites:
            if len(terms) > _MOST_WRITTEN:
                raise _Nonseparable
            return terms
        spaces: dict[Node, list[Node]] = {}
        for term in terms:
            space, time = term.space, term.time
            if space.size + time.size > _MOST_NODES or space.depth + time.depth > _MOST_DEPTH:
                raise _Nonseparable
            spaces.setdefault(time, []).append(space)
        if len(spaces) > _MOST_REWRITTEN:
            raise _Nonseparable
        return [Monomial(apply("add", *parts), time) for time, parts in spaces.items()]


def _of_sum(function: str, argument: list[Monomial]) -> list[Monomial]:
    """f(a(x) + b(t)), by the addition theorem of f."""
    varying = [term for term in argument if term.time != ONE]
    if any(term.space.in_space for term in varying):
        raise _Nonseparable
    a = apply("add", *(term.space for term in argument if term.time == ONE))
    b = apply("add", *(apply("mul", term.space, term.time) for term in varying))
    return [
        Monomial(apply(g, a) if sign > 0 else apply("neg", apply(g, a)), apply(h, b))
        for sign, g, h in _ADDITION[function]
    ]


def _product(a: Node, b: Node) -> Node:
    """a·b as one flat product, so that equal factors compare equal however they were grouped."""
    factors = [factor for node in (a, b) for factor in (node.args if node.op == "mul" else [node])]
    return apply("mul", *factors)
