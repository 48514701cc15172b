"""All the data of a problem, as profiles in space times functions of time.

A boundary value g enters through its lifting L g, which is M-orthogonal to every free function.
With u = w + L g, the free part obeys M ∂ᵅw + K w = b − K L g. No derivative of g appears, so a
boundary value is a load like any other, and may jump or disagree with the initial data.
"""

from dataclasses import dataclass
from functools import cached_property, partial, reduce

import numpy as np

from subdiffx.expressions.tree import SWITCHES, Node
from subdiffx.forms.data import Datum
from subdiffx.forms.loads import Term
from subdiffx.forms.resolution import quadrature_error
from subdiffx.forms.values import require_integrable
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.cache import Cache
from subdiffx.runtime.parallel import agreed, summed
from subdiffx.solver.algebra.pencil import Scaled
from subdiffx.solver.decomposed.expansions import Expansion
from subdiffx.solver.decomposed.onset import Onset
from subdiffx.solver.decomposed.pace import Pace
from subdiffx.solver.decomposed.signal import Signal

_QUADRATURE_ERROR = 0.02


@dataclass(frozen=True)
class Effects:
    """What data do, with a row for each profile or for each time.

    The last two complete the reported fluxes, which are a functional of u + direct + ∂ᵅ stored.
    """

    load: Array
    lift: Array | None
    direct: Array
    stored: Array

    def combined(self, weights: Array) -> "Effects":
        lift = None if self.lift is None else weights @ self.lift
        return Effects(weights @ self.load, lift, weights @ self.direct, weights @ self.stored)

    def plus(self, other: "Effects") -> "Effects":
        lifts = [lift for lift in (self.lift, other.lift) if lift is not None]
        lift = sum(lifts[1:], lifts[0]) if lifts else None
        return Effects(self.load + other.load, lift, self.direct + other.direct, self.stored + other.stored)


@dataclass(frozen=True)
class Placed:
    """An onset, with the profiles that its columns multiply."""

    onset: Onset
    profiles: slice
    initial: bool = False


