"""Draws of a fit's values, from a `Fit` or from the folder that `subdiffx fit` wrote."""

import csv
import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from subdiffx.io.cases.case import Case, read_case
from subdiffx.runtime import activity
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.errors import InputError, SolveError, refusal
from subdiffx.runtime.parallel import agreed, on_root
from subdiffx.studies.fitting.command import stays_small
from subdiffx.studies.fitting.likelihood import Likelihood
from subdiffx.studies.fitting.model.variants import of_case
from subdiffx.studies.fitting.options import FitOptions, options_of
from subdiffx.studies.fitting.result import Fit
from subdiffx.studies.fitting.statistics.diagnosis import rival_minima
from subdiffx.studies.fitting.statistics.importance import weighted_points
from subdiffx.studies.fitting.statistics.posterior import FARTHEST
from subdiffx.studies.fitting.study import FitStudy
from subdiffx.studies.questions.ensemble import Ensemble
from subdiffx.studies.questions.members import Outcome

_WORTH, _LEAST_WORTH = 0.5, 200  # the independent draws to aim at: a share of the draws, and at least
_WIDEST = 1.0  # variance of a coordinate in the first round. Later rounds widen it if the data allow
_SAME_FIT = 0.2  # standard errors by which a fit may move when it is repeated
_FEW_FAILURES = 0.01  # of the trials. The mixtures' heavy tails reach values that no draw would


@dataclass(frozen=True)
class Fitted:
    """What a prediction needs of a fit. `summary` is what fit.json holds.

    Attributes:
        samples: The fit's own draws from the posterior. Without them, the `likelihood` is sampled.
    """

    summary: dict[str, Any]
    samples: dict[str, Array]
    likelihood: Likelihood | None

    @property
    def names(self) -> list[str]:
        """Those of all free values. A table's row is named like "D(0.5)"."""
        return [each.name for each in self.likelihood.analysis.free] if self.likelihood else [*self.samples]

    def drawn(
        self, count: int, generator: np.random.Generator, ensemble: Ensemble
    ) -> tuple[Array, float, list[str]]:
        """Draws as (count, names), how many independent ones they are worth, and warnings. Collective."""
        notes = [f"the fit has warned: {note}" for note in self.summary["warnings"]]
        if self.likelihood is None:
            chain = np.column_stack([*self.samples.values()])
            draws = chain[generator.choice(len(chain), count, replace=count > len(chain))]
            worth = float(self.summary["posterior"]["effective_draws"])
        else:
            draws, worth = _from_likelihood(self.likelihood, count, generator, ensemble, notes)
        if worth < _goal(count) / 2:
            notes.append(
                f"the draws from the fit are worth only {worth:.0f} independent ones, so the intervals are "
                "rough, and may be too narrow. Fit with more samples, such as 50000, or free fewer values."
            )
        return draws, min(worth, count), notes


def from_fit(fit: Fit) -> Fitted:
    if not fit.samples and fit._likelihood is None:
        raise InputError(
            "a pickled Fit has no likelihood to draw from. Fit again, or fit with samples=10000."
        )
    return Fitted(fit.summary, fit.samples, None if fit.samples else fit._likelihood)


def from_folder(folder: Path, comm: MPI.Comm) -> Fitted:
    """Without samples in the folder, the fit is repeated from its own result. Collective."""
    summary, samples = on_root(comm, lambda: _read(folder))
    if samples:
        return Fitted(summary, samples, None)
    try:
        case = read_case(folder / "fitted.toml", comm=comm)
        if comm.size > 1 and stays_small(case):  # then each rank can take trials of its own
            case = Case(case.document, case.path, MPI.COMM_SELF)
        with agreed(comm):
            files, options = _as_fitted(case, summary)
            fit = FitStudy(of_case(case), case, files, options).fitted(compare=False)
    except InputError as error:
        raise InputError(f"the fit in {folder} cannot be repeated, to draw from it: {error}") from None
    if change := comm.bcast(_change(summary, fit)):
        raise InputError(f"the fit in {folder} no longer matches its case and data: {change}. Fit again.")
    return Fitted(summary, {}, fit._likelihood)


