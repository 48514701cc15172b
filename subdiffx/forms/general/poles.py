"""Poles of a formula in the unknowns. Beyond one, the equations have a false branch."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from subdiffx.expressions.tree import Node, evaluate
from subdiffx.runtime.arrays import Array, Mask

_HALVINGS = 40  # which locate a zero to 1e-12 of the way
_POLE = 1e4  # times the formula at the ends of the way. That near to a pole it exceeds this by far


def denominators(node: Node) -> Iterator[Node]:
    """What it divides by, unless that is a number."""
    for part in node.walk():
        if part.names and (part.op == "inv" or (part.op == "pow" and (part.args[1].constant or 0) < 0)):
            yield part.args[0]


def has_pole(node: Node, denominator: Node, way: Callable[[Array], Mapping[str, Any]], flips: Mask) -> Mask:
    """On which of some ways the formula is infinite. The denominator may well cancel, as in sin(u)/u.

    Args:
        way: From a share of each way, shaped like `flips`, to the variables there.
        flips: The ways on which the denominator changes its sign.
    """
    before, after = np.zeros(flips.shape), np.ones(flips.shape)
    at_ends = np.maximum(*(abs(evaluate(node, way(end))) for end in (before, after)))
    sign = np.sign(evaluate(denominator, way(before)))
    for _ in range(_HALVINGS):
        middle = (before + after) / 2
        same = np.sign(evaluate(denominator, way(middle))) == sign
        before, after = np.where(same, middle, before), np.where(same, after, middle)
    at_zero = np.fmax(*(abs(evaluate(node, way(end))) for end in (before, after)))
    return np.asarray(flips & (at_zero > _POLE * at_ends))
