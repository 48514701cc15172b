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
from subdiffx.solver.adaptive.events import EventTimes
from subdiffx.solver.crossings import Crossings
from subdiffx.solver.engines import engine_for
from subdiffx.solver.method import Method
from subdiffx.solver.seam import Plan
from subdiffx.solver.series import Series
from subdiffx.solver.temporal.grid import DEFAULT_TOLERANCE, TimeGrid, horizon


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

    @property
    def adapts_steps(self) -> bool:
        """Whether a tolerance chooses the steps. Otherwise every trial takes those that are given."""
        return self.grid.steps is None and self.grid.points is None

    @property
    def time_tolerance(self) -> float:
        """That of the run itself. A trial's may be looser."""
        return self.grid.tolerance or DEFAULT_TOLERANCE


class Trial:
    """A solution whose tolerance in time is `accuracy`. All collective.

    With a `plan` it takes another trial's steps, so that the errors in time cancel in their difference.
    """

    def __init__(
        self, request: MeshRequest, domain: Domain, degree: int, accuracy: float, plan: Plan | None = None
    ) -> None:
        grid, self._plan = request.grid, plan
        if request.adapts_steps:
            grid = replace(grid, tolerance=accuracy)
        problem = replace(request.problem, domain=domain)
        self.discrete = Discrete(problem, degree, request.observed, end=horizon(grid))
        self.engine = engine_for(
            self.discrete, grid, request.method, Timings(), plan.scheme if plan else None
        )
        self._crossings = Crossings(self.discrete, horizon(grid)) if self.discrete.report.events else None

    @property
    def events(self) -> EventTimes:
        """They are final once all `results` are through."""
        return EventTimes.of(self._crossings)

    def results(self, times: Array) -> Iterator[tuple[Array, Array]]:
        """At t = 0 and at each of the later `times`: the series, and the fields as (species, nodes)."""
        series = Series(self.discrete)
        times = self.engine.start(times, self._plan, only=True, throughout=self._crossings is not None)
        for batch in self.engine.batches(np.append(0, times)):
            if self._crossings:
                self._crossings.look(batch)
            for t, row in zip(batch.times.tolist(), series.of(batch), strict=True):
                yield row, batch.fields(t)
