"""The data that drive the problem, each with the rule that turns it into a vector.

Every engine takes them in the same three steps:

    terms      one `LoadTerm` for each datum and part of the mesh
    tabulated  callables that are polylines in time become tables
    separated  products c(x) g(t) are integrated in space once, and the rest is left for each time
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np

from subdiffx.expressions.polylines import GOLDEN, PROBES, as_table
from subdiffx.expressions.separation import Products, mixed_summands, separate
from subdiffx.expressions.tree import SWITCHES, ZERO, Node, Variables, apply, evaluate, number, substituted
from subdiffx.forms.quadrature import Resolved, Resolver, Rule
from subdiffx.forms.quadrature.moving import MovingLoad
from subdiffx.forms.quadrature.parts import holds_python
from subdiffx.forms.space import Space
from subdiffx.forms.values import finite_values, require_integrable
from subdiffx.problem.data import Datum
from subdiffx.problem.equation import Equation, key_of
from subdiffx.runtime.arrays import Array, Indices, Mask
from subdiffx.runtime.cache import Cache
from subdiffx.runtime.parallel import agreed, greatest, worst

_SAMPLE_POINTS = 300  # NumPy evaluates about so many points for the price of one
_CANCELLATION = 1e3  # products may be this much larger than their sum, which costs three digits
_LARGEST_FACTOR = 1e50  # so that the product of two stays within `limits.NUMBER_SIZE`
_SOME_TIMES = (np.arange(16) + 0.618) / 16  # shares of the final time, none of them a round number
_TABLE_MISFIT = 1e-9  # of a callable's size. A table is right to 1e-11, so more means another function


@dataclass(frozen=True)
class LoadTerm:
    """One datum f on one part of the mesh. Its vectors have an entry for each node of this rank.

    Attributes:
        role: The vector is ∫ f φ for "initial" data and for a "load", and f at the nodes for a "value".
        crosses: For each reported flux, whether this load is part of it.
        resolver: Refines the rule for features that are smaller than a cell.
        moving: The rules that follow such features in time, in what `split` leaves.
    """

    datum: Datum
    node: Node
    rule: Rule
    role: Literal["initial", "load", "value"]
    crosses: tuple[bool, ...] = ()
    resolver: Resolver | None = None
    moving: MovingLoad | None = None

    def profile(self, node: Node) -> Array:
        """The vector of a factor in space. Collective."""
        values = partial(finite_values, self.datum, node)
        rule = self._resolved(node).rule
        vector = rule.vector(values)
        if self.role == "value":
            return vector
        require_integrable(self.datum, node, self.rule)
        # On a boundary, factors such as x or sin(x) vanish in the ordinary course of things.
        local = any(n.op in (*SWITCHES, "==", "exp") for n in node.walk())
        suspect = node.in_space and (local or rule.dimension == rule.V.mesh.topology.dim)
        if self.resolver and suspect and not rule.comm.allreduce(int(vector.any())):
            self.resolver.note(
                f"{self.datum.key}, or a part of it, is zero at every quadrature point. If it should not be, "
                f"it lies outside the mesh{' or is smaller than a cell' * holds_python(node)}."
            )
        return vector

    def at(self, t: float) -> Array:
        """The vector at one time. Collective."""
        return np.asarray(self.at_times(np.array([t]))[0])

    def at_times(self, times: Array) -> Array:
        """The vectors as (times, nodes). Many times in one call cost less. Collective."""
        if self.moving:
            return self.moving.at(times)
        return self.rule.at_times(partial(finite_values, self.datum, self.node), times)

    def rule_at(self, t: float) -> Rule:
        """The rule with which `at` integrates. Collective."""
        return next(self.moving.resolved.at(np.array([t]))) if self.moving else self.rule

    def split(self, end: float) -> tuple[Products, "LoadTerm | None"]:
        """The products in space and time, and a term for whatever is left. Collective."""
        products: Products = []
        nonseparable = []
        for summand in mixed_summands(self.node):
            found = separate(summand)
            if found is not None and self._adds_up(summand, found, end):
                products += found
            else:
                nonseparable.append(summand)
        if not nonseparable:
            return products, None
        node = apply("add", *nonseparable)
        resolved = self._resolved(node, end)
        moving = MovingLoad(node, partial(finite_values, self.datum, node), resolved, self.resolver, end)
        return products, replace(self, node=node, rule=resolved.rule, moving=moving)

    def _resolved(self, node: Node, end: float = 0.0) -> Resolved:
        return self.resolver(self.datum, node, self.rule, end) if self.resolver else Resolved(self.rule)

    def _adds_up(self, node: Node, products: Products, end: float) -> bool:
        """Whether the products are free of overflow and of cancellation, unlike those of (x − t)⁸."""
        if not (node.in_space and node.in_time) or any(n.op == "python" for n in node.walk()):
            return True
        points = sample_points(self.datum, node, self.rule)
        variables = {**points, "t": end * np.append(_SOME_TIMES, [1e-9, 1])[:, None]}
        factors = [[abs(evaluate(factor, variables)) for factor in pair] for pair in products]
        if not all(np.max(factor, initial=0) < _LARGEST_FACTOR for pair in factors for factor in pair):
            return False
        parts = np.max(sum(space * time for space, time in factors), initial=0)
        return bool(parts <= _CANCELLATION * np.max(abs(evaluate(node, variables)), initial=0))


@dataclass(frozen=True)
class SeparatedLoads:
    """Terms, sorted by what they cost at each time.

    Attributes:
        initial: ∫ u(0) φ, as (nodes,).
        products: For each c(x) g(t), its term, the vector (nodes,) of c, and g.
        nonseparable: What has to be integrated anew at each time.
    """

    initial: Array
    products: list[tuple[LoadTerm, Array, Node]]
    nonseparable: list[LoadTerm]


def terms(space: Space, equation: Equation, fluxes: list[Indices]) -> list[LoadTerm]:
    """All data that are not zero. `fluxes` holds the facets of each reported flux. Collective."""
    initial = space.regions(key_of(equation.initial), equation.initial)
    found = [LoadTerm(datum, datum.node, space.on_cells(cells), "initial") for datum, cells in initial]
    source = space.regions(key_of(equation.source), equation.source)
    found += [LoadTerm(datum, datum.node, space.on_cells(cells), "load") for datum, cells in source]
    for part in equation.boundary:
        facets, node = space.facets[part.name], part.data.node
        if part.fixed:
            found.append(LoadTerm(part.data, node, space.on_nodes(facets), "value"))
        elif node != ZERO:
            node = apply("mul", part.transfer.node, node) if part.transfer else node
            pieces = by_fluxes(space, facets, fluxes)
            found += [
                LoadTerm(part.data, node, space.on_facets(some), "load", crosses) for crosses, some in pieces
            ]
    for point in equation.points:
        rule, amount = space.on_point(f"{point.key}.at", point.at), number(point.amount)
        found.append(LoadTerm(point.rate, point.rate.node, rule, "load"))
        found.append(LoadTerm(Datum(f"{point.key}.amount", point.amount, amount), amount, rule, "initial"))
    return [replace(term, resolver=space.resolver) for term in found if term.node != ZERO and term.rule.size]


def tabulated(terms: list[LoadTerm], end: float, cache: Cache) -> list[LoadTerm]:
    """The terms, with tables for the callables that are polylines in time. Collective."""
    found = []
    for index, term in enumerate(terms):
        build = partial(with_tables, term.datum, term.node, term.rule, end)
        node = cache.get(("polylines", term.datum.key, index), (term.node, end), build)
        found.append(replace(term, node=node))
    return found


def separated(terms: list[LoadTerm], size: int, end: float, cache: Cache) -> SeparatedLoads:
    """`size` is the number of this rank's nodes. The `cache` keeps the products' vectors. Collective."""
    found = SeparatedLoads(np.zeros(size), [], [])
    for index, term in enumerate(terms):
        products, rest = term.split(end)
        for place, (space, time) in enumerate(products):
            vector = cache.get((index, place), (term.datum.key, space), partial(term.profile, space))
            if term.role == "initial":
                found.initial[:] += vector
            else:
                found.products.append((term, vector, time))
        if rest:
            found.nonseparable.append(rest)
    return found


def with_tables(datum: Datum, node: Node, rule: Rule, end: float) -> Node:
    """`node`, a part of `datum`, with a table for each callable that is a polyline in time. Collective."""

    def table(leaf: Node) -> Node | None:
        if leaf.op != "python" or not leaf.in_time:
            return None
        points = sample_points(datum, node, rule) if leaf.in_space else {}
        with agreed(rule.comm):
            found = as_table(leaf, points, end)
        return found if found and (not leaf.in_space or _agree(leaf, found, rule, end)) else None

    return substituted(node, table)


def _agree(given: Node, product: Node, rule: Rule, end: float) -> bool:
    """Whether what held at the sample points holds at all the rule's points, at some times. Collective."""
    misfit = size = 0.0
    with agreed(rule.comm):
        for patch in rule.patches():
            for t in (end * PROBES[::2]).tolist():
                wanted, found = (evaluate(node, patch.variables(t=t)) for node in (given, product))
                misfit = max(misfit, np.nan_to_num(abs(wanted - found).max(), nan=np.inf))
                size = np.fmax(size, abs(found).max())
    misfit, size = greatest(rule.comm, np.array([misfit, size]))
    return bool(misfit <= _TABLE_MISFIT * size)


