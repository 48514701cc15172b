"""What a problem's data would leave to the stepper, told before anything is assembled."""

from dataclasses import replace
from typing import Literal

from subdiffx.expressions.separation import separate, summands
from subdiffx.expressions.tree import Node
from subdiffx.forms.loads import LoadTerm
from subdiffx.problem.data import Datum
from subdiffx.runtime.cache import Cache
from subdiffx.runtime.parallel import agreed
from subdiffx.solver.decomposed.forcing.piecewise import Piecewise, piecewise
from subdiffx.solver.decomposed.forcing.signal import Signal, expanded
from subdiffx.solver.survey import Survey, with_tables

_INTERPOLATION = 1e-7  # the most by which an interpolant may miss the data

type Stepping = Literal["none", "basis", "fading", "mesh"]


def stepping(terms: list[LoadTerm], end: float, tolerance: float, cache: Cache) -> Stepping:
    """Where steps would be taken under this tolerance. Collective, and `forcing_of` reuses its work.

    "fading" are steps on the basis through data that die away, whose tail has no relative accuracy.
    """
    factors: dict[Node, Datum] = {}
    for term in tabulated(terms, end, cache):
        if any(separate(summand) is None for summand in summands(term.node)):
            return "mesh"
        products, other = term.split(end)
        if other:
            return "mesh"
        for _, time in products if term.role != "initial" else ():
            factors.setdefault(time, term.datum)
    if not factors:
        return "none"
    with agreed(terms[0].rule.comm):
        found = [
            factor(i, datum, time, end, tolerance, cache) for i, (time, datum) in enumerate(factors.items())
        ]
    stepped = [one for one in found if isinstance(one, Signal) and not one.exact]
    return "fading" if any(one.fades for one in stepped) else "basis" if stepped else "none"


def tabulated(terms: list[LoadTerm], end: float, cache: Cache) -> list[LoadTerm]:
    """The terms, with tables for the callables that are polylines. Collective."""
    nodes = [
        cache.get(("polylines", i), (term.node, end), lambda term=term: with_tables(term, end).node)  # type: ignore[misc]
        for i, term in enumerate(terms)
    ]
    return [replace(term, node=node) for term, node in zip(terms, nodes, strict=True)]


def factor(
    index: int, datum: Datum, time: Node, end: float, tolerance: float | None, cache: Cache
) -> Piecewise | Signal:
    """One of the products' factors in time. Without a tolerance, what can be stepped is stepped."""

    def build() -> Piecewise | Signal:
        found = piecewise(
            datum, time, end, min(_INTERPOLATION, (tolerance or 1) / 100), tolerance is not None
        )
        return found or expanded(Survey(datum, time, None, end))[0]

    return cache.get(("factor", index), (time, end, tolerance), build)
