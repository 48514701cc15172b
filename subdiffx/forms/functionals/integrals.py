"""Integrals of formulas in u over the domain.

One that is linear in u is a sum of terms g(t) ∫ c(x) u dx. Each c is a row like that of the mass, so
an engine reports it without forming the field. The others are taken from the fields.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from subdiffx.expressions.tree import ONE, UNKNOWN, ZERO, Node, apply, evaluate
from subdiffx.forms.quadrature import Rule
from subdiffx.forms.space import Space
from subdiffx.forms.values import finite_values, require_integrable
from subdiffx.problem.data import Datum
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.parallel import agreed, summed

_MOST_TERMS = 16
_EXTRA_DEGREE = 2  # so that a second moment is exact


@dataclass(frozen=True)
class _Monomial:
    """space · time · a species, or without a species just space · time."""

    species: str | None
    space: Node = ONE
    time: Node = ONE


class Integrals:
    """The `rows` that the linear integrands need. All collective."""

    def __init__(self, space: Space, integrands: Mapping[str, Datum], species: list[str], end: float) -> None:
        self._space, self._species, self._integrands = space, species, list(integrands.values())
        space.check_coordinates(self._integrands)
        rule = Rule.on_cells(space.V, space.cells, space.quadrature_degree + _EXTRA_DEGREE, space.radial)
        self._sums = [_monomials(found.node) for found in self._integrands]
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
        """A column for each integral, from the values of `rows` as (species, times, rows).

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
        """The integrals that are not linear, and zeros for the others."""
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


def _monomials(node: Node) -> list[_Monomial] | None:
    """The terms of an expression that is written as linear in the species. None for any other."""
    if not node.unknowns and not (node.in_space and node.in_time):
        return [_Monomial(None, node) if node.in_space else _Monomial(None, time=node)]
    if node.op == "variable":
        return [_Monomial(min(node.unknowns))]
    if node.op == "where" and not node.args[0].unknowns and not node.args[0].in_time:
        condition, yes, no = node.args[0], *map(_monomials, node.args[1:])
        if yes is None or no is None:
            return None
        sides = [(m, m.space, ZERO) for m in yes] + [(m, ZERO, m.space) for m in no]
        return [_Monomial(m.species, apply("where", condition, a, b), m.time) for m, a, b in sides]
    if node.op not in ("add", "mul", "neg"):
        return None
    terms = [_Monomial(None)] if node.op == "mul" else []
    for part in map(_monomials, node.args):
        if part is None or (node.op == "mul" and all(any(m.species for m in s) for s in (terms, part))):
            return None
        terms = [_product(a, b) for a in terms for b in part] if node.op == "mul" else terms + part
        if len(terms) > _MOST_TERMS:
            return None
    return [_Monomial(m.species, m.space, apply("neg", m.time)) for m in terms] if node.op == "neg" else terms


def _product(a: _Monomial, b: _Monomial) -> _Monomial:
    return _Monomial(a.species or b.species, apply("mul", a.space, b.space), apply("mul", a.time, b.time))
