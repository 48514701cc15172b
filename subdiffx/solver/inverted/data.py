"""A model's data as inputs: profiles, each times a piecewise exponential polynomial of time.

The first input is a unit step. It holds the initial data and all that is steady. Offsets such as 293 K are
taken out of the field and out of the other factors, so that they cancel before anything is approximated.
"""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from subdiffx.expressions.branches import SAME_TIME
from subdiffx.expressions.exponentials import ExponentialPolynomial
from subdiffx.expressions.tree import ONE, Node
from subdiffx.forms.general.applied import LoadValues
from subdiffx.forms.general.integrals import factors_at
from subdiffx.forms.general.linear import LinearModel
from subdiffx.inspection.factors import PiecewiseFactor, piecewise_factor
from subdiffx.inspection.landmarks import sample_times
from subdiffx.problem.data import Datum
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.cache import Cache
from subdiffx.runtime.parallel import agreed
from subdiffx.solver.inverted.compression import compressed
from subdiffx.solver.seam import Declined
from subdiffx.solver.transfer.inputs import AMOUNT, FLUSHED, RATE, SAMPLED, InputProfiles, feeding

# Shares of the tolerance by which a formula in t, and non-separable data, may be replaced by polynomials.
_INTERPOLATION, _COMPRESSION = 1e-3, 1e-2
_BEST = 1e-11  # of the data's size: what rounding lets an interpolant reach
FINEST_DATA = _BEST / 10 / _COMPRESSION  # the tolerance below which no data are approximated better
_MOST_SAMPLES = 500  # each acts on all later ones, so with more, collocation costs less
_SOME_SHARES = np.array([0.03, 0.2113, 0.5773, 0.8873, 0.999])[:, None]  # of a piece, where it is sampled


@dataclass(frozen=True, eq=False)
class TimeCourse:
    """The factor of an input, less its `level`, which the first input takes.

    Attributes:
        switches: The times after 0 at which it may have a kink or a jump.
    """

    factor: PiecewiseFactor
    switches: Array

    @cached_property
    def level(self) -> float:
        """About its value that is nearest to 0."""
        g = self.factor.g
        values = g.values(np.arange(g.lengths.size), _SOME_SHARES)
        return float(np.clip(0, values.min(), values.max()))

    @cached_property
    def g(self) -> ExponentialPolynomial:
        g = self.factor.g
        if not self.level:
            return g
        zeros = np.zeros(g.lengths.size, dtype=complex)
        plain = next((c for rates, c in g.terms if not rates.any()), zeros[None]).copy()
        plain[0] -= self.level
        return ExponentialPolynomial(g.knots, [(zeros, plain), *(term for term in g.terms if term[0].any())])

    @cached_property
    def size(self) -> float:
        """About the largest |g|."""
        return float(self.g.sizes[0].max())

    @cached_property
    def total(self) -> float:
        """About ∫|g| dt, or more."""
        g, total = self.g, 0.0
        for rates, c in g.terms:
            lengths = g.lengths * np.minimum(1, len(c) / np.maximum(-rates.real, 1e-300))
            total += ExponentialPolynomial(g.knots, [(rates, c)]).sizes[0] @ lengths
        return float(total)


@dataclass(frozen=True)
class SamplingSchedule:
    """The samples of one reservoir. See `samples`.

    Attributes:
        input: That of the amounts which they put in. The next one is that of the amounts which they draw.
        channel, background: Those of the level.
    """

    input: int
    channel: int
    background: float
    times: Array
    volumes: Array
    feeds: Array


