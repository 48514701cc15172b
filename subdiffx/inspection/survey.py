"""The report on one datum: when it switches, where it is singular, and when and where to look at it."""

from functools import cached_property, partial
from itertools import count

import numpy as np

from subdiffx.expressions.branches import SAME_TIME
from subdiffx.expressions.singularities import growth_exponent
from subdiffx.expressions.tree import JUMPS, Node, Variables, evaluate, number, substituted
from subdiffx.forms.loads import sample_points
from subdiffx.forms.quadrature import Rule
from subdiffx.forms.values import NOT_FINITE
from subdiffx.inspection.pulses import Scan
from subdiffx.inspection.spots import unseen_spots
from subdiffx.inspection.switches import (
    EARLIEST,
    SampledJumps,
    before_end,
    formula_switches,
    sampled_jumps,
    smooth_intervals,
)
from subdiffx.problem.data import Datum, holds_ufl
from subdiffx.runtime import limits
from subdiffx.runtime.arrays import Array

_MOST_SPOTS = 300  # as many again as the first sample points, so that sampling costs at most double
_EVEN_IN_TIME, _EVEN_IN_SPACE = 2048, 512  # times at which a callable g(t), or f(x, t), is watched
_VALUES_PER_CALL = 50_000  # so that the intermediate arrays of a formula stay in the processor's cache
# A power law is measured at a lag and at a sixteenth of it. After t = 0 the lag, as a share of the final
# time, is so short that a constant beside t^−0.1 hardly shows. After a switch it is a share of that
# time, and long enough for the rounding of that time not to show.
_LAG_AFTER_ZERO, _LAG_AFTER_SWITCH, _LAG_RATIO = 1e-20, 1e-9, 16
_NOT_INTEGRABLE = 0.999  # t^−1 is not integrable, and its measured exponent may fall a little short of 1
_REGULAR = 0.01  # a smaller exponent changes data by under a third over twelve decades


