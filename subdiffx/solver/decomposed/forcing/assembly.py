"""Turning a problem's terms into a `Forcing`."""

from functools import partial, reduce

import numpy as np

from subdiffx.expressions.tree import Node
from subdiffx.forms.loads import LoadTerm
from subdiffx.forms.space import Space
from subdiffx.forms.values import require_integrable
from subdiffx.problem.data import Datum
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.cache import Cache
from subdiffx.runtime.parallel import agreed
from subdiffx.solver.decomposed.forcing.expansions import Expansion
from subdiffx.solver.decomposed.forcing.forcing import Forcing, KnownTerm, Nonseparable
from subdiffx.solver.decomposed.forcing.loads import Loads, Roles
from subdiffx.solver.decomposed.forcing.outline import factor, tabulated
from subdiffx.solver.decomposed.forcing.piecewise import Piecewise
from subdiffx.solver.decomposed.forcing.powers import PowerSeries
from subdiffx.solver.decomposed.forcing.signal import Signal, expanded
from subdiffx.solver.survey import Survey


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
    return assembly.forcing(tabulated(terms, end, cache), alpha, tolerance)


class _Assembly:
    def __init__(self, space: Space, roles: Roles, end: float, cache: Cache) -> None:
        self._space, self._comm, self._roles = space, space.comm, roles
        self._end, self._cache = end, cache
        self._piecewise: dict[int, Piecewise] = {}
        self._profiles: list[Loads] = []
        self._known: list[KnownTerm] = []
        self._stepped: dict[int, Signal] = {}
        self._nonseparable: list[Nonseparable] = []
        self._count, self._overshoot = 0, 0.0

    def forcing(self, terms: list[LoadTerm], alpha: float, tolerance: float | None) -> Forcing:
        initial = np.zeros(self._space.size)
        groups: dict[Node, list[tuple[Datum, Loads]]] = {}
        for index, term in enumerate(terms):
            products, other = term.split(self._end)
            for place, (space, time) in enumerate(products):
                vector = self._cache.get(
                    (index, place), (term.datum.key, space), partial(term.profile, space)
                )
                if term.role == "initial":
                    initial += vector
                else:
                    groups.setdefault(time, []).append((term.datum, self._roles.loads(term, vector[None])))
            if other:
                self._add_nonseparable(other)
        # Steps on the mesh take the products along for nothing, and checkpoints rely on that.
        tolerance = None if self._nonseparable else tolerance
        for index, (time, members) in enumerate(groups.items()):
            with agreed(self._comm):
                found = factor(index, members[0][0], time, self._end, tolerance, self._cache)
            self._add_product(found, reduce(Loads.plus, [loads for _, loads in members]))
        # The Caputo derivative turns initial data into the load u₀ t^(−α)/Γ(1−α).
        release = PowerSeries(0.0, np.array([-alpha]), np.ones((1, 1)))
        self._known.append(KnownTerm(release, self._add(self._roles.of_integrals(initial[None])), True))
        parts = self._known, self._piecewise, self._stepped, self._nonseparable, self._overshoot
        return Forcing(self._comm, self._roles, Loads.stacked(self._profiles), *parts)

    def _add_product(self, time: Piecewise | Signal, loads: Loads) -> None:
        profile = self._add(loads)
        if isinstance(time, Piecewise):
            self._piecewise[profile.start] = time
            return
        self._overshoot += time.overshoot
        self._known += [KnownTerm(series, profile) for series in time.series]
        if not time.exact:
            self._stepped[profile.start] = time

    def _add_nonseparable(self, term: LoadTerm) -> None:
        def assemble(expansion: Expansion, start: float) -> dict[float, Array]:
            rule = term.rule_at(start + 1e-12 * self._end)
            return rule.vectors(lambda patch: expansion(patch.variables()).terms)

        some = self._end * np.array([0.0618, 0.618])
        for t in some.tolist() if term.role != "value" else ():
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
        self._profiles.append(loads)
        self._count += len(loads.load)
        return slice(self._count - len(loads.load), self._count)
