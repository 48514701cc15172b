"""The ways to expand data just after a moment, from the most exact to the roughest."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import gamma

from subdiffx.expressions.jets import ORDER, Jet, NoExpansion, expand
from subdiffx.expressions.tree import Values, Variables, evaluate
from subdiffx.runtime.arrays import Array
from subdiffx.solver.decomposed.forcing.powers import PowerSeries
from subdiffx.solver.survey import Survey
from subdiffx.solver.temporal.grid import SAME_TIME

type Expansion = Callable[[Variables], Jet]

_NODES = np.arange(1.0, 6.0)
_CHECKS = np.array([0.5, 1e-3, 1e-6, 1e-9])
_TO_POWERS = np.linalg.inv(np.vander(_NODES, increasing=True))
_AT_CHECKS = np.vander(_CHECKS, _NODES.size, increasing=True) @ _TO_POWERS


@dataclass(frozen=True)
class Moment:
    """A time at which data begin or switch, with the smooth stretches `before` and `after` it."""

    survey: Survey
    start: float
    before: float
    after: float

    def expansions(self, sample_points: Variables, scale: float) -> Iterator[Expansion]:
        """Candidates for the jump: what comes after, less what would have come without the switch."""
        yield partial(self._jump, self._symbolic)
        spacings = [self._spacing(sample_points, room, scale) for room in (self.after, -self.before) if room]
        if all(spacings):
            yield partial(self._jump, partial(self._interpolated, spacings, scale))
        if not self.before and (power := self._negative_power(sample_points)):
            yield partial(self._leading, power)
        yield partial(self._jump, partial(self._limit, scale))

    def growth(self, sample_points: Variables) -> float:
        """The s with which the data grow like (t − start)^(−s) towards the start."""
        nearest = max(1e-12 * self.after, 1e-9 * self.start)
        near, far = (np.max(abs(self._at(sample_points, factor * nearest))) for factor in (1, 10))
        return float(np.log10(near / far)) if near > far > 0 else 0.0

    def _jump(self, one_side: Callable[[Variables, float], Jet], variables: Variables) -> Jet:
        after = one_side(variables, self.after)
        if not self.before:
            return after
        before = one_side(variables, -self.before)
        smooth = {power: c for power, c in before.terms.items() if power >= 0 and float(power).is_integer()}
        terms = dict(after.terms)
        for power, c in smooth.items():
            terms[power] = terms.get(power, 0.0) - (-1) ** power * c
        order = min([after.order, before.order, *(power for power in before.terms if power not in smooth)])
        return Jet({power: c for power, c in terms.items() if np.any(c != 0)}, order)

    def _symbolic(self, variables: Variables, room: float) -> Jet:
        return expand(
            self.survey.formula(variables), variables, self.start, self.start + self._just(1e-9 * room)
        )

    def _interpolated(self, spacings: list[float], scale: float, variables: Variables, room: float) -> Jet:
        spacing = spacings[int(room < 0)]
        samples, misfit = self._fit(variables, spacing)
        if not misfit <= 1e-8 * scale:
            raise NoExpansion
        terms = dict(enumerate(np.tensordot(_TO_POWERS[: int(ORDER)], samples, 1)))
        real = {power: c for power, c in terms.items() if np.max(abs(c)) > 1e-13 * scale}
        return Jet({float(power): c / abs(spacing) ** power for power, c in real.items()}, ORDER)

    def _negative_power(self, sample_points: Variables) -> float:
        """The β with which the data follow t^β towards t = 0, if they do and it is negative."""
        with np.errstate(all="ignore"):
            sizes = [np.max(abs(self._at(sample_points, self.after * 10.0**-n))) for n in (80, 90, 100)]
            far, near = -np.diff(np.log10(sizes)) / 10
            return round(float(near), 10) if near < -1e-3 and abs(near - far) < 1e-6 else 0.0

    def _leading(self, power: float, variables: Variables) -> Jet:
        offset = 1e-100 * self.after
        coefficient = self._at(variables, offset) * offset**-power
        if not np.isfinite(coefficient).all():
            raise NoExpansion
        return Jet({power: coefficient}, 0.0)

    def _limit(self, scale: float, variables: Variables, room: float) -> Jet:
        value = self._at(variables, 1e-100 * room)
        bounded = np.max(abs(value)) <= 10 * scale
        return Jet({0.0: value} if bounded else {}, 0.0)

    def _spacing(self, sample_points: Variables, room: float, scale: float) -> float:
        """The spacing at which a quartic fits the data, or zero if they are not smooth here."""
        spacing, previous = room / 64, np.inf
        while abs(spacing) > max(1e-13 * abs(room), 1e-9 * self.start):
            misfit = self._fit(sample_points, spacing)[1]
            if misfit <= 1e-11 * scale:
                return spacing if previous > 12 * misfit else 0.0
            spacing, previous = spacing / 2, misfit
        return 0.0

    def _fit(self, variables: Variables, spacing: float) -> tuple[Array, float]:
        samples = np.array([self._at(variables, spacing * node) for node in _NODES])
        checks = np.array([self._at(variables, spacing * node) for node in _CHECKS])
        return samples, float(np.max(abs(np.tensordot(_AT_CHECKS, samples, 1) - checks)))

    def _at(self, variables: Variables, offset: float) -> Values:
        return evaluate(self.survey.formula(variables), {**variables, "t": self.start + self._just(offset)})

    def _just(self, offset: float) -> float:
        """An offset that rounding does not swallow."""
        return float(np.copysign(max(abs(offset), SAME_TIME * self.start), offset))


def series_of(start: float, powers: Array, decay: float) -> PowerSeries:
    """Column i expands like (t − start)^powers[i] below ORDER, and then dies away at the rate `decay`."""
    raised = np.round(powers + np.arange(ORDER + 1 if decay else 1)[:, None], 13)
    kept = np.unique(raised[raised < ORDER])
    weights = np.zeros((kept.size, powers.size))
    for n, i in zip(*np.nonzero(raised < ORDER), strict=True):
        weights[np.searchsorted(kept, raised[n, i]), i] = gamma(raised[n, i] + 1) * decay**n / gamma(n + 1)
    return PowerSeries(start, kept, weights, decay)
