"""Formulas beyond the range of the solution.

Finite elements undershoot, and long steps overshoot. Out there a formula has poles and equilibria that
the model never meets: −u/(K + u) is a sink again below −K. So outside each species' invariant range,
where the exact solution never is, the formulas are replaced. With c the nearest value within the range,

    a store W(u)                becomes  W(c) + W′(c) (u − c),   so that totals hold,
    a diffusivity or velocity   becomes  its value at c,
    a rate f(u)                 becomes  f(c) + Σⱼ sⱼ ∂f/∂uⱼ(c) (uⱼ − cⱼ).

sⱼ is 1 where the tangent draws species j back into its range. The rate then has no kink, which would cost
steps. It is 0 where the tangent would drive it further out, as that of u (1 − u) does below 0. Since sⱼ
is the same in all equations, what one species loses another still gains.
"""

from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np

from subdiffx.expressions.bounds import Interval
from subdiffx.expressions.derivative import derivative
from subdiffx.expressions.tree import UNKNOWN, ZERO, Node, apply, number, unknown
from subdiffx.forms.general.analysis import (
    EXTENDED,
    TINY,
    is_steep,
    regularised,
    split,
    summands,
    with_unknowns,
)
from subdiffx.forms.general.invariant import LOWER, OUTWARD, POWERS_OF_TWO, UPPER, InvariantRanges, beyond
from subdiffx.problem.equation import Equation
from subdiffx.runtime.arrays import Array, Mask

_REACH = 10.0  # no overshoot goes further beyond a range than this many of its widths


@dataclass(frozen=True)
class Edge:
    """A level at the `side` of a range beyond which formulas are replaced. `tangent` is its s."""

    level: float
    side: int
    tangent: bool


@dataclass(frozen=True)
class Extension:
    """Replaces formulas beyond the `edges` of each species, by name. Without edges it changes nothing.

    Attributes:
        never_negative: The species that have been proved so.
        unproved: The range of the data of each species for which a side has no proof. It is open on any
            other side. A store's pole beyond it is a barrier that the solution must not cross.
    """

    edges: dict[str, list[Edge]]
    never_negative: Collection[str] = ()
    unproved: dict[str, Interval] = field(default_factory=dict)

    @classmethod
    def of(cls, ranges: InvariantRanges, equations: list[Equation]) -> "Extension":
        """With an edge wherever a nonlinear formula could do harm beyond a range."""
        formulas = [
            _NonlinearFormulas(equation, gains.all)
            for equation, gains in zip(equations, ranges.gains, strict=True)
        ]
        edges: dict[str, list[Edge]] = {}
        for species, name in enumerate(ranges.names):
            if any(name in node.unknowns for own in formulas for node in own.all):
                found = (_edge(ranges, formulas, species, side) for side in (LOWER, UPPER))
                edges[name] = [edge for edge in found if edge]
        lowest = zip(ranges.names, ranges.limits[:, LOWER], strict=True)
        of_data = np.where(np.isinf(ranges.limits), ranges.of_data, [-np.inf, np.inf])
        ends = zip(ranges.names, of_data.tolist(), strict=True)
        unproved = {name: (low, high) for name, (low, high) in ends if np.isfinite([low, high]).any()}
        return cls(edges, [name for name, low in lowest if low >= 0], unproved)

    def levels_off(self, name: str) -> bool:
        """Whether even a rate that is linear in this species has to be replaced."""
        return any(not edge.tangent for edge in self.edges.get(name, ()))

    def coefficient(self, node: Node) -> Node:
        return self._at_nearest(node)

    def rate(self, node: Node) -> Node:
        """A root has no tangent at 0, so a summand with one stays level."""
        if not self._edges_in(node):
            return node
        parts = []
        for part in summands(node):
            parts += [self._at_nearest(part), ZERO if is_steep(part) else self._tangents(part, every=False)]
        return apply("where", self._is_within(node), node, apply("add", *parts), value=EXTENDED)

    def store(self, capacity: Node, u: Node) -> Node:
        """capacity · u. A root has no tangent at 0, so it is continued as an odd function, which rises too.

        That also overrides a guard such as max(u, 1e-10), which would leave a huge slope below 0.
        """
        if is_steep(capacity):
            capacity = apply("add", *(self._even(s) if is_steep(s) else s for s in summands(capacity)))
        whole = apply("mul", regularised(capacity, times_unknown=True), u)
        parts = []
        for summand in summands(capacity):
            part = apply("mul", regularised(summand, times_unknown=True), u)
            if is_steep(summand) or not self._edges_in(summand):
                parts.append(part)
            else:
                parts += [self._at_nearest(part), self._tangents(part, every=True)]
        if not self._edges_in(capacity):
            return whole
        return apply("where", self._is_within(whole), whole, apply("add", *parts), value=EXTENDED)

    def _even(self, node: Node) -> Node:
        """The formula at |u|, for the species that cannot be negative."""
        sizes = {name: unknown(name) for name in node.unknowns}
        sizes |= {name: apply("abs", u) for name, u in sizes.items() if name in self.never_negative}
        return with_unknowns(node, sizes)

    def _edges_in(self, node: Node) -> list[tuple[str, Edge]]:
        return [(name, edge) for name in sorted(node.unknowns) for edge in self.edges.get(name, ())]

    def _is_within(self, node: Node) -> Node:
        condition = None
        for name, edge in self._edges_in(node):
            ends = (number(edge.level), unknown(name))
            within = apply("<=", *(ends if edge.side == LOWER else ends[::-1]))
            condition = within if condition is None else apply("and", condition, within)
        assert condition is not None
        return condition

    def _at_nearest(self, node: Node) -> Node:
        """The formula at c. A logarithm is taken just above the edge 0, so that u log u is 0 there."""
        margin = TINY if any(part.op == "log" and part.unknowns for part in node.walk()) else 0.0
        nearest = {name: unknown(name) for name in node.unknowns}
        for name, edge in self._edges_in(node):
            clip = "max" if edge.side == LOWER else "min"
            nearest[name] = apply(clip, nearest[name], number(edge.level - OUTWARD[edge.side] * margin))
        return with_unknowns(node, nearest)

    def _tangents(self, node: Node, every: bool) -> Node:
        """Σⱼ ∂f/∂uⱼ(c) (uⱼ − cⱼ), over `every` edge or over those with s = 1."""
        terms = []
        for name, edge in self._edges_in(node):
            if every or edge.tangent:
                distance = apply("add", unknown(name), number(-edge.level))
                excess = apply("min" if edge.side == LOWER else "max", distance, ZERO)
                slope = self._at_nearest(derivative(node, UNKNOWN + name))
                terms.append(apply("mul", slope, excess))
        return apply("add", *terms)


