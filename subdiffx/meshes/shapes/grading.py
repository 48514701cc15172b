"""The vertices of an interval whose cells change evenly in ratio."""

import numpy as np

from subdiffx.runtime.arrays import Array


def graded_ticks(low: float, high: float, cells: int, first: float) -> Array:
    """Each cell is q times as long as the one before. `first` is less than the length, and `cells` over 1."""
    ticks = low + (high - low) * _shares(_growth(cells, first / (high - low)), np.arange(cells + 1) / cells)
    ticks[-1] = high
    return ticks


def regraded_first(length: float, cells: int, first: float, other_cells: int) -> float:
    """The first cell of the same grading with `other_cells`. Twice as many cut each cell in two."""
    return float(length * _shares(_growth(cells, first / length), np.array(1 / other_cells)))


def _shares(growth: float, steps: Array) -> Array:
    """(exp(growth · s) − 1)/(exp(growth) − 1): the share of the length in the share s of the cells."""
    if growth == 0:
        return steps
    if growth < 0:
        return np.asarray(np.expm1(growth * steps) / np.expm1(growth))
    return np.asarray(np.exp(growth * (steps - 1)) * np.expm1(-growth * steps) / np.expm1(-growth))


def _growth(cells: int, share: float) -> float:
    """cells · ln q, for which the first cell has this share of the length."""
    from scipy.optimize import brentq  # slow to import

    # The share falls as q rises. It is below 1/q for q > 1, and above 1 − q for q < 1.
    least, most = cells * (np.log1p(-share) - 1), cells * (1 - np.log(share))
    return float(brentq(lambda growth: _shares(growth, np.array(1 / cells)) - share, least, most, xtol=1e-14))
