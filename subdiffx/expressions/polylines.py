"""Recognising callables that are straight lines between knots in time, such as `np.interp` of a record.

Such a callable is replaced by a table, so that its knots are known and need not be stepped across.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from subdiffx.expressions.tables import Table
from subdiffx.expressions.tree import Node, Values, Variables, apply, evaluate, number, variable
from subdiffx.runtime import limits
from subdiffx.runtime.arrays import Array, Mask

# The first samples decide the shortest spike that is seen. The most allow a record of some 500,000 rows.
_FIRST_SAMPLES, _MOST_SAMPLES = 2**14, 3_000_000
_STRAIGHT = 1e-12  # of the largest value: what rounding may do to a sample
GOLDEN = 0.6180339887498949  # its multiples modulo 1 spread evenly, in step with no regular record or mesh
PROBES = (np.arange(32) + np.arange(1, 33) * GOLDEN % 1) / 32  # uneven shares, one in each 32nd
_PROBE_REACH = 2.0**-19  # of the final time: so short that most probes have no knot within it


class _Curved(Exception):
    """The callable is no polyline in time, or not the same one at all places."""


def as_table(leaf: Node, points: Variables, end: float) -> Node | None:
    """A callable of time as a table, times a profile in space if it has one. None if it is no polyline.

    It is only looked at in the `points`, whose x, y and z are each (1, n). A g(t) needs none.
    """
    factor = _TimeFactor(leaf, points)
    try:
        time = apply("table", variable("t"), value=_polyline(factor, end))
    except _Curved:
        return None
    if not leaf.in_space:
        return time
    profile = Node("python", value=_AtTime(leaf.value, factor.time), names=frozenset({"place"}))
    return apply("mul", profile, number(1 / factor.peak), time)


@dataclass(frozen=True)
class _AtTime:
    """A callable f(x, t), frozen at one time."""

    source: Any
    time: float

    def evaluate(self, variables: Variables) -> Values:
        return self.source.evaluate({**variables, "t": self.time})


class _TimeFactor:
    """Samples a callable at the point where it is largest, while all the others keep in proportion.

    That point had the value `peak` at the `time`.
    """

    def __init__(self, leaf: Node, sample_points: Variables) -> None:
        self._leaf, self._sample_points = leaf, sample_points
        self._profile: Array = np.zeros(np.size(sample_points.get("x", 0)))
        self.time = self.peak = 0.0

    def __call__(self, times: Array) -> Array:
        if not self._profile.size:
            raise _Curved
        return np.concatenate([self._sample(some) for some in np.array_split(times, 1 + times.size // 2000)])

    def _sample(self, times: Array) -> Array:
        values = np.reshape(
            evaluate(self._leaf, {**self._sample_points, "t": times[:, None]}), (times.size, -1)
        )
        if not (largest := float(abs(values).max())) <= limits.NUMBER_SIZE:
            raise _Curved
        if largest and not self.peak:
            row, column = np.unravel_index(abs(values).argmax(), values.shape)
            self.time, self.peak = float(times[row]), float(values[row, column])
            self._profile = values[row] / self.peak
        factor: Array = values[:, self._profile.argmax()]
        if abs(values - np.outer(factor, self._profile)).max() > _STRAIGHT * max(largest, abs(self.peak)):
            raise _Curved
        return factor


def _polyline(sample: _TimeFactor, end: float) -> Table:
    """Knots are sought until fresh samples between all the earlier ones lie on the lines."""
    # Most curves are told by 96 calls: they bend by more than the rounding of the values and of the times.
    bends, sizes = _bends(sample, end * PROBES.clip(1e-3, 0.999), end * _PROBE_REACH)
    if np.median(bends) > 2e-15 * sizes.max() + 1e-15 / _PROBE_REACH * np.median(sizes[1]):
        raise _Curved
    even = np.arange(_FIRST_SAMPLES)
    t = end * np.concatenate([[1e-14], (even + 0.25 + even * GOLDEN % 0.5) / even.size, [1]])
    y = sample(t)
    _refuse_curves(sample, t, y)
    checked = False
    while t.size <= _MOST_SAMPLES:
        straight = _on_chords(t, y)
        # An interval holds a knot unless it is in line with a neighbour. At a jump it shrinks to two floats.
        has_knot = ~(np.append(False, straight) | np.append(straight, False)) & (np.diff(t) > 4e-16 * t[1:])
        if has_knot.any():
            new = _suspects(t, y, has_knot)
        elif checked:
            return _table(t, y, straight)
        else:
            new = t[:-1] + (1 - GOLDEN) * np.diff(t)
        new = np.setdiff1d(new, t)
        values, places = sample(new), np.searchsorted(t, new)
        if not has_knot.any():
            checked = bool(np.all(abs(values - np.interp(new, t, y)) <= 4 * _slack(t, y)[places - 1]))
        t, y = np.insert(t, places, new), np.insert(y, places, values)
    raise _Curved


def _bends(sample: _TimeFactor, times: Array, reach: Values) -> tuple[Array, Array]:
    """The second differences around some times, and two rows with the sizes of the values and the changes."""
    before, at, after = sample(np.concatenate([times - reach, times, times + reach])).reshape(3, -1)
    return abs(before - 2 * at + after), abs(np.array([at, after - before]))


def _refuse_curves(sample: _TimeFactor, t: Array, y: Array) -> None:
    """On a smaller scale a curve bends less by the square, and a polyline nearly nowhere.

    At a sixteenth of the spacing a curve keeps 1/256 of its bend, which is above the 1e-3 that is allowed.
    """
    gaps = _gaps(t, y)
    bent = np.flatnonzero(~_on_chords(t, y))
    if bent.size > 3 * PROBES.size // 2:
        some = bent[np.argsort(gaps[bent])][((1 + PROBES) / 2 * bent.size).astype(int)]
        lengths = np.diff(t)[some]
        if np.median(_bends(sample, t[some] + GOLDEN * lengths, lengths / 16)[0] / gaps[some]) > 1e-3:
            raise _Curved


def _slack(t: Array, y: Array) -> Array:
    """What rounding may do to the values in each interval."""
    return np.asarray(_STRAIGHT * abs(y).max() + 1e-15 * t[1:] * abs(np.diff(y)) / np.diff(t))


def _gaps(t: Array, y: Array) -> Array:
    """How far each inner sample lies from the chord of its neighbours."""
    return np.asarray(abs(y[1:-1] - y[:-2] - (y[2:] - y[:-2]) * (t[1:-1] - t[:-2]) / (t[2:] - t[:-2])))


def _on_chords(t: Array, y: Array) -> Mask:
    """Which inner samples lie on the chord of their neighbours, up to rounding."""
    slack = _slack(t, y)
    return np.asarray(_gaps(t, y) <= np.minimum(slack[:-1], slack[1:]))


def _suspects(t: Array, y: Array, has_knot: Mask) -> Array:
    """In each interval with a knot, where the lines on its two sides meet, or else its middle."""
    i, slopes = np.flatnonzero(has_knot), np.pad(np.diff(y) / np.diff(t), 1, constant_values=np.nan)
    alone = ~(np.append(False, has_knot)[i] | np.append(has_knot, False)[i + 1])
    with np.errstate(all="ignore"):
        shares = (slopes[i + 1] - slopes[i + 2]) / (slopes[i] - slopes[i + 2])
    meeting = t[i] + shares * (t[i + 1] - t[i])
    return np.where(alone & (meeting > t[i]) & (meeting < t[i + 1]), meeting, (t[i] + t[i + 1]) / 2)


def _table(t: Array, y: Array, straight: Mask) -> Table:
    """Few samples that give all of them: the worst misfit of each segment is added, as by Douglas–Peucker."""
    kept, slack = np.concatenate([[True], ~straight, [True]]), 8 * np.pad(_slack(t, y), (0, 1), "edge")
    while (misfits := abs(np.interp(t, t[kept], y[kept]) - y) / np.maximum(slack, 1e-300)).max() > 1:
        worst = np.maximum.reduceat(misfits, np.flatnonzero(kept))[np.cumsum(kept) - 1]
        kept |= (misfits == worst) & (misfits > 1)
    if kept.sum() < 3:  # one straight line has nothing to step across
        raise _Curved
    t, y = t[kept], y[kept]
    start = y[0] - t[0] * (y[1] - y[0]) / (t[1] - t[0])
    return Table("callable", np.append(0, t[1:]), np.append(start, y[1:]))
