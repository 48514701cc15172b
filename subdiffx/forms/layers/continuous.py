"""The equation for v = u/K, where K is the partition coefficient.

Two regions are in equilibrium where their v is the same, so v is continuous and u jumps (Crank, The
Mathematics of Diffusion, chapter 12). K is constant in each layer, and u = K v turns

    ∂ᵅ(capacity u) + ∇·(velocity u − D∇u) + c u = f

into the same equation for v, with K times the capacity, the velocity, D and c. Its fluxes and amounts are
those of u. So the engines solve for v and know nothing of K, which returns in the series and the fields.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from subdiffx.expressions.tree import ONE, ZERO, Node, apply, number, substituted, unknown
from subdiffx.forms.space import Space
from subdiffx.problem.data import Datum
from subdiffx.problem.equation import BoundaryCondition, Equation, PointTerm, StorageTerm


class ChangeOfUnknowns:
    """Writes data in terms of each species' v, which takes that species' name."""

    def __init__(self, space: Space, equations: Sequence[Equation]) -> None:
        self._space, self._layers = space, space.layers
        self._partitions = {equation.name: self._layers.partition(equation) for equation in equations}
        self._species = {
            unknown(name): apply("mul", self._layers.expression(values), unknown(name))
            for name, values in self._partitions.items()
            if (values != 1).any()
        }

    def equation(self, given: Equation) -> Equation:
        """Collective."""
        if not self._species and not self._layers.indicators:
            return given
        values = self._partitions[given.name]
        K, inverse = self._layers.expression(values), self._layers.expression(1 / values)

        def in_cells(data: Any, factor: Node = ONE) -> Any:
            return _mapped(partial(self.in_cells, factor=factor), data)

        def storage(term: StorageTerm) -> StorageTerm:
            kernel = {key: in_cells(getattr(term, key)) for key in ("order", "tempering", "rate", "spread")}
            return replace(term, capacity=in_cells(term.capacity, K), **kernel)

        return replace(
            given,
            storage=tuple(map(storage, given.storage)),
            initial=in_cells(given.initial, inverse),
            source=in_cells(given.source),
            reaction=in_cells(given.reaction, K),
            diffusivity=in_cells(given.diffusivity, K),
            velocity=in_cells(given.velocity, K),
            boundary=tuple(self._condition(part, K, inverse) for part in given.boundary),
            points=tuple(self._point(point, given.name) for point in given.points),
        )

    def in_cells(self, datum: Datum, factor: Node = ONE) -> Datum:
        """`factor` times a datum. A region that has become whole cells is those cells for all data.

        Otherwise a curved border would leave slivers of one region's data in the cells of the other.
        """
        return _rewritten(datum, self._species | self._layers.indicators, factor)

    def _condition(self, part: BoundaryCondition, K: Node, inverse: Node) -> BoundaryCondition:
        """k (ambient − u) is k K (ambient/K − v). A reservoir's level is a value of v already."""
        if part.reservoir:
            return replace(part, transfer=part.transfer and _rewritten(part.transfer, self._species))
        data = _rewritten(part.data, self._species, inverse if part.fixed or part.transfer else ONE)
        return replace(
            part, data=data, transfer=part.transfer and _rewritten(part.transfer, self._species, K)
        )

    def _point(self, point: PointTerm, species: str) -> PointTerm:
        (layer,) = self._layers.at(np.array([self._space.position(f"{point.key}.at", point.at)]))
        amount = replace(point.initial, node=number(point.amount / self._partitions[species][layer]))
        return replace(point, rate=_rewritten(point.rate, self._species), initial=amount)


def _rewritten(datum: Datum, replacements: Mapping[Node, Node], factor: Node = ONE) -> Datum:
    if datum.node == ZERO or not (replacements or factor != ONE):
        return datum
    node = substituted(datum.node, replacements.get)
    return replace(datum, node=node if factor == ONE else apply("mul", factor, node))


def _mapped(change: Callable[[Datum], Datum], data: Any) -> Any:
    """Scalars, vectors or matrices by region, with each entry changed."""
    if isinstance(data, Datum):
        return change(data)
    if isinstance(data, Mapping):
        return {name: _mapped(change, value) for name, value in data.items()}
    return tuple(_mapped(change, entry) for entry in data)
