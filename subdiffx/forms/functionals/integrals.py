"""Integrals of formulas in u over the domain.

One that is linear in u is a sum of terms g(t) ∫ c(x) u dx. Each c is a row like that of the mass, so
an engine reports it without forming the field. The others are taken from the fields.
"""

from collections.abc import Mapping
from functools import partial

import numpy as np

from subdiffx.expressions.separation import multiplied_out
from subdiffx.expressions.tree import UNKNOWN, Node, evaluate
from subdiffx.forms.quadrature import Rule
from subdiffx.forms.space import Space
from subdiffx.forms.values import finite_values, require_integrable
from subdiffx.problem.data import Datum
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.parallel import agreed, summed

_EXTRA_DEGREE = 2  # so that a second moment is exact


class Integrals:
    """The reported integrals. All collective.

    Attributes:
        rows: ∫ c φ for each weight c(x) of the linear integrands, as (weights, nodes).
    """

    def __init__(self, space: Space, integrands: Mapping[str, Datum], species: list[str], end: float) -> None:
        self._space, self._species, self._integrands = space, species, list(integrands.values())
        space.check_coordinates(self._integrands)
        rule = Rule.on_cells(space.V, space.cells, space.quadrature_degree + _EXTRA_DEGREE, space.radial)
        self._sums = [multiplied_out(found.node) for found in self._integrands]
        self._rules: dict[int, Rule] = {}
        rows: dict[Node, Array] = {}
        for index, (found, terms) in enumerate(zip(self._integrands, self._sums, strict=True)):
            if terms is None:
                self._rules[index] = space.resolved(found, found.node, rule, end)
            for weight in (term.space for term in terms or () if term.space not in rows):
                rows[weight] = space.resolved(found, weight, rule).vector(
                    partial(finite_values, found, weight)
                )
                require_integrable(found, weight, rule)
        self._places = {weight: place for place, weight in enumerate(rows)}
        self.rows = np.reshape(list(rows.values()), (len(rows), space.size))
        self._totals = summed(space.comm, self.rows.sum(axis=1))

    @property
    def need_fields(self) -> bool:
        return bool(self._rules)

    def of_rows(self, times: Array, readings: Array) -> Array:
        """The integrals as (times, integrals), from the values of `rows` as (species, times, rows).

        Those that are not linear are left at zero.
        """
        values = np.zeros((times.size, len(self._sums)))
        with agreed(self._space.comm):
            for column, terms in zip(values.T, self._sums, strict=True):
                for term in terms or ():
                    of_species = readings[self._species.index(term.species)] if term.species else self._totals
                    factor = evaluate(term.time, {"t": times})
                    with np.errstate(all="ignore"):
                        column += factor * of_species[..., self._places[term.space]]
        return values

    def of_fields(self, t: float, fields: Array) -> Array:
        """The integrals that are not linear, and zeros for the others, from `fields` (species, nodes)."""
        entries = np.array([self._space.function(field).x.array for field in fields])
        values, names = np.zeros(len(self._sums)), [UNKNOWN + name for name in self._species]
        with agreed(self._space.comm), np.errstate(all="ignore"):
            for index, rule in self._rules.items():
                for patch in rule.patches():
                    variables = patch.variables(
                        t=t, **dict(zip(names, patch.interpolated(entries), strict=True))
                    )
                    values[index] += (evaluate(self._integrands[index].node, variables) * patch.weights).sum()
        return summed(self._space.comm, values)
