"""Drawing a field, with its regions, probes and profile lines."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from subdiffx.io.plots.figures import LogNorm, Normalize, Panel, has_margins, withStroke
from subdiffx.io.plots.labels import number, text
from subdiffx.io.plots.lines import telling_part
from subdiffx.io.plots.marks import name_points, name_verticals
from subdiffx.io.plots.scales import (
    is_constant,
    levelled,
    make_logarithmic,
    name_decades,
    peaks_floor,
    profile_start,
)
from subdiffx.io.plots.snapshot import MOST_STRETCH, Snapshot
from subdiffx.io.results.presentation import Presentation
from subdiffx.runtime.arrays import Array, Mask

_MOST_OUTLINES = 40
_HALO = {"path_effects": [withStroke(linewidth=2, foreground="0.15")]}


def panel_for(snapshot: Snapshot) -> Panel:
    if len(snapshot.axes) != 2:
        return Panel(1.0, True, True) if len(snapshot.axes) == 3 else Panel()
    width, height = np.ptp(snapshot.box, axis=0)[list(snapshot.axes)]
    to_scale = width < MOST_STRETCH * height and height < MOST_STRETCH * width
    return Panel(height / width if to_scale else None, bar=True)


def colours(samples: Sequence[Array], floor: float | None = None) -> dict[str, Any]:
    """One scale for several samples of a field. Where its sign matters, white stands for 0.

    With a `floor`, it is logarithmic from there.
    """
    finite = np.concatenate(
        [[np.nanmin(a), np.nanmax(a)] for a in samples if np.isfinite(a).any()] or [[np.float64(0)]]
    )
    low, high = finite.min(), finite.max()
    if floor:
        return {"cmap": "viridis", "norm": LogNorm(floor, high)}
    if is_constant(finite):
        low, high = low - (abs(low) or 1) / 10, high + (abs(high) or 1) / 10
    elif min(high, -low) > 0.2 * max(high, -low):
        return signed(max(high, -low))
    return {"cmap": "viridis", "norm": Normalize(low, high)}


def value_scale(shown: Presentation, snapshot: Snapshot, frames: Sequence[Array]) -> dict[str, Any]:
    """The `colours` of a field's frames, which on an interval stand for the vertical axis."""
    wanted, key = (shown.log.y, "logy") if len(snapshot.axes) == 1 else (shown.log.colour, "logc")
    return colours(frames, peaks_floor(frames, wanted, key))


def signed(size: float) -> dict[str, Any]:
    return {"cmap": "RdBu_r", "norm": Normalize(-size, size)}


def title(shown: Presentation, name: str, t: float | None, snapshot: Snapshot) -> str:
    words = text(shown.names[name].text) + ("" if t is None else f" at t = {shown.names.value('t', t)}")
    orders = [shown.orders.get(name), *shown.memory.get(name, ())]
    if snapshot.plane or None in orders:
        return words + cut(shown, snapshot)
    return f"{words}, α = {' and '.join(number(order or 0) for order in orders)}"


def cut(shown: Presentation, snapshot: Snapshot) -> str:
    """The end of a title, which says where a slice lies."""
    if not snapshot.plane:
        return ""
    axis = "xyz"[snapshot.plane[0]]
    return f", {axis} = {shown.names.value(axis, snapshot.plane[1])}"


