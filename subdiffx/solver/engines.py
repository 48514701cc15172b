"""Which engine solves a problem."""

from subdiffx.forms.discrete import Discrete
from subdiffx.forms.loads import terms
from subdiffx.runtime.errors import refusal
from subdiffx.runtime.timings import Timings
from subdiffx.solver.decomposed.engine import Decomposed
from subdiffx.solver.decomposed.forcing import stepping
from subdiffx.solver.method import Method, given, names_scheme
from subdiffx.solver.seam import Engine
from subdiffx.solver.temporal.grid import DEFAULT_TOLERANCE, TimeGrid, horizon


def engine_for(
    discrete: Discrete, grid: TimeGrid, method: Method, timings: Timings, scheme: str | None = None
) -> Engine:
    """`scheme` is that of an earlier run, whose steps this one is to take. Collective."""
    departure = discrete.departure()
    if departure and names_scheme(method) and method.scheme != "collocation":
        key = "scheme" if given(method.scheme) else "decomposition"
        reason = (
            f"it is for the paper's model only, and here {departure}. Remove it, and collocation is used."
        )
        raise refusal(f"method.{key}", str(getattr(method, key)), reason)
    scheme = scheme or (method.scheme if names_scheme(method) else None)
    if departure or scheme == "collocation" or (scheme is None and _suits_collocation(discrete, grid)):
        from subdiffx.solver.collocated.engine import Collocated  # slow to import

        return Collocated(discrete, grid, method, timings)
    return Decomposed(discrete, grid, method, timings)


def _suits_collocation(discrete: Discrete, grid: TimeGrid) -> bool:
    """Under a tolerance it steps on the whole mesh faster, and keeps the tail of a pulse right."""
    if grid.steps or grid.points is not None:
        return False
    data = terms(discrete.space, discrete.equations[0], discrete.functionals[0].flux_facets)
    found = stepping(data, horizon(grid), grid.tolerance or DEFAULT_TOLERANCE, discrete.cache)
    return found in ("mesh", "fading")
