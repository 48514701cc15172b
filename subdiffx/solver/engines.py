"""Which engine solves a problem. A new engine is one more entry in `_ENGINES`, and in `SCHEMES`."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from subdiffx.forms.discrete import Discrete
from subdiffx.forms.general.analysis import not_linear
from subdiffx.forms.loads import terms
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.errors import SolveError, refusal
from subdiffx.runtime.timings import Timings
from subdiffx.solver.decomposed.engine import Decomposed
from subdiffx.solver.decomposed.forcing import stepping
from subdiffx.solver.method import GENERAL, LINEAR, SCHEMES, Method, given, names_scheme, serves_a_study
from subdiffx.solver.seam import Declined, Engine, Plan
from subdiffx.solver.temporal.grid import DEFAULT_TOLERANCE, TimeGrid, horizon


@dataclass(frozen=True)
class _Offer:
    """What an engine accepts. All collective.

    Attributes:
        schemes: The values of `method.scheme` and of `Plan.scheme` that ask for it.
        objection: Why it cannot solve a model, if it cannot.
        suits: Whether it is a good choice for a model that it can solve.
        may_decline: Whether it may still raise `Declined`, when it is created or started.
    """

    schemes: tuple[str, ...]
    create: Callable[[Discrete, TimeGrid, Method, Timings], Engine]
    objection: Callable[[Discrete], str | None] = lambda discrete: None
    suits: Callable[[Discrete, TimeGrid], bool] = lambda discrete, grid: True
    may_decline: bool = False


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
    offers = [
        offer for offer in _ENGINES if SCHEMES[offer.schemes[0]].any_model or not serves_a_study(method)
    ]
    last_resort = partial(_ENGINES[-1].create, discrete, grid, method, timings)
    for offer in offers[:-1]:
        if not offer.objection(discrete) and (
            scheme in offer.schemes if scheme else offer.suits(discrete, grid)
        ):
            create = partial(offer.create, discrete, grid, method, timings)
            if not offer.may_decline:
                return create()
            return _Relay(
                create, partial(_refuse, method) if names_scheme(method) else lambda _: last_resort()
            )
    return last_resort()


def _refuse(method: Method, reason: Declined) -> Engine:
    raise SolveError(
        f'method.scheme = "{method.scheme}" cannot meet the tolerance on this model: {reason}. '
        f"Remove it, and {GENERAL} is used."
    )


class _Relay:
    """An engine, or from the moment that it declines another one. See `Engine`."""

    def __init__(self, first: Callable[[], Engine], second: Callable[[Declined], Engine]) -> None:
        self._second, self._reason = second, ""
        try:
            self._engine = first()
        except Declined as reason:
            self._hand_on(reason)

    def start(self, times: Array, plan: Plan | None = None, **options: bool) -> Array:
        if not self._reason:
            try:
                return self._engine.start(times, plan, **options)
            except Declined as reason:
                self._hand_on(reason)
        return self._engine.start(times, None, **options)  # the plan was the first engine's

    def summary(self) -> dict[str, Any]:
        return self._engine.summary() | ({"not_inverted": self._reason} if self._reason else {})

    def __getattr__(self, name: str) -> Any:
        return getattr(self._engine, name)

    def _hand_on(self, reason: Declined) -> None:
        self._reason, self._engine = str(reason), self._second(reason)


def _beyond_the_paper(discrete: Discrete) -> str | None:
    departure = discrete.departure()
    return departure and f"it is for the paper's model only, and here {departure}"


def _suits_decomposition(discrete: Discrete, grid: TimeGrid) -> bool:
    """Under a tolerance, the others are faster on the whole mesh, and keep the tail of a pulse right."""
    if grid.steps or grid.points is not None:
        return True
    if discrete.equations[0].points and discrete.space.domain.coordinates == "spherical":
        return False  # the solution is like 1/r, and cells that follow it are too stiff for its basis
    data = terms(discrete.space, discrete.equations[0], discrete.functionals[0].flux_facets)
    found = stepping(data, horizon(grid), grid.tolerance or DEFAULT_TOLERANCE, discrete.cache)
    return found not in ("mesh", "fading")


def _beyond_linear(discrete: Discrete) -> str | None:
    reason = not_linear(discrete.equations)
    return reason and f"it is for linear models with steady coefficients, and here {reason}"


def _has_no_steps(discrete: Discrete, grid: TimeGrid) -> bool:
    return not grid.steps and grid.points is None


def _inverted(discrete: Discrete, grid: TimeGrid, method: Method, timings: Timings) -> Engine:
    from subdiffx.solver.inverted.engine import Inverted  # slow to import

    return Inverted(discrete, grid, method, timings)


def _collocated(discrete: Discrete, grid: TimeGrid, method: Method, timings: Timings) -> Engine:
    from subdiffx.solver.collocated.engine import Collocated  # slow to import

    return Collocated(discrete, grid, method, timings)


# In order of preference. The last accepts everything.
_ENGINES = (
    _Offer(("bdf3-l2", "l2"), Decomposed, _beyond_the_paper, _suits_decomposition),
    _Offer((LINEAR,), _inverted, _beyond_linear, _has_no_steps, may_decline=True),
    _Offer((GENERAL,), _collocated),
)
