"""Checks of the arguments of shapes, made before anything is allocated."""

from mpi4py import MPI

import numpy as np

from subdiffx.runtime import limits
from subdiffx.runtime.checks import usable
from subdiffx.runtime.errors import refusal
from subdiffx.runtime.memory import job_memory

SMALLEST = 1 / limits.NUMBER_SIZE

# Low estimates of the peak memory that meshing takes, by topological dimension.
_BYTES_PER_CELL = {1: 80, 2: 150, 3: 220}


def listed(value: object) -> list[object] | None:
    """The items of a list, tuple or array; None for anything else."""
    if isinstance(value, np.ndarray):
        value = value.tolist()
    return list(value) if isinstance(value, list | tuple) else None


def is_infinite(value: object) -> bool:
    """Whether it is an infinite number, or a word for one, of either sign."""
    if isinstance(value, str):
        return value.strip().casefold().lstrip("+-") in ("inf", "infinity", "∞")
    return isinstance(value, float) and bool(np.isinf(value))


def whole(value: object) -> int | None:
    """The value as an int, if it is a whole number."""
    number = usable(value)
    return int(number) if number is not None and number.is_integer() else None


def pair(value: object) -> tuple[float, float] | None:
    """The value as two floats, if it is a list of two real numbers."""
    items = listed(value) or []
    first, second = map(usable, items) if len(items) == 2 else (None, None)
    return None if first is None or second is None else (first, second)


def length(key: str, value: object) -> float:
    number = usable(value)
    if number is None or number < SMALLEST:
        raise refusal(key, value, f"give a positive length, from {SMALLEST:g} to {limits.NUMBER_SIZE:g}.")
    return number


def two_radii(value: object, example: str) -> tuple[float, float]:
    radii = pair(value)
    if radii is None or min(radii) < SMALLEST:
        raise refusal("mesh.radii", value, f"give two positive lengths, {example}.")
    return radii


def geometry_order(value: object) -> int:
    order = whole(value)
    if order is None or not 1 <= order <= 3:
        raise refusal("mesh.order", value, "the degree of the geometry must be 1, 2 or 3.")
    return order


def require_room(comm: MPI.Comm, cells: float, tdim: int, key: str, value: object, remedy: str) -> None:
    """Refuse a mesh past the limit on cells, or past the memory that the job may use. Collective."""
    if cells > limits.CELLS:
        count = f"about {cells:.2g}" if cells < limits.NUMBER_SIZE else "far too many"
        raise refusal(key, value, f"this makes {count} cells, and the limit is {limits.CELLS:,}. {remedy}")
    memory = job_memory(comm)
    if (needed := cells * _BYTES_PER_CELL[tdim]) > memory:
        reason = f"about {cells:.2g} cells need over {needed / 1e9:.3g} GB of memory"
        raise refusal(key, value, f"{reason}, and there are {memory / 1e9:.3g} GB. {remedy}")
