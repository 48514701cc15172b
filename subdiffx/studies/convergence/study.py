"""Running a case on a ladder of grids or meshes, and saying what the errors mean."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from subdiffx.forms.data import datum
from subdiffx.forms.functionals import Observed
from subdiffx.io.cases.case import Case
from subdiffx.io.results.folder import Folder
from subdiffx.runtime import checks
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.console import Console
from subdiffx.runtime.errors import refusal
from subdiffx.solver.run import Run
from subdiffx.studies.convergence import distances, ladders
from subdiffx.studies.convergence.distances import Sampled
from subdiffx.studies.convergence.table import Row, Table

_NOISE = 2e-11  # relative to the solution: the tolerance of the linear solves, and the history's error
_BASIS_NOISE = 1e-9  # between solutions that do not share a basis
_SPREAD, _FIRST = 32, 4  # errors are taken at this many times throughout, and at the first few
_OTHER = {"time": "space", "space": "time"}


class Study:
    """Creating a study checks its arguments."""

    def __init__(self, case: Case, refined: str, exact: str | None, levels: int) -> None:
        self._case, self._refined = case, checks.keyword("--in", refined, ("time", "space"))
        numbers = case.constants.parameters | {"alpha": case.constants.alpha}
        self._exact = None if exact is None else datum("--exact", exact, numbers)
        self._count = checks.whole("--levels", levels, 2, 12) + (exact is None)
        self.files = f"converge-{self._refined}.csv", f"converge-{self._refined}.png"

    def report(self, folder: Folder, console: Console) -> None:
        """Collective."""
        case, in_time = self._case, self._refined == "time"
        gdim = case.problem.domain.mesh.geometry.dim
        if self._exact and (lacking := self._exact.node.names & set("xyz"[gdim:])):
            raise refusal(
                "--exact", self._exact.given, f"the mesh has no coordinate {min(lacking)}. Remove it."
            )
        run = Run(case.problem, case.time, case.method, Observed())
        run.start()
        console.warn(*case.problem.domain.notes)
        if in_time and not run.engine.stepped:
            console.say(
                "This case has no time error to speak of: its data are powers of t, so the solution has a "
                "closed form in time and nothing is stepped. Measure the other error with --in space."
            )
            return
        sampled = self._in_time(run, console) if in_time else self._in_space(run, console)
        table, stalled = self._measured(sampled)
        if all(row.errors[0] <= table.noise for row in table.rows):
            console.say(
                f"This case has no {self._refined} error to speak of: on every level it is at most "
                f"{max(row.errors[0] for row in table.rows):.1e}, which is rounding."
            )
            return
        against = "the exact solution" if self._exact else "the next finer level"
        console.say(f"L² distances to {against}:\n{table.text()}")
        if any(min(row.errors) <= table.noise for row in table.rows):
            console.say(f"Errors under {table.noise:.0e} are rounding, and give no order.")
        if stalled is not None:
            console.say(
                f"The two finest levels differ by only {stalled:.1e}, so these are not errors in "
                f"{self._refined}. The error in {_OTHER[self._refined]} outweighs them, or --exact does not "
                "solve this case. Leave out --exact to see the orders."
            )
        folder.write(self.files[0], table.csv)
        folder.write(self.files[1], lambda: table.plot(f"Convergence in {self._refined}, against {against}"))
        console.say(f"Results: {folder.path}")

    def _in_time(self, first: Run, console: Console) -> Iterator[tuple[int, float, Sampled]]:
        """The finest grid runs first, so that one basis serves all."""
        case = self._case
        runs = [
            Run(case.problem, grid, case.method, Observed(), cache=first.discrete.cache)
            for grid in ladders.grids(case.time, first.engine.plan.times, self._count)
        ]
        for run in reversed(runs):
            run.start()
        console.warn(*runs[-1].notes())
        times = runs[0].engine.plan.times
        spread = _spread(times)
        while runs:
            run = runs.pop(0)
            early = np.union1d(times[1 : _FIRST + 1], run.engine.plan.times[1 : _FIRST + 1])
            steps, times = run.engine.plan.times.size - 1, run.engine.plan.times
            console.say(f"Solving with {steps:,} steps")
            yield steps, steps, Sampled.of(run, np.union1d(spread, early))

    def _in_space(self, first: Run, console: Console) -> Iterator[tuple[int, float, Sampled]]:
        """All meshes take the case's grid, so its error cancels between them."""
        case = self._case
        for domain in ladders.domains(case, self._count, beyond=self._exact is None):
            run = first
            if domain is not case.problem.domain:
                run = Run(
                    replace(case.problem, domain=domain),
                    case.time,
                    case.method,
                    Observed(),
                    plan=first.engine.plan,
                )
                run.start()
            topology = domain.mesh.topology
            cells = topology.index_map(topology.dim).size_global
            console.say(f"Solving on {cells:,} cells")
            console.warn(*run.notes())
            yield cells, cells ** (1 / topology.dim), Sampled.of(run, _spread(first.engine.plan.times))

    def _measured(self, levels: Iterator[tuple[int, float, Sampled]]) -> tuple[Table, float | None]:
        """The table, and the last difference between levels if the errors do not follow it."""
        rows, previous, difference, size = [], None, np.inf, 0.0
        for count, fineness, sampled in levels:
            size = max(size, float(sampled.norms(sampled.fields).max()))
            if previous:
                gaps = distances.between(previous[2], sampled)
                difference = float(gaps.max())
                if not self._exact:
                    rows.append(Row(*previous[:2], (difference, float(gaps[-1]))))
            if self._exact:
                gaps = distances.to_exact(sampled, self._exact)
                rows.append(Row(count, fineness, (float(gaps.max()), float(gaps[-1]))))
            previous = count, fineness, sampled
        in_time = self._refined == "time"
        noise = size * (_NOISE if in_time else _BASIS_NOISE)
        stalled = self._exact and rows[-1].errors[0] > max(1.5 * difference, noise)
        return Table("steps" if in_time else "cells", rows, noise), difference if stalled else None


def _spread(times: Array) -> Array:
    """Some of a grid's times, the last among them."""
    spread: Array = times[np.unique(np.ceil(np.linspace(0, times.size - 1, _SPREAD + 1)[1:]).astype(int))]
    return spread
