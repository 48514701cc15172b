"""Pictures of a fit: each series over time, or each field's profiles, above the residuals."""

import math
from typing import Any

import numpy as np

from subdiffx.io.plots.figures import figure, label
from subdiffx.io.plots.labels import Labels
from subdiffx.runtime.arrays import Array, Mask
from subdiffx.studies.fitting.data.observations import Observations, Points, logarithmic
from subdiffx.studies.fitting.report import text
from subdiffx.studies.fitting.report.overlay import Overlay

MOST_SERIES, _ACROSS, _MOST_IN_LEGEND = 24, 3, 8


def overview(overlay: Overlay, summary: text.Summary, on: Any = None) -> Any:
    """A figure of all groups and free tables, `on` an empty one if that is given."""
    count = min(len(overlay.data.groups), MOST_SERIES)
    pairs = _complex_pairs(overlay.data)[:MOST_SERIES]
    drawn, cells = grid_of(count + len(summary["tables"]) + len(pairs), on)
    for index in range(count):
        FitPanel(overlay, index).draw(*stacked(drawn, cells[index]))
    for cell, (name, table) in zip(cells[count:], summary["tables"].items(), strict=False):
        draw_table(drawn.add_subplot(cell), name, table)
    for cell, pair in zip(cells[len(cells) - len(pairs) :], pairs, strict=True):
        _draw_nyquist(drawn.add_subplot(cell), overlay, pair)
    values = [f"{label(name)} = {text.estimate(entry)}" for name, entry in summary["parameters"].items()]
    across = min(len(cells), _ACROSS) + 1
    lines = ["    ".join(values[i : i + across]) for i in range(0, len(values), across)]
    if len(overlay.data.groups) > count:
        lines.append(f"The first {count} of {len(overlay.data.groups)} series")
    if summary["warnings"]:
        lines.append(f"{len(summary['warnings'])} warning(s): see the fit's summary")
    drawn.suptitle("\n".join(lines), fontsize=10)
    return drawn


def grid_of(count: int, on: Any, width: float = 3.8, height: float = 5.2) -> tuple[Any, list[Any]]:
    """A figure with cells of about these inches."""
    across, down = min(count, _ACROSS), math.ceil(count / _ACROSS)
    drawn = figure(1, 1) if on is None else on
    drawn.set_size_inches(width * (0.85 + across), height * down)
    drawn.set_layout_engine("constrained")
    cells = drawn.add_gridspec(down, across)
    return drawn, [cells[divmod(index, across)] for index in range(count)]


def stacked(drawn: Any, cell: Any) -> tuple[Any, Any]:
    """Axes for data, and below them for their residuals."""
    parts = cell.subgridspec(2, 1, height_ratios=[2.4, 1])
    above = drawn.add_subplot(parts[0])
    return above, drawn.add_subplot(parts[1], sharex=above)


def draw_table(axes: Any, name: str, table: dict[str, list[float | None]]) -> None:
    at, value, low, high = (np.array(table[key], dtype=float) for key in ("at", "value", "low", "high"))
    axes.plot(at, value, ".-", color="C3", markersize=4, label="fit")
    axes.fill_between(at, low, high, color="C3", alpha=0.25, linewidth=0, label="95 % band")
    if low.min() > 0 and high.max() > 30 * low.min():
        axes.set_yscale("log")
    axes.set(xlabel="argument", ylabel=label(name))
    axes.grid(alpha=0.25)
    axes.legend(fontsize=9)


def _complex_pairs(data: Observations) -> list[tuple[int, int]]:
    """The groups that are the two parts of one series, at the same frequencies."""
    places = {group.title: index for index, group in enumerate(data.groups)} if data.is_spectrum else {}
    pairs = [
        (real, places.get(name[:-4] + "imag")) for name, real in places.items() if name.endswith("_real")
    ]
    return [
        (real, imag)
        for real, imag in pairs
        if imag is not None
        and np.array_equal(data.times[data.series == real], data.times[data.series == imag])
    ]


def _draw_nyquist(axes: Any, overlay: Overlay, pair: tuple[int, int]) -> None:
    data, curves = overlay.data, overlay.data.curves()
    real, imag = (data.values[data.series == index] for index in pair)
    axes.plot(real, -imag, "o", markersize=4, label="data")
    real, imag = (overlay.curves.fitted[curves.series == index] for index in pair)
    axes.plot(real, -imag, color="C3", label="fit")
    axes.set(xlabel=label(data.groups[pair[0]].title), ylabel="−" + label(data.groups[pair[1]].title))
    axes.set_aspect("equal", adjustable="datalim")
    axes.grid(alpha=0.25)
    axes.legend(fontsize=9)