def draw_field(axes: Any, shown: Presentation, name: str, snapshot: Snapshot, scale: dict[str, Any]) -> Any:
    """`scale` is from `colours`, in the unit of the label. Returns the artist that holds the values."""
    labels, names = shown.names, ["xyz"[axis] for axis in snapshot.axes]
    units = np.array([labels[axis].scale for axis in names])
    values = labels.scaled(name, snapshot.values)
    axes.set(**{f"{place}label": labels.axis(axis) for place, axis in zip("xyz", names, strict=False)})
    if len(names) == 1:
        assert snapshot.points is not None
        (artist,) = axes.plot(along := snapshot.points[:, 0] / units[0], levelled(values))
        axes.set(ylabel=labels.axis(name), xmargin=0)
        axes.grid(alpha=0.3)
        part = telling_part(shown, snapshot.points, values[None])
        along, values = along[part], values[part]
        if shown.unbounded:
            axes.set_xlim(along[0], along[-1])
        if start := profile_start(along, [values], shown.log.x):
            make_logarithmic(axes, "x", start, along[-1])
        if isinstance(scale["norm"], LogNorm):
            norm: Any = scale["norm"]
            make_logarithmic(axes, "y", norm.vmin, 2 * norm.vmax)
        mark_depths(axes, shown)
        return artist

    extent = (snapshot.box[:, snapshot.axes] / units).T.ravel()
    if snapshot.points is None:
        artist = axes.imshow(values.T, origin="lower", extent=extent, interpolation="nearest", **scale)
        inside = np.isfinite(values)
        for mask in snapshot.regions if 1 < len(snapshot.regions) <= _MOST_OUTLINES else ():
            _outline(axes, mask & inside, extent, "white" if scale["cmap"] == "viridis" else "0.4")
        _outline(axes, inside, extent, "0.2")
    else:
        size, flat = np.clip(40_000 / values.size, 2, 40), {"depthshade": False} if len(names) == 3 else {}
        artist = axes.scatter(*(snapshot.points / units).T, c=values, s=size, linewidths=0, **scale, **flat)
    if len(names) == 3:
        axes.set_box_aspect(np.ptp(snapshot.box, axis=0).clip(np.ptp(snapshot.box) / MOST_STRETCH))
    else:
        axes.set_aspect("auto" if panel_for(snapshot).shape is None else units[1] / units[0])
    axes.locator_params(nbins=5)
    colour_bar(axes, artist, labels.axis(name), 0.15 if len(names) == 3 else 0)
    if len(names) == 2:
        _mark_places(axes, shown, snapshot, units)  # last, since a colour bar may narrow the axes
    return artist


def colour_bar(axes: Any, artist: Any, label: str, gap: float = 0) -> None:
    """An inset is as tall as the axes, whatever their shape. Users' axes make room themselves."""
    if has_margins(axes):
        inches = axes.get_position().width * axes.figure.bbox.width / axes.figure.dpi
        place = {"cax": axes.inset_axes((1 + gap + 0.1 / inches, 0, 0.14 / inches, 1))}
    else:
        place = {"ax": axes}
    bar = axes.figure.colorbar(artist, label=label, **place)
    if isinstance(artist.norm, LogNorm):
        name_decades(bar.ax.yaxis, *artist.get_clim())
        return
    bar.formatter.set_powerlimits((-3, 4))
    bar.ax.yaxis.set_offset_position("left")
    bar.ax.locator_params(nbins=5)


def _outline(axes: Any, mask: Mask, extent: Array, colour: str) -> None:
    """A little blur takes the pixels' steps out of it."""
    if mask.any() and not mask.all():
        from contourpy import contour_generator

        blurred = np.pad(mask.astype(np.float32), 1, mode="edge")
        blurred = blurred[2:] + blurred[1:-1] + blurred[:-2]
        blurred = blurred[:, 2:] + blurred[:, 1:-1] + blurred[:, :-2]
        lines: Any = contour_generator(z=blurred.T).lines(4.4)
        pixels = np.vstack([np.zeros((0, 2)), *(np.vstack([line, [np.nan, np.nan]]) for line in lines)])
        places = extent[::2] + (pixels + 0.5) / mask.shape * (extent[1::2] - extent[::2])
        axes.plot(*places.T, color=colour, linewidth=0.9, scalex=False, scaley=False)


def mark_depths(axes: Any, shown: Presentation) -> None:
    """The probes of an interval."""
    unit = shown.names["x"].scale
    name_verticals(axes, [(_name(shown, name), at[0] / unit) for name, at in shown.probes.items()], ":")


def _mark_places(axes: Any, shown: Presentation, snapshot: Snapshot, units: Array) -> None:
    """A slice shows what lies in its plane."""

    def seen(*points: Any) -> Array | None:
        places = np.array(points, dtype=float)
        if (plane := snapshot.plane) and abs(places[:, plane[0]] - plane[1]).max() > 0.03 * np.ptp(
            snapshot.box[:, plane[0]]
        ):
            return None
        scaled: Array = places[:, snapshot.axes] / units
        return scaled

    style = {"color": "white", "scalex": False, "scaley": False}
    names = []
    for name, line in shown.lines.items():
        if (ends := seen(line.start, line.stop)) is not None:
            axes.plot(*ends.T, linestyle=(0, (4, 3)), linewidth=0.9, **style, **_HALO)
            names.append((text(name), 0.12 * ends[0] + 0.88 * ends[1], "italic"))
    for name, point in shown.probes.items():
        if (place := seen(point)) is not None:
            axes.plot(*place.T, "o", markersize=5, markeredgecolor="0.15", clip_on=False, **style)
            names.append((_name(shown, name), place[0], "normal"))
    name_points(axes, names)


def _name(shown: Presentation, probe: str) -> str:
    label = shown.names[probe]
    return text(probe if label.unit else label.text, 24)
