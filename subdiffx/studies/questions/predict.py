"""`predict`: how sure a model's series and events are, given a fit, stated scatter, or both."""

import copy
import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import astuple
from pathlib import Path
from typing import Any

from subdiffx.io.cases import schema
from subdiffx.io.cases.case import Case
from subdiffx.io.results.drawing import write_picture
from subdiffx.io.results.folder import Folder
from subdiffx.problem.problem import Problem, statement_of
from subdiffx.problem.report import Report
from subdiffx.runtime import checks
from subdiffx.runtime.console import Console
from subdiffx.runtime.errors import InputError, refusal
from subdiffx.solutions.progress import shown
from subdiffx.solutions.request import Request
from subdiffx.solver.api import warn
from subdiffx.solver.method import Method
from subdiffx.solver.temporal.grid import TimeGrid
from subdiffx.studies.fitting.report.overlay import as_csv
from subdiffx.studies.fitting.result import Fit
from subdiffx.studies.questions.ensemble import MOST_MEMBERS, Ensemble, Journal, case_in_brief
from subdiffx.studies.questions.fitted import from_fit, from_folder
from subdiffx.studies.questions.forecast import Forecast, forecast, require_own_columns
from subdiffx.studies.questions.inputs import UncertainModel
from subdiffx.studies.questions.quick import DrawSolver
from subdiffx.studies.questions.scatter import stated

FILES = ("predict.json", "predict.csv", "predict-draws.csv", "predict.png", "predict-runs.jsonl")
_LEAST_DRAWS = 10


def predict(
    problem: Problem | Case,
    fit: Fit | str | os.PathLike[str] | None = None,
    time: TimeGrid | None = None,
    method: Method | None = None,
    *,
    uncertain: Mapping[str, Any] | None = None,
    settings: Mapping[str, Any] | None = None,
    draws: int = 1000,
    seed: int = 0,
    progress: bool | None = None,
    **output: Any,
) -> Forecast:
    """The series and events of a case or a problem with 95 % intervals, from many draws. Collective.

    Args:
        problem: The model. It may differ from the one that was fitted, and takes the fit's values by name.
        fit: A `Fit`, or the folder that `subdiffx fit` wrote. Its values are drawn from its likelihood.
        uncertain: Scatter by name, such as {"R": {"normal": [4, 0.1]}}, or "lognormal" with a median and a
            factor, or "uniform" with two ends. It replaces the [uncertain] section of a case.
        settings: Changes to a case, as for `read_case`. A number that is set here is not drawn.
        draws: How many sets of values to solve for.
        seed: The same seed gives the same draws.
        output: For a `Problem`, the keywords of `solve` that say what to report, such as `events`.

    Returns:
        An object that prints as a table, with the `events`, the bands as a `table` that pandas takes, the
        `draws` and `plot()`.

    Raises:
        InputError: The input cannot be used.
        SolveError: Every draw failed. If only some do, a warning says what that may do to the intervals.
    """
    draws, seed = _checked(draws, seed)
    if not isinstance(fit, Fit | str | os.PathLike | None):
        raise refusal("fit", fit, "give a Fit, its folder or None. A TimeGrid goes in as time=….")
    case, assignments = problem if isinstance(problem, Case) else None, schema.assignments(settings or {})
    if case:
        if time or method or output:
            raise InputError('change a case by settings, such as settings={"time.end": 100}.')
        document = copy.deepcopy(case.document)
        for assignment in assignments:
            schema.override(document, assignment)
        problem = case = Case(document, case.path, case.comm) if assignments else case
        uncertain = document.get("uncertain") if uncertain is None else uncertain
    elif assignments:
        raise refusal("settings", settings, "these are for a case. Give the Problem its values.")
    request = Request(problem, time, method, **output)
    scatter = stated({} if uncertain is None else uncertain, request.problem.parameters or {})
    comm = request.problem.domain.mesh.comm
    with shown(progress, comm):
        fitted = (
            from_fit(fit) if isinstance(fit, Fit) else None if fit is None else from_folder(Path(fit), comm)
        )
        model = UncertainModel(request, case, assignments, scatter, fitted)
        result = _predicted(request, model, Ensemble(comm), draws, seed)
    warn(comm, result.warnings)
    return result


def predict_case(
    case: Case,
    settings: Sequence[str],
    folder: Folder,
    console: Console,
    resume: bool = False,
    fit: Path | None = None,
    draws: int = 1000,
    seed: int = 0,
) -> None:
    """The work of `subdiffx predict`. The `settings` have been made to the case. Collective."""
    draws, seed = _checked(draws, seed)
    request = Request(case, None, None)
    scatter = stated(case.document.get("uncertain", {}), case.constants.parameters)
    with console.following():
        fitted = from_folder(fit, case.comm) if fit else None
        model = UncertainModel(request, case, settings, scatter, fitted)
    question = [*case_in_brief(case), [*map(astuple, scatter)], fitted and fitted.summary, draws, seed]
    ensemble = Ensemble(case.comm, Journal(folder, FILES[-1], question), resume)
    if ensemble.earlier:
        console.say(f"Resuming with {len(ensemble.earlier):,} runs done")
    with console.following():
        result = _predicted(request, model, ensemble, draws, seed)
    console.say(repr(result))
    console.warn(*result.warnings)
    summary = {"case": str(case.path), "fit": fit and str(fit), "settings": list(settings)} | result.summary
    folder.write("predict.csv", lambda: as_csv(result.table))
    folder.write("predict-draws.csv", lambda: as_csv(result.draws))
    write_picture(folder, "predict.png", lambda: _picture(result))
    # Last, since it marks the results as complete.
    folder.write("predict.json", lambda: json.dumps(summary, indent=2, allow_nan=False) + "\n")
    folder.remove(FILES[-1])  # it is a thousand times as large as the results
    console.say(f"Results: {folder.path}")


def _checked(draws: int, seed: int) -> tuple[int, int]:
    return checks.whole("draws", draws, _LEAST_DRAWS, MOST_MEMBERS), checks.whole("seed", seed, 0, 2**32 - 1)


def _predicted(
    request: Request, model: UncertainModel, ensemble: Ensemble, count: int, seed: int
) -> Forecast:
    report = Report(statement_of(request.problem), request.observed)
    require_own_columns(list(report.columns), list(report.events))
    draws = model.drawn(count, seed, ensemble)
    rows = [tuple(row) for row in draws.values.tolist()]
    distinct = list(dict.fromkeys(rows))  # a likely point of a fit is drawn more than once
    solver = DrawSolver(model, draws.centre)
    outcomes, is_quick = solver.solved(ensemble, distinct)
    by_values = dict(zip(distinct, outcomes, strict=True))
    facts = {"format": 1, "seed": seed, "runs": "quick" if is_quick else "full"}
    return forecast(draws, [by_values[row] for row in rows], solver.times, request.output.labels, facts)


def _picture(result: Forecast) -> bytes:
    from subdiffx.io.plots.figures import png
    from subdiffx.studies.questions.plot import bands

    return png(bands(result))
