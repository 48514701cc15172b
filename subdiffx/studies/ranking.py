"""Several models fitted to the same data, and ranked by Akaike's criterion."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from subdiffx.io.cases.case import Case
from subdiffx.io.results.drawing import write_picture
from subdiffx.io.results.folder import Folder
from subdiffx.io.tables import csv_rows
from subdiffx.runtime.console import Console
from subdiffx.runtime.errors import InputError, SolveError, refusal
from subdiffx.solutions.display import Card
from subdiffx.solver.api import warn
from subdiffx.studies.display import ShownAsCard
from subdiffx.studies.fitting.data.observations import Observations
from subdiffx.studies.fitting.model.variants import of_case
from subdiffx.studies.fitting.options import options_of
from subdiffx.studies.fitting.report import text
from subdiffx.studies.fitting.result import Fit
from subdiffx.studies.fitting.statistics.comparison import STRONG, WEAK, Score, lead
from subdiffx.studies.fitting.study import FitStudy

FILES = ("compare.json", "compare.csv", "compare.png")


@dataclass(frozen=True, repr=False)
class Ranking(ShownAsCard):
    """The result of `compare`.

    Attributes:
        fits: Each model's `Fit`, from the lowest AIC to the highest.
        failures: Why each of the others could not be fitted.
    """

    fits: dict[str, Fit]
    failures: dict[str, str]

    @property
    def discount(self) -> float:
        """By how much uneven or correlated noise raises the best model's variances. A worse model's own
        misfit would pass for such noise."""
        return float(next(iter(self.fits.values())).summary["residual"]["discount"])

    @property
    def table(self) -> dict[str, list[Any]]:
        """Columns that pandas takes. "margin" is the first model's lead in AIC after the `discount`, and
        "weight" is Akaike's, from that."""
        scores = [_score(fit) for fit in self.fits.values()]
        count = next(iter(self.fits.values()))._overlay.data.count
        margins = [lead(scores[0], other, count, self.discount) for other in scores]
        return {
            "model": list(self.fits),
            "parameters": [each.parameters for each in scores],
            "relative": [each.relative for each in scores],
            "aic": [each.aic for each in scores],
            "margin": margins,
            "weight": special.softmax(-np.array(margins) / 2).tolist(),
        }

    @property
    def warnings(self) -> list[str]:
        notes = [f"{name} is not ranked, since {reason}" for name, reason in self.failures.items()]
        return notes + [
            f"{name}: {note}" for name, fit in self.fits.items() for note in fit.summary["warnings"]
        ]

    def plot(self) -> Any:
        """Draw the data with each model above the residuals, in a new figure. Returns its axes."""
        from subdiffx.io.plots.figures import own_figure  # Matplotlib is slow to load

        return list(self._figure(own_figure()).axes)

    def _figure(self, on: Any = None) -> Any:
        from subdiffx.io.plots.figures import label
        from subdiffx.studies.fitting.report.plot import MOST_SERIES, FitPanel, grid_of, stacked

        overlays, table = [fit._overlay for fit in self.fits.values()], self.table
        drawn, cells = grid_of(min(len(overlays[0].data.groups), MOST_SERIES), on)
        for index, cell in enumerate(cells):
            above, below = stacked(drawn, cell)
            panels = [FitPanel(overlay, index) for overlay in overlays]
            for place, (panel, name, weight) in enumerate(
                zip(panels, self.fits, table["weight"], strict=True)
            ):
                panel.draw_among(
                    above, below, label(f"{place + 1}. {name} (weight {weight:.2f})"), f"C{place}"
                )
            panels[0].draw_data(above, below)
        return drawn

    def _card(self) -> Card:
        table = self.table
        rows = [
            (name, f"{count:.3g}", text.percent(relative), f"{aic:.1f}", f"{margin:.1f}", f"{weight:.2f}")
            for name, count, relative, aic, margin, weight in zip(*table.values(), strict=True)
        ]
        notes = []
        if self.discount > text.NOTABLE:
            notes.append(
                f"The margins are discounted, since the noise raises variances {self.discount:,.1f} times."
            )
        if others := sorted(zip(table["margin"][1:], table["model"][1:], strict=True)):
            (margin, second), first = others[0], table["model"][0]
            if margin > STRONG:
                notes.append(f"The data favour {first}.")
            elif margin > WEAK:
                notes.append(f"The data lean towards {first}, but do not rule out {second}.")
            else:
                notes.append(f"The data cannot tell {first} from {second}.")
        header = ("model", "values", "residual", "AIC", "margin", "weight")
        return Card(text.heading(next(iter(self.fits.values())).summary), rows, header, notes)


