"""The times at which a run reports when it chooses them itself."""

import numpy as np

from subdiffx.runtime.arrays import Array

_EVEN = 100
_DECADES, _PER_DECADE = 4, 10


def early_rows(end: float) -> Array:
    """Times on a logarithmic scale, up to where even rows would lie as close."""
    return end * np.logspace(-_DECADES, -1.4, round((_DECADES - 1.4) * _PER_DECADE) + 1)


def chosen_rows(end: float) -> Array:
    """Even times from 0, and the early ones."""
    even, early = end * (np.arange(_EVEN + 1) / _EVEN), early_rows(end)
    return np.union1d(even, early[abs(early[:, None] / even[1:5] - 1).min(axis=1) > 0.05])


def with_early_rows(rows: Array) -> Array:
    """Rows that rise from 0, and those of the early ones that have no row near them."""
    early = early_rows(rows[-1])
    after = np.searchsorted(rows, early)
    return np.union1d(rows, early[np.minimum(rows[after] - early, early - rows[after - 1]) > 0.12 * early])
