"""What the vectors of data contribute to the equation on the free nodes, and to the fluxes.

A boundary value g enters through its lifting L g, which is M-orthogonal to every free function.
With u = w + L g, the free part obeys M ∂ᵅw + K w = b − K L g. No derivative of g appears, so a
boundary value is a load like any other, and may jump or disagree with the initial data.
"""

from dataclasses import dataclass

import numpy as np

from subdiffx.forms.loads import Term
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.parallel import summed
from subdiffx.solver.algebra.pencil import Scaled


@dataclass(frozen=True)
class Loads:
    """Loads and liftings, with a row for each profile or for each time.

    The last two complete the reported fluxes, which are a functional of u + direct + ∂ᵅ stored.
    """

    load: Array
    lift: Array | None
    direct: Array
    stored: Array

    @classmethod
    def stacked(cls, parts: list["Loads"]) -> "Loads":
        lifts = None
        if any(part.lift is not None for part in parts):
            lifts = np.vstack([np.zeros_like(p.load) if p.lift is None else p.lift for p in parts])
        load, direct, stored = (
            np.vstack([getattr(p, name) for p in parts]) for name in ("load", "direct", "stored")
        )
        return cls(load, lifts, direct, stored)

    def combined(self, weights: Array) -> "Loads":
        lift = None if self.lift is None else weights @ self.lift
        return Loads(weights @ self.load, lift, weights @ self.direct, weights @ self.stored)

    def plus(self, other: "Loads") -> "Loads":
        lifts = [lift for lift in (self.lift, other.lift) if lift is not None]
        lift = sum(lifts[1:], lifts[0]) if lifts else None
        return Loads(self.load + other.load, lift, self.direct + other.direct, self.stored + other.stored)


class Lifting:
    """Takes a term's vectors to `Loads`. All collective.

    `tests` holds a test function for each reported flux, and `share` weighs boundary values.
    """

    def __init__(self, system: Scaled, share: Array, tests: Array) -> None:
        self._system, self._mass, self._share, self._tests = system, system.pencil.full_mass, share, tests
        self._comm = system.pencil.comm

    def lifted(self, term: Term, vector: Array) -> Array:
        """The lifting of boundary values, and any other vector as it is."""
        return self._mass.lift(self._share * vector) if term.role == "value" else vector

    def loads(self, term: Term, lifted: Array) -> Loads:
        if term.role != "value":
            return self.of_integrals(lifted, term.crosses)
        loads = -np.array([self._system.on_all_nodes(lift) for lift in lifted])
        loads[:, self._mass.fixed] = 0
        stored = summed(self._comm, np.array([self._tests @ self._mass(lift) for lift in lifted]))
        return Loads(loads, lifted, np.zeros_like(stored), stored)

    def of_integrals(self, loads: Array, crosses: tuple[bool, ...] = ()) -> Loads:
        direct = -loads @ self._tests.T
        if any(crosses):
            direct += np.outer(loads.sum(axis=1), crosses)
        loads = loads.copy()
        loads[:, self._mass.fixed] = 0
        return Loads(loads, None, summed(self._comm, direct), np.zeros_like(direct))
