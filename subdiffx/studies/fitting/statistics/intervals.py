"""95 % intervals of the values and of the events' times.

The profile of a quantity is the least sum of squares S with that quantity held. Its interval is where

    τ = √((S − least S)/allowance) ≤ 1,

which for plain least squares is the F test of Bates and Watts, Nonlinear Regression Analysis and Its
Applications, 6.1. For a linear model τ is a straight line on each side, so a few points find its ends.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from subdiffx.runtime.arrays import Array
from subdiffx.studies.fitting.minimum.coordinates import Coordinates
from subdiffx.studies.fitting.minimum.descent import Descent, gradients
from subdiffx.studies.fitting.minimum.objective import Objective
from subdiffx.studies.fitting.model.parameters import Free, listed
from subdiffx.studies.fitting.statistics.uncertainty import Uncertainty

_STRIDE = 0.6  # in τ, so that the second point is past the end
_CLOSE = 0.01  # to τ = 1. The end is interpolated from there
_FARTHEST = 40.0  # in a coordinate: a factor of 2e17
_FAR = 7.0  # a factor of 1000. A side that is open this far is open, though the solver fail beyond
_MOST_POINTS, _MOST_FAILURES = 20, 4  # on each side
_STIFFNESS = 30.0  # of the residual that holds an event, which then misses its aim by 1/900 of the way
_MOVES = 1e-3  # the share by which a large change of a value must move an event to count
_LOWER = 0.25  # of the allowance. A point this far below the minimum is about a standard error better


@dataclass(frozen=True)
class ConfidenceInterval:
    """An end is None where the data leave that side open. `profile` has rows of a value and its signed τ."""

    low: float | None
    high: float | None
    profile: Array = field(default_factory=lambda: np.zeros((0, 2)))


class _Station(NamedTuple):
    """A point of a profile: the quantity's offset from its best value, τ, and all the coordinates."""

    offset: float
    tau: float
    x: Array


type _Holding = Callable[[float, Array], tuple[float, float, Array] | None]  # see `Intervals._hold_value`


