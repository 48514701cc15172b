"""Reading a run at the measured points. Values at places are read by probes that the user never sees."""

from dataclasses import dataclass, replace

import numpy as np
from dolfinx import fem

from subdiffx.forms.geometry import bounding_box, point_matrix
from subdiffx.problem.problem import Problem, statement_of
from subdiffx.problem.report import Report
from subdiffx.runtime.arrays import Array, Indices
from subdiffx.runtime.errors import InputError
from subdiffx.studies.fitting.data.observations import Observations, Points

_MOST_ENTRIES = 50_000_000  # of the table of all places at all times


@dataclass(frozen=True)
class Wanted:
    """For each point, its time and its entry of `columns`, which is None outside the mesh."""

    times: Array
    columns: list[str | None]
    which: Indices

    def picked(self, names: list[str], times: Array, table: Array) -> Array:
        """Each point's entry in a table with a row for each of the `times`."""
        after = np.searchsorted(times, self.times).clip(max=times.size - 1)
        before = (after - 1).clip(0)
        rows = np.where(self.times - times[before] < times[after] - self.times, before, after)
        numbers = {name: index for index, name in enumerate(names)}
        columns = np.array([-1 if name is None else numbers[name] for name in self.columns])[self.which]
        return np.where(columns < 0, np.nan, table[rows, columns])


class Sampler:
    """What one experiment's runs must observe, and how to pick its points and its curves. Collective."""

    def __init__(self, problem: Problem, data: Observations, experiment: int) -> None:
        statement, mesh = statement_of(problem), problem.domain.mesh
        self._groups, self._experiment, self._prefixed = data.groups, experiment, statement.has_species
        self._rows = np.flatnonzero(data.of(experiment))
        self._data, curves = data, data.curves()
        fields = np.array([group.is_field and group.experiment == experiment for group in data.groups])
        places = np.unique(np.vstack([each.places[fields[each.series]] for each in (data, curves)]), axis=0)
        if len(places) * np.unique(data.times[self._rows]).size > _MOST_ENTRIES:
            raise InputError(
                f"data: {len(places):,} places at this many times are too many. Keep fewer rows."
            )
        inside = (
            np.isfinite(point_matrix(fem.functionspace(mesh, ("Lagrange", 1)), places)[1])
            if places.size
            else np.zeros(0, dtype=bool)
        )
        self._probes = {tuple(place): f"@{index}" for index, place in enumerate(places[inside].tolist())}
        self.observed = observed = data.observed[experiment]
        if places.size:
            hidden = {name: place for place, name in self._probes.items()}
            self.observed = replace(observed, probes={**observed.probes, **hidden})
        self.measured, self.curves = self._wanted(data), self._wanted(curves)
        columns = Report(statement, observed).columns
        for group in data.groups:
            if group.experiment == experiment and not group.is_field and group.name not in columns:
                raise InputError(f"data: {group.name} is not computed where the order varies. Fit the flux.")
        if None in self.measured.columns:
            row = self._rows[np.argmax(self.measured.which == self.measured.columns.index(None))]
            box = zip("xyz"[: mesh.geometry.dim], data.places[row], *bounding_box(mesh), strict=False)
            where = ", ".join(
                f"{axis} = {at:g} (the mesh spans {low:g} to {high:g})" for axis, at, low, high in box
            )
            raise InputError(f"{data.origins[row]}: this place is outside the mesh: {where}. Check its unit.")

    def require_finite(self, computed: Array) -> None:
        for row in self._rows[~np.isfinite(computed)][:1]:
            name, time = self._groups[self._data.series[row]].name, self._data.times[row]
            raise InputError(
                f"{self._data.origins[row]}: the model's {name} has no value at t = {time:g}. "
                'Leave the row out, such as by rows = "{1} > 0" under [data].'
            )

    def _wanted(self, points: Points) -> Wanted:
        own = self._data.of(self._experiment, points)
        kinds, which = np.unique(
            np.column_stack([points.series, points.places])[own], axis=0, return_inverse=True
        )
        columns: list[str | None] = []
        for index, *place in kinds.tolist():
            group, probe = self._groups[int(index)], self._probes.get(tuple(place))
            prefix = f"{group.name}_" if self._prefixed else ""
            columns.append(probe and prefix + probe if group.is_field else group.name)
        return Wanted(points.times[own], columns, which.ravel())
