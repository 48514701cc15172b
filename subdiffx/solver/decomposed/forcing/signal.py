"""How data change in time: power series that begin at t = 0 and at each switch, and a smooth rest."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from subdiffx.expressions.jets import Jet, NoExpansion
from subdiffx.expressions.singularities import pole
from subdiffx.expressions.tree import evaluate
from subdiffx.inspection import Survey
from subdiffx.inspection.switches import EARLIEST, MOST_SERIES, MOST_SERIES_IN_SPACE
from subdiffx.runtime.arrays import Array
from subdiffx.solver.decomposed.forcing.expansions import Expansion, Onset, PowerSeries, series_of

# How far a series may outgrow the data. If it is all there is to them, that only costs digits. Otherwise
# the stepped rest must cancel it, and its error grows alike: beyond 30 it is damped, until it is within 4.
_OVERSHOOT_EXACT, _OVERSHOOT, _OVERSHOOT_DAMPED = 1e5, 30.0, 4.0
_DECAYS = 2.0 ** np.arange(44)  # the rates to try, in units of 1/end, up to beyond 1/EARLIEST
_FADED = 1e-2  # data under this share of their largest size, for the last fifth of a stretch, have died away
_EVEN_IN_TIME, _EVEN_IN_SPACE = 2048, 512  # times at which a factor, or a non-separable term, is watched
_POLE = 0.15  # a peak that grows with a larger exponent is a pole. Empirical: a logarithm gives about 0.1

type SeriesAssembler = Callable[[Expansion, float], dict[float, Array]]  # an expansion's vector by power
type Shapes = list[tuple[PowerSeries, list[Array]]]


class Envelope:
    """The size of data, apart from their integrable singularities. Other singularities are refused.

    It is made from the data's `sizes` at some `times`, and from their expansions.

    Attributes:
        scale: The largest size, after weighting.
    """

    def __init__(self, survey: Survey, times: Array, sizes: Array, jets: list[tuple[Onset, Jet]]) -> None:
        self._survey, self._end = survey, survey.end
        growths = {onset.start: self._singularity(onset, jet) for onset, jet in jets}
        self._growths = {start: growth for start, growth in growths.items() if growth > 0}
        sizes = sizes * self.weight(times)
        self.scale = float(sizes.max())
        self._refuse_pole(float(times[sizes.argmax()]))

    def weight(self, times: Array) -> Array:
        """((t − start)/end)^s after a singularity (t − start)^(−s), which takes it out of the size."""
        weight = np.ones_like(times)
        for start, growth in self._growths.items():
            weight = np.minimum(weight, np.where(times > start, abs(times - start) / self._end, 1) ** growth)
        return weight

    def overshoot(self, series: PowerSeries) -> float:
        """How many times larger than the data a series grows."""
        times = series.start + (self._end - series.start) * np.geomspace(EARLIEST, 1, 80)
        peak = (abs(series.integral(0, times)).max(axis=1) * self.weight(times)).max()
        return float(peak / self.scale) if self.scale else 0.0

    def _singularity(self, onset: Onset, jet: Jet) -> float:
        """The s of (t − start)^(−s): read off the series where there is one, and otherwise measured."""
        if jet.order <= 0:
            return float(self._survey.exponents(np.array([onset.start]))[0])
        self._survey.require_integrable(onset.start, -jet.lead)
        return -jet.lead

    def _refuse_pole(self, start: float) -> None:
        """Follow the largest weighted size, which is at `start`, to its peak."""
        survey, end = self._survey, self._end

        def size(times: Array) -> Array:
            inside = times[:, 0].clip(EARLIEST * end, end)
            values = evaluate(survey.node, {**survey.sample_points, "t": inside[:, None]})
            return np.nan_to_num(abs(values), posinf=np.inf).max(axis=1) * self.weight(inside)

        if survey.node.in_time:
            peak, growth = pole(size, np.array([start]), np.array([[min(start / 2, end / _EVEN_IN_SPACE)]]))
            if growth > _POLE:
                raise survey.datum.fault(
                    f"it grows without bound near t = {peak[0]:.6g}, and may not be integrable. "
                    "Remove the pole."
                )


@dataclass(frozen=True)
class Signal:
    """A function of time, or one of space and time that is watched at the survey's sample points.

    Attributes:
        times: Those of the survey, even ones, and some that crowd towards the series' starts.
        exact: Whether the series are all there is, so that nothing is left to step.
        rough: The times at which no series could be found.
    """

    survey: Survey
    times: Array
    envelope: Envelope
    series: list[PowerSeries]
    exact: bool
    rough: list[float]

    @property
    def overshoot(self) -> float:
        return sum(map(self.envelope.overshoot, self.series))

    @property
    def fades(self) -> bool:
        """Whether it has died away by the end, or before one of its last switches."""
        edges = np.concatenate([self.survey.switches, [self.survey.end]])
        sizes = self.survey.sizes_at(self.times)
        late = [(self.times > 0.8 * edge) & (self.times <= edge) for edge in edges[-20:]]
        peaks = np.maximum.accumulate(sizes * self.envelope.weight(self.times))
        return any(some.any() and sizes[some].max() < _FADED * peaks[some][-1] for some in late)

    def known(self, times: Array) -> Array:
        """The sum of the series, as (times, sample points)."""
        return sum((one.integral(0, times) for one in self.series), np.zeros((times.size, self.survey.width)))

    def rest(self, times: Array) -> Array:
        """The data less the series, as (times, sample points)."""
        times = self.survey.before_switches(times)
        return self.survey.sample(times) - self.known(times)


def expanded(survey: Survey, assemble: SeriesAssembler | None = None) -> tuple[Signal, Shapes]:
    """The signal of surveyed data.

    For data that vary in space, `assemble` turns an expansion into vectors. The shapes pair them with
    series whose columns are the functions of time that multiply them.
    """
    if assemble and survey.switches.size > MOST_SERIES_IN_SPACE:
        raise survey.datum.fault(
            f"it switches {survey.switches.size:,} times, and bdf3-l2 takes at most {MOST_SERIES_IN_SPACE} "
            'in non-separable data. Write it as products f(x)*g(t), or use method.scheme = "collocation".'
        )
    if survey.switches.size > MOST_SERIES:
        raise survey.datum.fault(
            f"it switches more than {MOST_SERIES:,} times, and is too rough in between for bdf3-l2. "
            'Remove its singularities, or use method.scheme = "collocation".'
        )
    starts = np.append(0, survey.switches)
    times = _times(survey, starts, _EVEN_IN_SPACE if assemble else _EVEN_IN_TIME)
    sizes = survey.sizes_at(times)
    gaps = np.diff(np.append(starts, survey.end))
    onsets = [Onset(survey, *spans) for spans in zip(starts, np.append(0, gaps), gaps, strict=False)]
    found = [_expand(survey, onset, float(sizes.max()), assemble) for onset in onsets]
    jets = [(onset, jet) for onset, (jet, _) in zip(onsets, found, strict=True)]
    envelope = Envelope(survey, times, sizes, jets)

    def watched(start: float, jet: Jet, decay: float) -> PowerSeries:
        """The series with a column for each sample point."""
        shape = series_of(start, np.array(list(jet.terms)), decay)
        values = [np.broadcast_to(c, (1, survey.width)) for c in jet.terms.values()]
        return replace(shape, weights=shape.weights @ np.reshape(values, (len(values), survey.width)))

    exact = assemble is None and all(np.isinf(jet.order) for _, jet in jets)
    exact = exact and all(envelope.overshoot(watched(m.start, jet, 0)) <= _OVERSHOOT_EXACT for m, jet in jets)
    series, shapes = [], []
    for onset, (jet, vectors) in zip(onsets, found, strict=True):
        damped = partial(watched, onset.start, jet)
        decay = 0.0 if exact else _decay(damped, envelope, survey.end)
        if jet.terms:
            series.append(damped(decay))
        if vectors:
            shapes.append((series_of(onset.start, np.array(list(vectors)), decay), [*vectors.values()]))
    rough = [onset.start for onset, jet in jets if jet.order < 1]
    return Signal(survey, times, envelope, series, exact, rough), shapes


def _times(survey: Survey, starts: Array, count: int) -> Array:
    """The survey's times, `count` even ones, and some that close in on each start from both sides."""
    end = survey.end
    offsets = end * np.geomspace(EARLIEST, 1 / count, 31 if starts.size < 50 else 8)
    offsets = np.append(-offsets, offsets)
    near = (starts[:, None] + offsets)[abs(offsets) > 1e-10 * starts[:, None]]
    times = np.unique(np.concatenate([near, end * np.arange(1, count + 1) / count, survey.times]))
    return survey.before_switches(times[(times > 0) & (times <= end)])


def _expand(
    survey: Survey, onset: Onset, scale: float, assemble: SeriesAssembler | None
) -> tuple[Jet, dict[float, Array]]:
    """The best expansion that holds at the sample points and everywhere else."""
    for expansion in onset.expansions(survey.sample_points, scale):
        try:
            return expansion(survey.sample_points), assemble(expansion, onset.start) if assemble else {}
        except NoExpansion:
            continue
    raise AssertionError("the last expansion cannot fail")


def _decay(damped: Callable[[float], PowerSeries], envelope: Envelope, end: float) -> float:
    """The slowest rate of decay that keeps a series near the size of the data."""
    if envelope.overshoot(damped(0)) <= _OVERSHOOT:
        return 0.0
    rates = _DECAYS / end
    return float(next((r for r in rates if envelope.overshoot(damped(r)) <= _OVERSHOOT_DAMPED), rates[-1]))
