"""Pictures of a fit: each series over time, or each field's profiles, above the residuals."""

import math
from typing import Any

import numpy as np

from subdiffx.io.plots.figures import figure, label
from subdiffx.io.plots.labels import Labels
from subdiffx.runtime.arrays import Array, Mask
from subdiffx.studies.fitting.data.observations import Points, logarithmic
from subdiffx.studies.fitting.report import text
from subdiffx.studies.fitting.report.overlay import Overlay

_ACROSS, _MOST_SERIES, _MOST_IN_LEGEND = 3, 24, 8


def overview(overlay: Overlay, summary: text.Summary, on: Any = None) -> Any:
    """A figure of all groups, `on` an empty one if that is given."""
    count = min(len(overlay.data.groups), _MOST_SERIES)
    across, down = min(count, _ACROSS), math.ceil(count / _ACROSS)
    drawn = figure(1, 1) if on is None else on
    drawn.set_size_inches(3.2 + 3.8 * across, 5.2 * down)
    drawn.set_layout_engine("constrained")
    cells = drawn.add_gridspec(2 * down, across, height_ratios=[2.4, 1] * down)
    for index in range(count):
        row, column = divmod(index, across)
        above = drawn.add_subplot(cells[2 * row, column])
        FitPanel(overlay, index).draw(above, drawn.add_subplot(cells[2 * row + 1, column], sharex=above))
    values = [f"{label(name)} = {text.estimate(entry)}" for name, entry in summary["parameters"].items()]
    lines = ["    ".join(values[i : i + across + 1]) for i in range(0, len(values), across + 1)]
    if len(overlay.data.groups) > count:
        lines.append(f"The first {count} of {len(overlay.data.groups)} series")
    if summary["warnings"]:
        lines.append(f"{len(summary['warnings'])} warning(s): see the fit's summary")
    drawn.suptitle("\n".join(lines), fontsize=10)
    return drawn


class FitPanel:
    """One group. Each time of a profile, or each place of a series, is a trace with its own colour."""

    def __init__(self, overlay: Overlay, index: int) -> None:
        self._overlay, self._index, self._group = overlay, index, overlay.data.groups[index]
        self._labels, self._curves = Labels(overlay.labels), overlay.data.curves()

    def draw(self, above: Any, below: Any = None) -> None:
        """The data with the fit, and `below` them the residuals."""
        overlay, data, group = self._overlay, self._overlay.data, self._group
        mine, size = data.series == self._index, self._labels[group.name].scale
        measured, fitted = data.values / size, overlay.fitted / size
        along = self._along(data) if group.axis else fitted
        traces = np.unique(self._traces(data)[mine], axis=0)
        style = {"fmt": "o", "markersize": 4 if mine.sum() < 300 else 1.5, "elinewidth": 0.8}
        for trace, colour in zip(traces, _colours(len(traces)), strict=True):
            own, name = self._on(trace, data), self._name(trace, traces) if len(traces) > 1 else "data"
            sigmas = data.scales[own] / size if data.has_sigmas and not group.cumulative else None
            named = (
                name if len(traces) <= _MOST_IN_LEGEND or (trace == traces[[0, -1]]).all(1).any() else None
            )
            above.errorbar(along[own], measured[own], sigmas, color=colour, label=named, **style)
            if below is not None:
                below.errorbar(along[own], (measured - fitted)[own], sigmas, color=colour, **style)
            if group.axis:
                self._lines(above, self._on(trace, self._curves), colour if len(traces) > 1 else "C3")
        if not group.axis:
            above.axline((fitted[mine][0],) * 2, slope=1, color="C3")
        elif len(traces) > 1:
            above.plot([], [], color="0.2", label="fit")
        if group.axis and overlay.classical is not None:
            above.plot([], [], "--", color="0.5", linewidth=1, label="best at α = 1")
        self._dress(above, below, data.times[mine])

    def _lines(self, axes: Any, own: Mask, colour: Any) -> None:
        overlay, along, alone = (
            self._overlay,
            self._along(self._curves)[own],
            isinstance(colour, str) and colour == "C3",
        )
        size = self._labels[self._group.name].scale
        axes.plot(along, overlay.curves[own] / size, color=colour, zorder=3, label="fit" if alone else None)
        if overlay.classical is not None:
            axes.plot(
                along, overlay.classical[own] / size, "--", color="0.5" if alone else colour, linewidth=1
            )

    def _dress(self, above: Any, below: Any, times: Array) -> None:
        group, lowest = self._group, above if below is None else below
        above.set_ylabel(self._caption(group.name, "value"))
        lowest.set_xlabel(self._caption(group.axis, group.axis) if group.axis else "fit")
        if group.title != group.name:
            above.set_title(label(group.title), fontsize=10)
        if group.axis == "t" and logarithmic(times):
            if times.min() > 0:
                above.set_xscale("log")
            else:
                first = self._labels.scaled("t", times[times > 0]).min()
                above.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(first)), linscale=0.3)
                above.set_xlim(left=-0.1 * 10 ** np.floor(np.log10(first)))
        above.grid(alpha=0.25)
        above.legend(fontsize=9)
        if below is not None:
            above.tick_params(labelbottom=False)
            below.axhline(0, color="0.3", linewidth=0.8)
            below.set_ylabel("data − fit")
            below.grid(alpha=0.25)

    def _caption(self, name: str, role: str) -> str:
        """The case's label, or else the heading of the column."""
        plain = self._labels[name]
        if name in self._labels or plain.unit or plain.scale != 1 or role not in self._group.labels:
            return self._labels.axis(name)
        return label(self._group.labels[role])

    def _along(self, points: Points) -> Array:
        return self._labels.scaled(self._group.axis, points.along(self._group.axis))

    def _traces(self, points: Points) -> Array:
        """The time and the place of each point, with 0 for what varies along a trace."""
        varying = [self._group.axis == name if self._group.axis else name != "t" for name in "txyz"]
        return np.where(varying, 0, np.column_stack([points.times, points.places]))

    def _on(self, trace: Array, points: Points) -> Mask:
        own: Mask = (points.series == self._index) & (self._traces(points) == trace).all(axis=1)
        return own

    def _name(self, trace: Array, traces: Array) -> str:
        differing = [(n, v) for n, v, span in zip("txyz", trace, np.ptp(traces, axis=0), strict=True) if span]
        return ", ".join(f"{name} = {self._labels.value(name, value)}" for name, value in differing)


def _colours(count: int) -> list[Any]:
    from matplotlib import colormaps

    if count <= 6:
        return [f"C{index}" for index in (0, 1, 2, 4, 5, 9)[:count]]
    return list(colormaps["viridis"](np.linspace(0, 0.9, count)))