def sample_points(datum: Datum, node: Node, rule: Rule, end: float | None = None) -> Variables:
    """x, y and z, each (1, n), of a few of the rule's points: the same on any number of ranks. Collective.

    With an `end`, they include the places at which `node`, a part of `datum`, is largest at some times.
    """
    origin = rule.V.mesh.topology.original_cell_index
    share = _SAMPLE_POINTS / max(rule.size, 1)

    def chosen(cells: Indices) -> Mask:
        return (origin[cells] * GOLDEN % 1 < share) if share < 1 else cells >= 0

    mine = [patch.x.reshape(3, -1).T for patch in rule.where(chosen).patches()]
    points = np.vstack(rule.comm.allgather(np.vstack([np.zeros((0, 3)), *mine])))
    if end is not None and share < 1:
        points = np.vstack([points, *(_peak(datum, node, rule, t) for t in end * _SOME_TIMES[::2])])
    return dict(zip("xyz", np.unique(points, axis=0).T[:, None, :], strict=True))


def _peak(datum: Datum, node: Node, rule: Rule, t: float) -> Array:
    """The point (3,) of a rule, which must have some, at which the expression is largest. Collective."""
    peaks = []
    with agreed(rule.comm):
        for patch in rule.patches():
            sizes = abs(finite_values(datum, node, patch, t))
            tied = patch.x[:, sizes == sizes.max()]
            peaks.append((float(sizes.max()), *tied[:, np.lexsort(tied[::-1])[-1]]))
    peak = worst(rule.comm, peaks)
    assert peak is not None
    return peak[1:]


def by_fluxes(
    space: Space, facets: Indices, fluxes: list[Indices]
) -> Iterator[tuple[tuple[bool, ...], Indices]]:
    """The facets, grouped by the reported fluxes that they belong to."""
    member = np.array([np.isin(facets, group) for group in fluxes], dtype=bool).reshape(
        len(fluxes), facets.size
    )
    mine = {tuple(column) for column in member.T.tolist()}
    for crosses in sorted(set().union(*space.comm.allgather(mine))):
        yield crosses, facets[(np.array(crosses, dtype=bool) == member.T).all(axis=1)]