def _read(folder: Path) -> tuple[dict[str, Any], dict[str, Array]]:
    try:
        summary = json.loads((folder / "fit.json").read_bytes())
        summary = {"tables": {}, "posterior": None} | summary  # an earlier release did not write these
        for entry in summary["parameters"].values():
            float(entry["value"]), float(entry["start"]), float(entry["stderr"] or 0), len(entry["bounds"])
        int(summary["residual"]["points"]), list(summary["warnings"]), summary["data"]
        if not summary["posterior"]:
            return summary, {}
        names, *rows = csv.reader((folder / "fit-samples.csv").read_text(encoding="utf-8").splitlines())
        return summary, dict(zip(names, np.array(rows, dtype=float).T, strict=True))
    except OSError as error:
        reason = f"{Path(error.filename).name} cannot be read there ({error.strerror})."
    except (ValueError, KeyError, TypeError, AttributeError):
        reason = "the fit's files there are damaged."
    raise refusal("fit", str(folder), f"{reason} Give the folder that subdiffx fit wrote.")


def _as_fitted(case: Case, summary: dict[str, Any]) -> tuple[list[Path] | None, FitOptions]:
    """The data and the options of the fit. An earlier release kept no "repeat", and no weights."""
    repeat = summary.get("repeat") or {
        "data": [Path(file).resolve() for file in np.ravel(summary["data"]).tolist()],
        "free": [*summary["parameters"], *summary["tables"]],
        "bounds": {name: entry["bounds"] for name, entry in summary["parameters"].items()},
    }
    chosen = {word: repeat.get(word) for word in ("free", "bounds", "weights")}
    chosen |= {"starts": repeat.get("starts", 1), "errors": summary.get("errors"), "intervals": "linear"}
    files = None if case.data is not None else [case.path.parent / file for file in repeat["data"]]
    return files, options_of(case, **chosen)


def _change(summary: dict[str, Any], again: Fit) -> str | None:
    if (then := summary["residual"]["points"]) != (now := again.summary["residual"]["points"]):
        return f"it had {then} points, and now there are {now}"
    for name, entry in summary["parameters"].items():
        then, now = entry["value"], again.values[name]
        if entry["stderr"] and abs(now - then) > _SAME_FIT * entry["stderr"] + 1e-6 * abs(then):
            return f"{name} was {then:.6g}, and now is {now:.6g}"
    return None


def _goal(count: int) -> int:
    return max(round(_WORTH * count), _LEAST_WORTH)


def _from_likelihood(
    likelihood: Likelihood, count: int, generator: np.random.Generator, ensemble: Ensemble, notes: list[str]
) -> tuple[Array, float]:
    """Adds its warnings to the `notes`. Every rank follows rank 0's numbers, whatever its own rounding."""
    comm, analysis, trials = ensemble.comm, likelihood.analysis, list[Outcome]()
    apart = likelihood.variants[0].problem.domain.mesh.comm.size == 1
    with activity.heard_by(None):
        density = likelihood.density()

    def trial(x: Sequence[float]) -> Outcome:
        with activity.heard_by(None):
            logarithm = density.logarithm(np.array(x))
        return Outcome({"density": [logarithm]}) if np.isfinite(logarithm) else Outcome(failure="no solution")

    def logarithms(points: Array) -> Array:
        points = comm.bcast(points)
        allowed, found = [density.allows(x) for x in points], np.full(len(points), -np.inf)
        noun = f"trials of the fit's likelihood ({len(trials):,} before these)"
        trials.extend(new := ensemble.solved(trial, points[allowed].tolist(), apart, noun))
        found[allowed] = [-np.inf if each.failure else each.series["density"][0] for each in new]
        return found

    minima = [analysis.errors.point, *rival_minima(analysis.minimum, analysis.errors)]
    modes = np.array([density.coordinates.of(each.values) for each in minima])
    modes, root = comm.bcast((modes, density.linearised(_WIDEST)))
    found = weighted_points(logarithms, modes, root, _goal(count), generator)
    if found is None:
        raise SolveError("the fit's model has no solution near the fitted values, so nothing can be drawn.")
    points = comm.bcast(found.resampled(count, generator))
    if (failed := sum(bool(each.failure) for each in trials)) > _FEW_FAILURES * len(trials):
        notes.append(
            f"the fit's model had no solution in {failed} of {len(trials)} trials, whose values count as "
            "impossible. If they are not, the intervals are too narrow. Fit with bounds that exclude them."
        )
    for parameter, farthest in zip(analysis.free, abs(points).max(axis=0), strict=True):
        if farthest > FARTHEST / 2:
            notes.append(
                f"the data set no limit to {parameter.name}, so the intervals depend on how far it was "
                "drawn. Fit with bounds for it."
            )
    return comm.bcast(np.array([density.coordinates.values(x) for x in points])), found.effective
