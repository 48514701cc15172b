"""Drawing a field along a line: as curves at some times, and as a picture over distance and time."""

from dataclasses import replace
from typing import Any

import numpy as np

from subdiffx.io.plots import scales
from subdiffx.io.plots.fields import colour_bar, colours
from subdiffx.io.plots.figures import LEGEND, colormaps, has_margins
from subdiffx.io.plots.labels import caption, number
from subdiffx.io.plots.lines import abscissa
from subdiffx.io.results.presentation import Presentation
from subdiffx.runtime.arrays import Array, Indices

FEWEST_FRAMES = 4  # for a picture over time
_MOST_CURVES, _ROWS, _COLUMNS = 7, 300, 400
_BESIDE = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False, "borderaxespad": 0.2}
_BESIDE |= {"fontsize": "small", "title_fontsize": "small", "handlelength": 1, "handletextpad": 0.5}


def telling_frames(values: Array) -> Indices:
    """A few frames, the first and the last among them, between which the profile changes about equally."""
    if len(values) <= _MOST_CURVES:
        return np.arange(len(values))
    path = np.cumsum([0, *np.linalg.norm(np.nan_to_num(np.diff(values, axis=0)), axis=1)])
    chosen = [0, len(values) - 1]
    while len(chosen) < _MOST_CURVES and (gaps := abs(path[:, None] - path[chosen]).min(axis=1)).any():
        chosen.append(int(gaps.argmax()))
    return np.sort(chosen)


def draw_profiles(
    axes: Any, shown: Presentation, name: str, points: Array, times: Array, values: Array
) -> None:
    """`values` has a row for each of the times."""
    labels, (axis, along) = shown.names, abscissa(shown, points)
    shades = colormaps["viridis"](np.linspace(0.85, 0, times.size)) if times.size > 1 else [None]
    values = scales.levelled(labels.scaled(name, values))
    for t, row, shade in zip(times, values, shades, strict=True):
        axes.plot(along, row, color=shade, label=f"t = {labels.value('t', t)}")
    axes.set(xlabel=labels.axis(axis), ylabel=labels.axis(name), xmargin=0)
    axes.grid(alpha=0.3)
    if start := scales.profile_start(along, list(values), shown.log.x):
        scales.make_logarithmic(axes, "x", start, along.max())
    if floor := scales.peaks_floor(list(values), shown.log.y):
        scales.make_logarithmic(axes, "y", floor, 2 * np.nanmax(values))
    if has_margins(axes) and times.size <= 2 * _MOST_CURVES:
        key = [number(t) for t in labels.scaled("t", times)]
        heading = caption(replace(labels["t"], text="t"))
        axes.legend(axes.lines, key, title=heading, **_BESIDE)
    elif times.size <= 2 * _MOST_CURVES:
        axes.legend(**LEGEND)


def draw_history(
    axes: Any, shown: Presentation, name: str, points: Array, times: Array, values: Array
) -> None:
    """Values are interpolated between the frames, which ticks on the right mark.

    Time is logarithmic if the frames lie more evenly on that scale.
    """
    labels, (axis, along) = shown.names, abscissa(shown, points)
    times, values = labels.scaled("t", times), labels.scaled(name, values)
    # An image needs even columns, on the scale that `draw_profiles` has beside it.
    start = scales.profile_start(along, list(values[telling_frames(values)]))
    columns = np.linspace(along[0], along[-1], along.size)
    if start:
        columns = np.geomspace(start, along[-1], _COLUMNS)
    if start or not np.allclose(np.diff(along), columns[1] - columns[0], atol=0):
        values = np.array([np.interp(columns, along, row) for row in values])
    along = np.log10(columns) if start else columns
    later = times > 0
    logarithms = np.log10(times[later])
    if logarithmic := np.ptp(logarithms) > 1.5 and _largest_gap(logarithms) < _largest_gap(times):
        times, values = logarithms, values[later]
    rows = np.interp(
        times[0] + np.ptp(times) * (np.arange(_ROWS) + 0.5) / _ROWS, times, np.arange(times.size)
    )
    if floor := scales.peaks_floor(list(values)):
        values = values.clip(floor)
    before, share = rows.astype(int), (rows % 1)[:, None]
    early, late = values[before], values[before + 1]
    image = early ** (1 - share) * late**share if floor else (1 - share) * early + share * late
    half = (along[1] - along[0]) / 2
    extent = along[0] - half, along[-1] + half, times[0], times[-1]
    artist = axes.imshow(image, origin="lower", extent=extent, aspect="auto", **colours([values], floor))
    axes.set(xlabel=labels.axis(axis), ylabel=labels.axis("t"), xlim=sorted(along[[0, -1]]))
    if start:
        ticks, names = scales.decades(start, columns[-1])
        axes.set_xticks(np.log10(ticks), names)
    if logarithmic:
        ticks, names = scales.decades(10 ** times[0], 10 ** times[-1])
        axes.set_yticks(np.log10(ticks), names)
    if times.size <= 60:
        marks = {"transform": axes.get_yaxis_transform(), "color": "0.15", "clip_on": False, "scaley": False}
        axes.plot(np.ones(times.size), times, linestyle="", marker=1, markersize=3, scalex=False, **marks)
    colour_bar(axes, artist, labels.axis(name))


def _largest_gap(times: Array) -> float:
    return float(np.diff(times).max() / np.ptp(times))
