"""Events: the first time at which a condition on the series holds.

A comparison a < b has the margin b − a, which is positive where it holds. `Crossings` searches each batch
of an engine for the first positive margin, on the engine's own continuous solution and never on its rows.
It is a branch and bound: an interval is sampled, and a piece of it is dropped only if the samples and
their curvature leave no room for the condition. So an excursion between two samples is found too.

A series that meets its tolerance does not yet give a time that does. The error of the time is that of the
series over its slope, which is large at a flat crossing, and at an event far earlier than the end. So
`Crossings.confirm` solves again, only up to the event and more accurately, until the time stands still.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from subdiffx.expressions.tree import UNKNOWN, Node, evaluate, number, substituted
from subdiffx.forms.discrete import Discrete
from subdiffx.runtime import activity, limits
from subdiffx.runtime.arrays import Array, Mask
from subdiffx.runtime.errors import SolveError
from subdiffx.solver.onset import with_infinite_fluxes
from subdiffx.solver.seam import Batch
from subdiffx.solver.series import Series
from subdiffx.solver.temporal.grid import LEAST_TOLERANCE, SAME_TIME

# Solves to an end with a tolerance, and reports at some times. Its series hold throughout.
type SolveAgain = Callable[[float, float, Array], Iterator[Batch]]
type LookAt = Callable[[float, Array], None]  # is shown the fields at the time of an event
type Samples = dict[str, Array]  # t and the series, as the variables of a condition

_PIECES = 8  # of an interval: enough to show each turn of a polynomial that a step has resolved
_MOST_SUSPECTS = 256  # pieces searched at once. Only rounding noise beside a limit gives more
_ROUNDING = 1e-13  # of a series, relative to its largest size: a sum over nodes, or over a contour
# Of the end. A series that starts on its limit is judged from then on, when it has left rounding behind.
_AT_ONCE = 1e-6
_SOONEST = 1e-50  # of the end: nothing earlier is worth another solve
_SLOPE_SPAN = 1e-4  # of the time: the half-width of the difference quotient at a crossing
_SHARED = 100.0  # events within this factor in time are confirmed by one solve
_MOST_SOLVES = 5  # to confirm one event. Each is ten times more accurate at least, and two mostly do
# The columns of a checkpoint's "events". They are a file format.
_STORED = ("time", "slope", "at_start", "nearest_time", "nearest", "fails_from", "horizon")


@dataclass
class _Finding:
    """What is known about one event.

    Attributes:
        time: The first at which the condition holds, or NaN.
        slope: That of the margin there, or ∞ at a jump.
        at_start: The margin at t = 0. It is 0 for a series that starts on its limit. For a flux it is
            infinite if that is, and else NaN.
        nearest_time, nearest: When the margin was highest after a rise, and how high. Once the event has
            come, that is where it was found.
        fails_from: The first time at which it was seen not to hold, or ∞ while it has been undefined.
        horizon: For a time of 0, the later time at which the condition was first seen to hold.
    """

    time: float = np.nan
    slope: float = np.inf
    at_start: float = np.nan
    nearest_time: float = np.nan
    nearest: float = -np.inf
    fails_from: float = np.inf
    horizon: float = 0.0


class Crossings:
    """Finds the events of a problem in the batches of an engine that was started `throughout`. Collective.

    `record` is that of an earlier run which this one continues.
    """

    def __init__(self, discrete: Discrete, end: float, record: dict[str, Array] | None = None) -> None:
        self._discrete, self._end, self._series = discrete, end, Series(discrete)
        self._conditions = {name: found.node for name, found in discrete.report.events.items()}
        used = frozenset[str]().union(*(node.unknowns for node in self._conditions.values()))
        self._variables = ["t", *(UNKNOWN + name for name in sorted(used))]
        fluxes = {UNKNOWN + column.name for column in discrete.report.described if column.kind == "flux"}
        self._is_flux = np.array([name in fluxes for name in self._variables])
        count, width = len(self._conditions), len(self._variables)
        record = record or {}
        rows = record["events"].tolist() if "events" in record else [()] * count
        findings = (_Finding(**dict(zip(_STORED, row, strict=False))) for row in rows)
        self._findings = dict(zip(self._conditions, findings, strict=True))
        # The variables at each event's crossing or nearest approach, and their least and largest values.
        self._points = record.get("event_points", np.full((count, width), np.nan))
        self._ranges = record.get("event_ranges", np.full((2, width), np.nan))
        self._first_step = float(record["event_first_step"][0]) if "event_first_step" in record else 0.0
        self._time_errors: dict[str, float] = {}  # the relative error of each confirmed time
        self._adopted: dict[str, Array] = {}  # the ranges in the solve that confirmed it

    @property
    def times(self) -> dict[str, float | None]:
        """That of each event, or None if it has not come yet."""
        return {name: None if np.isnan(f.time) else f.time for name, f in self._findings.items()}

    @property
    def jumped(self) -> list[str]:
        """The events that do not hold at t = 0 but right after it, since a series jumps there."""
        return [name for name, f in self._findings.items() if f.time == 0 and f.at_start < 0]

    @property
    def capped(self) -> list[str]:
        """Those of `jumped` that wait for an infinite flux to fall. The mesh makes their jump, or a step."""
        return [name for name in self.jumped if self._findings[name].at_start == -np.inf]

    def record(self) -> dict[str, Array]:
        """What a checkpoint keeps. These names are a file format."""
        return {
            "events": np.array([[getattr(f, name) for name in _STORED] for f in self._findings.values()]),
            "event_points": self._points,
            "event_ranges": self._ranges,
            "event_first_step": np.array([self._first_step]),
        }

    def look(self, batch: Batch) -> list[float]:
        """Take in the next batch. Returns the times after 0 at which a series has passed its limit in it.

        Those of jumps are left out. They are the data's own, whatever the mesh.
        """
        if batch.times.size:
            self._widen_ranges(self._sampled(batch, batch.times, of_rows=True))
        if batch.reached == 0:
            start = replace(batch, readings=with_infinite_fluxes(self._discrete, batch, self._end))
            self._look_at_start(self._sampled(start, start.times, of_rows=True))
            return []
        pending = [name for name, finding in self._findings.items() if np.isnan(finding.time)]
        if not pending:
            return []
        lows, highs = batch.knots[:-1], batch.knots[1:]
        if lows[0] == 0:
            self._first_step = float(highs[0])
        # Data may switch at a knot, so each interval begins just after one.
        starts = np.minimum(np.where(lows > 0, lows * (1 + 2 * SAME_TIME), SAME_TIME * highs), highs)
        samples = self._sampled(batch, _divided(starts, highs))
        for name in pending:
            time = self._search(name, batch, samples)
            if time is not None:
                self._settle(name, batch, float(lows[starts == time][0]) if time in starts else time)
        found = (self._findings[name] for name in pending)
        return [finding.time for finding in found if finding.time > 0 and finding.slope < np.inf]

    def confirm(self, solve: SolveAgain, tolerance: float, look_at: LookAt) -> None:
        """After the last batch, solve again until each time changes by less than the tolerance.

        A time may move far, as from within the first step, so `look_at` is shown each new one.
        """
        ends = {name: end for name in self._findings if (end := self._end_to_confirm(name))}
        accuracy = dict.fromkeys(ends, tolerance / 10)
        solves = dict.fromkeys(ends, 0)
        while ends:
            end = min(max(ends.values()), self._end)
            names = [name for name in ends if ends[name] * _SHARED >= end]
            goal = max(min(accuracy[name] for name in names), LEAST_TOLERANCE)
            again = self._found_again(names, solve, end, goal, look_at)
            for name in names:
                if again is None:
                    self._time_errors.setdefault(name, np.inf)
                    del ends[name]
                    continue
                before, now = self._findings[name].time, again._findings[name].time
                solves[name] += 1
                if np.isnan(now) and end < self._end:  # it was not real, or comes later
                    ends[name], self._time_errors[name] = self._end, np.inf
                    continue
                self._adopt(name, again)
                if np.isnan(now):
                    del ends[name]
                    continue
                self._time_errors[name] = shift = abs(now - before) / max(now, before, 1e-300)
                later = self._end_to_confirm(name)
                if shift <= tolerance or solves[name] >= _MOST_SOLVES or later is None:
                    del ends[name]
                else:  # the change is the error of the solve before, and this one's is about a tenth of it
                    ends[name] = later
                    accuracy[name] = goal * float(np.clip(tolerance / shift, 0.01, 0.1))

    def notes(self, error: float | None, tolerance: float) -> list[str]:
        """Doubts about the events, after the last batch. `error` is the run's, and None on a given grid."""
        notes = []
        for name, finding in self._findings.items():
            key, time = f"output.events.{name}", finding.time
            if name in self.jumped:
                notes.append(
                    f"{key} does not hold at t = 0, but right after it. If that is because a boundary value "
                    "fills the first cells at once, or drives a flux that they cap, refine the mesh there to "
                    "find the true time."
                )
            elif np.isnan(time) and -finding.nearest <= self._margin_error(name, error or 0):
                notes.append(
                    f"{key} is reported as never holding, but misses by less than the error in time at "
                    f"t = {finding.nearest_time:.6g}. Move its limit, or lower time.tolerance."
                )
            elif time == 0 == finding.at_start and 0 <= finding.nearest < self._margin_error(name, 0):
                notes.append(
                    f"{key} starts on its limit, and passes it by no more than rounding. Move the limit."
                )
            elif time > 0:
                rounding = self._margin_error(name, 0) / max(abs(finding.slope) * time, 1e-300)
                if (relative := max(self._time_errors.get(name, 0), rounding)) > tolerance:
                    amount = f"{relative:.0e} of itself" if relative < 1 else "any amount"
                    notes.append(
                        f"the time of {key}, {time:.6g}, may be off by {amount}: its series passes the limit "
                        "too slowly for the accuracy within reach. Move the limit."
                    )
        return notes

    @property
    def _at_once(self) -> float:
        return max(self._first_step, _AT_ONCE * self._end)

    def _is_of_fluxes(self, name: str) -> bool:
        return not self._conditions[name].names.isdisjoint(np.array(self._variables)[self._is_flux])

    def _sampled(self, batch: Batch, times: Array, of_rows: bool = False) -> Samples:
        """The variables at rising times of any shape. They are rank 0's, so that all ranks search alike."""
        flat = times.ravel()
        readings = batch.readings if of_rows else batch.read(flat)
        pending = [self._conditions[name] for name, time in self.times.items() if time is None]
        needs_fields = any(node.unknowns & self._discrete.report.integrals.keys() for node in pending)
        columns = self._series.named(flat, readings, batch.fields if needs_fields else None)
        table = np.array([flat, *(columns[name.removeprefix(UNKNOWN)] for name in self._variables[1:])])
        table = self._discrete.comm.bcast(table)
        if not of_rows:  # a flux may be infinite at t = 0, which no polynomial over the first step can follow
            table[np.ix_(self._is_flux, flat <= self._first_step)] = np.nan
        return {name: row.reshape(times.shape) for name, row in zip(self._variables, table, strict=True)}

    def _widen_ranges(self, samples: Samples) -> None:
        table = np.column_stack([self._ranges.T, list(samples.values())])
        self._ranges = np.array([np.fmin.reduce(table, axis=1), np.fmax.reduce(table, axis=1)])

    def _look_at_start(self, samples: Samples) -> None:
        """Sides that agree but for rounding count as equal, so "mass >= 1" holds if the mass starts at 1."""

        def tied(node: Node) -> Node | None:
            if node.op not in ("<", "<="):
                return None
            a, b = (np.asarray(evaluate(side, samples)).item() for side in node.args)
            are_tied = math.isclose(a, b, rel_tol=_ROUNDING) and math.isfinite(a)
            return replace(node, args=(number(0), number(0))) if are_tied else None

        for name, condition in self._conditions.items():
            finding, node = self._findings[name], substituted(condition, tied)
            finding.at_start = _margin(node, samples).item()
            if _holds(node, samples).item():
                finding.time = 0.0

    def _search(self, name: str, batch: Batch, samples: Samples) -> float | None:
        """The first time at which a condition holds in the intervals, sampled as (intervals, 1 + pieces)."""
        condition, first = self._conditions[name], None
        while True:
            times, holds = samples["t"], _holds(condition, samples)
            judged = times > (self._at_once if self._findings[name].at_start == 0 else 0)
            holds = holds & judged
            self._keep_track(name, samples, judged)
            if holds.any():
                first = float(times[holds][0])
            lows, highs = times[:, :-1], times[:, 1:]
            room = _largest_margin(condition, samples)
            room[holds[:, 1:]] = np.inf  # this piece has a crossing for certain
            suspect = (
                (room > 0) & judged[:, 1:] & (highs - lows > _ROUNDING * highs) & (highs <= (first or np.inf))
            )
            places = np.flatnonzero(suspect)
            if places.size == 0:
                return first
            places = np.sort(places[np.argsort(-room.flat[places], kind="stable")[:_MOST_SUSPECTS]])
            samples = self._sampled(batch, _divided(lows.flat[places], highs.flat[places]))

    def _keep_track(self, name: str, samples: Samples, judged: Mask) -> None:
        """Of where a condition fails. A series that only moves away from its limit has not come near it."""
        finding, margins = self._findings[name], _margin(self._conditions[name], samples)
        fails = ~np.isnan(margins) & ~_holds(self._conditions[name], samples)
        finding.fails_from = float(samples["t"].min(initial=finding.fails_from, where=fails))
        rises = (margins[:, 1:] > margins[:, :-1]) & judged[:, 1:]
        risen = np.where(rises, margins[:, 1:], -np.inf)
        if risen.max() > finding.nearest:
            point = [samples[variable][:, 1:].flat[risen.argmax()] for variable in self._variables]
            finding.nearest_time, finding.nearest = float(point[0]), float(risen.max())
            self._points[list(self._conditions).index(name)] = point

    def _settle(self, name: str, batch: Batch, time: float) -> None:
        finding = self._findings[name]
        if time > 0:
            self._measure_slope(name, batch, time)
        finding.time = time
        if finding.at_start == 0 and time <= self._at_once * (1 + _SLOPE_SPAN):
            finding.time = 0.0
        elif time == 0 or (finding.fails_from > time and self._is_of_fluxes(name)):
            finding.time, finding.horizon = 0.0, max(time, self._first_step)

    def _measure_slope(self, name: str, batch: Batch, time: float) -> None:
        """At a knot, a margin that has leapt beyond rounding is a jump, whose time is that of the data."""
        finding, at_knot = self._findings[name], time in batch.knots[:-1]
        earliest = time * (1 + 2 * SAME_TIME) if at_knot else min(time, batch.knots[0] * (1 + 2 * SAME_TIME))
        near = np.array([1 - _SLOPE_SPAN, 1, 1 + _SLOPE_SPAN]) * time
        near = near.clip(earliest, batch.reached)
        samples = self._sampled(batch, near)
        margins = _margin(self._conditions[name], samples)
        with np.errstate(all="ignore"):
            slopes = abs(np.diff(margins) / np.diff(near))
        finding.slope = float(np.nan_to_num(np.fmax.reduce(slopes), nan=np.inf, posinf=np.inf))
        finding.nearest_time, finding.nearest = time, float(margins[1])
        self._points[list(self._conditions).index(name)] = [samples[v][1] for v in self._variables]
        if at_knot and not finding.nearest <= self._margin_error(name, 0):
            finding.slope = np.inf

    def _end_to_confirm(self, name: str) -> float | None:
        """Twice the event's time leaves it room to move. A time of 0 is confirmed up to its horizon."""
        finding = self._findings[name]
        end = 2 * max(finding.time, finding.horizon)
        return end if end > max(_SOONEST * self._end, 1 / limits.NUMBER_SIZE) else None

    def _found_again(
        self, names: list[str], solve: SolveAgain, end: float, goal: float, look_at: LookAt
    ) -> "Crossings | None":
        """The findings of another solve, which stops at the last of these events. None if it fails."""
        activity.report(f"Confirming the time of {', '.join(names)}")
        again = Crossings(self._discrete, end)
        times = np.unique([t for name in names if 0 < (t := self._findings[name].time) <= end])
        try:
            for batch in solve(end, goal, times):
                for time in again.look(batch):
                    look_at(time, batch.fields(time))
                if all(again.times[name] is not None for name in names):
                    break
        except SolveError:
            return None
        return again

    def _adopt(self, name: str, other: "Crossings") -> None:
        place = list(self._conditions).index(name)
        self._findings[name], self._points[place] = other._findings[name], other._points[place]
        self._adopted[name] = other._ranges

    def _margin_error(self, name: str, error: float) -> float:
        """What rounding, and an error of that share of each series' variation, do to an event's margin."""
        point = self._points[list(self._conditions).index(name)]
        low, high = self._adopted.get(name, self._ranges)
        errors = error * (high - low) + _ROUNDING * np.fmax(np.fmax(abs(low), abs(high)), abs(point))
        errors[0] = 0  # t
        moved = np.vstack([point, point + np.diag(np.nan_to_num(errors))])
        margins = _margin(self._conditions[name], dict(zip(self._variables, moved.T, strict=True)))
        return float(np.nansum(abs(margins[1:] - margins[0])))


