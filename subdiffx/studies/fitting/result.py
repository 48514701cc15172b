"""What a fit gives."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from subdiffx.problem.problem import Problem
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.errors import InputError, refusal, suggestion
from subdiffx.solutions.display import Card
from subdiffx.solutions.solution import Solution
from subdiffx.studies.display import ShownAsCard
from subdiffx.studies.fitting.likelihood import Likelihood
from subdiffx.studies.fitting.report import text
from subdiffx.studies.fitting.report.overlay import Overlay


@dataclass(frozen=True, repr=False)
class Fit(ShownAsCard):
    """The result of `fit`. The numbers are the same on every rank, and all but `problem` can be pickled.

    Attributes:
        values: The fitted value of each free parameter.
        stderr: Its standard error, which is infinite if the data do not determine it.
        correlations: The matrix of correlations, in the order of `values`.
        problem: The problem with the fitted values, of the first experiment if there are several.
        solution: An ordinary solve of it, whose series include the measured times. For a spectrum, the
            response at the measured frequencies.
        summary: What fit.json holds: the residuals, `aic`, the `classical` fit at α = 1, and the warnings.
        experiments: The solution of each named experiment.
        samples: The draws of each value from the posterior, if `samples` were asked for.
    """

    values: dict[str, float]
    stderr: dict[str, float]
    correlations: Array
    problem: Problem
    solution: Solution
    summary: dict[str, Any]
    experiments: dict[str, Solution] = field(default_factory=dict)
    _overlay: Overlay = field(default=None)  # type: ignore[assignment]
    samples: dict[str, Array] = field(default_factory=dict)
    _likelihood: Likelihood | None = None  # for `predict`. It holds the mesh, so a pickle lacks it

    @property
    def intervals(self) -> dict[str, tuple[float | None, float | None]]:
        """The 95 % interval of each value and each event. An end is None where the data leave it open."""
        entries = self.summary["events"] | self.summary["parameters"]
        return {name: (entry["interval"][0], entry["interval"][1]) for name, entry in entries.items()}

    @property
    def tables(self) -> dict[str, dict[str, Array]]:
        """For each free table, its columns "at", "value" and "stderr", and its band from "low" to "high"."""
        return {
            name: {key: np.array(column, dtype=float) for key, column in table.items()}
            for name, table in self.summary["tables"].items()
        }

    @property
    def residuals(self) -> dict[str, Any]:
        """A table that pandas takes, with each point's "series", "t", "measured", "fitted" and "residual"."""
        return self._overlay.residual_table()

    @property
    def curves(self) -> dict[str, Any]:
        """A table of smooth lines through the data: "series", "t", "fitted", and "classical" for α = 1.

        The 95 % band of the curve is from "low" to "high", and that of a new measurement from
        "prediction_low" to "prediction_high".
        """
        return self._overlay.curve_table()

    def plot(self, series: str | None = None, *, ax: Any = None) -> Any:
        """Draw the data with the fit, or a free table. Returns the axes, or a list of several.

        Without arguments, a new figure shows every series above its residuals, as fit.png does.
        """
        from subdiffx.io.plots.figures import own_axes, own_figure  # Matplotlib is slow to load
        from subdiffx.studies.fitting.report.plot import FitPanel, draw_table, overview

        if series is None and ax is None:
            return list(overview(self._overlay, self.summary, own_figure()).axes)
        if series and series in self.summary["tables"]:
            draw_table(ax := own_axes(ax), series, self.summary["tables"][series])
            return ax
        titles = [group.title for group in self._overlay.data.groups]
        if series not in titles and (series is not None or len(titles) > 1):
            raise refusal("series", series, f"name one that was fitted. {suggestion(str(series), titles)}")
        FitPanel(self._overlay, titles.index(series) if series else 0).draw(ax := own_axes(ax))
        return ax

    def plot_profiles(self) -> Any:
        """Draw the profile of the likelihood of each value and event, in a new figure. Returns its axes."""
        from subdiffx.io.plots.figures import own_figure
        from subdiffx.studies.fitting.report.distributions import profiles

        if not self._overlay.profiles:
            raise InputError('this fit has no profiles. Fit with intervals="profile".')
        return list(profiles(self._overlay.profiles, self.intervals, own_figure()).axes)

    def plot_posterior(self) -> Any:
        """Draw the `samples` of each value and of each pair, in a new figure. Returns its axes."""
        from subdiffx.io.plots.figures import own_figure
        from subdiffx.studies.fitting.report.distributions import corner

        if not self.samples:
            raise InputError("this fit has no samples of the posterior. Fit with samples=10000.")
        return list(corner(self.samples, self.values, own_figure()).axes)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("problem", "_likelihood")}

    def __copy__(self) -> "Fit":
        vars(twin := object.__new__(Fit)).update(vars(self))
        return twin

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if name == "problem":
                raise AttributeError("a pickled Fit has no problem, since that holds a mesh. Use its values.")
            raise AttributeError(f"'Fit' object has no attribute {name!r}")

    def _card(self) -> Card:
        summary = self.summary
        rows = [(name, *f"{value} ".split(" ", 1), span) for name, value, span, _ in text.rows(summary)]
        warnings = [f"Warning: {note}" for note in summary["warnings"]]
        return Card(
            text.heading(summary), rows, notes=[*text.findings(summary), *warnings, *text.methods(summary)]
        )
