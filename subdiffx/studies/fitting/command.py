"""The work of `subdiffx fit`."""

import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from subdiffx.expressions.parser import constant
from subdiffx.io.cases.case import Case
from subdiffx.io.results.drawing import write_picture
from subdiffx.io.results.folder import Folder
from subdiffx.problem.numbers import entries
from subdiffx.runtime.console import Console
from subdiffx.runtime.errors import refusal
from subdiffx.runtime.parallel import on_root
from subdiffx.solver.temporal.grid import horizon
from subdiffx.studies.fitting.model.parameters import with_values
from subdiffx.studies.fitting.model.variants import of_case
from subdiffx.studies.fitting.report.overlay import as_csv
from subdiffx.studies.fitting.report.text import estimates, findings
from subdiffx.studies.fitting.result import Fit
from subdiffx.studies.fitting.study import FitStudy

FILES = ("fit.json", "fit.png", "fitted.toml", "fit-residuals.csv", "fit-curves.csv")


def usual_folder(case: Case) -> Path:
    """That of the case's results, unless a run has it: then one of its own beside it. Collective."""
    results = Path(os.path.normpath(case.output.directory))

    def chosen() -> Path:
        whole = results if results.name not in ("", "..") else results.resolve()
        own = whole.parent / f"{whole.name.removesuffix('-results')}-fit"
        taken = _holds_a_run(results) and not os.path.exists(results / FILES[0])
        return own if taken or os.path.exists(own / FILES[0]) else results

    return on_root(case.comm, chosen)


def _holds_a_run(folder: Path) -> bool:
    return os.path.exists(folder / "series.csv")


def study_of(
    case: Case, data: Sequence[Path], free: str, bounds: Sequence[str], weights: Sequence[str]
) -> FitStudy:
    """From the command's arguments. Collective."""
    ranges = {name: _range(name, given) for name, given in _assignments("--bounds", bounds, "alpha=0.2:0.9")}
    factors = {n: constant(f"--weight {n}", w, {}) for n, w in _assignments("--weight", weights, "mass=2")}
    return FitStudy(of_case(case), case, list(data) or None, free, ranges, factors)


def fit_case(case: Case, study: FitStudy, folder: Folder, console: Console, compare: bool = True) -> None:
    """Fit, report the result and write `FILES`. Collective."""
    data, names = study.data, ", ".join(parameter.name for parameter in study.free)
    console.say(f"Fitting {names} to {data.values.size} points of {', '.join(g.title for g in data.groups)}")
    for remark in data.remarks:
        console.say(remark)
    with console.following():
        result = study.fitted(compare)
    for line in [*estimates(result.summary), *findings(result.summary)]:
        console.say(line)
    console.say("The standard errors cover the noise. To see the mesh's share, fit again on a finer one.")
    for note in result.summary["warnings"]:
        console.say(f"Warning: {note}")
    if _holds_a_run(folder.path):
        console.say(f"Warning: {folder.path} also holds a run, which does not have the fitted values.")

    files = list(
        dict.fromkeys(
            str(file) for each in study.experiments for file in each.files if isinstance(file, Path)
        )
    )
    document = result.summary | {"case": str(case.path), "data": files[0] if len(files) == 1 else files}
    folder.write("fit.json", lambda: json.dumps(document, indent=2, allow_nan=False) + "\n")
    folder.write("fitted.toml", lambda: case.text(_changes(case, study, result, folder.path), folder.path))
    folder.write("fit-residuals.csv", lambda: as_csv(result.residuals))
    folder.write("fit-curves.csv", lambda: as_csv(result.curves))
    write_picture(folder, "fit.png", lambda: _picture(result))
    console.say(f"Results: {folder.path}")


def _picture(result: Fit) -> bytes:
    from subdiffx.io.plots.figures import png  # Matplotlib is slow to load
    from subdiffx.studies.fitting.report.plot import overview

    return png(overview(result._overlay, result.summary))


def _changes(case: Case, study: FitStudy, result: Fit, directory: Path) -> dict[tuple[str, ...], Any]:
    """What makes the case repeat the fit's last solve. An experiment's own values go into its `set`."""
    changes: dict[tuple[str, ...], Any] = {}
    shared = [parameter for parameter in study.free if parameter.experiment is None]
    problem = with_values(case.problem, shared, [result.values[parameter.name] for parameter in shared])
    fitted = {entry.path: entry.given for entry in entries(problem)}
    for path in (parameter.path for parameter in shared):
        whole = path[:-1] if isinstance(fitted.get(path[:-1]), list | float) else path  # a velocity
        changes[tuple(map(str, whole))] = fitted[whole]
    for experiment, variant in zip(study.experiments, study.variants, strict=True):
        section = ("data", "experiments", experiment.name) if experiment.name else ("data",)
        own = {p.path: result.values[p.name] for p in study.free if p.experiment == experiment.name}
        if own:
            changes[*section, "set"] = {".".join(map(str, k)): v for k, v in (variant.settings | own).items()}
        files = [
            os.path.relpath(f.resolve(), directory.resolve()) for f in experiment.files if isinstance(f, Path)
        ]
        if files and case.data is not None:
            changes[*section, "file"] = files[0] if len(files) == 1 else files
    grid = max((variant.time for variant in study.variants), key=horizon)
    if horizon(grid) > horizon(case.time):
        changes |= {("time", key): value for key in ("end", "steps") if (value := getattr(grid, key))}
    if grid.steps and "grading" in case.document["time"]:  # it may be written in terms of alpha
        changes["time", "grading"] = grid.grading
    return changes


def _assignments(option: str, texts: Sequence[str], example: str) -> list[tuple[str, str]]:
    pairs: dict[str, str] = {}
    for text in texts:
        name, _, value = (part.strip() for part in text.rpartition("="))
        if not name or not value or "," in name.partition("=")[2]:
            raise refusal(option, text, f"write it like {option} {example}, and repeat the option for more.")
        if name in pairs:
            raise refusal(option, text, f"{name} is given twice. Give it once.")
        pairs[name] = value
    return list(pairs.items())


def _range(name: str, text: str) -> tuple[float | None, float | None]:
    ends = [end.strip() for end in text.split(":")]
    if len(ends) != 2:
        raise refusal(
            f"--bounds {name}", text, "write LOW:HIGH, such as 0.2:0.9. Either end may be left out."
        )
    low, high = (
        None if end.casefold().lstrip("+") in ("", endless) else constant(f"--bounds {name}", end, {})
        for end, endless in zip(ends, ("-inf", "inf"), strict=True)
    )
    return low, high
