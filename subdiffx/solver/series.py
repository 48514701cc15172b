"""From what an engine reads off the solution to the columns that users see."""

from collections.abc import Callable

import numpy as np

from subdiffx.expressions.tree import UNKNOWN, evaluate
from subdiffx.forms.discrete import Discrete
from subdiffx.problem.observed import SeriesColumn
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.parallel import agreed
from subdiffx.solver.seam import Batch, Readings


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
