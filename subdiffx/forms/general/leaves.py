"""Leaves that bring the mesh into an expression: regions, normals and fields."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from subdiffx.expressions.tree import ZERO, Node, Values, Variables, apply, evaluate, substituted
from subdiffx.forms.quadrature import Patch
from subdiffx.forms.space import Space
from subdiffx.problem.data import Datum
from subdiffx.problem.equation import DEFAULT, Regional, key_of
from subdiffx.runtime.arrays import Array, Indices


@dataclass(frozen=True, eq=False)
class _OnPatch:
    values: Callable[[Patch], Values]

    def evaluate(self, variables: Variables) -> Values:
        return self.values(variables["place"])


def on_patch(values: Callable[[Patch], Values]) -> Node:
    return Node("python", value=_OnPatch(values), names=frozenset({"place"}))


def field(entries: Array) -> Node:
    """The function with these entries, ghosts included."""
    return on_patch(lambda patch: patch.interpolated(entries))


def along_normal(vector: list[Node]) -> Node:
    """Its product with the outward normal."""

    def component(axis: int) -> Node:
        return on_patch(lambda patch: patch.normals()[axis])

    return apply("add", *(apply("mul", v, component(axis)) for axis, v in enumerate(vector) if v != ZERO))


def merged(space: Space, given: Regional[Datum], *, whole: bool = False, rest: Node = ZERO) -> Datum:
    """Data by region as one expression, which is `rest` where none is given. Collective."""
    if list(given) == [DEFAULT]:
        return given[DEFAULT]
    key, regions = key_of(given), list(space.regions(key_of(given), given, whole=whole))
    if whole or DEFAULT in given:
        rest = regions.pop()[0].node
    for datum, cells in regions:
        if datum.node != rest:
            rest = apply("where", _inside(space, cells), datum.node, rest)
    return Datum(key, {name: datum.given for name, datum in given.items()}, rest)


def remembering(node: Node) -> Node:
    """The expression with its steady parts evaluated once for each patch, which must be kept."""

    def remembered(part: Node) -> Node | None:
        if (
            not part.in_space
            or part.names - {"x", "y", "z", "place"}
            or part.op in ("variable", "inv", "neg")
        ):
            return None
        known: dict[int, Values] = {}

        def values(patch: Patch) -> Values:
            if id(patch) not in known:
                known[id(patch)] = evaluate(part, patch.variables())
            return known[id(patch)]

        return on_patch(values)

    return substituted(node, remembered)


def _inside(space: Space, cells: Indices) -> Node:
    member = np.zeros((space.cells.size, 1))
    member[cells] = 1
    return on_patch(lambda patch: member[patch.cells])