def compare(models: Mapping[str, Case | Fit] | Sequence[Case], data: Any = None) -> Ranking:
    """Rank models of the same data by Akaike's criterion. Collective.

    Args:
        models: By name, a `Fit`, or a case to be fitted as its [fit] section says. A list of cases takes
            the names of their files.
        data: For the cases, as in `fit`.

    Returns:
        An object that prints as a table, with the `fits` in their order, the `table` and `plot()`.

    Raises:
        InputError: The input cannot be used, or the models are not of the same measurements.
        SolveError: No model could be fitted.
    """
    if isinstance(models, list | tuple) and all(isinstance(model, Case) for model in models):
        models = _by_name(models)
    if not isinstance(models, Mapping) or not all(isinstance(model, Case | Fit) for model in models.values()):
        raise refusal(
            "models", models, 'give fits or cases by name, such as {"Fick": first, "memory": second}.'
        )
    ranking = _ranked({str(n): m if isinstance(m, Fit) else _study(m, data) for n, m in models.items()})
    for model in models.values():
        if isinstance(model, Case):  # a fit has given its warnings before
            warn(model.comm, ranking.warnings)
            break
    return ranking


def compare_cases(
    cases: Sequence[Case], data: Any, free: str, folder: Folder, console: Console, **choices: Any
) -> None:
    """The work of `subdiffx compare`. Collective."""
    named = _by_name(cases)
    studies = {name: _study(case, data, free, **choices) for name, case in named.items()}
    with console.following():
        ranking = _ranked(studies)
    console.say(repr(ranking))
    for name, fit in ranking.fits.items():
        console.say("\n".join([f"{name}:", *text.estimates(fit.summary)]))
    for note in ranking.warnings:
        console.say(f"Warning: {note}")
    table = ranking.table
    rows = list(zip(*table.values(), strict=True))
    models = [
        dict(zip(table, row, strict=True)) | {"case": str(named[name].path), "fit": fit.summary}
        for row, (name, fit) in zip(rows, ranking.fits.items(), strict=True)
    ]
    document = {"models": models, "discount": ranking.discount, "failures": ranking.failures}
    folder.write("compare.json", lambda: json.dumps(document, indent=2, allow_nan=False) + "\n")
    folder.write("compare.csv", lambda: csv_rows([list(table), *rows]))
    write_picture(folder, "compare.png", lambda: _picture(ranking))
    console.say(f"Results: {folder.path}")


def _picture(ranking: Ranking) -> bytes:
    from subdiffx.io.plots.figures import png

    return png(ranking._figure())


def _by_name(cases: Sequence[Case]) -> dict[str, Case]:
    """By the names of their files, or by their paths where two names agree."""
    stems = [case.path.stem for case in cases]
    named = {case.path.stem if stems.count(case.path.stem) == 1 else str(case.path): case for case in cases}
    if len(named) < len(cases):
        raise InputError("a case is named twice. Name each once.")
    return named


def _study(case: Case, data: Any, free: str = "", **choices: Any) -> FitStudy:
    """A ranking needs no profiles and no samples: `fit` gives them for the model that wins."""
    section = case.document.get("fit", {})
    try:
        options = options_of(case, free=section.get("free", free or None), intervals="linear", **choices)
        return FitStudy(of_case(case), case, data, replace(options, samples=None))
    except InputError as error:
        raise InputError(f"{case.path}: {error}") from None


def _ranked(models: Mapping[str, FitStudy | Fit]) -> Ranking:
    """All input is checked before the first fit, and a fit that fails does not lose the others."""
    if len(models) < 2:
        raise InputError("a comparison needs two models or more. To fit one, use fit.")
    _require_same_data({n: m._overlay.data if isinstance(m, Fit) else m.data for n, m in models.items()})
    fits, failures = dict[str, Fit](), dict[str, str]()
    for name, model in models.items():
        try:
            fits[name] = model if isinstance(model, Fit) else model.fitted(compare=False)
        except SolveError as error:
            failures[name] = str(error)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
    if not fits:
        raise SolveError(" ".join(f"{name}: {reason}" for name, reason in failures.items()))
    return Ranking(dict(sorted(fits.items(), key=lambda item: item[1].summary["aic"])), failures)


def _require_same_data(data: Mapping[str, Observations]) -> None:
    """Likelihoods compare only for the same numbers in the same units."""
    (first, ours), *others = data.items()
    for name, theirs in others:
        same = np.array_equal(ours.series, theirs.series) and np.array_equal(ours.sides, theirs.sides)
        if not (same and np.allclose(ours.values, theirs.values, rtol=1e-9, atol=0)):
            raise InputError(
                f"{first} and {name} are fitted to different numbers ({ours.values.size} and "
                f"{theirs.values.size} points), so they cannot be ranked. Give both the same series in the "
                "same order, with the same rows and units."
            )


def _score(fit: Fit) -> Score:
    residual = fit.summary["residual"]
    return Score(fit.summary["aic"], residual["effective_parameters"], residual["relative"])
