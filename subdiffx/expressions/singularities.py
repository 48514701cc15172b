"""Measuring how fast a function grows towards a singularity, in time or in space."""

import itertools
from collections.abc import Callable

import numpy as np

from subdiffx.expressions.tree import Values
from subdiffx.runtime.arrays import Array

# The search for a peak uses a lattice of 9 points a side, whose spacing is a quarter of its reach. Each
# level shrinks it by less than 4, so that the peak stays inside, and 24 levels reach 2e-12.
_LATTICE, _SHRINK, _LEVELS = np.linspace(-1, 1, 9), 3.1, 24
_NEAR, _FAR = 1e-6, 1e-4  # of the reach: far above the error in the peak's place, and far below the reach
_OBLIQUE = np.array([0.62, 0.47, 0.31])  # a direction along no axis or diagonal, where lines of poles lie


def growth_exponent(near: Values, far: Values, ratio: float) -> Array:
    """The s of a power law |f| = c·distance^(−s), from |f| at one distance and at `ratio` times that.

        s = log(near / far) / log(ratio)

    It is 0 where either size is zero or not finite, since no power law fits there.
    """
    with np.errstate(all="ignore"):
        exponent = np.log(np.divide(near, far)) / np.log(ratio)
    return np.where(np.isfinite(exponent), exponent, 0.0)


def pole(magnitude: Callable[[Array], Values], start: Array, axes: Array) -> tuple[Array, float]:
    """The peak of a function near `start`, and the s with which it grows there like distance^(−s).

    Args:
        magnitude: Takes points (n, coordinates) to sizes (n,).
        start: (coordinates,).
        axes: (directions, coordinates). Their lengths are the reach of the search.
    """
    offsets = np.array(list(itertools.product(_LATTICE, repeat=len(axes)))) @ axes
    offsets = offsets[np.argsort((offsets**2).sum(axis=1), kind="stable")]  # ties stay put
    peak = start
    for level in range(_LEVELS):
        points = peak + offsets / _SHRINK**level
        peak = points[np.argmax(magnitude(points))]
    # On each side, the largest value over a spread of distances: a fast oscillation is no growth.
    away = np.outer(np.outer([1, -1], np.geomspace(1, 3, 32)), _OBLIQUE[: len(axes)] @ axes)
    near, far = (magnitude(peak + away * distance).reshape(2, -1).max(axis=1) for distance in (_NEAR, _FAR))
    return peak, float(growth_exponent(near, far, _FAR / _NEAR).max())
