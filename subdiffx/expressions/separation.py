"""Finding the sums of products Σ cᵢ(x) gᵢ(t) in an expression."""

from functools import reduce

from subdiffx.expressions.tree import ONE, ZERO, Node, apply

type Products = list[tuple[Node, Node]]  # pairs of a factor in space and a factor in time

_MOST_PRODUCTS = 64
# f(a + b) = Σ sign · g(a) · h(b)
_ADDITION = {
    "exp": [(1, "exp", "exp")],
    "sin": [(1, "sin", "cos"), (1, "cos", "sin")],
    "cos": [(1, "cos", "cos"), (-1, "sin", "sin")],
    "sinh": [(1, "sinh", "cosh"), (1, "cosh", "sinh")],
    "cosh": [(1, "cosh", "cosh"), (1, "sinh", "sinh")],
}


class _Nonseparable(Exception):
    """Space and time do not come apart."""


def summands(node: Node) -> list[Node]:
    """The terms of an expression that mixes space and time. Any other is one term."""
    if node.op == "add" and node.in_space and node.in_time:
        return [term for arg in node.args for term in summands(arg)]
    return [node]


def separate(node: Node) -> Products | None:
    """Products that add up to the expression, or None if it is no short sum of products."""
    try:
        return _products(node)
    except _Nonseparable:
        return None


def _products(node: Node) -> Products:
    if not node.in_time:
        return [] if node == ZERO else [(node, ONE)]
    if not node.in_space:
        return [(ONE, node)]
    args = node.args
    match node.op:
        case "add":
            return _merged([pair for arg in args for pair in _products(arg)])
        case "mul":
            return reduce(_multiplied, map(_products, args))
        case "neg":
            return [(apply("neg", space), time) for space, time in _products(args[0])]
        case "pow" if not args[1].names and args[1].value in range(2, 9):
            return reduce(_multiplied, [_products(args[0])] * int(args[1].value))
        case "pow" | "inv" | "abs" if not any(arg.names for arg in args[1:]):
            if len(factors := _products(args[0])) == 1:
                space, time = (apply(node.op, factor, *args[1:]) for factor in factors[0])
                return [(apply("mul", space), apply("mul", time))]
        case "where":
            return _chosen(args[0], _products(args[1]), _products(args[2]))
        case "and" | "or" | "not":
            return _chosen(node, [(ONE, ONE)], [])
        case op if op in _ADDITION:
            pairs = _products(args[0])
            a = apply("add", *(space for space, time in pairs if time == ONE))
            moving = [(space, time) for space, time in pairs if time != ONE]
            if not any(space.in_space for space, _ in moving):
                b = apply("add", *(apply("mul", *pair) for pair in moving))
                terms = [(sign, apply(g, a), apply(h, b)) for sign, g, h in _ADDITION[op]]
                return [(space if sign > 0 else apply("neg", space), time) for sign, space, time in terms]
    raise _Nonseparable


def _chosen(condition: Node, yes: Products, no: Products) -> Products:
    """where(condition, yes, no). Each factor is masked, since it may be undefined elsewhere."""
    if not condition.in_time:
        masked = [(apply("where", condition, c, ZERO), g) for c, g in yes]
        return _merged(masked + [(apply("where", condition, ZERO, c), g) for c, g in no])
    if not condition.in_space:
        masked = [(c, apply("where", condition, g, ZERO)) for c, g in yes]
        return _merged(masked + [(c, apply("where", condition, ZERO, g)) for c, g in no])
    match condition.op, condition.args:
        case "not", (a,):
            return _chosen(a, no, yes)
        case "and", (a, b):
            return _chosen(a, _chosen(b, yes, no), no)
        case "or", (a, b):
            return _chosen(a, yes, _chosen(b, yes, no))
    raise _Nonseparable


def _multiplied(left: Products, right: Products) -> Products:
    return _merged([(_product(c, d), _product(g, h)) for c, g in left for d, h in right])


def _product(a: Node, b: Node) -> Node:
    return apply(
        "mul", *(factor for node in (a, b) for factor in (node.args if node.op == "mul" else [node]))
    )


def _merged(products: Products) -> Products:
    """The same sum, with one product for each factor in time."""
    spaces: dict[Node, list[Node]] = {}
    for space, time in products:
        spaces.setdefault(time, []).append(space)
    if len(spaces) > _MOST_PRODUCTS or any(
        c.size + g.size > 20_000 or c.depth + g.depth > 200 for c, g in products
    ):
        raise _Nonseparable
    return [(apply("add", *parts), time) for time, parts in spaces.items()]
