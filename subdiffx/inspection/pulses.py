"""Times so dense that no pulse hides between two, found by bounds.

An interval is halved while some part of the expression may leave, inside it, what its two ends show.
Each part is judged by its own size, so a faint pulse on a strong background is found too.
"""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from subdiffx.expressions import bounds
from subdiffx.expressions.bounds import UNBOUNDED, Interval, magnitude
from subdiffx.expressions.derivative import ARGUMENTS, partial
from subdiffx.expressions.tree import CONDITIONS, Node, Values, Variables, evaluate, operate
from subdiffx.runtime.arrays import Array, Indices, Mask

# The share of its size by which a part may change within an interval. Empirical: with it, every
# spelling of a pulse in tests/inspection/test_survey.py is seen at over a quarter of its height.
_CHANGE = 0.3
_FAINT = 1e-11  # the share of its largest size under which a part is zero. Rounding lies not far below
_SHORTEST = 1e-11  # of an interval, relative to its time: ten times what counts as the same time
_MOST_INTERVALS = 400_000  # some 10,000 periods of an oscillation
_CHUNK = 16_000  # intervals at a time, so that the arrays of all parts stay in the processor's cache
_STEPS = (*CONDITIONS, "floor")
_FLAT: Interval = (np.float64(0), np.float64(0))


class Scan:
    """Watches an expression at some `points`, on the intervals from `lows` to `highs`.

    `points` holds x, y and z, or nothing if the expression does not vary in space.

    Attributes:
        times: The ends of the intervals, after all halving.
        unresolved_from: A time from which on there were too many intervals to go on, if there is one.
        ranges: For each part that varies in space and time, by its `id`, its least and largest value at
            each point, as (2, points).
    """

    def __init__(self, node: Node, points: Variables, lows: Array, highs: Array) -> None:
        self._node, self._end = node, highs[-1]
        self._points = {name: np.ravel(values) for name, values in points.items()}
        self._count = np.size(points.get("x", 0))
        self._scales: dict[int, float] = {}
        self.ranges: dict[int, Array] = {}
        self.unresolved_from: float | None = None
        found = [lows, highs]
        where = np.repeat(np.arange(self._count), lows.size)
        lows, highs = np.tile(lows, self._count), np.tile(highs, self._count)
        while lows.size:
            chunks = [slice(first, first + _CHUNK) for first in range(0, lows.size, _CHUNK)]
            with np.errstate(all="ignore"):
                may_hide = np.concatenate([self._may_hide(where[c], lows[c], highs[c]) for c in chunks])
            kept = np.flatnonzero(may_hide & (highs - lows > _SHORTEST * highs))
            if kept.size > _MOST_INTERVALS / 8:  # one point has to speak for all
                kept = kept[np.unique(lows[kept], return_index=True)[1]]
            where, lows, highs = where[kept], lows[kept], highs[kept]
            if sum(map(len, found)) > _MOST_INTERVALS and kept.size:
                self.unresolved_from = float(lows.min())
                break
            # An interval that spans decades, as the first does, is halved on a logarithmic scale.
            middles = np.where(highs > 4 * lows, np.sqrt(lows) * np.sqrt(highs), (lows + highs) / 2)
            found.append(np.unique(middles))
            where, lows, highs = np.tile(where, 2), np.append(lows, middles), np.append(middles, highs)
        self.times: Array = np.unique(np.concatenate(found))

    def _may_hide(self, where: Indices, lows: Array, highs: Array) -> Mask:
        """Which intervals may hide a pulse. `where` holds the number of the point for each.

        One may if a condition can take a value inside that it has at neither end, or if a part can
        exceed its ends, or vary, by more than `_CHANGE` of its size. A part that is faint, or in a
        branch that is not taken, does not matter, and nor do the parts within it.
        """
        enclosures = TimeEnclosures(
            {name: values[where] for name, values in self._points.items()}, lows, highs
        )
        weight = np.minimum(64 * lows / self._end, 1)  # a singularity at t = 0 does not set the size
        may_hide = np.zeros(lows.size, dtype=bool)
        stack: list[tuple[Node, Values]] = [(self._node, True)]
        while stack:
            node, matters = stack.pop()
            if not node.in_time or not node.args:
                continue
            enclosure = enclosures.of(node)
            low, high = enclosure.bounds
            least, largest = np.minimum(*enclosure.ends), np.maximum(*enclosure.ends)
            scale = self._record(node, where, least, largest, weight)
            matters = matters & ~(high - low <= _FAINT * scale)
            if node.op in _STEPS:
                hides = (low < least) | (high > largest)
            else:
                seen = magnitude((least, largest))
                hides = magnitude(enclosure.bounds) > (1 + _CHANGE) * seen + _FAINT * scale
                hides |= np.isfinite(magnitude(enclosure.slope)) & (
                    high - low > _CHANGE * np.maximum(scale, seen)
                )
            may_hide |= matters & hides
            masks = [matters] * len(node.args)
            if node.op == "where":
                never, ever = enclosures.of(node.args[0]).bounds
                masks[1:] = matters & (ever != 0), matters & (never != 1)
            stack += zip(node.args, masks, strict=True)
        return may_hide

    def _record(self, node: Node, where: Indices, least: Array, largest: Array, weight: Array) -> float:
        """Note the values that were seen, and give the part's size so far."""
        if node.in_space:
            seen = self.ranges.setdefault(id(node), np.outer([np.inf, -np.inf], np.ones(self._count)))
            np.fmin.at(seen[0], where, least)
            np.fmax.at(seen[1], where, largest)
        sizes = np.minimum(abs(least), abs(largest)) * weight
        size = float(np.max(sizes, where=np.isfinite(sizes), initial=self._scales.get(id(node), 0.0)))
        self._scales[id(node)] = size
        return size


