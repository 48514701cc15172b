"""A problem, solved on one mesh with one degree, for the sake of its error in space."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from subdiffx.forms.discrete import Discrete
from subdiffx.meshes import Domain
from subdiffx.problem.observed import Observed
from subdiffx.problem.problem import Problem
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.timings import Timings
from subdiffx.solver.engines import engine_for
from subdiffx.solver.method import Method
from subdiffx.solver.seam import Plan
from subdiffx.solver.series import Series
from subdiffx.solver.temporal.grid import TimeGrid, horizon


@dataclass(frozen=True)
class MeshRequest:
    """What a run is asked for. The mesh has to suit the `times`."""

    problem: Problem
    grid: TimeGrid
    method: Method
    observed: Observed
    times: Array

    @property
    def frames(self) -> Array:
        """The times after 0, or else the end."""
        later: Array = self.times[self.times > 0]
        return later if later.size else np.array([horizon(self.grid)])


class Trial:
    """With a `plan` it takes another trial's steps, so that their errors in time cancel. All collective."""

    def __init__(
        self, request: MeshRequest, domain: Domain, degree: int, accuracy: float, plan: Plan | None = None
    ) -> None:
        grid, self._plan = request.grid, plan
        if grid.steps is None and grid.points is None:
            grid = replace(grid, tolerance=accuracy)
        problem = replace(request.problem, domain=domain)
        self.discrete = Discrete(problem, degree, request.observed, end=horizon(grid))
        self.engine = engine_for(
            self.discrete, grid, request.method, Timings(), plan.scheme if plan else None
        )

    def results(self, times: Array) -> Iterator[tuple[Array, Array]]:
        """The series and the fields at each time."""
        series = Series(self.discrete)
        for batch in self.engine.batches(self.engine.start(times, self._plan, only=True)):
            for t, row in zip(batch.times.tolist(), series.of(batch), strict=True):
                yield row, batch.fields(t)