def _divided(lows: Array, highs: Array) -> Array:
    """Even times through each interval, as (intervals, 1 + pieces)."""
    return np.minimum(np.linspace(lows, highs, _PIECES + 1, axis=1), highs[:, None])


def _holds(condition: Node, samples: Samples) -> Mask:
    """It does not where it is undefined, but "a or b" needs only one of the two."""
    if condition.op in ("and", "or"):
        a, b = (_holds(arg, samples) for arg in condition.args)
        return a & b if condition.op == "and" else a | b
    return np.broadcast_to(evaluate(condition, samples) == 1, samples["t"].shape)


def _margin(condition: Node, samples: Samples, of_each: Callable[[Array], Array] = lambda m: m) -> Array:
    """Positive where the condition holds. `of_each` is applied to the margin of each comparison."""
    if condition.op in ("and", "or"):
        a, b = (_margin(arg, samples, of_each) for arg in condition.args)
        return np.minimum(a, b) if condition.op == "and" else np.fmax(a, b)
    if condition.op == "number":
        margin = np.float64(1 if condition.value else -1)
    else:
        with np.errstate(invalid="ignore"):
            margin = evaluate(condition.args[1], samples) - evaluate(condition.args[0], samples)
    return of_each(np.broadcast_to(margin, samples["t"].shape))


def _largest_margin(condition: Node, samples: Samples) -> Array:
    """What the margin may reach in each piece between two samples, as (intervals, pieces).

    A parabola rises above its samples by an eighth of their second difference at most, and a kink, as
    of abs(…), by less than the larger one beside it. The whole of that is allowed.
    """

    def bound(margins: Array) -> Array:
        defined = np.isfinite(margins)
        margins = np.where(defined, margins, np.nan)
        bends = np.pad(abs(np.diff(margins, 2)), ((0, 0), (1, 1)), mode="edge")
        slack = np.nan_to_num(np.fmax(bends[:, :-1], bends[:, 1:]))
        largest = np.maximum(margins[:, :-1], margins[:, 1:]) + slack
        # A formula may do anything on its way out of its domain.
        return np.where(defined[:, :-1] != defined[:, 1:], np.inf, largest)

    return _margin(condition, samples, bound)
