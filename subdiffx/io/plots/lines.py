"""The horizontal axis of a profile, and the points to draw it through. This needs no Matplotlib."""

import numpy as np

from subdiffx.io.plots import scales
from subdiffx.io.results.presentation import Presentation
from subdiffx.io.results.profiles import distance
from subdiffx.runtime.arrays import Array

_POINTS = 400  # about as many as a panel has pixels
_NEAREST = 1e-5  # how close to 0 they go, beside the axis' other end
_VISIBLE = 2e-3  # of a curve's height: less than a pixel


def abscissa(shown: Presentation, points: Array) -> tuple[str, Array]:
    """The coordinate that a line runs along, if there is only one, or else the distance."""
    varying = np.flatnonzero(np.ptp(points, axis=0))
    axis, along = (
        ("xyz"[varying[0]], points[:, varying[0]]) if varying.size == 1 else ("distance", distance(points))
    )
    return axis, shown.names.scaled(axis, along)


def telling_part(shown: Presentation, points: Array, curves: Array) -> slice:
    """All the points, or on an interval without a far end those up to where the curves have died away.

    `curves` is (curves, points). The probes stay in view.
    """
    heights = np.nan_to_num(abs(curves))
    if not shown.unbounded or not heights.any():
        return slice(None)
    # A curve that is tiny beside the others may be noise.
    peaks = heights.max(axis=1, keepdims=True).clip(min=_VISIBLE**2 * heights.max())
    last = max(
        [points[(heights > _VISIBLE * peaks).any(axis=0), 0].max(), *(at[0] for at in shown.probes.values())]
    )
    return slice(2 + int(np.searchsorted(points[:, 0], last + (last - points[0, 0]) / 20)))


def closer_points(shown: Presentation, points: Array, curves: Array) -> Array | None:
    """These evenly spread points and more for a logarithmic axis, if the curves at them call for one.

    `curves` is (curves, points). Beside a well, most of a profile lies between the first two of them.
    """
    along = abscissa(shown, points)[1]
    if not scales.profile_start(along, list(curves), shown.log.x):
        return None
    high = along.max()
    wanted = np.geomspace(along.min() if along.min() > 0 else _NEAREST * high, high, _POINTS)
    shares = (np.union1d(wanted, along) - along[0]) / (along[-1] - along[0])
    closer: Array = points[0] + np.outer(np.unique(shares.clip(0, 1).round(12)), points[-1] - points[0])
    return closer
