"""Running a case on each rung of a ladder. All collective."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from subdiffx.io.cases.case import Case
from subdiffx.runtime.console import Console
from subdiffx.solver.method import LINEAR
from subdiffx.solver.run import Run
from subdiffx.solver.temporal.grid import TimeGrid, snapped
from subdiffx.studies.convergence import ladders
from subdiffx.studies.convergence.distances import Sampled

_SPREAD, _FIRST = 32, 4  # errors in time are also taken at this many times throughout, and at the first few
_MOST_FIELDS = 64  # that each level holds in memory


@dataclass(frozen=True)
class Level:
    """`fineness` grows in inverse proportion to the step or the cells' size. A `tolerance` has none."""

    count: int
    fineness: float | None
    own: bool
    sampled: Sampled
    tolerance: float | None = None


class Levels:
    """Creating these starts the case's `own` run, which settles its mesh."""

    def __init__(self, case: Case, count: int, console: Console) -> None:
        self._case, self._count, self._console = case, count, console
        with console.following():
            self.own = Run(case.problem, case.time, case.method, case.observed, case.output.frames)
            self.own.start(events=False)
        self.rows = later if (later := self.own.extra[self.own.extra > 0]).size else np.array([self.own.end])
        picks = np.linspace(0, 1, _MOST_FIELDS) ** 2 * (self.rows.size - 1)
        self._times = later[np.unique(picks.astype(int))] if later.size > _MOST_FIELDS else self.rows

    def in_space(self, beyond: bool) -> Iterator[Level]:
        """All meshes take the case's steps, so their error cancels between them."""
        own = self.own
        rungs = ladders.domains(self._case, own, self._count, beyond)
        solved = self._sampled(own)
        for domain in rungs:
            run = own
            if domain is not None:
                problem, case = replace(own.problem, domain=domain), self._case
                run = Run(problem, case.time, own.method, case.observed, self.rows, plan=own.engine.plan)
            topology = run.space.mesh.topology
            cells = topology.index_map(topology.dim).size_global
            self._console.say(f"Solving on {cells:,} cells")
            if run is not own:
                run.start(extra_only=True, look=False)
            yield Level(
                cells, cells ** (1 / topology.dim), run is own, solved if run is own else self._sampled(run)
            )

    @property
    def inverted(self) -> bool:
        """Whether the case's own run is an inversion, which has an error in time but no steps."""
        return self.own.engine.plan.scheme == LINEAR

    @property
    def of_tolerances(self) -> bool:
        """Whether to refine in time is to lower the tolerance."""
        return self.own.engine.adaptive or self.inverted

    def in_time(self) -> Iterator[Level]:
        return self._by_tolerance() if self.of_tolerances else self._by_steps()

    def _by_steps(self) -> Iterator[Level]:
        """The finest grid starts first, so that one basis serves all."""
        own = self.own.engine.plan.times
        runs = [self._on(grid) for grid in ladders.grids(self._case.time, own, self._count)]
        for run in reversed(runs):
            run.start(events=False)
        self._console.warn(*self.own.notes())
        times = runs[0].engine.plan.times
        spread = times[np.ceil(np.linspace(0, times.size - 1, _SPREAD + 1)[1:]).astype(int)]
        while runs:
            run = runs.pop(0)
            early = np.union1d(times[1 : _FIRST + 1], run.engine.plan.times[1 : _FIRST + 1])
            steps, times = run.engine.plan.times.size - 1, run.engine.plan.times
            self._console.say(f"Solving with {steps:,} steps")
            more = snapped(np.union1d(spread, early), self.rows)
            sampled = Sampled.of(run, np.union1d(self._times, more), np.union1d(self.rows, more))
            yield Level(steps, steps, steps == own.size - 1, sampled)

    def _by_tolerance(self) -> Iterator[Level]:
        for grid in ladders.tolerances(self.own.grid, self._count):
            run = self.own if grid is self.own.grid else self._on(grid)
            if run is not self.own:
                run.start(events=False)
            fixed = grid.steps or grid.points is not None
            tolerance = None if fixed else run.summary()["tolerance"]
            self._console.say("Solving on the case's grid" if fixed else f"Solving to {tolerance:g}")
            sampled = self._sampled(run)
            yield Level(run.engine.summary()["steps"], None, run is self.own, sampled, tolerance)

    def _on(self, grid: TimeGrid) -> Run:
        own = self.own
        return Run(own.problem, grid, own.method, self._case.observed, self.rows, own.discrete.cache)

    def _sampled(self, run: Run) -> Sampled:
        sampled = Sampled.of(run, self._times, self.rows)
        self._console.warn(*(run.notes() if run is self.own else ()))
        return sampled
