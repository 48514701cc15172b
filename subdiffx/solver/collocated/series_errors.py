"""The errors of probes, means, fluxes and inflows at the requested times, each beside its own variation."""

import numpy as np

from subdiffx.forms.discrete import Discrete
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.parallel import summed
from subdiffx.solver.collocated.readings import StepReadout
from subdiffx.solver.collocated.scales import Scales
from subdiffx.solver.collocated.stages.system import StageSystem
from subdiffx.solver.collocated.step import Span
from subdiffx.solver.seam import Readings
from subdiffx.solver.series import Series, have_settled

# A variation counts as at least this share of what the field suggests. Less may be zero, by symmetry.
_LEAST_VARIATION = 1e-6


class SeriesErrors:
    """Arrays have an entry for each of the `columns`. All collective.

    Args:
        undershoot: A series that varies by less than this share of the field has no error of its own.
            Beyond the sharp front of a model with roots or kinks, it is 0 but for the elements' undershoot.

    Attributes:
        errors: The largest at any requested time that has been reported.
        lows, highs: The extremes so far.
        compared: Whether the difference of the two solutions shows the error of each.
        foreseen: Variations that a pilot run has shown to be still to come.
    """

    def __init__(self, discrete: Discrete, requested: Array, jumps: Array, undershoot: float) -> None:
        self._undershoot = undershoot
        self._discrete, self._series = discrete, Series(discrete)
        self.columns = [column for column in discrete.report.described if column.part is not None]
        self._species = np.array([column.species for column in self.columns], dtype=int)
        kinds = np.array([column.kind for column in self.columns])
        self._is_flux, self.is_inflow = kinds == "flux", kinds == "inflow"
        self._requested, self._jumps = requested, jumps
        self.errors, self.foreseen = np.zeros((2, len(self.columns)))
        self.compared = np.ones(len(self.columns), dtype=bool)
        self.restart()

    def restart(self) -> None:
        """Forget the extremes of an earlier pass."""
        self.lows, self.highs = np.full(len(self.columns), np.inf), np.full(len(self.columns), -np.inf)

    @property
    def variations(self) -> Array:
        return np.maximum(self.highs - self.lows, 0)

    def observe(self, readout: StepReadout, span: Span, initial: Array) -> None:
        """Take in the latest step of the reported solution, whose values at t = 0 are `initial`."""
        if not self.columns:
            return
        times = span.start + span.length * np.array([1.0] if span.fresh else [0.25, 0.5, 0.75, 1])
        values = self._picked(readout.at(times))
        values[np.ix_(~have_settled(times, self._jumps, self._requested), self._is_flux)] = np.nan
        if span.start == 0:
            values = np.vstack([values, self._picked(readout.initial(initial))])
        self.lows = np.fmin(self.lows, np.fmin.reduce(values))
        self.highs = np.fmax(self.highs, np.fmax.reduce(values))

    def differences(
        self, readouts: list[StepReadout], times: Array, scales: Scales, system: StageSystem
    ) -> Array:
        """The largest between the two solutions at some times of their latest step, beyond rounding."""
        corrected, basic = (self._picked(readout.at(times)) for readout in readouts)
        # A flux is a sum of entries of the step's matrix times values of u, whose roundings add at random.
        entries = abs(system.forcing) + abs(system.storing)
        conductances = np.sqrt(summed(self._discrete.comm, (entries**2).sum(axis=1)))[self._species]
        durations = np.array([times[-1] ** (equation.order or 1) for equation in self._discrete.equations])
        gains = np.select(
            [self._is_flux, self.is_inflow], [conductances, conductances * durations[self._species]], 1
        )
        noise = (
            np.where(self._is_flux | self.is_inflow, 1e-14, scales.noise)
            * gains
            * scales.sizes[self._species]
        )
        return np.asarray(np.maximum(abs(corrected - basic).max(axis=0) - noise, 0) * self.compared)

    def relative(self, errors: Array, field_scales: Array, with_foresight: bool) -> Array:
        """Errors beside the variations so far, or those that are foreseen."""
        variations = np.maximum(self.variations, self.foreseen * with_foresight)
        suggested = field_scales[self._species]
        for kind in (self._is_flux, self.is_inflow):  # the largest of its kind and species
            alike = kind & (self._species == self._species[:, None])
            suggested = np.where(kind, (variations * alike).max(axis=1, initial=0), suggested)
        errors = errors * (variations >= self._undershoot * suggested)
        return np.asarray(errors / np.maximum(np.maximum(variations, _LEAST_VARIATION * suggested), 1e-300))

    def notes(self, field_scales: Array, tolerance: float) -> list[str]:
        """At the end of the run."""
        errors = zip(self.columns, self.relative(self.errors, field_scales, False), strict=True)
        missed = [f"{column.name} by {error:.0e}" for column, error in errors if error > tolerance]
        if not missed:
            return []
        return [
            f"the tolerance of {tolerance:g} was not met by all that is reported. Relative to its own "
            f"variation, the steps may have put off {', '.join(missed)}. "
            "If that matters, lower time.tolerance."
        ]

    def _picked(self, readings: list[Readings]) -> Array:
        """As (times, columns)."""
        return np.column_stack([self._series.picked(column, readings) for column in self.columns])
