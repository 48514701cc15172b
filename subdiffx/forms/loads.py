"""The data that drive the problem, each with the rule that turns it into a vector."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np

from subdiffx.expressions.separation import Products, separate, summands
from subdiffx.expressions.tree import SWITCHES, ZERO, Node, Variables, apply, evaluate, number
from subdiffx.forms.quadrature import Resolved, Resolver, Rule
from subdiffx.forms.quadrature.moving import MovingLoad
from subdiffx.forms.quadrature.parts import holds_python
from subdiffx.forms.space import Space
from subdiffx.forms.values import finite_values, require_integrable
from subdiffx.problem.data import Datum
from subdiffx.problem.equation import Equation, key_of
from subdiffx.runtime.arrays import Array, Indices, Mask
from subdiffx.runtime.parallel import agreed

_SAMPLE_POINTS = 300
_CANCELLATION = 1e3  # products may be this much larger than their sum
_SOME_TIMES = (np.arange(16) + 0.618) / 16


@dataclass(frozen=True)
class LoadTerm:
    """One datum on one part of the mesh. `crosses` marks the reported fluxes that it is part of."""

    datum: Datum
    node: Node
    rule: Rule
    role: Literal["initial", "load", "value"]
    crosses: tuple[bool, ...] = ()
    resolver: Resolver | None = None
    moving: MovingLoad | None = None  # for what `split` leaves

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
        """The vectors at some times, as rows. Many times in one call cost less. Collective."""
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
        for summand in summands(self.node):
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

    def sample_points(self, end: float | None = None) -> Variables:
        """A few of the points, the same on any number of ranks, at which to watch the data.

        With an `end`, they include the places of the largest values at some times. Collective.
        """
        origin = self.rule.V.mesh.topology.original_cell_index
        share = _SAMPLE_POINTS / max(self.rule.size, 1)

        def chosen(cells: Indices) -> Mask:
            return (origin[cells] * 0.6180339887498949 % 1 < share) if share < 1 else cells >= 0

        mine = [patch.x.reshape(3, -1).T for patch in self.rule.where(chosen).patches()]
        points = np.vstack(self.rule.comm.allgather(np.vstack([np.zeros((0, 3)), *mine])))
        if end is not None and share < 1:
            points = np.vstack([points, *(self._peak(t) for t in end * _SOME_TIMES[::2])])
        return dict(zip("xyz", np.unique(points, axis=0).T[:, None, :], strict=True))

    def _resolved(self, node: Node, end: float = 0.0) -> Resolved:
        return self.resolver(self.datum, node, self.rule, end) if self.resolver else Resolved(self.rule)

    def _peak(self, t: float) -> Array:
        peaks: list[tuple[float, ...]] = [(-1.0, 0.0, 0.0, 0.0)]
        rule = self.rule_at(t)
        with agreed(rule.comm):
            for patch in rule.patches():
                sizes = abs(finite_values(self.datum, self.node, patch, t))
                tied = patch.x[:, sizes == sizes.max()]
                peaks.append((float(sizes.max()), *tied[:, np.lexsort(tied[::-1])[-1]]))
        return np.array(max(self.rule.comm.allgather(max(peaks)))[1:])

    def _adds_up(self, node: Node, products: Products, end: float) -> bool:
        """Whether the products are free of overflow and of cancellation, unlike those of (x − t)⁸."""
        if not (node.in_space and node.in_time) or any(n.op == "python" for n in node.walk()):
            return True
        variables = {**self.sample_points(), "t": end * np.append(_SOME_TIMES, [1e-9, 1])[:, None]}
        factors = [[abs(evaluate(factor, variables)) for factor in pair] for pair in products]
        if not all(np.max(factor, initial=0) < 1e50 for pair in factors for factor in pair):
            return False
        parts = np.max(sum(space * time for space, time in factors), initial=0)
        return bool(parts <= _CANCELLATION * np.max(abs(evaluate(node, variables)), initial=0))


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