class FitPanel:
    """One group. Each time of a profile, or each place of a series, is a trace with its own colour."""

    def __init__(self, overlay: Overlay, index: int) -> None:
        self._overlay, self._index, self._group = overlay, index, overlay.data.groups[index]
        self._labels, self._curves = Labels(overlay.labels), overlay.data.curves()
        self._mine, self._size = overlay.data.series == index, self._labels[self._group.name].scale
        self._traces = np.unique(overlay.data.traces(self._group.axis)[self._mine], axis=0)
        self._in_logs = self._group.in_logs and not self._group.cumulative
        self._style = {"fmt": "o", "markersize": 4 if self._mine.sum() < 300 else 1.5, "elinewidth": 0.8}

    def draw(self, above: Any, below: Any = None) -> None:
        """The data with the fit and its bands, and `below` them the residuals."""
        overlay, group, traces = self._overlay, self._group, self._traces
        for trace, colour in zip(traces, _colours(len(traces)), strict=True):
            self._points(above, trace, colour)
            if below is not None:
                self._residuals(below, trace, colour)
            if group.axis:
                self._lines(above, self._on(trace, self._curves), colour if len(traces) > 1 else "C3")
        if not group.axis:
            above.plot(*[np.sort(self._places()[self._mine])] * 2, color="C3")
        elif len(traces) > 1:
            above.plot([], [], color="0.2", label="fit")
        if group.axis and overlay.classical is not None:
            above.plot([], [], "--", color="0.5", linewidth=1, label="best at α = 1")
        if group.axis:
            shade = {"color": "C3" if len(traces) == 1 else "0.3", "linewidth": 0}
            above.fill_between([], [], alpha=0.4, label="95 %: the curve", **shade)
            above.fill_between([], [], alpha=0.12, label="95 %: a new point", **shade)
        self._dress(above, below)

    def draw_among(self, above: Any, below: Any, name: str, colour: str) -> None:
        """The fit as one of several to the same data."""
        for number, trace in enumerate(self._traces):
            self._residuals(below, trace, colour)
            own, named = self._on(trace, self._curves), None if number else name
            if self._group.axis:
                line = self._along(self._curves)[own], self._overlay.curves.fitted[own] / self._size
                above.plot(*line, color=colour, label=named)
            else:
                self._points(above, trace, colour, named)

    def draw_data(self, above: Any, below: Any) -> None:
        """What `draw_among` leaves out."""
        for number, trace in enumerate(self._traces if self._group.axis else ()):
            self._points(above, trace, "0.2", None if number else "data")
        self._dress(above, below)

    def _points(self, axes: Any, trace: Array, colour: Any, name: str | None = "") -> None:
        """A limit is a triangle that points to where the truth is."""
        data, traces = self._overlay.data, self._traces
        own, along, measured = self._on(trace, data), self._places(), data.values / self._size
        if name == "":
            is_named = len(traces) <= _MOST_IN_LEGEND or (trace == traces[[0, -1]]).all(1).any()
            name = "data" if len(traces) == 1 else self._name(trace, traces) if is_named else None
        exact = own & (data.sides == 0)
        sigmas = data.sigmas[exact] / self._size if data.has_sigmas and not self._group.cumulative else None
        axes.errorbar(along[exact], measured[exact], sigmas, color=colour, label=name, **self._style)
        for side, marker in ((-1, "v"), (1, "^")):
            if (limits := own & (data.sides == side)).any():
                axes.plot(
                    along[limits], measured[limits], marker, color=colour, fillstyle="none", markersize=4
                )

    def _residuals(self, axes: Any, trace: Array, colour: Any) -> None:
        data, fitted = self._overlay.data, self._overlay.fitted
        own = self._on(trace, data) & (data.sides == 0)
        residuals, size = (data.values - fitted)[own] / self._size, self._size
        if self._in_logs:
            residuals, size = np.log(data.values[own] / np.where(fitted > 0, fitted, np.nan)[own]), 1
        sigmas = data.scales[own] / size if data.has_sigmas and not self._group.cumulative else None
        axes.errorbar(self._places()[own], residuals, sigmas, color=colour, **self._style)

    def _places(self) -> Array:
        """Of the measured points, on the horizontal axis."""
        return self._along(self._overlay.data) if self._group.axis else self._overlay.fitted / self._size

    def _lines(self, axes: Any, own: Mask, colour: Any) -> None:
        overlay, along, alone = self._overlay, self._along(self._curves)[own], len(self._traces) == 1
        curves, size = overlay.curves, self._size
        axes.plot(along, curves.fitted[own] / size, color=colour, zorder=3, label="fit" if alone else None)
        for band, alpha in ((curves.confidence, 0.3), (curves.prediction, 0.12)):
            axes.fill_between(along, *band[:, own] / size, color=colour, alpha=alpha, linewidth=0)
        if overlay.classical is not None:
            shade = "0.5" if alone else colour
            axes.plot(along, overlay.classical[own] / size, "--", color=shade, linewidth=1)

    def _dress(self, above: Any, below: Any) -> None:
        data = self._overlay.data
        times, measured = data.times[self._mine], data.values[self._mine] / self._size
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
        if self._in_logs:  # a curve may fall many decades below the data
            above.set_yscale("log")
            above.set_ylim(measured.min() / 10, measured.max() * 3)
        above.grid(alpha=0.25)
        above.legend(fontsize=9)
        if below is not None:
            above.tick_params(labelbottom=False)
            below.axhline(0, color="0.3", linewidth=0.8)
            below.set_ylabel("ln(data/fit)" if self._in_logs else "data − fit")
            below.grid(alpha=0.25)

    def _caption(self, name: str, role: str) -> str:
        """The case's label, or else the heading of the column."""
        plain = self._labels[name]
        if name in self._labels or plain.unit or plain.scale != 1 or role not in self._group.labels:
            return self._labels.axis(name)
        return label(self._group.labels[role])

    def _along(self, points: Points) -> Array:
        return self._labels.scaled(self._group.axis, points.along(self._group.axis))

    def _on(self, trace: Array, points: Points) -> Mask:
        return points.on(self._index, self._group.axis, trace)

    def _name(self, trace: Array, traces: Array) -> str:
        differing = [(n, v) for n, v, span in zip("txyz", trace, np.ptp(traces, axis=0), strict=True) if span]
        return ", ".join(f"{name} = {self._labels.value(name, value)}" for name, value in differing)


def _colours(count: int) -> list[Any]:
    from matplotlib import colormaps

    if count <= 6:
        return [f"C{index}" for index in (0, 1, 2, 4, 5, 9)[:count]]
    return list(colormaps["viridis"](np.linspace(0, 0.9, count)))
