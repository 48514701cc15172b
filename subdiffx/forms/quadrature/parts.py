"""The parts of an expression that may hide something between two points, by its form alone."""

from collections.abc import Iterator

from subdiffx.expressions.tree import CONDITIONS, SWITCHES, Node, apply, variable

LOW_POWERS = 4  # up to which a whole power hides nothing


def is_nonlinear(node: Node) -> bool:
    """Whether its own operation is a switch, or a function other than a low power."""
    if not (node.args and node.names):
        return False
    if node.op == "pow":
        return node.args[1].constant not in range(LOW_POWERS + 1)
    return node.op in SWITCHES or node.op not in ("add", "mul", "neg", "where", *CONDITIONS)


def is_affine(node: Node, *, piecewise: bool = False) -> bool:
    """Whether it is affine in x, y and z at each time."""
    varying = [arg for arg in node.args if arg.in_space]
    if not varying:
        return node.op != "python"
    sums = ("add", "neg", "abs", "min", "max") if piecewise else ("add", "neg")
    linear = node.op in sums or (node.op == "mul" and len(varying) == 1)
    return linear and all(is_affine(arg, piecewise=piecewise) for arg in varying)


def ridge(node: Node) -> Node | None:
    """An expression whose level sets are planes, on which this one is constant or does not switch."""
    if len(axes := node.names & set("xyz")) == 1:
        return variable(min(axes))
    if is_affine(node):
        return node
    if node.op in SWITCHES and all(is_affine(arg, piecewise=True) for arg in node.args):
        return apply("add", node.args[0], *(apply("neg", arg) for arg in node.args[1:]))
    found = {ridge(arg) for arg in node.args if arg.in_space}
    return found.pop() if len(found) == 1 else None


def skeleton(node: Node, names: str = "xyz") -> Node:
    """A formula in these variables alone, with all features in space that `node` has in them."""

    def parts(part: Node) -> Iterator[Node]:
        if part.names <= set(names) and not any(leaf.op == "python" for leaf in part.walk()):
            yield from [part] * any(n.in_space and is_nonlinear(n) for n in part.walk())
        else:
            yield from (found for arg in part.args for found in parts(arg))

    return apply("add", *dict.fromkeys(parts(node)))


def holds_python(node: Node) -> bool:
    """Whether a part of it that varies in space can only be sampled."""
    leaves = (part for part in node.walk() if part.op == "python" and part.in_space)
    return not all(getattr(leaf.value, "constant_in_cells", False) for leaf in leaves)
