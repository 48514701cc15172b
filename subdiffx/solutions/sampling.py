"""Values of a solution's fields at users' points."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from subdiffx.forms.geometry import bounding_box, point_matrix
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.errors import InputError, refusal
from subdiffx.runtime.parallel import summed
from subdiffx.solutions.frames import Frames


def positions(key: str, points: Any, dimension: int) -> tuple[Array, tuple[int, ...]]:
    """Rows of three coordinates, and the shape that the points had. On an interval, a number is a point."""
    try:
        given = np.asarray(points, dtype=float)
    except (TypeError, ValueError):
        given = np.array(np.nan)
    if dimension == 1 and not (given.ndim > 1 and given.shape[-1] == 1):
        given = given[..., None]
    fitting = given.ndim and dimension <= given.shape[-1] <= 3 and not given[..., dimension:].any()
    if not fitting or not np.isfinite(given).all():
        raise refusal(
            key, points, f"give a point of {dimension} finite coordinate(s), or a list of such points."
        )
    rows = given.reshape(-1, given.shape[-1])
    return np.pad(rows, ((0, 0), (0, 3 - rows.shape[1]))), given.shape[:-1]


def sampled(frames: Frames, name: str, points: Array, which: Sequence[int], key: str) -> Array:
    """A row for each of some frames, with NaN outside the mesh. Collective."""
    if not len(points) or not len(which):
        return np.zeros((len(which), len(points)))
    rows, distances = point_matrix(frames.V, points)
    if np.isinf(distances).all():
        box = zip("xyz"[: frames.V.mesh.geometry.dim], *bounding_box(frames.V.mesh), strict=False)
        spans = ", ".join(f"{axis} from {low:.6g} to {high:.6g}" for axis, low, high in box)
        raise InputError(
            f"{key}: none of the points is in the mesh ({spans}). Give them in the model's units."
        )
    shares = np.array([rows @ frames.read(frame)[name].x.array[: rows.shape[1]] for frame in which])
    return np.where(np.isinf(distances), np.nan, summed(frames.comm, shares))
