"""From what an engine reports to the columns that users see."""

import numpy as np

from subdiffx.expressions.tree import UNKNOWN, evaluate
from subdiffx.forms.discrete import Discrete
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.parallel import agreed
from subdiffx.solver.seam import Batch


class Series:
    """The columns of a `Report`. Where a formula is undefined, as a flux is at t = 0, they hold NaN."""

    def __init__(self, discrete: Discrete) -> None:
        self._discrete, self._report, self._integrals = discrete, discrete.report, discrete.integrals
        self.columns = self._report.columns

    def of(self, batch: Batch) -> Array:
        """A row for each of the batch's times. Collective."""
        report, times, observed = self._report, batch.times, self._discrete.observed
        if times.size == 0:
            return np.zeros((0, len(self.columns)))
        readings = np.array([np.hstack([r.functionals, r.fluxes, r.inflows]) for r in batch.readings])
        # An engine has the rows of the integrals after the means, and before the fluxes.
        first = len(observed.own_columns) - 2 * len(observed.fluxes)
        extra = np.arange(first, first + len(self._integrals.rows))
        own = np.delete(readings, extra, axis=2)
        table = np.hstack([rows[:, kept] for rows, kept in zip(own, report.own, strict=True)])
        if not (report.integrals or report.series):
            return table

        integrals = self._integrals.of_rows(times, readings[:, :, extra])
        if self._integrals.need_fields:
            integrals += [self._integrals.of_fields(t, batch.fields(t)) for t in times.tolist()]
        values = dict(zip(self.columns, table.T, strict=False))
        for (name, found), column in zip(report.integrals.items(), integrals.T, strict=True):
            values[name] = self._defined(found.key, times, column)
        with agreed(self._discrete.comm):
            for name, found in report.series.items():
                variables = {UNKNOWN + other: values[other] for other in found.node.unknowns}
                values[name] = self._defined(
                    found.key, times, evaluate(found.node, {"t": times, **variables})
                )
        return np.column_stack([values[name] for name in self.columns])

    def _defined(self, key: str, times: Array, values: Array) -> Array:
        values = np.where(np.isfinite(values), values, np.full(times.size, np.nan))
        note = f"{key} is undefined at some times after 0, where it is reported as not a number."
        if np.isnan(values[times > 0]).any() and note not in (notes := self._discrete.cache.notes):
            notes.append(note)
        return values