class Intervals:
    """By the profile, or else from the linearisation, which for a positive value is that of its logarithm.

    Attributes:
        notes: Warnings about the profiles so far.
    """

    def __init__(self, objective: Objective, errors: Uncertainty, by_profile: bool) -> None:
        self._objective, self._errors, self._by_profile = objective, errors, by_profile
        self._point, self._free = errors.point, objective.free
        self._coordinates = Coordinates(self._free, self._point.values, self._point.units)
        self._anchors: list[Array] = []
        self._least = self._point.cost
        self.notes: list[str] = []
        self._better: str | None = None

    def of_values(self) -> list[ConfidenceInterval]:
        """The loosest come first, since their profiles give the others places to start from."""
        axes = np.eye(len(self._free))
        widths = np.where(self._errors.idle, np.inf, self._errors.half_widths(axes))
        found = {i: self._of_value(i, axes[i], float(widths[i])) for i in np.argsort(-widths).tolist()}
        return [found[index] for index in range(len(axes))]

    def of_events(self, times: dict[str, float | None]) -> dict[str, ConfidenceInterval]:
        """`times` are those of the ordinary solve. The trials give only the factor by which each moves."""
        found = dict.fromkeys(times, ConfidenceInterval(None, None))
        if not any(times.values()) or (centre := self._log_times(self._point.values)) is None:
            return found
        slopes = gradients(self._log_times, self._point, self._free)
        for index, (name, time) in enumerate(times.items()):
            if not (time and np.isfinite(slopes[index]).all()):
                continue
            width, profile = float(self._errors.half_widths(slopes[index][None])[0]), np.zeros((0, 2))
            if (abs(slopes[index][self._errors.idle]) > _MOVES).any():  # by a value that the data do not see
                width = np.inf
            ends: list[float | None] = [-width, width] if width < _FARTHEST else [None, None]
            if self._by_profile and width > 1e-9:
                weight = _STIFFNESS * np.sqrt(self._errors.allowance(slopes[index])) / min(width, 1)
                hold = partial(self._hold_event, index, float(centre[index]), weight)
                ends, profile = self._profile(name, hold, slopes[index], width, (-np.inf, np.inf))
                profile[:, 0] = time * np.exp(profile[:, 0])
            low, high = (None if end is None else time * float(np.exp(end)) for end in ends)
            found[name] = ConfidenceInterval(low, high, profile)
        return found

    def _of_value(self, index: int, axis: Array, width: float) -> ConfidenceInterval:
        parameter, coordinates, best = self._free[index], self._coordinates, self._point.values[index]
        profile = np.zeros((0, 2))

        def value(offset: float) -> float:
            return float(coordinates.values(offset * axis)[index])

        if self._errors.tangled[index]:
            return ConfidenceInterval(None, None)
        if self._by_profile and not parameter.table:
            room = coordinates.low[index], coordinates.high[index]
            offsets, profile = self._profile(
                parameter.name, partial(self._hold_value, index), axis, width, room
            )
            profile[:, 0] = [value(offset) for offset in profile[:, 0]]
            low, high = (None if offset is None else value(offset) for offset in offsets)
        elif width > _FARTHEST:
            return ConfidenceInterval(None, None)
        elif parameter.positive:
            low, high = value(-width), value(width)
        else:
            low, high = (float(best + sign * width * self._point.slopes[index]) for sign in (-1, 1))
        if parameter.table:  # a band is drawn, so it needs both sides
            return ConfidenceInterval(max(low or 0, parameter.low), min(high or 0, parameter.high))
        # α ≤ 1 and a rate ≥ 0 are facts. Any other bound only hides that the data leave a side open.
        if low is not None and low <= parameter.low:
            low = 0.0 if parameter.low == 0 and not parameter.positive else None
        if high is not None and high >= parameter.high:
            high = 1.0 if parameter.is_order and parameter.high == 1 else None
        return ConfidenceInterval(low, high, profile)

    def _profile(
        self, name: str, hold: _Holding, gradient: Array, width: float, room: tuple[float, float]
    ) -> tuple[list[float | None], Array]:
        """The offsets of the two ends, and rows of an offset and its signed τ."""
        allowance, valley = self._errors.allowance(gradient), self._errors.unit @ gradient
        direction = valley / (gradient @ valley) if np.isfinite(width) else gradient
        ends, rows, last = list[float | None](), [(0.0, 0.0)], list[Array]()
        for sign, limit in zip((-1, 1), np.clip(room, -_FARTHEST, _FARTHEST).tolist(), strict=True):
            first = sign * min(_STRIDE * width, 1.0)
            stations = [_Station(0.0, 0.0, np.zeros(gradient.size))]
            stations += self._walk(hold, stations[0], direction, first, limit, allowance)
            stations.sort(key=lambda station: abs(station.offset))
            rows += [(station.offset, sign * station.tau) for station in stations[1:]]
            if (end := _crossing(stations)) is not None:
                last.append(min(stations, key=lambda station: abs(station.tau - 1)).x)
            elif stations[-1].offset in room:
                end = stations[-1].offset
            elif abs(stations[-1].offset) < _FAR:
                self.notes.append(
                    f"the interval of {name} is left open {'above' if sign > 0 else 'below'}: the data allow "
                    f"{listed(self._free, self._coordinates.values(stations[-1].x))}, and beyond that its "
                    "profile could not be followed. The model may be invalid there, or time.end too early."
                )
            ends.append(end)
        if None in ends:
            self._anchors += last
        return ends, np.array(sorted(rows))

    def _walk(
        self, hold: _Holding, start: _Station, direction: Array, aim: float, limit: float, allowance: float
    ) -> Iterator[_Station]:
        """Stations from the minimum outwards until τ passes 1, and then between the two around that."""
        inner, outer, failures, sign = start, None, 0, np.sign(aim)
        for _ in range(_MOST_POINTS if limit else 0):
            aim = sign * min(abs(aim), abs(limit))
            guesses = [inner.x + (aim - inner.offset) * direction, inner.x]
            guesses += self._anchors if outer is None else []
            if (station := self._station(hold, aim, guesses, allowance)) is None:
                if (failures := failures + 1) > _MOST_FAILURES or abs(inner.offset) > _FAR:
                    return
                aim = (inner.offset + aim) / 2
                continue
            yield station
            step, rise = station.offset - inner.offset, station.tau - inner.tau
            if abs(station.tau - 1) < _CLOSE or (station.tau < 1 and aim == limit) or not step:
                return
            if (
                outer is None
                and abs(station.offset) > _FAR
                and abs(rise) < _CLOSE
                and abs(limit) == _FARTHEST
            ):
                return  # it has levelled off
            direction = (station.x - inner.x) / step
            inner, outer = (station, outer) if station.tau < 1 else (inner, station)
            if outer is None:  # along the secant, but at most three times as far as the last step
                aim = inner.offset + step * _STRIDE / max(rise, _STRIDE / 3)
            else:  # not too near either end, or a bent profile would be approached by crawling
                share = (1 - inner.tau) / (outer.tau - inner.tau)
                share = max(share, 0.3) if outer.tau > 2 else share
                aim = inner.offset + share * (outer.offset - inner.offset)

    def _station(self, hold: _Holding, aim: float, guesses: list[Array], allowance: float) -> _Station | None:
        """The first guess suffices if it leads into the interval. A value that has run off to where it has
        no effect cannot find its way back, so the first point outside is tried from distant anchors too."""
        results = [hold(aim, guesses[0]) or hold(aim, guesses[1])]
        if results[0] is None or results[0][1] > self._point.cost + allowance * (1 - _CLOSE) ** 2:
            here = np.inf if results[0] is None else self._coordinates.of(results[0][2])
            results += [hold(aim, anchor) for anchor in guesses[2:] if abs(here - anchor).max() > _FAR]
        if not (found := [result for result in results if result]):
            return None
        offset, cost, values = min(found, key=lambda result: result[1])
        if cost < min(self._least, self._point.cost - _LOWER * allowance):
            self.notes = [note for note in self.notes if note != self._better]
            self._least, self._better = (
                cost,
                (f"a profile came upon a better fit, at {listed(self._free, values)}. Start from there."),
            )
            self.notes.append(self._better)
        tau = float(np.sqrt(max(cost - self._point.cost, 0) / allowance))
        return _Station(offset, tau, self._coordinates.of(values))

    def _hold_value(self, index: int, offset: float, guess: Array) -> tuple[float, float, Array] | None:
        """The offset that was held, the least cost with it, and the values. None if there is no solution."""
        others = np.arange(guess.size) != index
        values = self._coordinates.values(np.where(others, guess, offset))

        def whole(rest: Array) -> Array:
            return np.insert(rest, index, values[index])

        def residuals(rest: Array, near: Array | None) -> Array | None:
            return self._objective(whole(rest), None if near is None else whole(near))

        free = [parameter for parameter, kept in zip(self._free, others, strict=True) if kept]
        descent = Descent(_Constrained(residuals, self._objective, free), thorough=False)
        point = descent(values[others], self._point.units[others])
        return (offset, point.cost, whole(point.values)) if point and point.converged else None

    def _hold_event(
        self, index: int, centre: float, weight: float, offset: float, guess: Array
    ) -> tuple[float, float, Array] | None:
        """A stiff residual holds it. Wherever the time ends up, that is an exact point of its profile."""

        def residuals(values: Array, near: Array | None) -> Array | None:
            if (times := self._log_times(values)) is None or not np.isfinite(times[index]):
                return None
            fitted = self._objective(values, near)
            return None if fitted is None else np.append(fitted, weight * (times[index] - centre - offset))

        descent = Descent(_Constrained(residuals, self._objective, self._free), thorough=False)
        point = descent(self._coordinates.values(guess), self._point.units)
        if point is None or not point.converged:
            return None
        miss = float(point.residuals[-1])
        return offset + miss / weight, point.cost - miss**2, point.values

    def _log_times(self, values: Array) -> Array | None:
        times = self._objective.model.events(values)
        return None if times is None else np.log(np.where(times > 0, times, np.nan))


class _Constrained:
    """The `Residuals` of a profile. Its steps in time stay those of the minimum, so that costs compare."""

    def __init__(
        self, residuals: Callable[[Array, Array | None], Array | None], whole: Objective, free: Sequence[Free]
    ) -> None:
        self._residuals, self.size, self.count, self.free = residuals, whole.size, whole.count, free

    def __call__(self, values: Array, near: Array | None = None) -> Array | None:
        return self._residuals(values, near) if np.isfinite(values).all() else None

    def renewed(self, values: Array) -> bool:
        return False


def _crossing(stations: list[_Station]) -> float | None:
    """The offset at which τ first reaches 1, on the line through the two stations nearest to that."""
    for before, after in pairwise(stations):
        if after.tau > 1 - _CLOSE:
            share = (1 - before.tau) / (after.tau - before.tau)
            return before.offset + min(share, 1.1) * (after.offset - before.offset)
    return None
