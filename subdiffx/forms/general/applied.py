"""The data of one species that do not depend on the solution: initial data, loads and boundary values."""

from dataclasses import dataclass

import numpy as np

from subdiffx.expressions.tree import Node
from subdiffx.forms.general.integrals import factors_at
from subdiffx.forms.loads import LoadTerm
from subdiffx.forms.space import Space
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.parallel import summed

_ROUNDING = 1e-14  # a load's total this small beside its parts is zero


@dataclass(frozen=True)
class LoadValues:
    """A row for each time. `totals` and `fluxes` are those of the loads, summed over all ranks."""

    loads: Array
    values: Array
    totals: Array
    fluxes: Array


class AppliedLoads:
    """Products of space and time are integrated once, and the rest at each time. All collective."""

    def __init__(self, space: Space, terms: list[LoadTerm], fluxes: int, end: float) -> None:
        self._space, self._fluxes = space, fluxes
        self.initial: Array = np.zeros(space.size)  # ∫ u(0) φ
        self.terms = [term for term in terms if term.role != "initial"]
        self._products: list[tuple[LoadTerm, Node, Array, Array]] = []
        self._others: list[LoadTerm] = []
        for term in terms:
            if term.role == "initial":
                self.initial += term.profile(term.node)
                continue
            products, other = term.split(end)
            for place, time in products:
                profile = term.profile(place)[None]
                self._products.append((term, time, profile, self._totals(profile)))
            self._others += [other] if other else []

    def at(self, times: Array) -> LoadValues:
        shape = times.size, self._space.size
        found = LoadValues(
            np.zeros(shape), np.zeros(shape), np.zeros(times.size), np.zeros((times.size, self._fluxes))
        )
        for term, time, profile, total in self._products:
            factors = factors_at(term.datum, time, times)
            _add(found, term, factors[:, None] * profile, factors * total)
        for term in self._others:
            vectors = term.at_times(times)
            _add(found, term, vectors, self._totals(vectors))
        np.multiply(found.values, self._space.share, out=found.values)
        return found

    def _totals(self, rows: Array) -> Array:
        """Over a long time, what rounding leaves of a balanced source would add up."""
        totals, sizes = summed(self._space.comm, np.array([rows.sum(axis=1), abs(rows).sum(axis=1)]))
        return np.where(abs(totals) > _ROUNDING * sizes, totals, 0)


def _add(found: LoadValues, term: LoadTerm, vectors: Array, totals: Array) -> None:
    if term.role == "value":
        found.values[:] += vectors
        return
    found.loads[:] += vectors
    found.totals[:] += totals
    if term.crosses:
        found.fluxes[:] += np.outer(totals, term.crosses)
