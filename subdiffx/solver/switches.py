"""Finding the times at which data switch, and those near which they may change fast."""

from collections.abc import Callable
from functools import partial

import numpy as np

from subdiffx import limits
from subdiffx.arrays import Array
from subdiffx.forms.data import Datum
from subdiffx.forms.expression import SWITCHES, ZERO, Node, apply, branch
from subdiffx.solver.grid import SAME_TIME

_SAMPLES = 2**15
_MOST_LANDMARKS = 200


def find(datum: Datum, node: Node, end: float) -> tuple[Array, Array]:
    """The times in (0, end] at which a piece of the expression ends, and its landmarks.

    A landmark is a root of a short sum, such as the t − 3 inside a narrow pulse.
    """
    in_time = list(dict.fromkeys(n for n in node.walk() if n.in_time and not n.in_space))
    sums = [n for n in in_time if n.op == "add" and n.size <= 8]
    tests = [n for n in in_time if n.op in SWITCHES]
    landmarks = switches = np.zeros(0)
    if not sums and not tests:
        return switches, landmarks
    samples = end * np.union1d(np.arange(1, _SAMPLES + 1) / _SAMPLES, np.geomspace(1e-18, 1, 1000))
    for total in sums[:_MOST_LANDMARKS]:
        roots = _changes(partial(_branch, apply("<", total, ZERO)), samples)
        if landmarks.size + roots.size <= _MOST_LANDMARKS:
            landmarks = np.union1d(landmarks, roots)
    for test in tests:  # inner ones first: a narrow window lies around an inner switch, or a landmark
        around = np.outer(np.append(switches, landmarks), [1 - 10 * SAME_TIME, 1 + 10 * SAME_TIME]).ravel()
        switches = np.union1d(
            switches, _changes(partial(_branch, test), np.union1d(samples, around[around < end]))
        )
        switches = switches[np.diff(switches, prepend=0) > 4 * SAME_TIME * switches]
        if switches.size > limits.SWITCHES:
            raise datum.fault(
                f"it switches more than {limits.SWITCHES:,} times. Use its average, or end sooner."
            )
    return switches, landmarks


def jumps(sample: Callable[[Array], Array], end: float, most: int) -> Array:
    """The times at which a function that can only be sampled jumps, unless there are more than `most`."""
    times = end * np.append(1e-12, np.arange(1, 2049) / 2048)
    values = sample(times)
    rises = np.diff(values, axis=0)
    padded = np.pad(rises, ((1, 1), (0, 0)), mode="reflect")
    surprise = np.minimum(abs(rises - padded[:-2]).max(axis=1), abs(rises - padded[2:]).max(axis=1))
    suspects = np.flatnonzero(surprise > np.maximum(0.2 * abs(rises).max(axis=1), 1e-9 * abs(values).max()))
    low, high, least = times[suspects], times[suspects + 1], surprise[suspects] / 4
    below, above = values[suspects], values[suspects + 1]
    for _ in range(64):
        if low.size == 0:
            break
        middle = (low + high) / 2
        between = sample(middle)
        left = abs(between - below).max(axis=1) > abs(above - between).max(axis=1)
        low, below = np.where(left, low, middle), np.where(left[:, None], below, between)
        high, above = np.where(left, middle, high), np.where(left[:, None], between, above)
        alive = abs(above - below).max(axis=1) > least
        low, high, below, above, least = (array[alive] for array in (low, high, below, above, least))
    return high if high.size <= most else high[:0]


def _branch(test: Node, times: Array) -> Array:
    sides: Array = branch(test, {"t": times})
    return sides


def _changes(side: Callable[[Array], Array], samples: Array) -> Array:
    """The first floats at which a piecewise constant function has new values."""
    values = side(samples)
    changed = np.flatnonzero(values[1:] != values[:-1])
    low, stop = samples[changed], samples[changed + 1]
    found = np.zeros(0)
    while low.size and found.size <= limits.SWITCHES:
        before, high = side(low), stop
        while np.any(high - low > np.spacing(high)):
            middle = (low + high) / 2
            same = side(middle) == before
            low, high = np.where(same, middle, low), np.where(same, high, middle)
        found = np.append(found, high)
        again = side(high) != side(stop)  # floor may step many times between two samples
        low, stop = high[again], stop[again]
    return np.sort(found)
