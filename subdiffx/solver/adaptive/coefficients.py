"""Rough sizes of the coefficients in some cells."""

from collections.abc import Mapping

import numpy as np

from subdiffx.expressions.tree import UNKNOWN, evaluate
from subdiffx.forms.discrete import Discrete
from subdiffx.problem.data import Datum, holds_ufl
from subdiffx.problem.equation import DEFAULT, Name
from subdiffx.runtime.arrays import Array, Indices


class Coefficients:
    """Those of one species at a place in each of the `cells`, where every species has the value `u`.

    They are NaN where they are UFL, or undefined.
    """

    def __init__(
        self, discrete: Discrete, species: int, cells: Indices, places: Array, t: float, u: float
    ) -> None:
        self._equation, self._domain = discrete.statement.equations[species], discrete.space.domain
        self._cells, self._t = cells, t
        unknowns = {UNKNOWN + equation.name: u for equation in discrete.equations}
        self._variables = {"t": t, **dict(zip("xyz", places, strict=True)), **unknowns}

    @property
    def diffusivity(self) -> Array:
        """The least entry of its diagonal."""
        regions = self._equation.diffusivity.items()
        rows = [{name: D[k % len(D)][k % len(D)] for name, D in regions} for k in range(3)]
        return np.asarray(np.min([self._values(row) for row in rows], axis=0))

    @property
    def layer(self) -> Array:
        """The thickness of the thinnest layer that they allow at this time."""
        equation, D = self._equation, self.diffusivity
        rate = self._values(equation.reaction)
        for term in equation.storage:
            rate += self._values(term.capacity) / self._t ** self._values(term.order)
        parts = [{name: v[k % len(v)] for name, v in equation.velocity.items()} for k in range(3)]
        speed = np.max([self._values(part) for part in parts], axis=0)
        with np.errstate(all="ignore"):
            return np.where(D > 0, D / (speed + np.sqrt(D * rate)), np.inf)

    def _values(self, regions: Mapping[Name, Datum]) -> Array:
        values = np.zeros(self._cells.size)
        for name in sorted(regions, key=lambda name: name != DEFAULT):
            node = regions[name].node
            found = np.nan if holds_ufl(node) else abs(evaluate(node, self._variables))
            values = np.where(
                name == DEFAULT or np.isin(self._cells, self._domain.cells(name)), found, values
            )
        return values
