"""Finding the times at which data switch from one smooth piece to the next.

A formula names its switches, and all are found. A callable can only be sampled for its jumps.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from subdiffx.expressions.branches import SAME_TIME, branch_changes
from subdiffx.expressions.tree import SWITCHES, Node, selector
from subdiffx.inspection.pulses import Scan
from subdiffx.problem.data import Datum
from subdiffx.runtime import limits
from subdiffx.runtime.arrays import Array, Mask

EARLIEST = 1e-12  # the share of the final time from which on data are bounded
_BEFORE_EARLIEST = np.geomspace(1e-40, EARLIEST, 200)  # where switches are sought by samples alone
_FIRST_EDGES = np.append(EARLIEST, np.arange(1, 17) / 16)  # of the intervals that a scan starts from
_MOST_KNOTS = 5_000_000  # rows of tables: two months of readings at one a second

# How often a callable is sampled. A call of g(t) costs a small part of one of f(x, t).
_SAMPLES_IN_TIME, _SAMPLES_IN_SPACE = 16384, 2048
_REFINEMENT = 8  # times as many samples are taken once a pulse shorter than their spacing has shown
# The most jumps that every engine can take. For BDF3–L2 each begins a series, and in non-separable
# data it also adds vectors to the basis.
MOST_SERIES, MOST_SERIES_IN_SPACE = 2000, 100
# A front passes each sample point at a time of its own, and landing on those times is of no use. So
# beyond a few jumps, some one point must take part in a fair share of them.
_FEW_JUMPS, _FAIR_SHARE = 20, 0.25
_ROUNDING = 1e-9  # of the largest value: smaller jumps are not sought
_NOTABLE = 1e-6  # of the largest value: smaller jumps, such as those of single precision, get no warning


@dataclass(frozen=True)
class Switches:
    """The switches of a formula that lie at the same time everywhere in space. All arrays rise.

    Attributes:
        times: All of them, in (0, end].
        knots: Those at which only a table passes a row.
        jumps: Those at which the value may jump: all but the knots, and the knots at which a table has
            two rows at what counts as the same time.
    """

    times: Array
    knots: Array
    jumps: Array


@dataclass(frozen=True)
class SampledJumps:
    """The jumps of a callable.

    Attributes:
        times: The first floats after them, rising. Empty if there are too many to land on.
        shortfall: Why there may be others, as the predicate of a sentence about the datum, or None.
    """

    times: Array
    shortfall: str | None = None


def formula_switches(datum: Datum, node: Node, end: float) -> Switches:
    """The switches of `node`, which is part of `datum`."""
    tests = dict.fromkeys(n for n in node.walk() if n.op in SWITCHES and n.in_time and not n.in_space)
    times: Array = np.zeros(0)
    conditions, steps = times, times  # those of conditions and kinks, and the steps within tables
    for test in tests:  # inner ones first, so that the outer ones are smooth between what is known
        is_table = test.op == "table"
        most = _MOST_KNOTS if is_table else limits.SWITCHES
        scan = Scan(test.args[0] if is_table else selector(test), {}, *smooth_intervals(times, end))
        found = branch_changes(test, "t", np.union1d(scan.times, end * np.append(_BEFORE_EARLIEST, 1)), most)
        times = distinct(times, found)
        if is_table:
            steps = np.append(steps, found[_repeats(found)])
        else:
            conditions = distinct(conditions, found)
        if conditions.size > limits.SWITCHES or times.size > _MOST_KNOTS:
            raise datum.fault(f"it switches more than {most:,} times. Use its average, or end sooner.")
    if conditions.size:  # a jump that falls on a knot keeps its own time
        following = np.searchsorted(conditions, times * (1 - 5 * SAME_TIME))
        nearest = conditions[following.clip(max=conditions.size - 1)]
        times = np.union1d(conditions, times[abs(times - nearest) > 5 * SAME_TIME * nearest])
    steps = times[np.searchsorted(times, steps * (1 + 5 * SAME_TIME)) - 1]
    return Switches(times, np.setdiff1d(times, conditions), np.union1d(conditions, steps))


def distinct(*times: Array) -> Array:
    """All these times, rising. Of those that count as one, the first is kept."""
    joined = np.unique(np.concatenate([[], *times]))
    return joined[~_repeats(joined)]


def before_end(times: Array, end: float) -> Array:
    """Without those that count as the final time, where a switch has no effect."""
    return times[times < end * (1 - 4 * SAME_TIME)]


def _repeats(times: Array) -> Mask:
    """Which of some rising times count as the one before: the margins beside them would overlap."""
    return np.diff(times, prepend=-np.inf) <= 4 * SAME_TIME * times


def smooth_intervals(switches: Array, end: float) -> tuple[Array, Array]:
    """The beginnings and the ends of intervals that cover the run, but for a margin around each switch."""
    after, before = 1 + 2 * SAME_TIME, 1 - 2 * SAME_TIME
    edges = _FIRST_EDGES * end
    switches = switches[switches > edges[0]]
    lows = np.sort(np.append(edges[:-1], switches * after))
    highs = np.sort(np.append(edges[1:], switches * before))
    if switches.size:  # an edge may fall on a switch
        piece = np.searchsorted(switches, (lows + highs) / 2)
        walls = np.concatenate([[0], switches, [np.inf]])
        lows, highs = np.maximum(lows, walls[piece] * after), np.minimum(highs, walls[piece + 1] * before)
    return lows[lows < highs], highs[lows < highs]


def sampled_jumps(sample: Callable[[Array], Array], end: float, in_space: bool) -> SampledJumps:
    """The jumps of a function that can only be sampled. `sample` takes (times,) to (times, points)."""
    first = _SAMPLES_IN_SPACE if in_space else _SAMPLES_IN_TIME
    for count in (first, _REFINEMENT * first):
        times, heights = _bisected(sample, end, count)
        jumping = heights > 0
        notable = heights.max(axis=1, initial=0) > _NOTABLE
        most = MOST_SERIES
        if in_space:
            most = int(np.clip(jumping.sum(axis=0).max() / _FAIR_SHARE, _FEW_JUMPS, MOST_SERIES_IN_SPACE))
        if times.size > most:
            reason = f"jumps at {times.size:,} times or more, which is too many for steps to land on"
            return SampledJumps(times[:0], reason if notable.any() else None)
        at_one_point = (jumping[:-1] & jumping[1:]).any(axis=1)
        brief = at_one_point & notable[1:] & (np.diff(times) < end / count)
        if not brief.any():
            return SampledJumps(times)
    reason = f"has a pulse at t = {times[brief.argmax()]:.6g} so short that others may lie between samples"
    return SampledJumps(times, reason)


def _bisected(sample: Callable[[Array], Array], end: float, count: int) -> tuple[Array, Array]:
    """The jumps that `count` even samples reveal, and their heights (jumps, points) over the data's size.

    A smooth function rises by about the same in neighbouring intervals. An interval whose rise differs
    from both of its neighbours' is bisected, always into the half that changes more. Across a jump that
    change stays, and anywhere else it vanishes. The height is 0 at points that take no part in a jump.
    """
    times = end * np.append(EARLIEST, np.arange(1, count + 1) / count)
    values = sample(times)
    rises = np.diff(values, axis=0)
    padded = np.pad(rises, ((1, 1), (0, 0)), mode="reflect")
    excess = np.minimum(abs(rises - padded[:-2]).max(axis=1), abs(rises - padded[2:]).max(axis=1))
    # The fifth is empirical: a curve bends less than that between samples, except near its extrema.
    smooth = np.maximum(0.2 * abs(rises).max(axis=1), _ROUNDING * abs(values).max())
    suspects = np.flatnonzero(excess > smooth)
    low, high, least = times[suspects], times[suspects + 1], excess[suspects] / 4
    below, above = values[suspects], values[suspects + 1]
    for _ in range(64):  # more halvings than a float has bits
        if low.size == 0:
            break
        middle = (low + high) / 2
        between = sample(middle)
        left = abs(between - below).max(axis=1) > abs(above - between).max(axis=1)
        low, below = np.where(left, low, middle), np.where(left[:, None], below, between)
        high, above = np.where(left, middle, high), np.where(left[:, None], between, above)
        stays = abs(above - below).max(axis=1) > least
        low, high, below, above, least = low[stays], high[stays], below[stays], above[stays], least[stays]
    heights = abs(above - below)
    size = abs(values[1:]).max() or 1.0  # a singularity at t = 0 does not set it
    return high, np.where(heights > least[:, None], heights / size, 0)
