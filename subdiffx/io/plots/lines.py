"""The horizontal axis of a profile, and the points to draw it through. This needs no Matplotlib."""

import numpy as np

from subdiffx.io.plots import scales
from subdiffx.io.results.presentation import Presentation
from subdiffx.io.results.profiles import distance
from subdiffx.runtime.arrays import Array

_POINTS = 400  # about as many as a panel has pixels
_NEAREST = 1e-5  # how close to 0 they go, beside the axis' other end


def abscissa(shown: Presentation, points: Array) -> tuple[str, Array]:
    """The coordinate that a line runs along, if there is only one, or else the distance."""
    varying = np.flatnonzero(np.ptp(points, axis=0))
    axis, along = (
        ("xyz"[varying[0]], points[:, varying[0]]) if varying.size == 1 else ("distance", distance(points))
    )
    return axis, shown.names.scaled(axis, along)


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