class _NonlinearFormulas:
    """Those of one equation.

    Attributes:
        positive: Those that must not be negative: scalar diffusivities, and the slopes of stores.
    """

    def __init__(self, equation: Equation, gains: list[Node]) -> None:
        u = unknown(equation.name)
        capacities = [datum.node for term in equation.storage for datum in term.capacity.values()]
        stores = [apply("mul", regularised(c, times_unknown=True), u) for c in capacities if c.unknowns]
        tensors = list(equation.diffusivity.values())
        coefficients = [entry.node for tensor in tensors for row in tensor for entry in row]
        coefficients += [entry.node for vector in equation.velocity.values() for entry in vector]
        rates = [split(gain)[2] for gain in gains]
        self.all = [node for node in (*stores, *coefficients, *rates) if node.unknowns]
        diagonal = [row[i].node for tensor in tensors for i, row in enumerate(tensor)]
        self.positive = [derivative(store, u.value) for store in stores] + diagonal


def _edge(
    ranges: InvariantRanges, formulas: list[_NonlinearFormulas], species: int, side: int
) -> Edge | None:
    """None if nothing is proved on this side, or if the formulas as they stand are harmless beyond it.

    The edge lies at the first equilibrium, if harmless formulas lead there from the range. So growth by
    u (1 − u) from data above 0.2 is left alone down to 0.
    """
    limit, name = ranges.limits[species, side], ranges.names[species]
    if np.isinf(limit):
        return None
    distances = np.append(0, POWERS_OF_TWO)
    levels = beyond(np.union1d(ranges.levels, limit + OUTWARD[side] * distances), limit, side)
    width = np.ptp(ranges.limits[species]) or np.inf
    levels = levels[abs(levels - limit) <= _REACH * width]
    reached = levels[np.logical_and.accumulate(_is_harmless(ranges, formulas, species, side, levels))]

    inward = ranges.least_inward(ranges.gains[species].in_cells, species, side, reached)
    level = float(np.append(reached[inward == 0], limit)[0])
    unstable = ranges.is_unstable_at(species, level)
    alone = all(
        node.unknowns == {name} and row == species
        for row, own in enumerate(formulas)
        for node in own.all
        if name in node.unknowns
    )
    if alone and reached.size == levels.size and not (unstable and (inward == 0).any()):
        return None
    return Edge(level, side, tangent=not unstable)


def _is_harmless(
    ranges: InvariantRanges, formulas: list[_NonlinearFormulas], species: int, side: int, levels: Array
) -> Mask:
    """For each level: no formula has a pole on the way from the one before, and all keep their signs."""
    name, before = ranges.names[species], np.append(levels[0], levels[:-1])
    between = np.minimum(before, levels), np.maximum(before, levels)
    harmless = np.ones(levels.size, dtype=bool)
    for node in (node for own in formulas for node in own.all if node.unknowns == {name}):
        harmless &= np.isfinite(ranges.over(node, species, between)).all(axis=0)
    for node in formulas[species].positive:
        if name in node.unknowns:
            harmless &= ranges.over(node, species, (levels, levels))[LOWER] >= 0
    for gain in ranges.gains[species].all:
        harmless &= ranges.least_inward(gain, species, side, levels) >= 0
    return harmless
