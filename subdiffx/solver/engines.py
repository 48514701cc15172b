"""Which engine solves a problem. A new engine is one more entry in `_ENGINES`, and in `SCHEMES`."""

from collections.abc import Callable
from dataclasses import dataclass

from subdiffx.forms.discrete import Discrete
from subdiffx.forms.loads import terms
from subdiffx.runtime.errors import refusal
from subdiffx.runtime.timings import Timings
from subdiffx.solver.decomposed.engine import Decomposed
from subdiffx.solver.decomposed.forcing import stepping
from subdiffx.solver.method import GENERAL, Method, given, names_scheme
from subdiffx.solver.seam import Engine
from subdiffx.solver.temporal.grid import DEFAULT_TOLERANCE, TimeGrid, horizon


@dataclass(frozen=True)
class _Offer:
    """What an engine accepts. All collective.

    Attributes:
        schemes: The values of `method.scheme` and of `Plan.scheme` that ask for it.
        objection: Why it cannot solve a model, if it cannot.
        suits: Whether it is a good choice for a model that it can solve.
    """

    schemes: tuple[str, ...]
    create: Callable[[Discrete, TimeGrid, Method, Timings], Engine]
    objection: Callable[[Discrete], str | None] = lambda discrete: None
    suits: Callable[[Discrete, TimeGrid], bool] = lambda discrete, grid: True


def engine_for(
    discrete: Discrete, grid: TimeGrid, method: Method, timings: Timings, scheme: str | None = None
) -> Engine:
    """The engine of the scheme that is asked for, or else the first that suits. Collective.

    `scheme` is that of an earlier run, whose steps this one is to take.
    """
    if names_scheme(method):
        (named,) = (offer for offer in _ENGINES if method.scheme in offer.schemes)
        if objection := named.objection(discrete):
            key = "scheme" if given(method.scheme) else "decomposition"
            reason = f"{objection}. Remove it, and {GENERAL} is used."
            raise refusal(f"method.{key}", str(getattr(method, key)), reason)
        scheme = scheme or method.scheme
    for offer in _ENGINES[:-1]:
        if not offer.objection(discrete) and (
            scheme in offer.schemes if scheme else offer.suits(discrete, grid)
        ):
            return offer.create(discrete, grid, method, timings)
    return _ENGINES[-1].create(discrete, grid, method, timings)


def _beyond_the_paper(discrete: Discrete) -> str | None:
    departure = discrete.departure()
    return departure and f"it is for the paper's model only, and here {departure}"


def _suits_decomposition(discrete: Discrete, grid: TimeGrid) -> bool:
    """Under a tolerance, collocation steps on the whole mesh faster, and keeps the tail of a pulse right."""
    if grid.steps or grid.points is not None:
        return True
    data = terms(discrete.space, discrete.equations[0], discrete.functionals[0].flux_facets)
    found = stepping(data, horizon(grid), grid.tolerance or DEFAULT_TOLERANCE, discrete.cache)
    return found not in ("mesh", "fading")


def _collocated(discrete: Discrete, grid: TimeGrid, method: Method, timings: Timings) -> Engine:
    from subdiffx.solver.collocated.engine import Collocated  # slow to import

    return Collocated(discrete, grid, method, timings)


# In order of preference. The last accepts everything.
_ENGINES = (
    _Offer(("bdf3-l2", "l2"), Decomposed, _beyond_the_paper, _suits_decomposition),
    _Offer((GENERAL,), _collocated),
)
