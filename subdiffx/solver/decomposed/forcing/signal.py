"""How data change in time: power series that begin at t = 0 and at each switch, and a smooth rest."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from subdiffx.expressions.jets import Jet, NoExpansion
from subdiffx.runtime.arrays import Array
from subdiffx.solver.decomposed.forcing.envelope import Envelope
from subdiffx.solver.decomposed.forcing.expansions import Expansion, Moment, series_of
from subdiffx.solver.decomposed.forcing.powers import PowerSeries
from subdiffx.solver.survey import Survey

# How far a series may outgrow the data: if it is all there is to them, otherwise, and once damped.
_OVERSHOOT_EXACT, _OVERSHOOT, _OVERSHOOT_DAMPED = 1e5, 30.0, 4.0
MOST_SERIES = 2000
_FADED = 1e-2  # of their largest size
_MOST_IN_SPACE = 100  # switches of data that are no product: each adds vectors to the basis

type Assembler = Callable[[Expansion, float], dict[float, Array]]
type Shapes = list[tuple[PowerSeries, list[Array]]]


@dataclass(frozen=True)
class Signal:
    """A function of time, or one of space and time that is watched at the survey's sample_points.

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
        sizes = abs(self.survey.sample(self.times)).max(axis=1)
        late = [(self.times > 0.8 * edge) & (self.times <= edge) for edge in edges[-20:]]
        peaks = np.maximum.accumulate(sizes * self.envelope.weight(self.times))
        return any(some.any() and sizes[some].max() < _FADED * peaks[some][-1] for some in late)

    def known(self, times: Array) -> Array:
        return sum((one.integral(0, times) for one in self.series), np.zeros((times.size, self.survey.width)))

    def rest(self, times: Array) -> Array:
        times = self.survey.before_switches(times)
        return self.survey.sample(times) - self.known(times)


def expanded(survey: Survey, assemble: Assembler | None = None) -> tuple[Signal, Shapes]:
    """The signal of surveyed data.

    For data that vary in space, `assemble` turns an expansion into vectors. The shapes pair them with
    series whose columns are the functions of time that multiply them.
    """
    if assemble and survey.switches.size > _MOST_IN_SPACE:
        raise survey.datum.fault(
            f"it switches {survey.switches.size:,} times, and bdf3-l2 takes at most {_MOST_IN_SPACE} "
            'in data that are no products f(x)*g(t). Write it as such, or use method.scheme = "collocation".'
        )
    if survey.switches.size > MOST_SERIES:
        raise survey.datum.fault(
            f"it switches more than {MOST_SERIES:,} times, and is too rough in between for bdf3-l2. "
            'Remove its singularities, or use method.scheme = "collocation".'
        )
    starts = np.append(0, survey.switches)
    times = _times(survey, starts, 512 if assemble else 2048)
    sizes = abs(survey.sample(times)).max(axis=1)
    gaps = np.diff(np.append(starts, survey.end))
    moments = [Moment(survey, *spans) for spans in zip(starts, np.append(0, gaps), gaps, strict=False)]
    found = [_expand(survey, moment, float(sizes.max()), assemble) for moment in moments]
    jets = [(moment, jet) for moment, (jet, _) in zip(moments, found, strict=True)]
    envelope = Envelope(survey, times, sizes, jets)

    def watched(start: float, jet: Jet, decay: float) -> PowerSeries:
        shape = series_of(start, np.array(list(jet.terms)), decay)
        values = [np.broadcast_to(c, (1, survey.width)) for c in jet.terms.values()]
        return replace(shape, weights=shape.weights @ np.reshape(values, (len(values), survey.width)))

    exact = assemble is None and all(np.isinf(jet.order) for _, jet in jets)
    exact = exact and all(envelope.overshoot(watched(m.start, jet, 0)) <= _OVERSHOOT_EXACT for m, jet in jets)
    series, shapes = [], []
    for moment, (jet, vectors) in zip(moments, found, strict=True):
        damped = partial(watched, moment.start, jet)
        decay = 0.0 if exact else _decay(damped, envelope, survey.end)
        if jet.terms:
            series.append(damped(decay))
        if vectors:
            shapes.append((series_of(moment.start, np.array(list(vectors)), decay), [*vectors.values()]))
    rough = [moment.start for moment, jet in jets if jet.order < 1]
    return Signal(survey, times, envelope, series, exact, rough), shapes


def _times(survey: Survey, starts: Array, count: int) -> Array:
    end = survey.end
    offsets = end * np.geomspace(1e-12, 1 / count, 31 if starts.size < 50 else 8)
    offsets = np.append(-offsets, offsets)
    near = (starts[:, None] + offsets)[abs(offsets) > 1e-10 * starts[:, None]]
    times = np.unique(np.concatenate([near, end * np.arange(1, count + 1) / count, survey.times]))
    return survey.before_switches(times[(times > 0) & (times <= end)])


def _expand(
    survey: Survey, moment: Moment, scale: float, assemble: Assembler | None
) -> tuple[Jet, dict[float, Array]]:
    """The best expansion that holds at the sample_points and everywhere else."""
    for expansion in moment.expansions(survey.sample_points, scale):
        try:
            return expansion(survey.sample_points), assemble(expansion, moment.start) if assemble else {}
        except NoExpansion:
            continue
    raise AssertionError("the last expansion cannot fail")


def _decay(damped: Callable[[float], PowerSeries], envelope: Envelope, end: float) -> float:
    """The slowest rate of decay that keeps a series near the size of the data."""
    if envelope.overshoot(damped(0)) <= _OVERSHOOT:
        return 0.0
    rates = 2.0 ** np.arange(44) / end
    return float(next((r for r in rates if envelope.overshoot(damped(r)) <= _OVERSHOOT_DAMPED), rates[-1]))
