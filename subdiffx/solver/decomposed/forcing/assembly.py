"""Turning a problem's terms into a `Forcing`, and telling beforehand what that would leave to step."""

from functools import reduce
from typing import Literal

import numpy as np

from subdiffx.expressions.separation import mixed_summands, separate
from subdiffx.expressions.tree import Node
from subdiffx.forms.loads import LoadTerm, SeparatedLoads, separated, tabulated
from subdiffx.forms.space import Space
from subdiffx.forms.values import require_integrable
from subdiffx.inspection import Survey
from subdiffx.inspection.switches import EARLIEST
from subdiffx.problem.data import Datum
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.cache import Cache
from subdiffx.runtime.parallel import agreed
from subdiffx.solver.decomposed.forcing.expansions import Expansion, PowerSeries
from subdiffx.solver.decomposed.forcing.forcing import Forcing, KnownTerm, Nonseparable
from subdiffx.solver.decomposed.forcing.loads import Loads, Roles
from subdiffx.solver.decomposed.forcing.piecewise import ClosedFormFactor, closed_form
from subdiffx.solver.decomposed.forcing.signal import Signal, expanded

# An interpolant may miss the data by this share of the tolerance, and never by more than this.
_SHARE_OF_TOLERANCE, _INTERPOLATION = 0.01, 1e-7
_POLE_TIMES = np.array([0.0618, 0.618])  # shares of the final time at which poles in space are sought

type Stepping = Literal["none", "basis", "fading", "mesh"]


def stepping(terms: list[LoadTerm], end: float, tolerance: float, cache: Cache) -> Stepping:
    """Where steps would be taken under this tolerance. Collective, and `forcing_of` reuses its work.

    "fading" are steps on the basis through data that die away, whose tail has no relative accuracy.
    """
    factors: dict[Node, Datum] = {}
    for term in tabulated(terms, end, cache):
        if any(separate(summand) is None for summand in mixed_summands(term.node)):
            return "mesh"  # told without the quadrature rules that `split` would build
        products, rest = term.split(end)
        if rest:
            return "mesh"
        for _, time in products if term.role != "initial" else ():
            factors.setdefault(time, term.datum)
    if not factors:
        return "none"
    with agreed(terms[0].rule.comm):
        found = [
            _factor(i, datum, time, end, tolerance, cache) for i, (time, datum) in enumerate(factors.items())
        ]
    stepped = [one for one in found if isinstance(one, Signal) and not one.exact]
    if any(signal.fades for signal in stepped):
        return "fading"
    return "basis" if stepped else "none"


def forcing_of(
    terms: list[LoadTerm],
    space: Space,
    fluxes: int,
    alpha: float,
    end: float,
    cache: Cache,
    tolerance: float | None = None,
) -> Forcing:
    """`fluxes` is the number of those that are reported. Collective.

    With a `tolerance`, sums of products are taken in closed form wherever they have one.
    """
    assembly = _Assembly(space, Roles(space.share, fluxes), end, cache)
    return assembly.forcing(separated(tabulated(terms, end, cache), space.size, end, cache), alpha, tolerance)


def _factor(
    index: int, datum: Datum, time: Node, end: float, tolerance: float | None, cache: Cache
) -> ClosedFormFactor | Signal:
    """One of the products' factors in time. Without a tolerance, what can be stepped is stepped."""

    def build() -> ClosedFormFactor | Signal:
        misfit = min(_INTERPOLATION, _SHARE_OF_TOLERANCE * (tolerance or 1))
        found = closed_form(datum, time, end, misfit, always=tolerance is not None)
        return found or expanded(Survey(datum, time, None, end))[0]

    return cache.get(("factor", index), (time, end, tolerance), build)


class _Assembly:
    """Collects the parts of a `Forcing`, and numbers the profiles as they come."""

    def __init__(self, space: Space, roles: Roles, end: float, cache: Cache) -> None:
        self._comm, self._roles = space.comm, roles
        self._end, self._cache = end, cache
        self._piecewise: dict[int, ClosedFormFactor] = {}
        self._profiles: list[Loads] = []
        self._known: list[KnownTerm] = []
        self._stepped: dict[int, Signal] = {}
        self._nonseparable: list[Nonseparable] = []
        self._count, self._overshoot = 0, 0.0

    def forcing(self, parts: SeparatedLoads, alpha: float, tolerance: float | None) -> Forcing:
        for term in parts.nonseparable:
            self._add_nonseparable(term)
        groups: dict[Node, list[tuple[Datum, Loads]]] = {}  # products with one factor in time share a profile
        for term, vector, time in parts.products:
            groups.setdefault(time, []).append((term.datum, self._roles.loads(term, vector[None])))
        # Steps on the mesh take the products along for nothing, and checkpoints rely on that.
        tolerance = None if self._nonseparable else tolerance
        for index, (time, members) in enumerate(groups.items()):
            with agreed(self._comm):
                found = _factor(index, members[0][0], time, self._end, tolerance, self._cache)
            self._add_product(found, reduce(Loads.plus, [loads for _, loads in members]))
        # The Caputo derivative turns initial data into the load u₀ t^(−α)/Γ(1−α).
        release = PowerSeries(0.0, np.array([-alpha]), np.ones((1, 1)))
        initial = self._add(self._roles.of_integrals(parts.initial[None]))
        return Forcing(
            comm=self._comm,
            roles=self._roles,
            profiles=Loads.stacked(self._profiles),
            known_terms=[*self._known, KnownTerm(release, initial, initial=True)],
            piecewise=self._piecewise,
            stepped=self._stepped,
            nonseparable=self._nonseparable,
            overshoot=self._overshoot,
        )

    def _add_product(self, time: ClosedFormFactor | Signal, loads: Loads) -> None:
        profile = self._add(loads)
        if isinstance(time, ClosedFormFactor):
            self._piecewise[profile.start] = time
            return
        self._overshoot += time.overshoot
        self._known += [KnownTerm(series, profile) for series in time.series]
        if not time.exact:
            self._stepped[profile.start] = time

    def _add_nonseparable(self, term: LoadTerm) -> None:
        def assemble(expansion: Expansion, start: float) -> dict[float, Array]:
            rule = term.rule_at(start + EARLIEST * self._end)
            return rule.vectors(lambda patch: expansion(patch.variables()).terms)

        for t in (self._end * _POLE_TIMES).tolist() if term.role != "value" else ():
            require_integrable(term.datum, term.node, term.rule, t)
        survey = Survey(term.datum, term.node, term.rule, self._end)
        signal, shapes = expanded(survey, assemble)
        known = []
        for shape, vectors in shapes:
            known.append(KnownTerm(shape, self._add(self._roles.loads(term, np.array(vectors)))))
        self._overshoot += signal.overshoot
        self._known += known
        self._nonseparable.append(Nonseparable(term, signal, known))

    def _add(self, loads: Loads) -> slice:
        """Append profiles, and give their numbers."""
        self._profiles.append(loads)
        self._count += len(loads.load)
        return slice(self._count - len(loads.load), self._count)
