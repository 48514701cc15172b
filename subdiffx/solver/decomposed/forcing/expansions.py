"""Power series of the data in the time since t = 0 or a switch. They make the known part of the forcing.

Checkpoints hold only the stepped rest, so a change to these series makes older ones unusable.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import gamma, gammaln, gammasgn, hyp1f1

from subdiffx.expressions.branches import SAME_TIME
from subdiffx.expressions.exponentials import ComplexArray
from subdiffx.expressions.jets import ORDER, Jet, NoExpansion, expand
from subdiffx.expressions.singularities import growth_exponent
from subdiffx.expressions.tree import Values, Variables, evaluate
from subdiffx.inspection import Survey
from subdiffx.runtime.arrays import Array, Mask

type Expansion = Callable[[Variables], Jet]

# A quartic goes through five samples, and is checked ever closer to the onset, where a root would show.
_NODES = np.arange(1.0, 6.0)
_CHECKS = np.array([0.5, 1e-3, 1e-6, 1e-9])
_TO_POWERS = np.linalg.inv(np.vander(_NODES, increasing=True))
_AT_CHECKS = np.vander(_CHECKS, _NODES.size, increasing=True) @ _TO_POWERS
# Of the data's size, the quartic's misfit at the sample points, and what it may then be at all others.
_FITS, _FITS_EVERYWHERE = 1e-11, 1e-8
_CONVERGES = 12  # halving the spacing divides the misfit of smooth data by 32, and that of t^β by 2^β
_CLOSEST = 1e-100  # of the smooth stretch: there only the leading power of t shows, even beside t^0.1


@dataclass(frozen=True)
class PowerSeries:
    """The functions exp(−decay·s) Σ_i weights[i, :] s^β_i / Γ(β_i + 1) of s = t − start > 0.

    The decay keeps a Taylor polynomial from outgrowing the data that it came from.
    """

    start: float
    powers: Array
    weights: Array
    decay: float = 0.0

    def active(self, times: Array) -> Mask:
        """Which times come after the start. At the start itself nothing has happened yet."""
        return times > self.start * (1 + SAME_TIME)

    def transform(self, z: ComplexArray) -> ComplexArray:
        """The Laplace transform in s, Σ_i weights[i, :] (z + decay)^(−β_i − 1), at points z (n, 1)."""
        values: ComplexArray = np.power(z + self.decay, -self.powers - 1) @ self.weights
        return values

    def integral(self, order: float, times: Array, scale: float = 1.0) -> Array:
        """The fractional integral of that order (a derivative, if negative), over scale^order.

        It is (times, columns). With Kummer's function ₁F₁, term by term,

            I^ν [exp(−d s) s^β / Γ(β + 1)] = s^(β + ν) ₁F₁(β + 1; β + ν + 1; −d s) / Γ(β + ν + 1)
        """
        values = np.zeros((times.size, self.weights.shape[1]))
        active = self.active(times)
        s = times[active, None] - self.start
        top = self.powers + order + 1
        if self.decay:  # Γ(top) and the hypergeometric function share their poles
            top = np.where((top < 0.5) & (abs(top - np.round(top)) < 1e-12), np.round(top) + 1e-12, top)
        logs = self.powers * np.log(s) + order * np.log(s / scale) - gammaln(top)
        terms = np.nan_to_num(gammasgn(top)) * np.exp(logs)
        if self.decay:
            decayed = -self.decay * s
            terms *= hyp1f1(self.powers + 1, top, decayed) if order else np.exp(decayed)
        values[active] = terms @ self.weights
        return values


@dataclass(frozen=True)
class Onset:
    """A time at which data begin or switch, with the smooth stretches `before` and `after` it."""

    survey: Survey
    start: float
    before: float
    after: float

    def expansions(self, sample_points: Variables, scale: float) -> Iterator[Expansion]:
        """Candidates for the jump: what comes after, less what would have come without the switch.

        From the most exact to the roughest, they are the formula's own series, an interpolating quartic,
        a measured power t^β, and the one-sided limit. `scale` is the size of the data.
        """
        yield partial(self._jump, self._symbolic)
        spacings = [self._spacing(sample_points, room, scale) for room in (self.after, -self.before) if room]
        if all(spacings):
            yield partial(self._jump, partial(self._interpolated, spacings, scale))
        if not self.before and (power := self._negative_power(sample_points)):
            yield partial(self._leading, power)
        yield partial(self._jump, partial(self._limit, scale))

    def _jump(self, one_side: Callable[[Variables, float], Jet], variables: Variables) -> Jet:
        """The series before the switch is in start − t, so only its whole powers continue beyond it."""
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
        if not misfit <= _FITS_EVERYWHERE * scale:
            raise NoExpansion
        terms = dict(enumerate(np.tensordot(_TO_POWERS[: int(ORDER)], samples, 1)))
        real = {power: c for power, c in terms.items() if np.max(abs(c)) > 1e-13 * scale}
        return Jet({float(power): c / abs(spacing) ** power for power, c in real.items()}, ORDER)

    def _negative_power(self, sample_points: Variables) -> float:
        """The β with which the data follow t^β towards t = 0, if they do and it is negative."""
        sizes = [np.max(abs(self._at(sample_points, self.after * _CLOSEST * lag))) for lag in (1, 1e10, 1e20)]
        near, far = -growth_exponent(sizes[:-1], sizes[1:], 1e10)
        is_power = near < -1e-3 and abs(near - far) < 1e-6  # the exponent of a logarithm drifts
        return round(float(near), 10) if is_power else 0.0

    def _leading(self, power: float, variables: Variables) -> Jet:
        offset = _CLOSEST * self.after
        coefficient = self._at(variables, offset) * offset**-power
        if not np.isfinite(coefficient).all():
            raise NoExpansion
        return Jet({power: coefficient}, 0.0)

    def _limit(self, scale: float, variables: Variables, room: float) -> Jet:
        value = self._at(variables, _CLOSEST * room)
        bounded = np.max(abs(value)) <= 10 * scale
        return Jet({0.0: value} if bounded else {}, 0.0)

    def _spacing(self, sample_points: Variables, room: float, scale: float) -> float:
        """The spacing at which a quartic fits the data, or zero if they are not smooth here."""
        spacing, previous = room / 64, np.inf
        while abs(spacing) > max(1e-13 * abs(room), 1e-9 * self.start):
            misfit = self._fit(sample_points, spacing)[1]
            if misfit <= _FITS * scale:
                return spacing if previous > _CONVERGES * misfit else 0.0
            spacing, previous = spacing / 2, misfit
        return 0.0

    def _fit(self, variables: Variables, spacing: float) -> tuple[Array, float]:
        """The five samples at this spacing, and the largest misfit of the quartic through them."""
        samples = np.array([self._at(variables, spacing * node) for node in _NODES])
        checks = np.array([self._at(variables, spacing * node) for node in _CHECKS])
        return samples, float(np.max(abs(np.tensordot(_AT_CHECKS, samples, 1) - checks)))

    def _at(self, variables: Variables, offset: float) -> Values:
        return evaluate(self.survey.formula(variables), {**variables, "t": self.start + self._just(offset)})

    def _just(self, offset: float) -> float:
        """An offset that rounding does not swallow."""
        return float(np.copysign(max(abs(offset), SAME_TIME * self.start), offset))


def series_of(start: float, powers: Array, decay: float) -> PowerSeries:
    """Column i expands like (t − start)^powers[i] below ORDER, and then dies away at the rate `decay`.

    That is s^β = exp(−d s) Σₙ dⁿ s^(β + n) / n!, cut off at ORDER.
    """
    raised = np.round(powers + np.arange(ORDER + 1 if decay else 1)[:, None], 13)
    kept = np.unique(raised[raised < ORDER])
    weights = np.zeros((kept.size, powers.size))
    for n, i in zip(*np.nonzero(raised < ORDER), strict=True):
        weights[np.searchsorted(kept, raised[n, i]), i] = gamma(raised[n, i] + 1) * decay**n / gamma(n + 1)
    return PowerSeries(start, kept, weights, decay)
