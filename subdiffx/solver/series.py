"""From what an engine reads off the solution to the columns that users see."""

from collections.abc import Callable

import numpy as np

from subdiffx.expressions.tree import UNKNOWN, evaluate
from subdiffx.forms.discrete import Discrete
from subdiffx.problem.observed import SeriesColumn
from subdiffx.runtime.arrays import Array, Mask
from subdiffx.runtime.parallel import agreed
from subdiffx.solver.seam import Batch, Readings
from subdiffx.solver.temporal.grid import SAME_TIME

_SETTLING = 0.01  # of the run. Later than that, a flux like t^−α is within a hundred times its last value


def have_settled(times: Array, jumps: Array, requested: Array) -> Mask:
    """Whether a flux at these times counts for its variation. The last of the `requested` times is the end.

    It may be infinite at t = 0 and at each jump of the data, and any error would look small beside that.
    So it counts only after a wait, which ends early at a requested time, or half way to the next jump.
    """
    end = requested[-1]
    starts = np.union1d(0, jumps[jumps < end])
    waits = np.minimum(_SETTLING * end, np.diff(starts, append=np.inf) / 2)
    settled = np.minimum(starts + waits, requested[np.searchsorted(requested, starts, side="right")])
    latest = np.maximum(np.searchsorted(starts, times) - 1, 0)
    return np.asarray(times >= settled[latest] * (1 - SAME_TIME))


class Series:
    """The columns of a `Report`. Where a formula is undefined, as a flux is at t = 0, they hold NaN."""

    def __init__(self, discrete: Discrete) -> None:
        self._discrete, self._report, self._integrals = discrete, discrete.report, discrete.integrals
        self.columns = self._report.columns

    def of(self, batch: Batch) -> Array:
        """The values at the batch's times, as (times, columns). Collective."""
        if batch.times.size == 0:
            return np.zeros((0, len(self.columns)))
        values = self.named(batch.times, batch.readings, batch.fields)
        notes = self._discrete.cache.notes
        for name, formula in (self._report.integrals | self._report.series).items():
            note = f"{formula.key} is undefined at some times after 0, where it is reported as not a number."
            if np.isnan(values[name][batch.times > 0]).any() and note not in notes:
                notes.append(note)
        return np.column_stack([values[name] for name in self.columns])

    def named(
        self, times: Array, readings: list[Readings], fields: Callable[[float], Array] | None
    ) -> dict[str, Array]:
        """Each column at the times, from the readings of each species there. Collective.

        Integrals that are not linear in u need the `fields`, and are wrong without them.
        """
        report = self._report
        values = {
            column.name: self.picked(column, readings)
            for column in report.described
            if column.species is not None
        }
        if report.integrals:
            names = self._discrete.functionals[0].names
            places = [place for place, (kind, _) in enumerate(names) if kind == "integral"]
            integrals = self._integrals.of_rows(times, np.array([r.functionals[:, places] for r in readings]))
            if fields and self._integrals.need_fields:
                integrals += [self._integrals.of_fields(t, fields(t)) for t in times.tolist()]
            values |= dict(zip(report.integrals, _finite_or_nan(integrals.T), strict=True))
        if report.series:
            with agreed(self._discrete.comm):
                for name, formula in report.series.items():
                    variables = {UNKNOWN + other: values[other] for other in formula.node.unknowns}
                    result = evaluate(formula.node, {"t": times, **variables})
                    result = np.broadcast_to(result, times.shape)
                    # An infinite flux, which only events are given, stays so in a formula. A pole does not.
                    inherited = np.any([np.isinf(values[other]) for other in formula.node.unknowns], axis=0)
                    values[name] = np.where(inherited, result, _finite_or_nan(result))
        return values

    def picked(self, column: SeriesColumn, of_species: list[Readings]) -> Array:
        """A column that belongs to a species: no integral, and no formula."""
        assert column.species is not None
        readings = of_species[column.species]
        if column.kind in ("flux", "inflow"):
            place = self._discrete.observed.fluxes.index(column.part)
            return (readings.fluxes if column.kind == "flux" else readings.inflows)[:, place]
        return readings.functionals[:, self._discrete.functionals[0].place(column.kind, column.part)]


def _finite_or_nan(values: Array) -> Array:
    return np.where(np.isfinite(values), values, np.nan)
