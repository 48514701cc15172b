"""Pictures of how well the values are known: the profiles of the likelihood, and the posterior."""

from typing import Any

import numpy as np
from scipy import interpolate

from subdiffx.io.plots.figures import figure, label
from subdiffx.runtime.arrays import Array
from subdiffx.studies.fitting.report.plot import grid_of
from subdiffx.studies.fitting.report.text import span

_TOP = 1.5  # of τ² in a profile's picture
_WIDE = 10.0  # the ratio of the largest value to the least from which an axis is logarithmic
_MOST_VALUES, _MOST_DOTS = 8, 3000  # in a corner plot


def profiles(
    traced: dict[str, Array], intervals: dict[str, tuple[float | None, float | None]], on: Any = None
) -> Any:
    """The rise of the sum of squares over each value, in units of the rise that ends its 95 % interval."""
    drawn, cells = grid_of(len(traced), on, width=2.8, height=3)
    for cell, (name, rows) in zip(cells, traced.items(), strict=True):
        axes, (values, first) = drawn.add_subplot(cell), np.unique(rows[:, 0], return_index=True)
        taus, in_logs = rows[first, 1], _is_wide(values)
        knots = np.log(values) if in_logs else values
        if knots.size > 1:  # τ is nearly straight, so it is what is interpolated
            fine = np.concatenate(np.linspace(knots[:-1], knots[1:], 30).T)
            smooth = interpolate.PchipInterpolator(knots, taus)(fine)
            axes.plot(np.exp(fine) if in_logs else fine, smooth**2, color="C0")
        axes.plot(values, taus**2, "o", color="C0", markersize=3)
        axes.axhline(1, color="C3", linewidth=0.8)
        for end in (end for end in intervals[name] if end is not None):
            axes.plot([end, end], [0, 1], ":", color="C3")
        axes.set(xlabel=label(name), ylim=(-0.03, _TOP))
        _scale(axes, in_logs)
        axes.set_title(f"95 %: {span(list(intervals[name]))}", fontsize=10)
        axes.grid(alpha=0.25)
    drawn.supylabel("misfit above its least (1 = the 95 % limit)", fontsize=9)
    return drawn


def corner(samples: dict[str, Array], best: dict[str, float], on: Any = None) -> Any:
    """A histogram of each value above its pairs with the later ones. Red marks the least squares."""
    names = list(best or samples)
    names = names[:_MOST_VALUES] if best else names[:: -(-len(names) // _MOST_VALUES)]  # some rows of a table
    drawn = figure(1, 1) if on is None else on
    drawn.set_size_inches(2 + 2 * len(names), 1.5 + 2 * len(names))
    drawn.set_layout_engine("constrained")
    grid = drawn.subplots(len(names), len(names), sharex="col", squeeze=False)
    for (row, column), axes in np.ndenumerate(grid):
        across, up = names[column], names[row]
        x, y = samples[across], samples[up]
        if column > row:
            axes.remove()
            continue
        _scale(axes, _is_wide(x))
        if column == row:
            axes.hist(x, np.geomspace(x.min(), x.max(), 31) if _is_wide(x) else 30, color="C0")
            axes.axvline(best.get(across, np.nan), color="C3")
            axes.set_yticks([])
        else:
            every = -(-x.size // _MOST_DOTS)
            axes.plot(x[::every], y[::every], ".", color="C0", alpha=0.25, markersize=3, markeredgewidth=0)
            axes.plot(best.get(across, np.nan), best.get(up, np.nan), "+", color="C3", markersize=10)
            axes.set(yscale="log" if _is_wide(y) else "linear", ylabel="" if column else label(up))
            axes.tick_params(labelleft=not column, which="both")
        if row == len(names) - 1:
            axes.set_xlabel(label(across))
    return drawn


def _is_wide(values: Array) -> bool:
    return bool(values.min() > 0 and values.max() > _WIDE * values.min())


def _scale(axes: Any, in_logs: bool) -> None:
    """With few enough ticks that long numbers do not touch."""
    if in_logs:
        axes.set_xscale("log")
        axes.tick_params(axis="x", which="minor", labelbottom=False)
    else:
        axes.locator_params(axis="x", nbins=4)