class Survey:
    """A look at `node`, a part of `datum` that has no unknowns, on the points of `rule` up to `end`.

    Creating it is collective, and it is the same on all ranks. Data that do not vary in space need no rule.

    Attributes:
        switches: The times in (0, end) at which it jumps or kinks, wherever in space.
        jumps: Those of the switches at which it may jump. At the others a table passes a row.
        times: Times in (0, end] between which it has no pulse. They lie beside the switches, not on them.
        sample_points: x, y and z, each (1, width), of the few places at which it is watched. Among them
            are those where pulses pass. Empty if it does not vary in space.
        moving_jump: Whether its formula has a jump whose time depends on the place.
        has_callable: Whether it holds a callable of time, which can only be sampled.
        unresolved_from: A time from which on it changes too fast to be bounded, if there is one.
    """

    def __init__(self, datum: Datum, node: Node, rule: Rule | None, end: float) -> None:
        self.datum, self.end = datum, end
        self._on_mesh, self.node = node, _without_ufl(node)
        self.moving_jump = any(n.op in JUMPS and n.in_space and n.in_time for n in node.walk())
        callables = list(dict.fromkeys(n for n in node.walk() if n.op == "python" and n.in_time))
        self.has_callable = bool(callables)
        self.sample_points: Variables = {}
        if self.node.in_space:
            assert rule is not None
            self.sample_points = sample_points(datum, node, rule, end if node.in_time else None)

        written, sampled = formula_switches(datum, self.node, end), self._sampled_jumps(callables)
        jumps = np.concatenate([written.jumps, *(found.times for found in sampled)])
        self._shortfalls = [found.shortfall for found in sampled if found.shortfall]
        self._switches_to_end = np.union1d(written.times, jumps)
        self.switches: Array = before_end(self._switches_to_end, end)
        self.jumps: Array = before_end(np.unique(jumps), end)

        scans = self._scans(rule)
        self.unresolved_from = next((s.unresolved_from for s in scans if s.unresolved_from is not None), None)
        even = max((_EVEN_IN_SPACE if leaf.in_space else _EVEN_IN_TIME for leaf in callables), default=0)
        watched = self.before_switches(end * np.arange(1, even + 1) / max(even, 1))
        self.times: Array = np.unique(np.concatenate([watched, *(scan.times for scan in scans)]))

    @property
    def width(self) -> int:
        """The number of sample points, or 1 if it does not vary in space."""
        return int(np.size(self.sample_points.get("x", 0)))

    @property
    def sizes(self) -> Array:
        """Its largest magnitude over the sample points, at each of the `times`."""
        return self._extremes[0]

    @property
    def variation(self) -> float:
        """Its largest change over the `times` at any one sample point. An offset leaves that alone."""
        return self._extremes[1]

    def singularity(self) -> float:
        """The largest s with which it grows like (t − start)^(−s) after t = 0 or a jump, or 0."""
        return float(self.exponents(np.append(0, self.jumps)).max())

    def exponents(self, starts: Array) -> Array:
        """For each start, the s > 0 with which it grows like (t − start)^(−s) towards it, or 0.

        Data that are not integrable there are refused.
        """

        def size(lags: Array) -> Array:
            return np.asarray(abs(_values(self.node, self.sample_points, starts + lags)).max(axis=1))

        def measured(first_lag: float) -> Array:
            lags = np.where(starts > 0, _LAG_AFTER_SWITCH * starts, first_lag * self.end)
            near, far = size(lags / _LAG_RATIO), size(lags)
            return np.where((near > 0) & (near < np.inf), growth_exponent(near, far, _LAG_RATIO), np.nan)

        found = measured(_LAG_AFTER_ZERO)
        if np.isnan(found[starts == 0]).any():  # rounding has swallowed the lag, as in 1 − exp(−t)
            found = measured(_LAG_RATIO * EARLIEST)
        found = np.where(found > _REGULAR, found, 0.0)
        self.require_integrable(float(starts[found.argmax()]), float(found.max()))
        return found

    def require_integrable(self, start: float, exponent: float) -> None:
        """Refuse the datum if it may not grow like (t − start)^(−exponent)."""
        if exponent > _NOT_INTEGRABLE:
            raise self.datum.fault(
                f"it is not integrable at t = {start:.6g}. Keep every power of time above −1 there."
            )

    def notes(self) -> list[str]:
        """Warnings about what this survey may have missed."""
        key = self.datum.key
        notes = [
            f"{key} {shortfall}, so the result may be less accurate than its estimate. Write it as an "
            "expression or a table, or as a Product whose factor in time holds the jumps."
            for shortfall in self._shortfalls
        ]
        if self.has_callable and not self.switches.size and not self.sizes.any():
            notes.append(
                f"{key} is zero at every time that was sampled. If it has a short pulse, write it as an "
                "expression, in which every pulse is found."
            )
        if self.unresolved_from is not None:
            notes.append(
                f"{key} changes too fast after t = {self.unresolved_from:.4g} to rule out a missed pulse."
            )
        return notes

    def formula(self, variables: Variables) -> Node:
        """The expression to evaluate with these variables: itself on the mesh, and `node` at bare points."""
        return self._on_mesh if "place" in variables else self.node

    def sample(self, times: Array) -> Array:
        """The values as (times, width). The datum is refused unless all are finite."""
        return self._finite(self.node, self.sample_points, times)

    def sizes_at(self, times: Array) -> Array:
        """Its largest magnitude over the sample points, at each of these times."""
        return np.asarray(abs(self.sample(times)).max(axis=1, initial=0))

    def before_switches(self, times: Array) -> Array:
        """The times, with those that fall on a switch moved just before it."""
        found = self._switches_to_end
        if found.size == 0:
            return times
        nearest = found[np.searchsorted(found * (1 + SAME_TIME), times).clip(max=found.size - 1)]
        on_switch = (times >= nearest * (1 - SAME_TIME)) & (times <= nearest * (1 + SAME_TIME))
        return np.where(on_switch, nearest * (1 - SAME_TIME), times)

    @cached_property
    def _extremes(self) -> tuple[Array, float]:
        sizes, least, largest = [], np.full(self.width, np.inf), np.full(self.width, -np.inf)
        for times in np.array_split(self.times, 1 + self.times.size // 2000):  # to bound the memory
            values = self.sample(times)
            sizes.append(abs(values).max(axis=1))
            least, largest = np.minimum(least, values.min(axis=0)), np.maximum(largest, values.max(axis=0))
        return np.concatenate(sizes), float((largest - least).max())

    def _finite(self, node: Node, points: Variables, times: Array) -> Array:
        values = _values(node, points, times)
        if not (finite := (abs(values) <= limits.NUMBER_SIZE).all(axis=1)).all():
            raise self.datum.fault(f"it is not finite at t = {times[~finite][0]:.6g}. {NOT_FINITE}")
        return values

    def _sampled_jumps(self, callables: list[Node]) -> list[SampledJumps]:
        """A g(t) is searched by itself, so that what multiplies it makes no difference.

        An f(x, t) is searched within the whole formula, since it may be undefined outside its region.
        """
        alone = [leaf for leaf in callables if not leaf.in_space]
        found = [sampled_jumps(partial(self._finite, leaf, {}), self.end, in_space=False) for leaf in alone]
        if len(alone) < len(callables):
            found.append(sampled_jumps(self.sample, self.end, in_space=True))
        return found

    def _scans(self, rule: Rule | None) -> list[Scan]:
        """A scan at the sample points, and one at the spots that they miss. Those join the sample points."""
        intervals = smooth_intervals(self._switches_to_end, self.end)
        first = Scan(self.node, self.sample_points, *intervals)
        if not (rule and self.node.in_space and self.node.in_time and (spots := self._spots(rule, first))):
            return [first]
        self.sample_points = {axis: np.hstack([self.sample_points[axis], spots[axis]]) for axis in "xyz"}
        return [first, Scan(self.node, spots, *intervals)]

    def _spots(self, rule: Rule, scan: Scan) -> Variables:
        """Further sample points: the rule's points nearest to where the first ones miss something."""
        if self.width >= rule.size:
            return {}
        points = np.vstack([self.sample_points[axis] for axis in "xyz"]).T
        low, high = _bounding_box(rule)
        least, most = np.append(low, EARLIEST * self.end), np.append(high, self.end)
        places = unseen_spots(self.node, points, scan.ranges, least, most)
        if not len(places):
            return {}
        nearest = np.unique(_nearest(rule, places), axis=0)
        chosen = nearest[:: -(-len(nearest) // _MOST_SPOTS)]
        return dict(zip("xyz", chosen.T[:, None, :], strict=True))


def _values(node: Node, points: Variables, times: Array) -> Array:
    """As (times, points)."""
    values = np.empty((times.size, np.size(points.get("x", 0))))
    stride = max(1, _VALUES_PER_CALL // values.shape[1])
    for first in range(0, times.size, stride):
        chunk = slice(first, first + stride)
        values[chunk] = evaluate(node, {**points, "t": times[chunk, None]})
    return values


def _bounding_box(rule: Rule) -> tuple[Array, Array]:
    """The least and the largest x, y and z of the rule's points on all ranks."""
    mine = [(patch.x.min(axis=(1, 2)), -patch.x.max(axis=(1, 2))) for patch in rule.patches()]
    corners = np.min(rule.comm.allgather(np.min([np.full((2, 3), np.inf), *mine], axis=0)), axis=0)
    return corners[0], -corners[1]


def _nearest(rule: Rule, places: Array) -> Array:
    """For each of the `places` (n, 3), the nearest of the rule's points on any rank."""
    from scipy.spatial import KDTree  # few runs get here, and it is slow to import

    def best(candidates: list[Array]) -> Array:
        rows = np.array(candidates)  # (candidates, places, distance and coordinates)
        return np.asarray(rows[np.lexsort(rows.T[::-1])[:, 0], np.arange(len(places))])

    mine = np.full((len(places), 4), np.inf)
    for patch in rule.patches():
        points = patch.x.reshape(3, -1).T
        distances, which = KDTree(points, balanced_tree=False).query(places)
        mine = best([mine, np.column_stack([distances, points[which]])])
    return best(rule.comm.allgather(mine))[:, 1:]


def _without_ufl(node: Node) -> Node:
    """UFL has no values at bare points, and does not vary in time. Unequal numbers stand in for it."""
    stand_ins = (number(1 + 0.618 * n % 1) for n in count())
    return substituted(node, lambda part: next(stand_ins) if not part.in_time and holds_ufl(part) else None)
