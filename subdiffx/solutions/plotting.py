"""A solution's pictures, on the user's axes or on new ones. Every rank draws the whole picture."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from subdiffx.forms.geometry import bounding_box
from subdiffx.io.cases.output import LINE_POINTS, Line
from subdiffx.io.plots import pictures
from subdiffx.io.plots.fields import draw_field, title, value_scale
from subdiffx.io.plots.figures import Overview, Panel, own_axes, own_figure, plain_text
from subdiffx.io.plots.lines import closer_points
from subdiffx.io.plots.profiles import draw_profiles, telling_frames
from subdiffx.io.plots.series import curve, draw_series, overview_panels, time_start
from subdiffx.io.plots.snapshot import Camera, Plane
from subdiffx.io.results.drawing import Drawing
from subdiffx.io.results.presentation import Presentation, whole_interval
from subdiffx.runtime import checks
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.errors import InputError, refusal, suggestion
from subdiffx.solutions.frames import Frames
from subdiffx.solutions.sampling import positions, sampled


@plain_text()
def overview(frames: Frames, shown: Presentation, series: Mapping[str, Array]) -> Any:
    drawing = Drawing(shown, frames.times, frames.read, frames.regions if frames.times.size else None)
    pictures.overview(shown, drawing.glance(), series, drawn := own_figure(Overview))
    drawn.extend(drawn.axes)
    return drawn


@plain_text()
def field(
    frames: Frames, shown: Presentation, t: float | None, species: str | None, plane: Any, ax: Any
) -> Any:
    frame, log = frames.index(t), shown.log
    if frames.V.mesh.geometry.dim == 1 and log.colour:
        raise refusal("logc", True, "a field on an interval has no colours. Give logy.")
    if frames.V.mesh.geometry.dim > 1 and (log.x or log.y):
        raise refusal(
            "logx" if log.x else "logy", True, "a map has linear axes. Give logc, or use plot_profile."
        )
    names = frames.names if species is None and ax is None else [frames.name(species)]
    fields, t = frames.read(frame), float(frames.times[frame])
    camera = Camera(fields[names[0]], frames.regions, [] if plane is None else [_plane(frames, plane)])
    shot = {name: camera.take(fields[name]) for name in names}
    if plane is not None and not shot[names[0]][0].plane:
        raise refusal("plane", plane, "it meets no cell. Move it.")
    if ax is None:
        return _one(pictures.overview(shown, {t: shot}, {}, own_figure()).axes)
    ax, snapshot = own_axes(ax), shot[names[0]][0]
    if (len(snapshot.axes) == 3) != (ax.name == "3d"):
        kind = 'with projection="3d"' if len(snapshot.axes) == 3 else "without a projection"
        raise refusal("ax", ax, f"this field needs axes {kind}.")
    scale = value_scale(shown, snapshot, [shown.names.scaled(names[0], snapshot.values)])
    draw_field(ax, shown, names[0], snapshot, scale)
    ax.set_title(title(shown, names[0], t, snapshot), size="medium")
    return ax


@plain_text()
def profile(frames: Frames, shown: Presentation, line: Any, times: Any, species: str | None, ax: Any) -> Any:
    frames.index(None)
    name, chosen = frames.name(species), _line(frames, shown, line)
    every = range(frames.times.size) if times is None else [frames.index(t) for t in np.ravel(times).tolist()]
    if not every:
        raise refusal("times", times, "give one of `times` or more.")
    points = np.linspace(np.array(chosen.start), np.array(chosen.stop), chosen.points)
    values = sampled(frames, name, points, every, "line")
    if (closer := closer_points(shown, points, values)) is not None:
        points, values = closer, sampled(frames, name, closer, every, "line")
    rows = telling_frames(values) if times is None else slice(None)
    draw_profiles(
        ax := own_axes(ax, Panel(bar=True)), shown, name, points, frames.times[every][rows], values[rows]
    )
    return ax


@plain_text()
def series(shown: Presentation, table: Mapping[str, Array], names: Sequence[str], ax: Any) -> Any:
    for name in names:
        if not isinstance(name, str) or name not in table or name == "t":
            raise refusal(
                "series", name, f"there is none of this name. {suggestion(str(name), [*table][1:])}"
            )
    curves = [curve(shown, name, table[name]) for name in names or list(table)[1:]]
    groups = [[c for c in curves if c.label == label] for label in dict.fromkeys(c.label for c in curves)]
    groups = groups if names else overview_panels(shown, table)[0] or groups
    if ax is None:
        return _one(pictures.curves(shown, table["t"], groups, own_figure()).axes)
    curves = curves if names else groups[0]
    draw_series(own_axes(ax), shown, table["t"], curves, time_start(shown, table["t"], curves))
    return ax


def _one(axes: Sequence[Any]) -> Any:
    return axes[0] if len(axes) == 1 else list(axes)


def _plane(frames: Frames, plane: Any) -> Plane:
    if frames.V.mesh.topology.dim != 3:
        raise refusal("plane", plane, "only a solid has slices. Leave it out.")
    if not (isinstance(plane, list | tuple) and len(plane) == 2 and plane[0] in ("x", "y", "z")):
        raise refusal("plane", plane, 'give an axis and where to cut it, such as ("z", 0.5).')
    axis, at = "xyz".index(plane[0]), checks.real("plane", plane[1])
    low, high = (end[axis] for end in bounding_box(frames.V.mesh))
    if not low <= at <= high:
        raise refusal("plane", plane, f"the mesh has {plane[0]} from {low:.6g} to {high:.6g}. Cut it there.")
    return axis, at


def _line(frames: Frames, shown: Presentation, line: Any) -> Line:
    known = shown.lines or whole_interval(frames.V.mesh)
    if line is None:
        if not known:
            raise InputError("a profile needs a line. Give its two ends, such as [(0, 0), (1, 0)].")
        return next(iter(known.values()))
    if isinstance(line, str):
        if line not in known:
            raise refusal("line", line, f"there is no profile of this name. {suggestion(line, known)}")
        return known[line]
    ends, shape = positions("line", line, frames.V.mesh.geometry.dim)
    if shape != (2,) or (ends[0] == ends[1]).all():
        raise refusal("line", line, "give two different points, such as [(0, 0), (1, 0)].")
    return Line(ends[0], ends[1], 2 * LINE_POINTS - 1)
