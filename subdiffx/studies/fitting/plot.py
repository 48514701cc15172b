"""fit.png: the data and the fit, above the residuals, for each series."""

import math

import numpy as np

from subdiffx.io.plots.figures import figure, label, png
from subdiffx.runtime.arrays import Array
from subdiffx.studies.fitting.api import Fit
from subdiffx.studies.fitting.observations import Observations

_ACROSS, _MOST_SERIES = 3, 24


def curve_times(data: Observations) -> list[float]:
    """Enough times for a smooth line."""
    first, last = data.times[data.times > 0].min(), data.times.max()
    return [float(t) for t in (np.geomspace if _logarithmic(data.times) else np.linspace)(first, last, 200)]


def plot(fit: Fit, data: Observations, estimates: list[str]) -> bytes:
    names, series = data.names[:_MOST_SERIES], fit.solution.series
    across, down = min(len(names), _ACROSS), math.ceil(len(names) / _ACROSS)
    drawn = figure(3.2 + 3.8 * across, 5.2 * down)
    cells = drawn.add_gridspec(2 * down, across, height_ratios=[2.4, 1] * down)
    for index, name in enumerate(names):
        row, column = divmod(index, across)
        above = drawn.add_subplot(cells[2 * row, column])
        below = drawn.add_subplot(cells[2 * row + 1, column], sharex=above)
        mine = data.series == index
        times, values = data.times[mine], data.values[mine]
        sigmas = data.scales[mine] if data.has_sigmas else None
        residuals = values - np.interp(times, series["t"], series[name])
        shown = (series["t"] >= times[0]) & (series["t"] <= times[-1] * (1 + 1e-9))
        size = 4 if times.size < 300 else 1.5
        above.errorbar(times, values, sigmas, fmt="o", markersize=size, elinewidth=0.8, label="data")
        above.plot(series["t"][shown], series[name][shown], color="C3", zorder=3, label="fit")
        above.set_ylabel(label(data.labels[name]))
        above.tick_params(labelbottom=False)
        below.axhline(0, color="C3")
        below.errorbar(times, residuals, sigmas, fmt="o", markersize=size, elinewidth=0.8)
        below.set(xlabel=label(data.labels["t"]), ylabel="data − fit")
        if _logarithmic(data.times) and times[0] > 0:
            below.set_xscale("log")
        elif _logarithmic(data.times):
            first = 10 ** np.floor(np.log10(data.times[data.times > 0].min()))
            below.set_xscale("symlog", linthresh=first, linscale=0.3)
        above.grid(alpha=0.25)
        below.grid(alpha=0.25)
    drawn.axes[0].legend()
    lines = ["    ".join(estimates[i : i + across + 1]) for i in range(0, len(estimates), across + 1)]
    if len(data.names) > len(names):
        lines.append(f"The first {len(names)} of {len(data.names)} series")
    if count := len(fit.summary["warnings"]):
        lines.append(f"{count} warning(s): see fit.json")
    drawn.suptitle("\n".join(lines), fontsize=10)
    return png(drawn)


def _logarithmic(times: Array) -> bool:
    """Whether a linear axis would crowd most of the points into its first tenth."""
    later = times[times > 0]
    return bool(later.max() > 30 * later.min() and np.median(later) < 0.15 * later.max())
