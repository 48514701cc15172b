"""Times between which every series is as smooth as a polynomial of low degree.

Events and the rows of a sharp peak are sought between them, as they are within the steps of other engines.
"""

import numpy as np
from numpy.polynomial import chebyshev

from subdiffx.expressions.branches import SAME_TIME
from subdiffx.runtime.arrays import Array
from subdiffx.solver.inverted.accuracy import Looks
from subdiffx.solver.inverted.data import LinearData
from subdiffx.solver.inverted.responses import Inverse
from subdiffx.solver.transfer.channels import Channels

_RATIO = 4.0  # of the waits after a jump
_POINTS = chebyshev.chebpts1(8)
_LAST_TWO = np.linalg.inv(chebyshev.chebvander(_POINTS, _POINTS.size - 1))[-2:]
_SMOOTH = 1e-3  # of a series' variation: what its highest coefficients may be on an interval
_NOISE = 1e-7  # of its largest size, or of the field's: a series that varies less has no shape to follow
_MOST_KNOTS, _MOST_TESTED = 200_000, 2000
_MOST_JUMPS = 200  # that are each followed by graded knots
_BESIDE, _LEAST = 1e-12, 1e-300  # a change that rounding does not hide: as a share of a value, and from 0


def waits_after(jumps: Array, shortest: float, end: float, most: int) -> Array:
    """Times that close in on each of the first jumps from above, down to the `shortest` wait."""
    waits = shortest * _RATIO ** np.arange(1 + np.log(end / shortest) / np.log(_RATIO))
    lengths = np.diff(jumps, append=end)[:most, None]
    starts = jumps[:most, None]
    return np.asarray((starts + waits)[(waits < lengths) & (waits > 100 * SAME_TIME * starts)])


def knots_of(inverse: Inverse, channels: Channels, data: LinearData, rows: Array, shortest: float) -> Array:
    """From 0 to the last of the `rows`: those of the data, and halves wherever a series is not smooth."""
    end = float(rows[-1])
    even = min(int(max(course.factor.rows for course in data.courses) / 2), _MOST_KNOTS)
    of_data = [data.switches, waits_after(data.jumps, shortest, end, _MOST_JUMPS)]
    if even > data.switches.size + 1:  # it oscillates, or has been interpolated
        of_data.append(end * np.arange(even) / even)
    knots = np.unique(np.concatenate([rows, *of_data]))
    knots = np.append(knots[:-1][np.diff(knots) > 4 * SAME_TIME * knots[1:]], end)
    lows, highs = knots[:-1], knots[1:]
    scales = None
    while knots.size <= _MOST_KNOTS:
        # After a late jump, the shortest wait may be lost in the rounding of t.
        wide = highs - lows > np.maximum(shortest, 100 * SAME_TIME * highs)
        if not 0 < wide.sum() <= _MOST_TESTED:
            break
        lows, highs = lows[wide], highs[wide]
        times = lows[:, None] + (highs - lows)[:, None] * (1 + _POINTS) / 2
        values = inverse.at(times.ravel())[:, : channels.fields.start].reshape(*times.shape, -1)
        if scales is None:
            variations, sizes = np.ptp(values, axis=(0, 1)), abs(inverse.sampled.values).max(axis=(0, 1))
            noise = _NOISE * np.maximum(sizes[: channels.fields.start], abs(values).max(axis=(0, 1)))
            scales = np.maximum(_SMOOTH * variations, noise)
        rough = (abs(_LAST_TWO @ values) > scales).any(axis=(1, 2))
        middles = (lows + highs)[rough] / 2
        knots = np.union1d(knots, middles)
        lows, highs = np.append(lows[rough], middles), np.append(middles, highs[rough])
    return np.asarray(knots)


class Departures:
    """How the first series leave their initial values, as long as they are within their `errors` of them.

    There an inversion gives only noise, which would set off an event whose limit is the initial value. So
    each is held just beside that value, on the side to which it is first seen to go. A limit within the
    error is then passed too late and never too early, and a solve that ends soon after finds it better.

    The `errors` are those at the end. Earlier they are smaller by the `growth` that the line allows for.
    """

    def __init__(self, inverse: Inverse, looks: Looks, errors: Array, growth: float, switches: Array) -> None:
        times, count = looks.times[looks.times <= switches.min(initial=np.inf)], errors.size
        self._errors, self._growth, self._end = errors, growth, float(looks.times[-1])
        self._initial = looks.initial[:count]
        beside = np.maximum(_BESIDE * abs(self._initial + looks.background[:count]), _LEAST)
        self._until, self._changes = np.full(count, times.max(initial=0)), np.zeros(count)
        if times.size:
            changes = inverse.at(times)[:, :count] - self._initial
            seen = abs(changes) > self._errors_at(times)
            for series in np.flatnonzero(seen.any(axis=0)):
                first = seen[:, series].argmax()
                self._until[series] = times[first]
                self._changes[series] = np.copysign(beside[series], changes[first, series])

    def hold(self, times: Array, values: Array) -> None:
        """In place, in (times, channels)."""
        series = values[:, : self._errors.size]
        unseen = (times[:, None] <= self._until) & (abs(series - self._initial) <= self._errors_at(times))
        np.copyto(series, self._initial + self._changes, where=unseen)

    def _errors_at(self, times: Array) -> Array:
        return np.outer(np.exp(self._growth * (times - self._end)), self._errors)
