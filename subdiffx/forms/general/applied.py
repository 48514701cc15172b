"""The data of one species that do not depend on the solution: initial data, loads and boundary values."""

from dataclasses import dataclass

import numpy as np

from subdiffx.forms.general.integrals import factors_at
from subdiffx.forms.loads import LoadTerm, SeparatedLoads, separated, tabulated
from subdiffx.forms.space import Space
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.cache import Cache
from subdiffx.runtime.parallel import summed

_ROUNDING = 1e-14  # a total this small beside its parts is zero: it is some fifty roundings


@dataclass(frozen=True)
class LoadValues:
    """The data at some times.

    Attributes:
        loads: ∫ f φ dx + ∫ g φ ds for the source f and the inward flux g, as (times, nodes).
        values: The boundary values, with zeros on the free nodes, as (times, nodes).
        totals: The sum of the loads over the nodes of all ranks, as (times,).
        fluxes: The part of that sum that belongs to each reported flux, as (times, fluxes).
    """

    loads: Array
    values: Array
    totals: Array
    fluxes: Array


class AppliedLoads:
    """Products of space and time are integrated once, and the rest at each time. All collective.

    `fluxes` is the number of those that are reported. A `cache` keeps the tables found in callables.

    Attributes:
        initial: ∫ u(0) φ, as (nodes,).
        terms: The loads and the boundary values.
    """

    def __init__(
        self, space: Space, terms: list[LoadTerm], fluxes: int, end: float, cache: Cache | None = None
    ) -> None:
        self._space, self._fluxes = space, fluxes
        terms = tabulated(terms, end, cache or Cache())
        self.terms = [term for term in terms if term.role != "initial"]
        kept = cache.get(("load vectors", space), None, Cache) if cache else Cache()
        self._parts = separated(terms, space.size, end, kept)
        self.initial = self._parts.initial
        self._product_totals = [self._totals(profile[None]) for _, profile, _ in self._parts.products]

    def at(self, times: Array) -> LoadValues:
        shape = times.size, self._space.size
        found = LoadValues(
            np.zeros(shape), np.zeros(shape), np.zeros(times.size), np.zeros((times.size, self._fluxes))
        )
        for (term, profile, time), total in zip(self._parts.products, self._product_totals, strict=True):
            factors = factors_at(term.datum, time, times)
            _add(found, term, factors[:, None] * profile, factors * total)
        for term in self._parts.nonseparable:
            vectors = term.at_times(times)
            _add(found, term, vectors, self._totals(vectors))
        np.multiply(found.values, self._space.share, out=found.values)
        return found

    @property
    def parts(self) -> SeparatedLoads:
        return self._parts

    def of_term(self, term: LoadTerm, vectors: Array) -> LoadValues:
        """What some vectors (rows, nodes) of one term amount to, with a row in place of each time."""
        count, shape = len(vectors), vectors.shape
        found = LoadValues(np.zeros(shape), np.zeros(shape), np.zeros(count), np.zeros((count, self._fluxes)))
        _add(
            found,
            term,
            vectors * self._space.share if term.role == "value" else vectors,
            self._totals(vectors),
        )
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
