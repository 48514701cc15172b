"""When and where a datum has to be looked at, so that nothing in it is missed."""

from itertools import count

import numpy as np

from subdiffx.expressions.pulses import Scan
from subdiffx.expressions.spots import unseen
from subdiffx.expressions.tree import JUMPS, Node, Variables, evaluate, number, substituted
from subdiffx.forms.loads import LoadTerm
from subdiffx.forms.quadrature import Rule
from subdiffx.forms.values import NOT_FINITE
from subdiffx.problem.data import Datum, holds_ufl
from subdiffx.runtime import limits
from subdiffx.runtime.arrays import Array
from subdiffx.solver.survey import switches
from subdiffx.solver.temporal.grid import SAME_TIME

_MOST_SPOTS = 300


class Survey:
    """A look at `node`, a part of `datum` that has no unknowns, on the points of `rule` up to `end`.

    Collective, and the same on all ranks. Data that do not vary in space need no rule.

    Attributes:
        switches: The times in (0, end) at which it jumps or kinks, wherever in space.
        knots: Those of the switches at which only a table passes a row, so that it is continuous.
        times: Times in (0, end] between which it has no pulse. They lie beside the switches, not on them.
        sample_points: The few places at which it is watched, among them those where pulses pass.
        moving_jump: Whether it has a jump whose time depends on the place.
        opaque: Whether it holds a callable of time, which is only sampled.
        crowded: A time from which on it changes too fast to be bounded, if there is one.
    """

    def __init__(self, datum: Datum, node: Node, rule: Rule | None, end: float) -> None:
        self.datum, self.end = datum, end
        self.moving_jump = any(n.op in JUMPS and n.in_space and n.in_time for n in node.walk())
        self.opaque = any(n.op == "python" and n.in_time for n in node.walk())
        self.sample_points: Variables = {}
        if node.in_space:
            assert rule is not None
            self.sample_points = LoadTerm(datum, node, rule, "load").sample_points(
                end if node.in_time else None
            )
        self._whole = node
        self.node = node = _without_ufl(node)
        self.sample_points = self.sample_points if node.in_space else {}
        found, others = switches.find(datum, node, end)
        self.knots: Array = np.setdiff1d(found[found < end * (1 - 4 * SAME_TIME)], others)
        if self.opaque:
            found = np.union1d(found, switches.jumps(self.sample, end, node.in_space))
        self._all_switches = found
        intervals = switches.intervals(found, end)
        scans = [Scan(node, self.sample_points, *intervals)]
        if rule and node.in_space and node.in_time and (spots := self._spots(rule, scans[0])):
            scans.append(Scan(node, spots, *intervals))
            self.sample_points = {axis: np.hstack([self.sample_points[axis], spots[axis]]) for axis in "xyz"}
        self.crowded = next((scan.crowded for scan in scans if scan.crowded is not None), None)
        self.switches: Array = found[found < end * (1 - 4 * SAME_TIME)]
        samples = (512 if node.in_space else 2048) if self.opaque else 0
        even = self.before_switches(end * np.arange(1, samples + 1) / max(samples, 1))
        self.times: Array = np.unique(np.concatenate([even, *(scan.times for scan in scans)]))

    @property
    def width(self) -> int:
        """The number of sample_points."""
        return int(np.size(self.sample_points.get("x", 0)))

    def formula(self, variables: Variables) -> Node:
        """The expression to evaluate with these variables: itself on the mesh, and `node` at bare points."""
        return self._whole if "place" in variables else self.node

    def sample(self, times: Array) -> Array:
        """The values, with a row for each time and a column for each witness. All must be finite."""
        values = np.empty((times.size, self.width))
        stride = max(1, 50_000 // self.width)
        for first in range(0, times.size, stride):
            chunk = slice(first, first + stride)
            values[chunk] = evaluate(self.node, {**self.sample_points, "t": times[chunk, None]})
        if not (finite := (abs(values) <= limits.NUMBER_SIZE).all(axis=1)).all():
            raise self.datum.fault(f"it is not finite at t = {times[~finite][0]:.6g}. {NOT_FINITE}")
        return values

    def before_switches(self, times: Array) -> Array:
        """The times, with those that fall on a switch moved just before it."""
        found = self._all_switches
        if found.size == 0:
            return times
        nearest = found[np.searchsorted(found * (1 + SAME_TIME), times).clip(max=found.size - 1)]
        on_switch = (times >= nearest * (1 - SAME_TIME)) & (times <= nearest * (1 + SAME_TIME))
        return np.where(on_switch, nearest * (1 - SAME_TIME), times)

    def _spots(self, rule: Rule, scan: Scan) -> Variables:
        """Further sample_points: the rule's points nearest to where the first ones miss something."""
        if self.width >= rule.size:
            return {}
        points = np.vstack([self.sample_points[axis] for axis in "xyz"]).T
        mine = [(patch.x.min(axis=(1, 2)), -patch.x.max(axis=(1, 2))) for patch in rule.patches()]
        corners = np.min(rule.comm.allgather(np.min([np.full((2, 3), np.inf), *mine], axis=0)), axis=0)
        least, most = np.append(corners[0], switches.EARLIEST * self.end), np.append(-corners[1], self.end)
        places = unseen(self.node, points, scan.ranges, least, most)
        if not len(places):
            return {}
        nearest = np.unique(_nearest(rule, places), axis=0)
        chosen = nearest[:: -(-len(nearest) // _MOST_SPOTS)]
        return dict(zip("xyz", chosen.T[:, None, :], strict=True))


def _nearest(rule: Rule, places: Array) -> Array:
    """For each place, the nearest of the rule's points on any rank."""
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
