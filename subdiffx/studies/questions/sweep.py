"""`sweep`: a model for every combination of some values."""

import itertools
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from subdiffx.expressions.parser import constant
from subdiffx.io.cases.case import Case
from subdiffx.io.cases.output import Label
from subdiffx.io.results.drawing import write_picture
from subdiffx.io.results.folder import Folder
from subdiffx.problem.problem import Problem
from subdiffx.runtime import checks
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.console import Console
from subdiffx.runtime.errors import InputError, refusal
from subdiffx.solutions.display import Card, figure
from subdiffx.solutions.progress import shown
from subdiffx.solutions.request import Request
from subdiffx.solver.api import warn
from subdiffx.solver.method import Method
from subdiffx.solver.temporal.grid import TimeGrid
from subdiffx.studies.display import ShownAsCard
from subdiffx.studies.fitting.report.overlay import as_csv
from subdiffx.studies.questions.ensemble import (
    MOST_MEMBERS,
    Ensemble,
    Journal,
    Rows,
    case_in_brief,
    require_success,
    warnings_of,
)
from subdiffx.studies.questions.formulas import Formulas
from subdiffx.studies.questions.members import CaseMembers, Members, Outcome, ProblemMembers, outcome

FILES = ("sweep.csv", "sweep-curves.csv", "sweep.png", "sweep-runs.jsonl")


@dataclass(frozen=True, repr=False)
class Sweep(ShownAsCard):
    """The result of `sweep`. It is the same on all ranks, and the last of the `names` changes fastest."""

    names: list[str]
    rows: list[tuple[float, ...]]
    outcomes: list[Outcome]
    labels: dict[str, Label]
    notes: list[str]

    @property
    def table(self) -> dict[str, Array]:
        """A row for each combination: its values, each event, and each series at the end.

        NaN stands for an event that does not come, and for all results of a run that failed.
        """
        results = [
            each.events | {n: v[-1] for n, v in each.series.items() if n != "t"} for each in self.outcomes
        ]
        columns = dict.fromkeys(name for result in results for name in result)
        found = {name: np.array([result.get(name) for result in results], dtype=float) for name in columns}
        return self._beside_values(np.array(self.rows), found)

    @property
    def curves(self) -> dict[str, Array]:
        """Each run's series over "t", one run below the other, beside its values."""
        runs = [(row, each.series) for row, each in zip(self.rows, self.outcomes, strict=True) if each.series]
        values = np.vstack([np.tile(row, (len(series["t"]), 1)) for row, series in runs])
        columns = dict.fromkeys(name for _, series in runs for name in series)
        found = {
            name: np.concatenate([series.get(name, [math.nan] * len(series["t"])) for _, series in runs])
            for name in columns
        }
        return self._beside_values(values, found)

    @property
    def failures(self) -> dict[int, str]:
        """Why each run failed that did, by its row."""
        return {row: each.failure for row, each in enumerate(self.outcomes) if each.failure}

    @property
    def warnings(self) -> list[str]:
        return self.notes + warnings_of(self.names, self.rows, self.outcomes)

    def plot(self) -> Any:
        """Draw the curves, and the results over the values, in a new figure. Returns its axes."""
        from subdiffx.io.plots.figures import own_figure  # Matplotlib is slow to load
        from subdiffx.studies.questions.plot import overview

        return list(overview(self, own_figure()).axes)

    def _card(self) -> Card:
        table = self.table
        rows = [
            ["–" if math.isnan(cell) else figure(cell) for cell in row]
            for row in zip(*table.values(), strict=True)
        ]
        failed = f", of which {len(self.failures):,} failed" if self.failures else ""
        return Card(f"{len(rows):,} runs{failed}", rows, list(table))

    def _beside_values(self, values: Array, results: dict[str, Array]) -> dict[str, Array]:
        """A result keeps its name. A varied number of the same name gives way."""
        names = [f"{name} (varied)" if name in results else name for name in self.names]
        return dict(zip(names, values.T, strict=True)) | results


def sweep(
    problem: Problem | Case,
    vary: Mapping[str, Any],
    time: TimeGrid | None = None,
    method: Method | None = None,
    *,
    progress: bool | None = None,
    **output: Any,
) -> Sweep:
    """Solve a case or a problem for every combination of some values. Collective.

    Args:
        problem: In a case, any number can vary, those of its mesh included, and small runs are shared out
            over the ranks. In a `Problem`, those can that `fit` can free.
        vary: A list of values for each name, such as {"alpha": [0.5, 0.7], "R": [1, 2, 4]}.
        output: For a `Problem`, the keywords of `solve` that say what to report, such as `events`.

    Returns:
        An object with the `table` and the `curves`, which pandas takes, the `failures` and `plot()`.

    Raises:
        InputError: The input cannot be used.
        SolveError: Every run failed. A single one that fails gives a warning.
    """
    names, rows = _combinations(vary)
    members: Members
    if isinstance(problem, Case):
        if time or method or output:
            raise InputError("a case is swept as it stands. Change it by the settings of read_case.")
        members, labels = CaseMembers(problem, names), problem.output.labels
        notes = _lost_formulas(problem.problem, problem, names)
    else:
        request = Request(problem, time, method, **output)
        members, labels = ProblemMembers(request, names), request.output.labels
        notes = _lost_formulas(request.problem, None, names)
    with shown(progress, members.comm):
        result = Sweep(names, rows, _solved(Ensemble(members.comm), members, rows), labels, notes)
    warn(members.comm, result.warnings)
    return result


