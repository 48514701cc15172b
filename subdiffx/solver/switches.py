"""Finding the times at which data switch, and those near which they may change fast."""

from collections.abc import Callable
from functools import partial

import numpy as np

from subdiffx.expressions.tree import CONDITIONS, SWITCHES, ZERO, Node, apply, branch, evaluate
from subdiffx.forms.data import Datum
from subdiffx.runtime import limits
from subdiffx.runtime.arrays import Array
from subdiffx.solver.temporal.grid import SAME_TIME

_MOST_LANDMARKS, _MOST_TURNS = 200, 20_000
_EVEN = np.arange(2**15)
# Fractions of the final time. They are uneven, so that no period hides between them.
_SAMPLES = np.union1d((_EVEN + 0.25 + _EVEN**2 * 0.618034 % 0.5) / _EVEN.size, np.geomspace(1e-40, 1, 2000))
_ZOOM = np.linspace(0, 1, 9)


def turning_points(node: Node, end: float) -> Array:
    """The times at which the argument of a function, or the gap of a comparison, turns round.

    A narrow window such as cos(t) > 0.9999 lies around one, and so does a spike such as cos(t)^1000.
    """
    inner: list[Node] = []
    for outer in node.walk():
        if outer.op in SWITCHES and len(outer.args) == 2:
            inner.append(apply("add", outer.args[0], apply("neg", outer.args[1])))
        elif outer.op not in ("add", "mul", "neg", "where", *CONDITIONS):
            inner += outer.args
    turns = np.zeros(0)
    for part in list(dict.fromkeys(n for n in inner if n.in_time and not n.in_space))[:_MOST_LANDMARKS]:
        turns = np.union1d(turns, _turns(part, end * _SAMPLES)[: _MOST_TURNS - turns.size])
    return turns


def find(datum: Datum, node: Node, end: float, turns: Array) -> tuple[Array, Array]:
    """The times in (0, end] at which a piece of the expression ends, and its landmarks.

    A landmark is a root of a short sum, such as the t − 3 inside a narrow pulse.
    """
    in_time = list(dict.fromkeys(n for n in node.walk() if n.in_time and not n.in_space))
    sums = [n for n in in_time if n.op == "add" and n.size <= 8]
    tests = [n for n in in_time if n.op in SWITCHES]
    landmarks = switches = np.zeros(0)
    samples = np.union1d(end * _SAMPLES, turns)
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


def jumps(sample: Callable[[Array], Array], end: float, in_space: bool) -> Array:
    """The times at which a function that can only be sampled jumps, unless there are too many."""
    count, most = (2048, 20) if in_space else (16384, 500)
    times = end * np.append(1e-12, np.arange(1, count + 1) / count)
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
        low, high, below, above, least = low[alive], high[alive], below[alive], above[alive], least[alive]
    return high if high.size <= most else high[:0]


def _turns(part: Node, samples: Array) -> Array:
    with np.errstate(all="ignore"):
        slopes = np.sign(np.diff(evaluate(part, {"t": samples})))
    moving = np.flatnonzero(abs(slopes) == 1)
    turned = np.flatnonzero(np.diff(slopes[moving]))
    low, high = samples[moving[turned]], samples[moving[turned + 1] + 1]
    rising = slopes[moving[turned], None]
    for _ in range(20 if turned.size else 0):
        times = low[:, None] + np.outer(high - low, _ZOOM)
        best = np.argmax(rising * evaluate(part, {"t": times}), axis=1).clip(1, _ZOOM.size - 2)
        low, high = (times[np.arange(best.size), best + side] for side in (-1, 1))
    return (low + high) / 2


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
