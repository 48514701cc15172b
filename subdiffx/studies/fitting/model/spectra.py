"""One experiment's frequency response at its measured points. The points' `times` are their frequencies."""

from dataclasses import replace

import numpy as np

from subdiffx.problem.problem import Problem
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.errors import InputError, SolveError
from subdiffx.solutions.responding import in_parts
from subdiffx.studies.fitting.data.observations import Observations, Points
from subdiffx.studies.fitting.model.parameters import Free, with_values
from subdiffx.studies.fitting.model.sampler import Wanted
from subdiffx.studies.fitting.model.trials import OrdinaryRun, breakdowns
from subdiffx.studies.fitting.model.variants import Variant
from subdiffx.studies.response import ResponseModel


class SpectrumTrials:
    """What `Trials` are for measurements in time. There are no steps to choose, and no events. Collective."""

    def __init__(self, variant: Variant, data: Observations, experiment: int, free: list[Free]) -> None:
        assert variant.wave is not None
        self._variant, self._data, self._experiment = variant, data, experiment
        mesh, start = variant.problem.domain.mesh, np.array([parameter.start for parameter in free])
        self.comm, self.are_cheap, self._count = mesh.comm, mesh.topology.dim == 1, 0
        self._measured, self._curves = self._wanted(data), self._wanted(data.curves())
        self._frequencies = np.unique(self._measured.times)
        problem, paths = with_values(variant.problem, free, start.tolist()), [each.path for each in free]
        self.model = ResponseModel(problem, paths, variant.method, variant.observed, variant.wave)
        with breakdowns():
            self.model.refine(start, self._frequencies)
        for row in np.flatnonzero(data.of(experiment))[~np.isfinite(self.predicted(start))][:1]:
            name = data.groups[data.series[row]].name
            raise InputError(f"{data.origins[row]}: the model's {name} has no value here. Check its formula.")

    @property
    def work(self) -> dict[str, int]:
        return {"trials": self._count, **self.model.work}

    def of_rival(self, problem: Problem, free: list[Free]) -> "SpectrumTrials":
        variant = replace(self._variant, problem=problem, method=self.model.method)
        return SpectrumTrials(variant, self._data, self._experiment, free)

    def predicted(self, values: Array) -> Array:
        self._count += 1
        return self._sampled(values, self._measured)

    def curves(self, values: Array) -> Array:
        return self._sampled(values, self._curves)

    def ordinary(self, values: Array) -> OrdinaryRun:
        with breakdowns():
            remeshed = self.model.refine(values, self._frequencies)
            self.solution = self.model.result(values, self._frequencies)
        columns = in_parts(self.solution.series)
        table = np.column_stack(list(columns.values()))
        return OrdinaryRun(self._measured.picked(list(columns), self._frequencies, table), 0.0, remeshed)

    def refuses(self, values: Array) -> bool:
        try:
            with breakdowns():
                self.model(values, self._frequencies[:1])
        except (InputError, SolveError):
            return True
        return False

    def derivatives(self, values: Array, scales: Array) -> None:
        return None

    def curve_derivatives(self, values: Array, scales: Array) -> None:
        return None

    def events(self, values: Array) -> Array:
        return np.zeros(0)

    def refined(self, values: Array) -> None:
        return None

    def renewed(self, values: Array) -> bool:
        return False

    def replan(self, values: Array) -> bool:
        return False

    def follow_ordinary(self, values: Array) -> None:
        """`ordinary` has kept its mesh already."""

    def _wanted(self, points: Points) -> Wanted:
        own = self._data.of(self._experiment, points)
        groups, which = np.unique(points.series[own], return_inverse=True)
        return Wanted(points.times[own], [self._data.groups[index].name for index in groups], which)

    def _sampled(self, values: Array, wanted: Wanted) -> Array:
        frequencies = np.unique(wanted.times)
        with breakdowns():
            return wanted.picked(self.model.columns, frequencies, self.model(values, frequencies))