def sweep_case(case: Case, options: Sequence[str], folder: Folder, console: Console, resume: bool) -> None:
    """The work of `subdiffx sweep`. `options` are the texts of --vary. Collective."""
    names, rows = _combinations(_varied(options, case.constants.parameters))
    members = CaseMembers(case, names)
    journal = Journal(folder, FILES[-1], [*case_in_brief(case), names, rows])
    notes = _lost_formulas(case.problem, case, names)
    ensemble = Ensemble(case.comm, journal, resume)
    if ensemble.earlier:
        console.say(f"Resuming with {len(ensemble.earlier):,} of {len(rows):,} runs done")
    with console.following():
        result = Sweep(names, rows, _solved(ensemble, members, rows), case.output.labels, notes)
    console.say(repr(result))
    console.warn(*result.warnings)
    table: dict[str, Any] = result.table
    if result.failures:
        table = table | {"failure": np.array([each.failure or "" for each in result.outcomes])}
    folder.write("sweep-curves.csv", lambda: as_csv(result.curves))
    write_picture(folder, "sweep.png", lambda: _picture(result))
    folder.write("sweep.csv", lambda: as_csv(table))  # last, since it marks the results as complete
    console.say(f"Results: {folder.path}")


def _lost_formulas(problem: Problem, case: Case | None, names: list[str]) -> list[str]:
    formulas = Formulas(problem, case)
    return [note for name in names if (note := formulas.loss(name, names))]


def _solved(ensemble: Ensemble, members: Members, rows: Rows) -> list[Outcome]:
    outcomes = ensemble.solved(partial(outcome, members), rows, members.are_small)
    require_success(outcomes)
    return outcomes


def _picture(result: Sweep) -> bytes:
    from subdiffx.io.plots.figures import png
    from subdiffx.studies.questions.plot import overview

    return png(overview(result))


def _combinations(vary: Mapping[str, Any]) -> tuple[list[str], list[tuple[float, ...]]]:
    if not isinstance(vary, Mapping) or not vary or not all(isinstance(name, str) for name in vary):
        raise refusal("vary", vary, 'give values by name, such as {"alpha": [0.5, 0.7]}.')
    lists = [
        [checks.real(f"vary.{name}", value) for value in np.ravel(given).tolist()]
        for name, given in vary.items()
    ]
    if not 0 < (count := math.prod(map(len, lists))) <= MOST_MEMBERS:
        raise InputError(f"vary: these values make {count:,} runs. Give from 1 to {MOST_MEMBERS:,}.")
    return list(vary), list(itertools.product(*lists))


def _varied(options: Sequence[str], parameters: Mapping[str, float]) -> dict[str, list[float]]:
    """Each number may be a constant expression."""
    vary: dict[str, list[float]] = {}
    for option in options:
        name, _, text = (part.strip() for part in option.partition("="))
        key, parts = f"--vary {name}", text.split(":")
        in_logs = len(parts) == 4 and parts.pop().strip().casefold() == "log"
        if not (name and text) or "=" in text or text.count(":") != (3 if in_logs else 2 * (len(parts) == 3)):
            forms = "NAME=1,2,5 or NAME=LOW:HIGH:COUNT, with :log after it for even ratios"
            raise refusal("--vary", option, f"write {forms}. Repeat the option for more names.")
        if name in vary:
            raise refusal("--vary", option, f"{name} is given twice. Give it once.")
        if len(parts) == 1:
            vary[name] = [constant(key, item, parameters) for item in re.split(r",(?![^(]*\))", text)]
            continue
        low, high, count = (constant(key, part, parameters) for part in parts)
        if in_logs and min(low, high) <= 0:
            raise refusal("--vary", option, "even ratios need two positive ends.")
        spaced = (np.geomspace if in_logs else np.linspace)(
            low, high, checks.whole(key, count, 2, MOST_MEMBERS)
        )
        vary[name] = [float(f"{value:.15g}") for value in spaced]  # 0.3, and not 0.30000000000000004
    return vary
