"""Rough sizes of the coefficients in some cells."""

from collections.abc import Callable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from subdiffx.expressions.exponentials import ComplexArray
from subdiffx.expressions.tree import UNKNOWN, evaluate
from subdiffx.forms.discrete import Discrete
from subdiffx.forms.general.storage import kernel_of
from subdiffx.problem.data import Datum, holds_ufl
from subdiffx.problem.equation import DEFAULT, STORE_KINDS, Equation, Name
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
        rate = (
            self._values(equation.reaction)
            + storage_symbol(equation, self._values, 1 / np.array(self._t)).real
        )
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


def storage_symbol(
    equation: Equation, values: Callable[[Mapping[Name, Datum]], Array], z: ArrayLike
) -> ComplexArray:
    """Σ capacity · φ(z + decay), at the places for which `values` evaluates data by region.

    Where a kind's numbers vary, a lower bound stands for its symbol: first-order stores fill the slowest,
    and half of the lognormal ones fill faster than those.
    """
    shifted = np.asarray(z, dtype=complex) + (equation.decay.node.constant or 0)
    total = np.zeros_like(shifted)
    for term in equation.storage:
        if kernel := kernel_of(term):
            symbol = kernel.symbol(shifted.ravel()).reshape(shifted.shape)
        elif term.kind in STORE_KINDS:
            symbol = shifted / (1 + shifted / values(term.rate)) / (2 if term.spread else 1)
        else:
            order, tempering = values(term.order), values(term.tempering)
            if term.lowest_order:  # the mean of z^α is at least its value at the middle order
                order = (order + values({DEFAULT: term.lowest_order})) / 2
            symbol = np.asarray((shifted + tempering) ** order - tempering**order, dtype=complex)
        total = total + values(term.capacity) * symbol
    return total
