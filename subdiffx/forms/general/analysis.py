"""What can be read off a formula in the unknowns: which part is linear, and where it has roots."""

from collections.abc import Collection, Iterable, Iterator, Mapping

from subdiffx.expressions.derivative import derivative
from subdiffx.expressions.tree import CONDITIONS, UNKNOWN, ZERO, Node, apply, number, substituted
from subdiffx.problem.equation import Equation

# Marks where(within the ranges, the formula, its extension). The extension alone has the same values.
EXTENDED = "extended"
TINY = 1e-150  # far below any solution, and its square and its inverse square are still floats


def summands(node: Node) -> Iterator[Node]:
    """The terms of a sum, through all brackets and minus signs."""
    if node.op == "add":
        for arg in node.args:
            yield from summands(arg)
    elif node.op == "neg":
        yield from (apply("neg", part) for part in summands(node.args[0]))
    else:
        yield node


def split(node: Node) -> tuple[Node, dict[str, Node], Node]:
    """f, the aₖ by species, and r in node = f + Σₖ aₖ uₖ + r(u), where f and the aₖ have no unknowns.

    A summand is affine if its derivatives hold no unknown and it does not jump in one. Others go to r.
    """
    if not node.unknowns:
        return node, {}, ZERO
    known, rest = [], []
    factors: dict[str, list[Node]] = {}
    for part in summands(node):
        slopes = {name: derivative(part, UNKNOWN + name) for name in sorted(part.unknowns)}
        jumps = any(n.unknowns and n.op in (*CONDITIONS, "floor") for n in part.walk())
        if jumps or any(slope.unknowns for slope in slopes.values()):
            rest.append(part)
            continue
        known.append(_without_unknowns(part))
        for name, slope in slopes.items():
            factors.setdefault(name, []).append(slope)
    linear = {name: apply("add", *slopes) for name, slopes in factors.items()}
    return apply("add", *known), {name: f for name, f in linear.items() if f != ZERO}, apply("add", *rest)


def not_linear(equations: Iterable[Equation]) -> str | None:
    """Why the model has no transfer function, as far as its formulas show."""
    for equation in equations:
        for datum in (*equation.coefficients(), *(reservoir.flow for reservoir in equation.reservoirs)):
            if datum.node.unknowns:
                return f"{datum.key} depends on {min(datum.node.unknowns)}"
            if datum.node.in_time:
                return f"{datum.key} varies in time"
        for datum in equation.data():
            _, factors, rest = split(datum.node)
            if rest.unknowns:
                return f"{datum.key} is not linear in {min(rest.unknowns)}"
            for name in (name for name, factor in factors.items() if factor.in_time):
                return f"the factor of {name} in {datum.key} varies in time"
    return None


def known_parts(node: Node) -> Iterator[Node]:
    """Its largest parts that vary in time and have no unknowns."""
    if node.unknowns:
        for arg in node.args:
            yield from known_parts(arg)
    elif node.in_time:
        yield node


def with_unknowns(node: Node, values: Mapping[str, Node]) -> Node:
    """With an expression in place of each species."""
    return substituted(node, lambda n: values[n.value[1:]] if n.op == "variable" and n.unknowns else None)


def radicands(node: Node) -> list[Node]:
    """What has unknowns and stands under a fractional power."""
    return list(dict.fromkeys(n.args[0] for n in node.walk() if _is_root(n)))


def is_polynomial_operation(node: Node) -> bool:
    """Whether it is a leaf, a sum, a product or a natural power, whatever is below it."""
    power = node.args[1].constant if node.op == "pow" else None
    is_natural_power = power is not None and power >= 0 and power.is_integer()
    return is_natural_power or not node.args or node.op in ("add", "neg", "mul")


def is_polynomial(node: Node) -> bool:
    """In the unknowns, within their ranges. Beyond those it goes on level or by its tangent."""
    within = node.args[1] if node.value is EXTENDED else node
    return all(is_polynomial_operation(part) for part in within.walk() if part.unknowns)


def does_with_u(node: Node, operations: Collection[str], species: str | None = None) -> bool:
    """Whether one of these operations acts on an unknown: on any, or on that of one `species`."""
    found = (part.unknowns for part in node.walk() if part.op in operations)
    return any(species in unknowns if species else unknowns for unknowns in found)


def is_steep(node: Node) -> bool:
    """Whether a power may give it an infinite slope."""
    return any(_is_root(n) and (n.args[1].constant or 0) < 1 for n in node.walk())


def regularised(node: Node, *, times_unknown: bool = False) -> Node:
    """The expression with a value for the small undershoots that finite elements have near u = 0.

    A root of something negative is 0, and a negative power takes its size. In what is to be
    multiplied by the unknown, as u^0.7/u is in a capacity, a division by 0 is left finite too.
    """
    tiny = number(TINY)

    def replaced(part: Node) -> Node | None:
        divides = times_unknown and part.op == "inv" and bool(part.unknowns)
        if not (divides or _is_root(part)):
            return None
        base, *power = (substituted(arg, replaced) for arg in part.args)
        if divides:
            return apply("inv", apply("where", apply("<", apply("abs", base), tiny), tiny, base))
        if (power[0].constant or 0) < 0:
            return apply("pow", apply("max", apply("abs", base), tiny), *power)
        return apply("where", apply("<", tiny, base), apply("pow", base, *power), ZERO)

    return substituted(node, replaced)


def _is_root(node: Node) -> bool:
    if node.op != "pow" or not node.args[0].unknowns:
        return False
    power = node.args[1].constant
    return power is None or power != round(power)


def _without_unknowns(node: Node) -> Node:
    """An affine expression at u = 0, without the terms that vanish there."""
    if not node.unknowns:
        return node
    args = [_without_unknowns(arg) for arg in node.args]
    if node.op == "variable" or (node.op == "mul" and ZERO in args):
        return ZERO
    return apply(node.op, *args, value=node.value)