@dataclass(frozen=True)
class TimeEnclosure:
    """A part's values at the `ends` (2, intervals), and bounds on it and on its slope in between."""

    ends: Values
    bounds: Interval
    slope: Interval


class TimeEnclosures:
    """Interval arithmetic in time, on the intervals [a, b] from `lows` to `highs`, each at its own point.

    Plain bounds are too wide where t occurs more than once. So they are cut down by the mean value
    theorem from both ends (the mean value form; Moore, Interval Analysis, 1966):

        f(t) ∈ f(a) + f′([a, b])·[0, b − a]    and    f(t) ∈ f(b) − f′([a, b])·[0, b − a]
    """

    def __init__(self, points: Variables, lows: Array, highs: Array) -> None:
        self._variables, self._lengths = {**points, "t": np.array([lows, highs])}, highs - lows
        self._known: dict[int, TimeEnclosure] = {}

    def of(self, node: Node) -> TimeEnclosure:
        if id(node) not in self._known:
            self._known[id(node)] = self._enclosure(node)
        return self._known[id(node)]

    def _enclosure(self, node: Node) -> TimeEnclosure:
        if not node.in_time:
            values = evaluate(node, self._variables)
            return TimeEnclosure(values, (values, values), _FLAT)
        times = self._variables["t"]
        if node.op == "variable":
            return TimeEnclosure(times, (times[0], times[1]), (np.float64(1), np.float64(1)))
        if node.op == "python":
            return TimeEnclosure(times * np.nan, UNBOUNDED, UNBOUNDED)
        ends = np.broadcast_to(operate(node, self._variables, lambda arg: self.of(arg).ends), times.shape)
        low, high = bounds.enclose(node, {}, lambda arg: self.of(arg).bounds)
        if node.op in _STEPS:
            return TimeEnclosure(ends, (low, high), bounds.choose(low == high, _FLAT, UNBOUNDED))
        # Across a pole, or across the cut of atan2, the slope does not tell where the value goes.
        broken = high - low >= (2 * np.pi if node.op == "atan2" else np.inf)
        slope = bounds.choose(broken, UNBOUNDED, bounds.widened(self._slope(node)))
        fall, rise = np.minimum(slope[0], 0) * self._lengths, np.maximum(slope[1], 0) * self._lengths
        low = np.fmax(low, np.fmax(ends[0] + fall, ends[1] - rise))
        high = np.fmin(high, np.fmin(ends[0] + rise, ends[1] - fall))
        return TimeEnclosure(ends, (np.fmin(low, np.fmin(*ends)), np.fmax(high, np.fmax(*ends))), slope)

    def _slope(self, node: Node) -> Interval:
        """Bounds on the derivative in time, by the rules for sums, products and compositions."""
        args = [self.of(arg) for arg in node.args]
        match node.op:
            case "add":
                return reduce(bounds.add, (arg.slope for arg in args))
            case "neg":
                return bounds.neg(args[0].slope)
            case "mul":
                product, slope = args[0].bounds, args[0].slope
                for arg in args[1:]:
                    own = _FLAT if arg.slope is _FLAT else bounds.mul(product, arg.slope)
                    slope = own if slope is _FLAT else bounds.add(own, bounds.mul(slope, arg.bounds))
                    product = bounds.mul(product, arg.bounds)
                return slope
            case "where":
                low, high = args[0].bounds
                return bounds.choose(low == high, bounds.choose(low, args[1].slope, args[2].slope), UNBOUNDED)
        box = dict(zip(ARGUMENTS, (arg.bounds for arg in args), strict=False))
        terms = [
            bounds.mul(bounds.bounds(partial(node, i), box), arg.slope)
            for i, arg in enumerate(args)
            if arg.slope is not _FLAT
        ]
        return reduce(bounds.add, terms, _FLAT)
