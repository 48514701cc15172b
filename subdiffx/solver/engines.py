"""Which engine solves a problem."""

from subdiffx.forms.discrete import Discrete
from subdiffx.runtime.errors import refusal
from subdiffx.runtime.timings import Timings
from subdiffx.solver.decomposed.engine import Decomposed
from subdiffx.solver.method import Method
from subdiffx.solver.seam import Engine
from subdiffx.solver.temporal.grid import TimeGrid


def engine_for(
    discrete: Discrete, grid: TimeGrid, method: Method, timings: Timings, scheme: str | None = None
) -> Engine:
    """`scheme` is that of an earlier run, whose steps this one is to take. Collective."""
    if departure := discrete.departure():
        raise refusal("method.scheme", scheme or method.scheme, f"it cannot solve this model: {departure}.")
    return Decomposed(discrete, grid, method, timings)
