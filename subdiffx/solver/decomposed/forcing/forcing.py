"""All the data of a problem at any time, as a part in closed form and a rest for the stepper."""

from dataclasses import dataclass
from functools import cached_property, reduce

from mpi4py import MPI

import numpy as np

from subdiffx.forms.loads import LoadTerm
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.parallel import agreed
from subdiffx.solver.decomposed.forcing.expansions import PowerSeries
from subdiffx.solver.decomposed.forcing.loads import Loads, Roles
from subdiffx.solver.decomposed.forcing.monitor import Monitor
from subdiffx.solver.decomposed.forcing.piecewise import ClosedFormFactor
from subdiffx.solver.decomposed.forcing.signal import Signal

_MOST_PEAKS = 20  # switches at which the solution's size is looked at. Later ones seldom change it much


@dataclass(frozen=True)
class KnownTerm:
    """A series in time, with the profiles that its columns multiply."""

    series: PowerSeries
    profiles: slice
    initial: bool = False


@dataclass(frozen=True)
class Nonseparable:
    """A non-separable term, with the terms of its expansions."""

    term: LoadTerm
    signal: Signal
    known_terms: list[KnownTerm]


@dataclass(frozen=True)
class Forcing:
    """Profiles in space with their factors in time, and the non-separable terms. Collective.

    Attributes:
        profiles: A row for each. The last one holds the initial data.
        known_terms: The power series that begin at t = 0 and at the switches.
        piecewise: The factors that are wholly in closed form, by the number of their profile.
        stepped: The factors that leave a rest, by the number of their profile.
        overshoot: By how much the known terms outgrow the data, which costs digits.
    """

    comm: MPI.Comm
    roles: Roles
    profiles: Loads
    known_terms: list[KnownTerm]
    piecewise: dict[int, ClosedFormFactor]
    stepped: dict[int, Signal]
    nonseparable: list[Nonseparable]
    overshoot: float

    @property
    def signals(self) -> list[Signal]:
        """The signals that leave something to step, those of products first."""
        return [*self.stepped.values(), *(part.signal for part in self.nonseparable)]

    @property
    def starts(self) -> Array:
        """The times at which known terms begin or piecewise factors jump, rising from 0."""
        jumps = (factor.jumps for factor in self.piecewise.values())
        return np.unique(np.concatenate([[term.series.start for term in self.known_terms], *jumps]))

    def peaks(self, alpha: float) -> Array:
        """Some times at which the known part may be far larger than on a grid."""
        peaks = (factor.peaks(alpha) for factor in self.piecewise.values())
        return np.unique(np.concatenate([self.starts[1 : 1 + _MOST_PEAKS], *peaks]))

    @property
    def misfit(self) -> float:
        """How far interpolants lie from the data, relative to their size."""
        return max((factor.error for factor in self.piecewise.values()), default=0.0)

    @property
    def has_product_rests(self) -> bool:
        return bool(self.stepped)

    @property
    def fades(self) -> bool:
        """Whether any data that are stepped die away."""
        with agreed(self.comm):
            return any(signal.fades for signal in self.signals)

    @property
    def separable(self) -> bool:
        return not self.nonseparable

    @cached_property
    def monitors(self) -> list[Monitor]:
        with agreed(self.comm):
            return [Monitor.of(signal) for signal in self.signals]

    @property
    def fastest_product(self) -> float:
        """The highest rate at which the rest of any product changes."""
        return max(
            (float(monitor.rates.max()) for monitor in self.monitors[: len(self.stepped)]), default=0.0
        )

    def notes(self) -> list[str]:
        """Warnings about what the surveys of the data may have missed."""
        notes = [note for signal in self.signals for note in signal.survey.notes()]
        return notes + [note for factor in self.piecewise.values() for note in factor.notes]

    def known(self, times: Array, order: float = 0.0) -> Array:
        """The known part of each factor, or its fractional integral of that order, as (times, profiles)."""
        values = self._summed(self.known_terms, times, order)
        for column, factor in self.piecewise.items():
            values[:, [column]] = factor.integral(order, times)
        return values

    def rest(self, times: Array) -> Array:
        """The rest of each factor, as (times, profiles)."""
        values = np.zeros((times.size, len(self.profiles.load)))
        with agreed(self.comm):
            for column, signal in self.stepped.items():
                values[:, [column]] = signal.rest(times)
        return values

    def nonseparable_rest(self, times: Array) -> Loads:
        """The non-separable terms less their known terms, with a row for each time."""
        parts = []
        for part in self.nonseparable:
            before = part.signal.survey.before_switches(times)
            loads, known = self.roles.loads(part.term, part.term.at_times(before)), part.known_terms
            if known:
                own = slice(known[0].profiles.start, known[-1].profiles.stop)
                loads.subtract(self._summed(known, before, 0), self.profiles, own)
            parts.append(loads)
        return reduce(Loads.plus, parts)

    def _summed(self, terms: list[KnownTerm], times: Array, order: float) -> Array:
        values = np.zeros((times.size, len(self.profiles.load)))
        for term in terms:
            if term.series.start < times[-1]:
                values[:, term.profiles] += term.series.integral(order, times)
        return values
