"""The pictures of a sweep and of a prediction."""

from typing import TYPE_CHECKING, Any

import numpy as np

from subdiffx.io.plots.figures import LEGEND, Panel, colormaps, label, laid_out
from subdiffx.io.plots.labels import Labels
from subdiffx.studies.questions.ensemble import described

if TYPE_CHECKING:
    from subdiffx.studies.questions.forecast import Forecast
    from subdiffx.studies.questions.sweep import Sweep

_MOST_SERIES, _MOST_EVENTS, _MOST_CURVES, _MOST_NAMED = 4, 4, 100, 8
_WIDE = 30.0  # the ratio of the largest value to the least from which an axis is logarithmic


def overview(sweep: "Sweep", on: Any = None) -> Any:
    """Each series over time, and each result over the name with the most values."""
    first, labels = next(each for each in sweep.outcomes if each.series), Labels(sweep.labels)
    series = _foremost([name for name in first.series if name != "t"], labels)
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


def bands(forecast: "Forecast", on: Any = None) -> Any:
    """The chance of each event over time, with the shares of its variance, and then the series' bands."""
    table, summary, labels = forecast.table, forecast.summary, Labels(forecast.labels)
    series, events = _foremost(list(summary["series"]), labels), list(summary["events"])[:_MOST_EVENTS]
    has_shares = len(summary["independent_inputs"]) > 1
    drawn, axes = laid_out([Panel()] * (len(series) + len(events) * (1 + has_shares)), on=on)
    panels, times = iter(axes), labels.scaled("t", table["t"])
    for name in events:
        _chance(next(panels), forecast, name, labels)
        if has_shares:
            _shares(next(panels), name, summary["events"][name]["shares"] or {})
    for name, own in zip(series, panels, strict=True):
        median, low, high = (labels.scaled(name, table[name + end]) for end in ("", "_low", "_high"))
        own.plot(times, median, label="median")
        own.fill_between(times, low, high, alpha=0.25, linewidth=0, label="95 %")
        own.set(xlabel=labels.axis("t"), ylabel=labels.axis(name))
        _finish(own)
    return drawn


def _chance(axes: Any, forecast: "Forecast", name: str, labels: Labels) -> None:
    """From the draws themselves, since a well-known event may lie between two rows of the table."""
    entry, end = forecast.summary["events"][name], forecast.table["t"][-1]
    when = np.sort(forecast.draws[name][np.isfinite(forecast.draws[name])])
    chances = np.linspace(0, 100 * entry["chance"], when.size + 1)
    if entry["chance"] < 1:
        when, chances = np.concatenate([[0], when, [end]]), np.append(chances, chances[-1])
    else:
        when = np.append(when[0], when)
    axes.step(labels.scaled("t", when), chances, where="post")
    if (median := entry["median"]) is not None:
        axes.plot(*(place := (labels.scaled("t", median), 50)), "C0o")
        axes.annotate(labels.value("t", median), place, (-8, 4), textcoords="offset points", ha="right")
    axes.set(xlabel=labels.axis("t"), ylabel=f"Chance of {label(name)} (%)", ylim=(-3, 103))
    _finish(axes)


def _shares(axes: Any, name: str, shares: dict[str, float]) -> None:
    largest = dict(list(shares.items())[:_MOST_NAMED])
    for place, (cause, share) in enumerate(largest.items()):
        axes.barh(-place, 100 * share, height=0.6, color="C0", alpha=0.4)
        axes.text(1, -place, f"{label(cause)}: {100 * share:.0f} %", va="center")
    axes.set(xlabel=f"Share of the variance of {label(name)} (%)", xlim=(0, 100), yticks=[])


def _foremost(series: list[str], labels: Labels) -> list[str]:
    """The labelled series come first, and then the last, which are the user's own formulas."""
    return sorted(series, key=lambda name: (name not in labels, -series.index(name)))[:_MOST_SERIES]


def _curves(axes: Any, sweep: "Sweep", name: str, labels: Labels) -> None:
    rows = np.unique(np.linspace(0, len(sweep.rows) - 1, _MOST_CURVES).round().astype(int)).tolist()
    for row, colour in zip(rows, _colours(len(rows)), strict=True):
        if name in (series := sweep.outcomes[row].series):
            is_named = len(rows) <= _MOST_NAMED or row in (rows[0], rows[-1])
            times, values = (labels.scaled(key, np.array(series[key])) for key in ("t", name))
            axes.plot(
                times,
                values,
                color=colour,
                label=label(described(sweep.names, sweep.rows[row]), 60) if is_named else None,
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
        text = label(described(names.tolist(), line), 60)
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
