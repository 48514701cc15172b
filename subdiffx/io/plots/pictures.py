"""Whole pictures: the overview of a run, its profiles, its animation, and modes."""

import io
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from PIL import Image

from subdiffx.io.plots.fields import cut, draw_field, mark_depths, panel_for, signed, title, value_scale
from subdiffx.io.plots.figures import Figure, Panel, laid_out, rendered
from subdiffx.io.plots.labels import number, text
from subdiffx.io.plots.lines import telling_part
from subdiffx.io.plots.profiles import FEWEST_FRAMES, draw_history, draw_profiles, telling_frames
from subdiffx.io.plots.series import Curve, draw_series, overview_panels, time_start
from subdiffx.io.plots.snapshot import Shot, Snapshot
from subdiffx.io.results.presentation import Presentation
from subdiffx.runtime.arrays import Array

_MOST_PANELS, _MOST_ROWS = 12, 8  # of series, and of profiles
_SECONDS = 5  # that an animation lasts


def overview(
    shown: Presentation, shots: Mapping[float, Shot], series: Mapping[str, Array], on: Any = None
) -> Figure:
    """The fields and the series. Only an interval has `shots` at several times."""
    times, taken = np.array(list(shots)), list(shots.values())
    shot = taken[-1] if taken else {}
    groups, remarks = overview_panels(shown, series)
    groups, views = groups[:_MOST_PANELS], _views(shot)
    panels = [*(Panel(bar=True) if times.size > 1 else panel_for(snapshot) for _, snapshot in views)]
    panels = panels + [Panel()] * len(groups) or [Panel()]
    drawn, axes = laid_out(panels, shown.title, _columns(panels, shot), on)
    if times.size == 1:
        _draw_fields(axes, shown, times[0], taken)
    for one, (name, snapshot) in zip(axes, views, strict=False) if times.size > 1 else ():
        frames = telling_frames(values := np.array([each[name][0].values for each in taken]))
        part = telling_part(shown, points := np.asarray(snapshot.points), values)
        draw_profiles(one, shown, name, points[part], times[frames], values[frames, part])
        mark_depths(one, shown)
        one.set_title(title(shown, name, None, snapshot), size="medium", y=1)
    _draw_series(axes[len(views) :], shown, series.get("t"), groups)
    if remarks:
        drawn.text(0.995, 0.008, "; ".join(remarks), ha="right", va="bottom", color="0.35", size="small")
    return drawn


def curves(shown: Presentation, times: Array, groups: Sequence[Sequence[Curve]], on: Any = None) -> Figure:
    """A panel for each group."""
    drawn, axes = laid_out(panels := [Panel()] * len(groups), shown.title, _columns(panels, {}), on)
    _draw_series(axes, shown, times, groups)
    return drawn


def profiles(shown: Presentation, times: Array, lines: Mapping[str, tuple[Array, Array]]) -> Figure:
    """A row for each line and field. A line has its points, and an array over frames, fields and points."""
    rows = [(line, index, name) for line in lines for index, name in enumerate(shown.orders)][:_MOST_ROWS]
    history = times.size >= FEWEST_FRAMES
    drawn, axes = laid_out([Panel(bar=True)] * (1 + history) * len(rows), shown.title)
    for row, (line, index, name) in enumerate(rows):
        points, samples = lines[line]
        values, curves = samples[:, index], axes[row * (1 + history)]
        part = telling_part(shown, points, values) if line == "x" else slice(None)
        points, values = points[part], values[:, part]
        frames = telling_frames(values)
        draw_profiles(curves, shown, name, points, times[frames], values[frames])
        curves.set_title(f"along {text(line)}" if line != "x" else "", size="medium", y=1)
        if history:
            draw_history(axes[2 * row + 1], shown, name, points, times, values)
    return drawn


def animation(shown: Presentation, frames: Mapping[float, Shot]) -> bytes:
    """A GIF of the fields, on scales that hold for all frames."""
    times, shots = list(frames), list(frames.values())
    views = _views(shots[-1])
    panels = [panel_for(snapshot) for _, snapshot in views]
    drawn, axes = laid_out(panels, shown.title, _columns(panels, shots[-1]))
    artists, images = _draw_fields(axes, shown, times[-1], shots), []
    for t, shot in zip(times, shots, strict=True):
        for one, artist, (name, snapshot) in zip(axes, artists, _views(shot), strict=True):
            update = artist.set_ydata if len(snapshot.axes) == 1 else artist.set_array
            values = shown.names.scaled(name, snapshot.values).T
            update(values if len(snapshot.axes) == 1 else values.clip(artist.norm.vmin))
            one.title.set_text(title(shown, name, t, snapshot))
        images.append(rendered(drawn).quantize(method=Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE))
    pause, buffer = int(np.clip(1000 * _SECONDS / len(images), 50, 700)), io.BytesIO()
    pauses = [*[pause] * (len(images) - 1), 1500]
    images[0].save(buffer, "gif", save_all=True, append_images=images[1:], duration=pauses, loop=0)
    return buffer.getvalue()


def modes(shown: Presentation, eigenvalues: Array, snapshots: Sequence[Snapshot]) -> Figure:
    """The first modes, and all eigenvalues."""
    panels = [*(replace(panel_for(snapshot), small=True) for snapshot in snapshots), Panel()]
    drawn, axes = laid_out(panels, shown.title, 3)
    for mode, (one, snapshot) in enumerate(zip(axes, snapshots, strict=False), 1):
        draw_field(one, shown, "mode", snapshot, signed(np.nanmax(abs(snapshot.values))))
        one.set_title(
            f"mode {mode}: λ = {number(eigenvalues[mode - 1])}{cut(shown, snapshot)}", size="medium", y=1
        )
    axes[-1].plot(np.arange(1, eigenvalues.size + 1), eigenvalues, "o", markersize=4)
    axes[-1].set(xlabel="mode", ylabel="eigenvalue λ")
    axes[-1].locator_params(axis="x", integer=True)
    axes[-1].grid(alpha=0.3)
    return drawn


def _views(shot: Shot) -> list[tuple[str, Snapshot]]:
    return [(name, snapshot) for name, snapshots in shot.items() for snapshot in snapshots]


def _columns(panels: Sequence[Panel], shot: Shot) -> int:
    narrow = sum(not panel.wide for panel in panels)
    return 3 if narrow in (3, 5) or narrow > 5 or any(len(views) == 3 for views in shot.values()) else 2


def _draw_series(
    axes: Sequence[Any], shown: Presentation, times: Any, groups: Sequence[Sequence[Curve]]
) -> None:
    """All share one kind of time axis."""
    if not groups:
        return
    start = time_start(shown, times, [curve for group in groups for curve in group])
    for one, group in zip(axes, groups, strict=False):
        draw_series(one, shown, times, group, start)


def _draw_fields(axes: Sequence[Any], shown: Presentation, t: float, shots: Sequence[Shot]) -> list[Any]:
    """The last of the shots, on scales that suit them all."""
    artists = []
    for one, (name, snapshot) in zip(axes, _views(shots[-1]), strict=False):
        frames = [
            shown.names.scaled(name, np.concatenate([s.values.ravel() for s in shot[name]])) for shot in shots
        ]
        scale = value_scale(shown, snapshot, frames)
        artists.append(draw_field(one, shown, name, snapshot, scale))
        one.set_title(title(shown, name, t, snapshot), size="medium", y=1)
        if len(snapshot.axes) == 1 and len(shots) > 1:
            one.update_datalim([(0, scale["norm"].vmin), (0, scale["norm"].vmax)], False)
            one.autoscale_view()
    return artists
