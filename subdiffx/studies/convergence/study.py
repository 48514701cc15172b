"""Measuring a case's errors on a ladder of grids or meshes, and saying what they mean."""

from collections.abc import Iterator

import numpy as np

from subdiffx.io.cases.case import Case
from subdiffx.io.results.folder import Folder
from subdiffx.problem.data import Datum, datum
from subdiffx.problem.problem import statement_of
from subdiffx.runtime import checks
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.console import Console
from subdiffx.runtime.errors import refusal
from subdiffx.solver.adaptive.estimate import error_names
from subdiffx.studies.convergence import distances
from subdiffx.studies.convergence.distances import Sampled
from subdiffx.studies.convergence.levels import Level, Levels
from subdiffx.studies.convergence.table import ErrorRow, ErrorTable

_NOISE = 2e-11  # relative to the solution: the tolerance of the linear solves, and the history's error
_BASIS_NOISE = 1e-9  # between solutions that do not share a basis
_SMALL = 0.01  # the case's own error at a time is relative to at least this share of the largest size
_OTHER = {"time": "space", "space": "time"}


class ConvergenceStudy:
    """Creating a study checks its arguments."""

    def __init__(self, case: Case, refined: str, exact: str | None, levels: int) -> None:
        self._case, self._refined = case, checks.keyword("--in", refined, ("time", "space"))
        self._count = checks.whole("--levels", levels, 2, 12) + (exact is None)
        self._exact = None if exact is None else _exact_solution(case, exact)
        self.files = f"converge-{self._refined}.csv", f"converge-{self._refined}.png"

    def report(self, folder: Folder, console: Console) -> None:
        """Collective."""
        in_time, levels = self._refined == "time", Levels(self._case, self._count, console)
        inverted = in_time and levels.inverted
        if in_time and not (levels.own.engine.stepped or inverted):
            console.warn(*levels.own.notes())
            console.say(
                "This case has no time error to speak of: its solution has a closed form in time, and "
                "nothing is stepped. Measure the other error with --in space."
            )
            return
        ladder = levels.in_time() if in_time else levels.in_space(beyond=self._exact is None)
        found = _Errors(ladder, self._exact, error_names(levels.own.discrete))
        noise = _NOISE if in_time and not levels.of_tolerances else _BASIS_NOISE
        table = ErrorTable("steps" if in_time else "cells", found.names, found.sizes, found.rows, noise)
        if (largest := table.largest(found.telling)) <= noise and not inverted:
            console.say(
                f"This case has no {self._refined} error to speak of: at its output times and on every "
                f"level it is at most {largest:.1e} of the size, which is rounding."
            )
            return

        against = "the exact solution" if self._exact else "the next finer level"
        series = " (the series against the next finer level)" * bool(self._exact)
        console.say(
            f"The largest error against {against}{series}, relative to the largest size. "
            f"* marks the case's own level.\n{table.text()}"
        )
        if any((row.errors <= noise * found.sizes).any() for row in table.rows):
            console.say(f"Errors under {noise:.0e} are rounding, and give no order.")
        for name in np.array(found.names)[~found.telling]:
            console.say(f"{name} changes by its whole size on the finest levels: it is zero, or unresolved.")
        if self._exact and found.rows[-1].errors[0] > max(1.5 * found.difference, noise * found.sizes[0]):
            console.say(
                f"The two finest levels differ by only {found.difference / found.sizes[0]:.1e}, so these are "
                f"not errors in {self._refined}. The error in {_OTHER[self._refined]} outweighs them, or "
                "--exact does not solve this case. Leave out --exact to see the orders."
            )
        elif worst := found.worst_of_own():
            error, name, t = worst
            percent = f"{100 * error:.2g} %" if 1e-4 < error < 0.995 else f"{error:.1e}"
            console.say(f"On the case's own level, {name} is off by {percent} of its size at t = {t:.6g}.")
        folder.write(self.files[0], table.csv)
        folder.write(self.files[1], lambda: table.plot(f"Convergence in {self._refined}, against {against}"))
        console.say(f"Results: {folder.path}")


class _Errors:
    """Those of each species and then of each series, on each level. Collective.

    Attributes:
        sizes: The largest on the finest level.
        difference: Of the first species, between the two finest levels.
        telling: False for a series that cannot be told from zero.
    """

    def __init__(self, levels: Iterator[Level], exact: Datum | None, names: list[str]) -> None:
        self.names, self.rows, self._exact = names, list[ErrorRow](), exact
        self._own: Sampled | None = None
        previous = None
        for level in levels:
            if previous:
                fields = distances.between(previous.sampled, level.sampled)[1]
                series = distances.of_series(previous.sampled, level.sampled)[1].max(axis=0)
                self._add(previous, fields, series)
            previous, self._own = level, level.sampled if level.own else self._own
        if previous is None or not self.rows:
            raise refusal("--in", "time", "the case's tolerance leaves no room for a ladder. Raise it.")
        if exact:
            self._add(previous, fields, series * np.nan)
        self._finest = finest = previous.sampled
        of_series = np.nan_to_num(abs(finest.series)).max(axis=0)
        self.sizes = np.maximum(np.append(finest.norms(finest.fields).max(axis=0), of_series), 1e-300)
        self.difference = float(fields[:, 0].max())
        self.telling = np.append(np.ones(fields.shape[1], dtype=bool), (series < of_series) | (series == 0))

    def _add(self, level: Level, fields: Array, series: Array) -> None:
        fields = distances.to_exact(level.sampled, self._exact) if self._exact else fields
        errors = np.append(fields.max(axis=0), series)
        self.rows.append(
            ErrorRow(level.count, level.fineness, level.tolerance, level.own, errors, fields[-1])
        )

    def worst_of_own(self) -> tuple[float, str, float] | None:
        """Against the finest level: the largest error relative to the size at its time, whose, and when."""
        own, finest = self._own, self._finest
        if own is None or own is finest:
            return None
        times, gaps = distances.between(own, finest)
        fields = times, gaps, finest.norms(finest.fields[np.isin(finest.times, times)])
        found = []
        for times, gaps, sizes in (fields, distances.of_series(own, finest)):
            errors = gaps / np.maximum(sizes, _SMALL * sizes.max(axis=0) + 1e-300)
            found += [(float(column.max()), float(times[column.argmax()])) for column in errors.T]
        named = zip(found, self.names, self.telling, strict=True)
        return max((error, name, t) for (error, t), name, telling in named if telling)


def _exact_solution(case: Case, text: str) -> Datum:
    statement = statement_of(case.problem)
    if len(statement.names) > 1:
        raise refusal("--exact", text, "one formula cannot serve several species. Leave it out.")
    exact, gdim = datum("--exact", text, statement.symbols), case.problem.domain.mesh.geometry.dim
    if exact.node.unknowns:
        raise exact.fault(f"it cannot depend on the solution. Remove {min(exact.node.unknowns)}.")
    if lacking := exact.node.names & set("xyz"[gdim:]):
        raise exact.fault(f"the mesh has no coordinate {min(lacking)}. Remove it.")
    return exact
