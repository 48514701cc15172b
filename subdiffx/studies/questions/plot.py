"""The picture of a sweep: each series over time, and each result over the name with the most values."""

from typing import TYPE_CHECKING, Any

import numpy as np

from subdiffx.io.plots.figures import LEGEND, Panel, colormaps, label, laid_out
from subdiffx.io.plots.labels import Labels

if TYPE_CHECKING:
    from subdiffx.studies.questions.sweep import Sweep

_MOST_SERIES, _MOST_EVENTS, _MOST_CURVES, _MOST_NAMED = 4, 4, 100, 8
_WIDE = 30.0  # the ratio of the largest value to the least from which an axis is logarithmic


def overview(sweep: "Sweep", on: Any = None) -> Any:
    """The labelled series come first, and then the last, which are the user's own formulas."""
    first, labels = next(each for each in sweep.outcomes if each.series), Labels(sweep.labels)
    series = [name for name in reversed(first.series) if name != "t"]
    series = sorted(series, key=lambda name: name not in labels)[:_MOST_SERIES]
    events = list(first.events)[:_MOST_EVENTS]
    drawn, axes = laid_out([Panel()] * (2 * len(series) + len(events)), on=on)
    for index, name in enumerate(series):
        _curves(axes[2 * index], sweep, name, labels)
        _results(axes[2 * index + 1], sweep, labels.scaled(name, sweep.table[name]))
        axes[2 * index + 1].set_ylabel(f"{labels.axis(name)} at the end")
    for own, name in zip(axes[2 * len(series) :], events, strict=True):
        _results(own, sweep, labels.scaled("t", sweep.table[name]))
        own.set_ylabel(f"{label(name)}: {labels.axis('t')}")
    return drawn


def _curves(axes: Any, sweep: "Sweep", name: str, labels: Labels) -> None:
    rows = np.unique(np.linspace(0, len(sweep.rows) - 1, _MOST_CURVES).round().astype(int)).tolist()
    for row, colour in zip(rows, _colours(len(rows)), strict=True):
        if name in (series := sweep.outcomes[row].series):
            is_named = len(rows) <= _MOST_NAMED or row in (rows[0], rows[-1])
            times, values = (labels.scaled(key, np.array(series[key])) for key in ("t", name))
            axes.plot(
                times, values, color=colour, label=label(sweep.described(row), 60) if is_named else None
            )
    axes.set(xlabel=labels.axis("t"), ylabel=labels.axis(name))
    _finish(axes)


def _results(axes: Any, sweep: "Sweep", results: Any) -> None:
    """A line for each combination of the other names."""
    values = np.array(sweep.rows)
    along = int(np.argmax([np.unique(column).size for column in values.T]))
    names, others = np.delete(sweep.names, along), np.delete(values, along, axis=1)
    lines = list(dict.fromkeys(map(tuple, others.tolist())))[:_MOST_CURVES]
    for line, colour in zip(lines, _colours(len(lines)), strict=True):
        own = np.flatnonzero((others == line).all(axis=1))
        own = own[np.argsort(values[own, along])]
        text = label(", ".join(f"{name} = {value:g}" for name, value in zip(names, line, strict=True)), 60)
        is_named = line and (len(lines) <= _MOST_NAMED or line in (lines[0], lines[-1]))
        axes.plot(values[own, along], results[own], ".-", color=colour, label=text if is_named else None)
    for shown, set_scale in ((values[:, along], axes.set_xscale), (results, axes.set_yscale)):
        known = shown[np.isfinite(shown)]
        if known.size and known.max() > _WIDE * known.min() > 0:
            set_scale("log")
    axes.set_xlabel(label(sweep.names[along]))
    _finish(axes)


def _finish(axes: Any) -> None:
    axes.grid(alpha=0.3)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(**LEGEND)


def _colours(count: int) -> list[Any]:
    return list(colormaps["viridis"](np.linspace(0, 0.9, count)))
