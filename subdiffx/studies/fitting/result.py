"""What a fit gives."""

import html
from dataclasses import dataclass, field
from typing import Any

from subdiffx.forms.problem import Problem
from subdiffx.runtime.arrays import Array
from subdiffx.solutions.solution import Solution
from subdiffx.studies.fitting.report import text
from subdiffx.studies.fitting.report.overlay import Overlay


@dataclass(frozen=True, repr=False)
class Fit:
    """The result of `fit`. The numbers are the same on every rank.

    Attributes:
        values: The fitted value of each free parameter.
        stderr: Its standard error, which is infinite if the data do not determine it.
        correlations: The matrix of correlations, in the order of `values`.
        problem: The problem with the fitted values, of the first experiment if there are several.
        solution: An ordinary solve of it, whose series include the measured times.
        summary: What fit.json holds: the residuals, `aic`, the `classical` fit at α = 1, and the warnings.
        experiments: The solution of each named experiment.
    """

    values: dict[str, float]
    stderr: dict[str, float]
    correlations: Array
    problem: Problem
    solution: Solution
    summary: dict[str, Any]
    experiments: dict[str, Solution] = field(default_factory=dict)
    _overlay: Overlay = field(default=None)  # type: ignore[arg-type]

    @property
    def residuals(self) -> dict[str, Any]:
        """A table that pandas takes, with each point's "series", "t", "measured", "fitted" and "residual"."""
        return self._overlay.residual_table()

    @property
    def curves(self) -> dict[str, Any]:
        """A table of smooth lines through the data: "series", "t", "fitted", and "classical" for α = 1."""
        return self._overlay.curve_table()

    def __repr__(self) -> str:
        lines = [text.heading(self.summary), *text.estimates(self.summary), *text.findings(self.summary)]
        return "\n".join(lines + [f"Warning: {note}" for note in self.summary["warnings"]])

    def _repr_html_(self) -> str:
        rows = "".join(
            f"<tr><th>{html.escape(name)}</th><td>{text.estimate(entry)}</td></tr>"
            for name, entry in self.summary["parameters"].items()
        )
        lines = text.findings(self.summary) + [f"Warning: {note}" for note in self.summary["warnings"]]
        return (
            f"<div><b>{html.escape(text.heading(self.summary))}</b><table>{rows}</table>"
            f"<p>{'<br>'.join(map(html.escape, lines))}</p></div>"
        )
