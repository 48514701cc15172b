"""Which engine solves a problem."""

from subdiffx.forms.discrete import Discrete
from subdiffx.runtime.errors import refusal
from subdiffx.runtime.timings import Timings
from subdiffx.solver.decomposed.engine import Decomposed
from subdiffx.solver.method import Method, given, names_scheme
from subdiffx.solver.seam import Engine
from subdiffx.solver.temporal.grid import TimeGrid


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
    if departure or (scheme or method.scheme) == "collocation":
        from subdiffx.solver.collocated.engine import Collocated  # slow to import

        return Collocated(discrete, grid, method, timings)
    return Decomposed(discrete, grid, method, timings)