class LinearData:
    """The inputs of a model whose species start near the levels `background`. Collective.

    Attributes:
        courses: That of each input.
        samples: Those of each reservoir that has any. Their courses come last, with stairs of the height 1.
        marginal: The inputs that were all but left out of non-separable data.
        error: By how much the courses may miss the data, relative to their variation.
    """

    def __init__(
        self, model: LinearModel, weights: Array, background: Array, tolerance: float, cache: Cache
    ) -> None:
        form, end = model.form, model.form.end
        groups: dict[Node, list[tuple[Datum, int, LoadValues]]] = {ONE: []}
        for row, balance in enumerate(form.species):
            for term, profile, time in balance.loads.parts.products:
                if not time.in_time:
                    profile, time = factors_at(term.datum, time, np.zeros(1)) * profile, ONE
                groups.setdefault(time, []).append(
                    (term.datum, row, balance.loads.of_term(term, profile[None]))
                )
        rates = list(feeding(model))
        for _, datum, _ in rates:
            groups.setdefault(datum.node if datum.node.in_time else ONE, [])
        data = {time: members[0][0] for time, members in groups.items() if members}
        data = {datum.node: datum for _, datum, _ in rates} | data
        self.end, self.courses = end, [cache.get("unit step", end, partial(_unit_step, end))]
        with agreed(form.comm):
            for index, time in enumerate(list(groups)[1:]):
                build = partial(_course, data[time], time, end, max(_INTERPOLATION * tolerance, _BEST))
                self.courses.append(cache.get(("time course", index), (time, end, tolerance), build))
        self.error = max(course.factor.error for course in self.courses)

        moving, self.marginal = [], list[int]()
        for row, balance in enumerate(form.species):
            for index, term in enumerate(balance.loads.parts.nonseparable):
                accuracy = max(_COMPRESSION * tolerance, _BEST / 10)
                key = term.datum.key, term.node, end, accuracy
                found = cache.get(
                    ("compressed", row, index), key, partial(compressed, term, weights, end, accuracy)
                )
                first = len(self.courses)
                self.courses += [TimeCourse(PiecewiseFactor(g), found.survey.switches) for g in found.factors]
                self.marginal += range(len(self.courses) - found.marginal, len(self.courses))
                moving.append((first, row, balance.loads.of_term(term, found.profiles)))
                self.error = max(self.error, accuracy * bool(found.factors))

        self.samples = self._samples(model, background)
        self.profiles = profiles = InputProfiles.none(model, len(self.courses))
        for index, datum, factor in rates:
            if datum.node.in_time:
                profiles.supplies[list(groups).index(datum.node), RATE, index] += factor
            else:
                profiles.supplies[0, RATE, index] += factor * factors_at(datum, datum.node, np.zeros(1))[0]
        of_products = [
            (index, *member[1:]) for index, group in enumerate(groups.values()) for member in group
        ]
        for first, row, given in (*of_products, *moving):
            profiles.add(slice(first, first + len(given.loads)), row, given)
        levels = np.array([course.level for course in self.courses[1:]])
        parts = profiles.loads[0], profiles.values, profiles.fluxes, profiles.supplies
        for array in parts if levels.any() else ():
            array[0] += np.tensordot(levels, array[1:], 1)
        profiles.loads[:, 0] += model.amounts - model.of_constants(background)
        profiles.values[0] -= background[:, None] * model.fixed
        profiles.fluxes[0] += model.facet_totals @ background
        self._start_reservoirs(model, background)

    def _samples(self, model: LinearModel, background: Array) -> list[SamplingSchedule]:
        """Add their courses."""
        found = []
        for reservoir, channel in zip(model.form.reservoirs, model.reservoir_series[0], strict=True):
            term, level = reservoir.term, background[reservoir.species]
            if (times := sample_times(term, self.end)).size:
                volumes = np.array([sample.volume.node.value for sample in term.samples[: times.size]])
                feeds = factors_at(term.feed, term.feed.node, times)
                found.append(SamplingSchedule(len(self.courses), int(channel), level, times, volumes, feeds))
                self.courses += 2 * [staircase(times, np.ones(times.size), self.end)]
        if sum(one.times.size for one in found) > _MOST_SAMPLES:
            raise Declined(f"it has more than {_MOST_SAMPLES} samples")
        return found

    def _start_reservoirs(self, model: LinearModel, background: Array) -> None:
        """A level, too, is solved for less the background of its species."""
        supplies, channels = self.profiles.supplies, model.reservoir_series[0].tolist()
        for index, (reservoir, loads) in enumerate(
            zip(model.form.reservoirs, model.level_loads, strict=True)
        ):
            level = background[reservoir.species]
            self.profiles.add(slice(1), reservoir.species, loads, level)
            supplies[0, AMOUNT, index] = reservoir.volume * (reservoir.initial - level)
            supplies[0, FLUSHED, index] = reservoir.steady_flow * level
            supplies[0, RATE, index] -= reservoir.steady_flow * level
        for one in self.samples:
            supplies[[one.input, one.input + 1], [AMOUNT, SAMPLED], channels.index(one.channel)] = 1

    @property
    def sample_times(self) -> Array:
        return np.unique(np.concatenate([[], *(one.times for one in self.samples)]))

    @cached_property
    def jumps(self) -> Array:
        """0, and the times at which the data jump."""
        return np.unique(
            np.concatenate([[0], *(np.intersect1d(c.factor.jumps, c.switches) for c in self.courses)])
        )

    @cached_property
    def switches(self) -> Array:
        """The times after 0 at which they jump or kink."""
        return np.unique(np.concatenate([course.switches for course in self.courses]))

    def waits(self, times: Array, starts: Array | None = None) -> Array:
        """For each positive time, that since the latest of the `starts`: by default 0 and the switches."""
        starts = np.append(0, self.switches) if starts is None else starts
        return np.asarray(times - starts[np.searchsorted(starts * (1 + SAME_TIME), times) - 1])

    def shortest_wait(self, times: Array) -> float:
        """The shortest time scale that shows at any of these positive times, which rise."""
        return float(min(self.waits(times).min(), *(c.factor.shortest_wait(times) for c in self.courses)))

    def notes(self) -> list[str]:
        return [note for course in self.courses for note in course.factor.notes]


class _UnitStep(TimeCourse):
    level = 0.0


def _unit_step(end: float) -> TimeCourse:
    g = ExponentialPolynomial(
        np.array([0, end]), [(np.zeros(1, dtype=complex), np.ones((1, 1), dtype=complex))]
    )
    return _UnitStep(PiecewiseFactor(g), np.zeros(0))


def staircase(times: Array, rises: Array, end: float) -> TimeCourse:
    """0 at first, and then higher by one of the `rises` after each of the times."""
    heights = np.cumsum(np.append(0j, rises))
    g = ExponentialPolynomial(np.r_[0, times, end], [(np.zeros_like(heights), heights[None])])
    return TimeCourse(PiecewiseFactor(g), times)


def _course(datum: Datum, time: Node, end: float, accuracy: float) -> TimeCourse:
    factor = piecewise_factor(datum, time, end, accuracy, always=True, interpolate=True)
    if factor is None:
        raise Declined(f"{datum.key} is too rough in time")
    return TimeCourse(factor, factor.switches)
