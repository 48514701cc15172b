"""The work of `subdiffx fit`."""

import json
import os
import tomllib
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import tomli_w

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
from subdiffx.studies.fitting.model.variants import grid_of, of_case
from subdiffx.studies.fitting.options import bounds_from, options_of
from subdiffx.studies.fitting.report.overlay import as_csv
from subdiffx.studies.fitting.report.text import estimates, findings, methods
from subdiffx.studies.fitting.result import Fit
from subdiffx.studies.fitting.study import FitStudy

FILES: tuple[str, ...] = ("fit.json", "fit.png", "fitted.toml", "fit-residuals.csv", "fit-curves.csv")
FILES += ("fit-profiles.png", "fit-tables.csv", "fit-samples.csv", "fit-posterior.png")
_FEW_CELLS = 1000  # a trial on so few takes milliseconds, of which the ranks would spend most in messages


def on_suitable_ranks(cases: Sequence[Case], folder: Folder, work: Callable[[Sequence[Case]], None]) -> None:
    """Do the `work` on all ranks, or on the first alone if every mesh is small. Collective."""

    def alone() -> None:
        with folder.alone():
            work([Case(case.document, case.path, MPI.COMM_SELF) for case in cases])

    if folder.comm.size > 1 and all(map(stays_small, cases)):
        on_root(folder.comm, alone)
    else:
        work(cases)


def stays_small(case: Case) -> bool:
    """A tolerance may refine a plane or a solid mesh a great deal."""
    domain = case.problem.domain
    topology = domain.mesh.topology
    cells: int = topology.index_map(topology.dim).size_global
    return cells <= _FEW_CELLS and (domain.tolerance is None or topology.dim == 1)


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
    case: Case, data: Sequence[Path], free: str, bounds: Sequence[str], weights: Sequence[str], **choices: Any
) -> FitStudy:
    """From the command's arguments. Collective."""
    given = _assignments("--bounds", bounds, "alpha=0.2:0.9")
    ranges = {name: bounds_from(f"--bounds {name}", text, {}) for name, text in given}
    factors = {n: constant(f"--weight {n}", w, {}) for n, w in _assignments("--weight", weights, "mass=2")}
    options = options_of(case, free=free or None, bounds=ranges, weights=factors, **choices)
    return FitStudy(of_case(case), case, list(data) or None, options)


def fit_case(case: Case, study: FitStudy, folder: Folder, console: Console, compare: bool = True) -> None:
    """Fit, report the result and write `FILES`. Collective."""
    data, names = study.data, ", ".join(dict.fromkeys(each.table or each.name for each in study.free))
    console.say(f"Fitting {names} to {data.values.size} points of {', '.join(g.title for g in data.groups)}")
    for remark in data.remarks:
        console.say(remark)
    with console.following():
        result = study.fitted(compare)
    for line in [*estimates(result.summary), *findings(result.summary), *methods(result.summary)]:
        console.say(line)
    console.say("The errors cover the noise. To see the mesh's share, fit again on a finer one.")
    for note in result.summary["warnings"]:
        console.say(f"Warning: {note}")
    if _holds_a_run(folder.path):
        console.say(f"Warning: {folder.path} also holds a run, which does not have the fitted values.")

    paths = (file for experiment in study.experiments for file in experiment.files if isinstance(file, Path))
    files = list(dict.fromkeys(map(str, paths)))
    document = result.summary | {"case": str(case.path), "data": files[0] if len(files) == 1 else files}
    # With this and fitted.toml, `predict` finds the likelihood again, from any working directory.
    document["repeat"] = {
        "data": [os.path.relpath(Path(file).resolve(), folder.path.resolve()) for file in files],
        "free": names.split(", "),
        "bounds": study.options.bounds,
        "weights": study.options.weights,
        "starts": result.summary["starts"] if result.summary["other_minima"] else 1,
    }
    folder.write("fit.json", lambda: json.dumps(document, indent=2, allow_nan=False) + "\n")
    folder.write("fitted.toml", lambda: _fitted_case(case, study, result, folder.path))
    folder.write("fit-residuals.csv", lambda: as_csv(result.residuals))
    folder.write("fit-curves.csv", lambda: as_csv(result.curves))
    if result.tables:
        folder.write("fit-tables.csv", lambda: as_csv(_stacked(result.tables)))
    if result.samples:
        folder.write("fit-samples.csv", lambda: as_csv(result.samples))
    for name in ["fit.png"] + ["fit-profiles.png"] * bool(result._overlay.profiles):
        write_picture(folder, name, partial(_picture, name, result))
    if result.samples:
        write_picture(folder, "fit-posterior.png", partial(_picture, "fit-posterior.png", result))
    console.say(f"Results: {folder.path}")


def _picture(name: str, result: Fit) -> bytes:
    from subdiffx.io.plots.figures import png  # Matplotlib is slow to load
    from subdiffx.studies.fitting.report import distributions, plot

    if name == "fit-profiles.png":
        return png(distributions.profiles(result._overlay.profiles, result.intervals))
    if name == "fit-posterior.png":
        return png(distributions.corner(result.samples, result.values))
    return png(plot.overview(result._overlay, result.summary))


def _stacked(tables: dict[str, dict[str, Any]]) -> dict[str, Any]:
    """The tables one below the other, with their names in a first column."""
    named = [{"table": np.full(table["at"].size, name)} | table for name, table in tables.items()]
    return {key: np.concatenate([table[key] for table in named]) for key in named[0]}


def _fitted_case(case: Case, study: FitStudy, result: Fit, directory: Path) -> str:
    """A free table is read from the fit's own file."""
    document = tomllib.loads(case.text(_changes(case, study, result, directory), directory))
    for name in result.tables:
        rows = f'{{table}} == "{name}"'
        document["tables"][name] = {"file": "fit-tables.csv", "rows": rows, "at": "{at}", "value": "{value}"}
    return tomli_w.dumps(document)


def _changes(case: Case, study: FitStudy, result: Fit, directory: Path) -> dict[tuple[str, ...], Any]:
    """What makes the case repeat the fit's last solve. An experiment's own values go into its `set`."""
    changes: dict[tuple[str, ...], Any] = {}
    shared = [parameter for parameter in study.free if parameter.experiment is None and not parameter.table]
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
    if horizon(grid) > horizon(grid_of(case)):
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
