"""Choosing axes to suit the data, and leaving out what the eye could not see."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from subdiffx.io.plots.labels import number
from subdiffx.runtime.arrays import Array, Indices
from subdiffx.runtime.errors import refusal

_COLUMNS = 1500  # more than a panel has pixels
_MOST_DECADES = 13
# A logarithmic axis is chosen if over half of what the curves do falls into this first share of it. Readers
# expect one less in space than in time. Both are empirical: see test_pictures.py.
EARLY, NEAR = 1 / 10, 1 / 30


def is_constant(values: Array, within: float = 1e-10) -> bool:
    finite = values[np.isfinite(values)]
    return bool(finite.size and np.ptp(finite) <= within * abs(finite).max())


def levelled(values: Array) -> Array:
    """What is constant but for rounding is drawn as a constant."""
    finite = np.isfinite(values)
    return np.where(finite, values[finite][0], np.nan) if is_constant(values) else values


def profile_start(along: Array, curves: Sequence[Array], wanted: bool | None = None) -> float | None:
    """`logarithmic_start` for the profiles of one field, of which the flat ones count for little."""
    return logarithmic_start(along, curves, wanted, NEAR, by_size=True)


def logarithmic_start(
    along: Array,
    curves: Sequence[Array],
    wanted: bool | None = None,
    first: float = EARLY,
    by_size: bool = False,
) -> float | None:
    """Where a logarithmic horizontal axis should begin, or None for a linear one.

    Unless one is `wanted`, it is logarithmic if, on average, over half of what the curves do falls into the
    `first` share of the axis. It then leaves out the stretch in which they have done under 0.5 %.
    Curves in one unit may be averaged `by_size`.
    """
    if wanted:
        return positive_floor("logx", [along])
    if wanted is False or along.size < 4 or along[0] < 0 or along[-1] <= along[0]:
        return None
    paths = [np.nancumsum(abs(np.diff(c, prepend=c[:1]))) for c in curves if not is_constant(c, 1e-7)]
    shares = [path / path[-1] for path in paths if path[-1] > 0]
    sizes = [path[-1] for path in paths if path[-1] > 0] if by_size else None
    if not shares or np.interp(first * along[-1], along, np.average(shares, axis=0, weights=sizes)) <= 0.5:
        return None
    quiet = along[max(int(np.searchsorted(np.max(shares, axis=0), 0.005)) - 1, 0)]
    start = max(quiet, along[along > 0][0], along[-1] / 10**_MOST_DECADES)
    return float(start) if start <= along[-1] / 80 else None


def positive_floor(key: str, samples: Sequence[Array]) -> float:
    """The least positive value, but for those lost in the rounding of the largest. `key` asked for it."""
    values = np.concatenate([np.ravel(sample) for sample in samples])
    if not (positive := values[(values > 0) & np.isfinite(values)]).size:
        raise refusal(
            key, True, "a logarithmic scale needs positive values, and there are none. Leave it out."
        )
    return float(positive[positive > positive.max() / 10**_MOST_DECADES].min())


def logarithmic_floor(curves: Sequence[Array], wanted: bool | None = None) -> float | None:
    """The foot of a logarithmic axis: if `wanted`, or if all tails are positive and one fades away."""
    if wanted is not None:
        return positive_floor("logy", curves) / 2 if wanted else None
    tails = [c[np.nanargmax(c) :] for c in curves if np.isfinite(c).any()]
    if not tails:
        return None
    floor, top = min(np.nanmin(tail) for tail in tails), max(tail[0] for tail in tails)
    positive = floor > top / 10**_MOST_DECADES and all(np.nanmin(c) > -floor for c in curves)
    return float(floor) / 2 if positive and any(tail[-1] < tail[0] / 300 for tail in tails) else None


def peaks_floor(frames: Sequence[Array], wanted: bool | None = None, key: str = "logy") -> float | None:
    """The foot of a logarithmic scale: if `wanted`, or for a positive field that a linear one would lose."""
    if wanted is not None:
        return positive_floor(key, frames) / 2 if wanted else None
    peaks = np.array([np.nanmax(frame) for frame in frames if np.isfinite(frame).any()])
    if (
        not peaks.size
        or (top := peaks.max()) <= 0
        or min(np.nanmin(f, initial=0) for f in frames) < -top / 100
    ):
        return None
    least = peaks[peaks.argmax() :].min()
    return float(least) / 30 if top / 10**_MOST_DECADES < least < top / 300 else None


def make_logarithmic(axes: Any, which: str, low: float, high: float) -> None:
    axes.set(**{f"{which}scale": "log", f"{which}lim": (low, high)})
    name_decades(getattr(axes, f"{which}axis"), low, high)


def name_decades(axis: Any, low: float, high: float) -> None:
    """Matplotlib's own names load its typesetter, which takes longer than a plot."""
    from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

    if high < 10 * low:  # too short to be sure of holding a power of ten
        axis.set_major_locator(MaxNLocator(5))
    elif high < 80 * low:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter(FuncFormatter(lambda value, place: _tick(value, low, high)))
    axis.set_minor_locator(NullLocator())


def decades(low: float, high: float) -> tuple[list[float], list[str]]:
    """Ticks and their names, for an axis that holds logarithms."""
    powers = range(math.ceil(math.log10(low) - 1e-9), math.floor(math.log10(high) + 1e-9) + 1)
    ticks = [10.0**power for power in powers[:: 1 + len(powers) // 8]]
    return ticks, [_tick(tick, low, high) for tick in ticks]


def _tick(value: float, low: float, high: float) -> str:
    return number(value, power=low <= 1e-4 or high >= 1e4)


def envelope(along: Array, values: Array) -> Indices:
    """The rows that a curve needs to look the same: the least and the greatest in each column of pixels."""
    if along.size <= 4 * _COLUMNS:
        return np.arange(along.size)
    starts = np.unique(np.searchsorted(along, np.linspace(along[0], along[-1], _COLUMNS, endpoint=False)))
    kept = [starts, np.array([along.size - 1])]
    for extreme in (np.fmin, np.fmax):
        hits = np.flatnonzero(
            values == np.repeat(extreme.reduceat(values, starts), np.diff([*starts, along.size]))
        )
        kept.append(hits[np.searchsorted(hits, starts).clip(max=hits.size - 1)] if hits.size else hits)
    return np.unique(np.concatenate(kept))
