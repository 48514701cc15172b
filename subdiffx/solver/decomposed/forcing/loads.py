"""The vectors of the data, by the way in which they enter the equation."""

from dataclasses import dataclass

import numpy as np

from subdiffx.forms.loads import LoadTerm
from subdiffx.runtime.arrays import Array


@dataclass(frozen=True)
class Loads:
    """This rank's entries, with a row for each profile or for each time.

    Attributes:
        load: ∫ f φ, as (rows, nodes).
        values: The boundary values, with zeros on the free nodes, as (rows, nodes). None if there are none.
        crossing: For each reported flux, the part of the load that enters through its facets, as
            (rows, fluxes).
    """

    load: Array
    values: Array | None
    crossing: Array

    @classmethod
    def stacked(cls, parts: list["Loads"]) -> "Loads":
        values = None
        if any(part.values is not None for part in parts):
            values = np.vstack([np.zeros_like(p.load) if p.values is None else p.values for p in parts])
        return cls(np.vstack([p.load for p in parts]), values, np.vstack([p.crossing for p in parts]))

    def subtract(self, weights: Array, profiles: "Loads", some: slice) -> None:
        """Take away `some` of the profiles in place, with `weights` (rows, profiles)."""
        for name in ("load", "values", "crossing"):
            if (rows := getattr(self, name)) is not None:
                rows -= weights[:, some] @ getattr(profiles, name)[some]

    def plus(self, other: "Loads") -> "Loads":
        given = [values for values in (self.values, other.values) if values is not None]
        values = sum(given[1:], given[0]) if given else None
        return Loads(self.load + other.load, values, self.crossing + other.crossing)


@dataclass(frozen=True)
class Roles:
    """Takes a term's vectors to `Loads`. `share` weighs boundary values, and `fluxes` is a count."""

    share: Array
    fluxes: int

    def loads(self, term: LoadTerm, vectors: Array) -> Loads:
        if term.role != "value":
            return self.of_integrals(vectors, term.crosses)
        return Loads(np.zeros_like(vectors), self.share * vectors, np.zeros((len(vectors), self.fluxes)))

    def of_integrals(self, loads: Array, crosses: tuple[bool, ...] = ()) -> Loads:
        if any(crosses):
            return Loads(loads, None, np.outer(loads.sum(axis=1), crosses))
        return Loads(loads, None, np.zeros((len(loads), self.fluxes)))
