"""The pictures of a run."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from subdiffx.forms.functionals import Observed
from subdiffx.io.plots.figures import figure, label, png
from subdiffx.io.plots.snapshot import Snapshot
from subdiffx.io.results.profiles import distance
from subdiffx.runtime.arrays import Array

_COLOURS = "viridis"
_MOST_LABELS, _MOST_CURVES, _MOST_PROFILES = 10, 8, 6


def overview(field: Snapshot, rows: Array, observed: Observed, alpha: float) -> bytes:
    """The final field beside the series. `rows` has the time in its first column."""
    names, times = observed.columns, rows[:, 0]
    ends = np.cumsum([0, 1, len(observed.probes) + len(observed.means), *2 * [len(observed.fluxes)]])
    titles = "mass", "u", "inward flux", "inflow"
    panels = [(title, range(a, b)) for title, a, b in zip(titles, ends, ends[1:], strict=False) if a < b]
    drawn = figure(10.5, max(4.2, 1.7 * len(panels)))
    halves = drawn.add_gridspec(1, 2)
    left, right = drawn.add_subfigure(halves[0]), drawn.add_subfigure(halves[1])
    _field(left, field).set_title(f"u at t = {times[-1]:.6g}{field.caption}   (α = {alpha:.4g})")
    stack = right.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
    for axes, (title, columns) in zip(stack, panels, strict=True):
        for column in columns:
            axes.plot(times, _levelled(rows[:, column + 1]), label=label(names[column]))
        axes.set_ylabel(title)
        axes.grid(alpha=0.3)
        if title != "mass" and len(columns) <= _MOST_LABELS:
            axes.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    stack[-1].set_xlabel("t")
    return png(drawn)


def profiles(points: Mapping[str, Array], times: Array, samples: Mapping[str, Array]) -> bytes:
    """For each line: its profile at some of the times, and the picture over distance and time."""
    names = list(points)[:_MOST_PROFILES]
    drawn = figure(10.5, 3.6 * len(names))
    for name, row in zip(names, drawn.subplots(len(names), 1 + (times.size > 1), squeeze=False), strict=True):
        on_axis = not points[name][:, 1:].any()
        along = points[name][:, 0] if on_axis else distance(points[name])
        values = _levelled(samples[name])
        for frame in np.unique(np.linspace(0, times.size - 1, _MOST_CURVES).round().astype(int)):
            row[0].plot(along, values[frame], label=f"t = {times[frame]:.4g}")
        row[0].set(ylabel="u", title=f"along {label(name)}")
        row[0].legend(fontsize="small")
        row[0].grid(alpha=0.3)
        if times.size > 1:
            colours = row[1].pcolormesh(along, times, values, shading="nearest", cmap=_COLOURS)
            drawn.colorbar(colours, label="u")
            row[1].set(ylabel="t", ylim=(times[0], times[-1]))
        for axes in row:
            axes.set_xlabel("x" if on_axis else "distance")
    return png(drawn)


def _field(panel: Any, field: Snapshot) -> Any:
    points, values = field.points, _levelled(field.values)
    in_space = not field.raster and points.shape[1] == 3
    axes = panel.add_subplot(projection="3d" if in_space else None)
    axes.set(xlabel="x", ylabel="y")
    if (field.raster and values.ndim == 1) or points.shape[-1] == 1:
        axes.plot(points[:, 0], values, "-" if field.raster else ".")
        axes.set_ylabel("u")
        axes.grid(alpha=0.3)
        return axes
    spans = np.ptp(points.reshape(-1, points.shape[-1]), axis=0)[: 2 + in_space]
    if field.raster:
        colours = axes.pcolormesh(points[:, 0, 0], points[0, :, 1], values.T, cmap=_COLOURS)
    else:
        size = np.clip(20_000 / values.size, 2, 40)
        shading = {"depthshade": False} if in_space else {}
        colours = axes.scatter(*points.T, c=values, s=size, linewidths=0, cmap=_COLOURS, **shading)
    if spans.max() < 8 * spans.min():
        axes.set_aspect("equal")
    axes.locator_params(nbins=5)
    if in_space:
        panel.colorbar(colours, label="u", shrink=0.85, pad=0.12)
    else:  # an inset is as tall as the field, whatever its shape
        panel.colorbar(colours, label="u", cax=axes.inset_axes((1.04, 0, 0.04, 1)))
    return axes


def _levelled(values: Array) -> Array:
    """What is constant but for rounding is drawn as a constant."""
    finite = values[np.isfinite(values)]
    if finite.size and np.ptp(finite) <= 1e-10 * abs(finite).max():
        return np.where(np.isfinite(values), finite[0], np.nan)
    return values