class Forcing:
    """Profiles with their onsets and rests, and the terms that are no sums of products. Collective.

    `tests` holds a test function for each reported flux, and `share` weighs boundary values.
    """

    def __init__(
        self,
        terms: list[Term],
        system: Scaled,
        share: Array,
        tests: Array,
        alpha: float,
        end: float,
        cache: Cache,
    ) -> None:
        self._system, self._mass, self._share, self._tests = system, system.pencil.full_mass, share, tests
        self._comm, self._end, self._cache = system.pencil.comm, end, cache
        self.onsets: list[Placed] = []
        self.initial = np.zeros(system.size)  # ∫ u₀ φ, on all nodes
        self._profiles: list[Effects] = []
        self._stepped: list[tuple[Signal, int]] = []
        self._entangled: list[tuple[Signal, Term, list[Placed]]] = []
        self._count = 0
        self.dwarfing = 0.0  # by how much the onsets outgrow the data

        groups: dict[Node, list[tuple[Datum, Effects]]] = {}
        for index, term in enumerate(terms):
            products, entangled = term.split(end)
            for place, (space, time) in enumerate(products):
                vector = cache.get(
                    (index, place), (term.datum.key, space), partial(self._profile, term, space)
                )
                if term.role == "initial":
                    self.initial += vector
                else:
                    groups.setdefault(time, []).append((term.datum, self._effects(term, vector[None])))
            if entangled:
                self._add_entangled(entangled)
        for time, members in groups.items():
            self._add_product(members[0][0], time, reduce(Effects.plus, [effects for _, effects in members]))
        # The Caputo derivative turns initial data into the load u₀ t^(−α)/Γ(1−α).
        start = Onset(0.0, np.array([-alpha]), np.ones((1, 1)))
        self.onsets.append(Placed(start, self._add(self._of_loads(self.initial[None])), initial=True))
        self.profiles = _stacked(self._profiles)
        self._profiles.clear()

    @property
    def signals(self) -> list[Signal]:
        """The signals that leave something to step."""
        return [entry[0] for entry in self._stepped] + [entry[0] for entry in self._entangled]

    @property
    def starts(self) -> Array:
        """The times at which onsets begin, rising from 0."""
        return np.unique([placed.onset.start for placed in self.onsets])

    @property
    def has_product_rests(self) -> bool:
        return bool(self._stepped)

    @property
    def separable(self) -> bool:
        return not self._entangled

    @cached_property
    def paces(self) -> list[Pace]:
        with agreed(self._comm):
            return [Pace.of(signal) for signal in self.signals]

    @property
    def fastest_product(self) -> float:
        """The highest rate at which the rest of any product changes."""
        return max((float(pace.rates.max()) for pace in self.paces[: len(self._stepped)]), default=0.0)

    def known(self, times: Array, order: float = 0.0) -> Array:
        """The onsets' part in each profile's factor, or its fractional integral of that order."""
        return self._summed(self.onsets, times, order)

    def rest(self, times: Array) -> Array:
        """The rest of each profile's factor."""
        values = np.zeros((times.size, len(self.profiles.load)))
        with agreed(self._comm):
            for signal, column in self._stepped:
                values[:, [column]] = signal.rest(times)
        return values

    def entangled_rest(self, times: Array) -> Effects:
        """The terms that are no sums of products, less their onsets."""
        parts = []
        for signal, term, onsets in self._entangled:
            before = signal.before_switches(times)
            vectors = np.array([self._lifted(term, term.at(t)) for t in before.tolist()])
            parts += [self._effects(term, vectors), self.profiles.combined(-self._summed(onsets, before, 0))]
        return reduce(Effects.plus, parts)

    def _summed(self, onsets: list[Placed], times: Array, order: float) -> Array:
        values = np.zeros((times.size, len(self.profiles.load)))
        for placed in onsets:
            if placed.onset.start < times[-1]:
                values[:, placed.profiles] += placed.onset.integral(order, times)
        return values

    def _add_product(self, datum: Datum, time: Node, effects: Effects) -> None:
        with agreed(self._comm):
            key = time, self._end
            signal = self._cache.get(("signal", self._count), key, lambda: Signal(datum, time, self._end, {}))
        profile = self._add(effects)
        self.dwarfing += signal.dwarfing
        self.onsets += [Placed(onset, profile) for onset in signal.onsets]
        if not signal.exact:
            self._stepped.append((signal, profile.start))

    def _add_entangled(self, term: Term) -> None:
        def assemble(expansion: Expansion) -> dict[float, Array]:
            return term.rule.vectors(lambda patch: expansion(patch.variables()).terms)

        for t in (0.0618 * self._end, 0.618 * self._end) if term.role != "value" else ():
            require_integrable(term.datum, term.node, term.rule, t)
            self._check_resolution(term, term.node, term.at(t), t)
        signal = Signal(term.datum, term.node, self._end, term.witnesses(self._end), assemble)
        onsets = []
        for shape, vectors in signal.shapes:
            lifted = np.array([self._lifted(term, vector) for vector in vectors])
            onsets.append(Placed(shape, self._add(self._effects(term, lifted))))
        signal.shapes.clear()
        self.dwarfing += signal.dwarfing
        self.onsets += onsets
        self._entangled.append((signal, term, onsets))

    def _add(self, effects: Effects) -> slice:
        self._profiles.append(effects)
        self._count += len(effects.load)
        return slice(self._count - len(effects.load), self._count)

    def _profile(self, term: Term, space: Node) -> Array:
        vector = term.profile(space)
        # On a boundary, factors such as x or sin(x) vanish in the ordinary course of things.
        local = any(n.op in (*SWITCHES, "==", "exp") for n in space.walk())
        suspect = local or term.rule.dimension == self._system.pencil.tdim
        if (
            suspect
            and term.role != "value"
            and space.in_space
            and not self._comm.allreduce(int(vector.any()))
        ):
            self._cache.notes.append(
                f"{term.datum.key}, or a part of it, is zero at every quadrature point. "
                "If it should not be, it lies outside the mesh or is smaller than a cell."
            )
        self._check_resolution(term, space, vector)
        return self._lifted(term, vector)

    def _check_resolution(self, term: Term, node: Node, vector: Array, t: float | None = None) -> None:
        if quadrature_error(node, term.rule, vector, t) > _QUADRATURE_ERROR:
            self._cache.notes.append(
                f"{term.datum.key} varies too sharply within a cell: its integral is off by more than "
                f"{_QUADRATURE_ERROR:.0%}. Refine the mesh there, or widen the feature."
            )

    def _lifted(self, term: Term, vector: Array) -> Array:
        return self._mass.lift(self._share * vector) if term.role == "value" else vector

    def _effects(self, term: Term, vectors: Array) -> Effects:
        if term.role != "value":
            return self._of_loads(vectors, term.crosses)
        loads = -np.array([self._system.on_all_nodes(lift) for lift in vectors])
        loads[:, self._mass.fixed] = 0
        stored = summed(self._comm, np.array([self._tests @ self._mass(lift) for lift in vectors]))
        return Effects(loads, vectors, np.zeros_like(stored), stored)

    def _of_loads(self, loads: Array, crosses: tuple[bool, ...] = ()) -> Effects:
        direct = -loads @ self._tests.T
        if any(crosses):
            direct += np.outer(loads.sum(axis=1), crosses)
        loads = loads.copy()
        loads[:, self._mass.fixed] = 0
        return Effects(loads, None, summed(self._comm, direct), np.zeros_like(direct))


def _stacked(parts: list[Effects]) -> Effects:
    lifts = None
    if any(part.lift is not None for part in parts):
        lifts = np.vstack([np.zeros_like(part.load) if part.lift is None else part.lift for part in parts])
    load, direct, stored = (
        np.vstack([getattr(p, name) for p in parts]) for name in ("load", "direct", "stored")
    )
    return Effects(load, lifts, direct, stored)
