"""The measurements with the fit laid over them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from subdiffx.io.cases.output import Label
from subdiffx.io.tables import csv_rows
from subdiffx.runtime.arrays import Array
from subdiffx.studies.fitting.data.observations import Observations, Points
from subdiffx.studies.fitting.statistics.bands import Bands

type ColumnTable = dict[str, Any]


@dataclass(frozen=True)
class Overlay:
    """`fitted` is at the measured points. `curves`, and `classical` for α = 1, are at `data.curves()`.

    `profiles` has the rows of `ConfidenceInterval.profile` for each value and event that has them.
    """

    data: Observations
    fitted: Array
    curves: Bands
    classical: Array | None
    labels: dict[str, Label]
    profiles: dict[str, Array]

    def residual_table(self) -> ColumnTable:
        data = self.data
        sigmas = {"sigma": data.sigmas} if data.has_sigmas else {}
        values = {"measured": data.values, "fitted": self.fitted, "residual": data.values - self.fitted}
        limits = {"limit": np.array(["<", "", ">"])[data.sides.astype(int) + 1]} if data.sides.any() else {}
        return self._where(data) | values | sigmas | limits

    def curve_table(self) -> ColumnTable:
        classical = {} if self.classical is None else {"classical": self.classical}
        names = ("low", "high", "prediction_low", "prediction_high")
        edges = dict(zip(names, [*self.curves.confidence, *self.curves.prediction], strict=True))
        return self._where(self.data.curves()) | {"fitted": self.curves.fitted} | classical | edges

    def _where(self, points: Points) -> ColumnTable:
        """Coordinates are empty for a series, and left out if no field was measured along them."""
        groups, data = self.data.groups, self.data
        in_space = np.array([group.is_field for group in groups])
        table = {"series": np.array([group.title for group in groups])[points.series]}
        table["frequency" if data.is_spectrum else "t"] = points.times
        for index, axis in enumerate("xyz"):
            if in_space.any() and (index == 0 or data.places[:, index:].any()):
                table[axis] = np.where(in_space[points.series], points.places[:, index], np.nan)
        return table


def as_csv(table: ColumnTable) -> str:
    columns = [[cell if cell == cell else None for cell in column.tolist()] for column in table.values()]
    return csv_rows([list(table), *zip(*columns, strict=True)])
