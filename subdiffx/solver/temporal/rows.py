"""The times at which a run reports when it chooses them itself."""

import numpy as np

from subdiffx.runtime.arrays import Array

# Enough for a smooth curve, on a linear axis and on a logarithmic one.
_EVEN = 100
_DECADES, _PER_DECADE = 4, 10
_LAST_EARLY = -1.4  # as a power of 10: from 0.04 of the end on, the even rows lie closer
_APART = 0.05  # an early row within this share of one of the first even rows would only crowd it
_HALF_SPACING = 0.12  # of the early rows, which grow by 26 %
_FINER = 32  # than those, a row may be added where a series bends: under a pixel apart on either axis


def early_rows(end: float) -> Array:
    """Times on a logarithmic scale, up to where even rows would lie as close."""
    return end * np.logspace(-_DECADES, _LAST_EARLY, round((_DECADES + _LAST_EARLY) * _PER_DECADE) + 1)


def chosen_rows(end: float) -> Array:
    """Even times from 0, and the early ones."""
    even, early = end * (np.arange(_EVEN + 1) / _EVEN), early_rows(end)
    return np.union1d(even, early[abs(early[:, None] / even[1:5] - 1).min(axis=1) > _APART])


def finest_rows(end: float) -> Array:
    """The times after the first early row at which a row may be added."""
    count = round((_DECADES + _LAST_EARLY) * _PER_DECADE) * _FINER
    early = np.logspace(-_DECADES, _LAST_EARLY, count, endpoint=False)
    even = np.arange(_EVEN * _FINER) / (_EVEN * _FINER)
    return end * np.append(early, even[even > 10**_LAST_EARLY])


def with_early_rows(rows: Array) -> Array:
    """Rows that rise from 0, and those of the early ones that have no row near them."""
    early = early_rows(rows[-1])
    after = np.searchsorted(rows, early)
    return np.union1d(
        rows, early[np.minimum(rows[after] - early, early - rows[after - 1]) > _HALF_SPACING * early]
    )
