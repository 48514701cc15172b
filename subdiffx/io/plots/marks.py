"""Naming places and times in a plot, so that no name is printed over another."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from subdiffx.runtime.arrays import Array

MOST_NAMES = 12
_HEIGHT, _LETTER, _GAP = 12.0, 5.0, 5.0  # in points: a line of small text, a letter, and a name from its mark
_PLATE = {"boxstyle": "round,pad=0.12", "facecolor": "white", "alpha": 0.7, "linewidth": 0}
_LEADER = {"arrowstyle": "-", "color": "0.35", "linewidth": 0.6, "shrinkA": 0, "shrinkB": 0}


def name_verticals(axes: Any, marks: Sequence[tuple[str, float]], linestyle: str) -> None:
    """A vertical line at each place within the axes, with its name along it. Set the scale first."""
    low, high = sorted(axes.get_xlim())
    marks = sorted((mark for mark in marks if low <= mark[1] <= high), key=lambda mark: mark[1])
    if not 0 < len(marks) <= MOST_NAMES:
        return
    lines = _in_points(axes, [(x, axes.get_ylim()[0]) for _, x in marks])[:, 0]
    last = axes.bbox.x1 * 72 / axes.figure.dpi - _HEIGHT / 2
    # Each name stands right of its line. It gives way to the right, and from the right edge back to the left.
    room = _HEIGHT * np.arange(len(marks))
    centres = np.maximum.accumulate(lines + _HEIGHT / 2 - room).clip(max=last - room[-1]) + room
    for (name, x), shift in zip(marks, centres - lines, strict=True):
        axes.axvline(x, color="0.5", linewidth=0.8, linestyle=linestyle)
        axes.annotate(
            name,
            (x, 1),
            (shift, -2 * _GAP),
            xycoords=axes.get_xaxis_transform(),
            textcoords="offset points",
            arrowprops=_LEADER | {"relpos": (0.5, 1)} if abs(shift) > 0.6 * _HEIGHT else None,
            rotation=90,
            ha="center",
            va="top",
            color="0.35",
            size="small",
        )


def name_points(axes: Any, names: Sequence[tuple[str, Array, str]]) -> None:
    """Each name, with its point and its font's style, goes to the nearest free place beside the point.

    Italic names belong to lines. They go below, so that those of the probes on a line can go above.
    """
    if not 0 < len(names) <= MOST_NAMES:
        return
    axes.apply_aspect()
    low, high = _in_points(axes, np.transpose([axes.get_xlim(), axes.get_ylim()]))
    taken: list[tuple[Array, Array]] = []  # the centre and the size of each name so far
    for name, place, style in names:
        point, size = _in_points(axes, [place])[0], np.array([_LETTER * len(name), _HEIGHT])
        share = (point - low) / (high - low)
        across = -1 if share[0] > 0.75 else 1
        up = -1 if share[1] > (0.1 if style == "italic" else 0.85) else 1
        # Row by row, away from the point. The last is free, since the others cannot fill them all.
        rows = [(row, side) for row in range(2 * MOST_NAMES) for side in (up, -up)]
        for row, side in rows:
            shift = np.array([across * _GAP, side * (_GAP + row * _HEIGHT)])
            centre = point + shift + np.array([across, side]) * size / 2
            clear = all((abs(centre - other) > 0.999 * (size + extent) / 2).any() for other, extent in taken)
            if clear and (side == up or low[1] < centre[1] < high[1]):
                break
        taken.append((centre, size))
        axes.annotate(
            name,
            place,
            shift,
            textcoords="offset points",
            arrowprops=_LEADER | {"relpos": (across < 0, 0.5)} if row else None,
            ha="left" if across > 0 else "right",
            va="bottom" if side > 0 else "top",
            style=style,
            color="0.1",
            size="small",
            bbox=_PLATE,
        )


def _in_points(axes: Any, places: Any) -> Array:
    """Where places in the data's coordinates lie in the figure, at 72 points to the inch. (places, 2)."""
    return np.asarray(axes.transData.transform(places) * 72 / axes.figure.dpi)
