"""A field sampled for a picture, at a cost on rank 0 that does not grow with the mesh."""

from dataclasses import dataclass

import numpy as np

from subdiffx.forms.geometry import INSIDE, bounding_box, point_matrix
from subdiffx.forms.space import Space
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.parallel import summed

_PIXELS = {1: 2000, 2: 320, 3: 200}
_MOST_DOTS = 30_000
_STRIPES = 4  # locating all pixels at once would take more memory than a small run does


@dataclass(frozen=True)
class Snapshot:
    """Values at points. Those of a raster have an axis for each dimension, and are NaN outside the mesh."""

    points: Array
    values: Array
    raster: bool
    caption: str = ""


def snapshot(space: Space, field: Array) -> Snapshot:
    """A line in 1D, an image in 2D, the middle slice in 3D, and dots for a curve or surface. Collective."""
    if space.tdim == space.gdim:
        low, high = bounding_box(space.mesh)
        axes = [low[k] + (high - low)[k] * (np.arange(n) + 0.5) / n for k, n in enumerate(_counts(space))]
        points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
        stripes = np.array_split(points.reshape(-1, 3), _STRIPES)
        values = np.concatenate([_sampled(space, field, stripe) for stripe in stripes])
        if not np.isnan(values).all():
            caption = f", z = {axes[2][0]:.4g}" if space.gdim == 3 else ""
            shape = points.shape[: min(space.gdim, 2)]
            return Snapshot(points.reshape(*shape, 3), values.reshape(shape), True, caption)
    stride = 1 + space.global_size // _MOST_DOTS
    dots = np.column_stack([space.V.tabulate_dof_coordinates()[: space.size, : space.gdim], field])[::stride]
    dots = np.vstack(space.comm.allgather(dots))
    return Snapshot(dots[:, :-1], dots[:, -1], False)


def _sampled(space: Space, field: Array, points: Array) -> Array:
    rows, distances = point_matrix(space.V, points, reach=INSIDE)
    return np.where(np.isinf(distances), np.nan, summed(space.comm, rows @ field))


def _counts(space: Space) -> list[int]:
    pixels = _PIXELS[space.gdim]
    return [pixels, pixels if space.gdim > 1 else 1, 1]
