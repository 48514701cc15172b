"""Finding the times at which data switch from one smooth piece to the next."""

from collections.abc import Callable

import numpy as np

from subdiffx.expressions.pulses import Scan
from subdiffx.expressions.tree import SWITCHES, Node, branch, selector
from subdiffx.problem.data import Datum
from subdiffx.runtime import limits
from subdiffx.runtime.arrays import Array
from subdiffx.solver.temporal.grid import SAME_TIME

EARLIEST = 1e-12  # the share of the final time from which on data are bounded
_BEFORE = np.geomspace(1e-40, EARLIEST, 200)
_EVEN = np.arange(1, 17) / 16
_MOST_KNOTS = 5_000_000


def intervals(switches: Array, end: float) -> tuple[Array, Array]:
    """The beginnings and the ends of some intervals that cover the run, but for the switches."""
    edges = np.append(EARLIEST, _EVEN) * end
    switches = switches[switches > edges[0]]
    lows, highs = (
        np.sort(np.append(some, switches * (1 + side * SAME_TIME)))
        for some, side in ((edges[:-1], 2), (edges[1:], -2))
    )
    if switches.size:  # an edge may fall on a switch
        after = np.searchsorted(switches, (lows + highs) / 2)
        walls = np.concatenate([[0], switches, [np.inf]])
        lows = np.maximum(lows, walls[after] * (1 + 2 * SAME_TIME))
        highs = np.minimum(highs, walls[after + 1] * (1 - 2 * SAME_TIME))
    return lows[lows < highs], highs[lows < highs]


def find(datum: Datum, node: Node, end: float) -> tuple[Array, Array]:
    """The times in (0, end] at which a piece of the expression ends, and those that are no mere knots."""
    tests = dict.fromkeys(n for n in node.walk() if n.op in SWITCHES and n.in_time and not n.in_space)
    switches: Array = np.zeros(0)
    others = switches
    for test in tests:  # inner ones first, so that the outer ones are smooth between what is known
        table = test.op == "table"
        scan = Scan(test.args[0] if table else selector(test), {}, *intervals(switches, end))
        samples = np.union1d(scan.times, end * np.append(_BEFORE, 1))
        found = _changes(test, samples, _MOST_KNOTS if table else limits.SWITCHES)
        switches, others = _merged(switches, found), others if table else _merged(others, found)
        if others.size > limits.SWITCHES or switches.size > _MOST_KNOTS:
            most = _MOST_KNOTS if table else limits.SWITCHES
            raise datum.fault(f"it switches more than {most:,} times. Use its average, or end sooner.")
    if others.size:  # a jump that falls on a knot keeps its own time
        nearest = others[np.searchsorted(others, switches * (1 - 5 * SAME_TIME)).clip(max=others.size - 1)]
        switches = np.union1d(others, switches[abs(switches - nearest) > 5 * SAME_TIME * nearest])
    return switches, others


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


def _merged(a: Array, b: Array) -> Array:
    times = np.union1d(a, b)
    return times[np.diff(times, prepend=0) > 4 * SAME_TIME * times]


def _changes(test: Node, samples: Array, most: int) -> Array:
    """The first floats at which a switch takes a new branch. The search ends beyond `most` of them."""
    times = np.array([samples[:-1], samples[1:]])
    sides = branch(test, {"t": times})
    while True:
        changed = np.flatnonzero(sides[0] != sides[1])
        times, sides = times[:, changed], sides[:, changed]
        if changed.size > most or np.all(times[1] - times[0] <= np.spacing(times[0])):
            return np.sort(times[1])
        # Few changes are closed in on by many cuts at once.
        cuts = np.linspace(0, 1, int(np.clip(512 // changed.size, 2, 64)) + 1)[1:-1, None]
        inner = (times[0] + cuts * (times[1] - times[0])).clip(*times)
        times, sides = (
            np.vstack([ends[:1], between, ends[1:]])
            for ends, between in ((times, inner), (sides, branch(test, {"t": inner})))
        )
        times, sides = (np.array([rows[:-1].ravel(), rows[1:].ravel()]) for rows in (times, sides))
