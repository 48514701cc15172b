"""The pictures of a results folder. Matplotlib is loaded late, and on rank 0 only."""

from collections.abc import Callable, Mapping, Sequence
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np

from subdiffx.forms.geometry import point_matrix
from subdiffx.io.plots.lines import closer_points
from subdiffx.io.plots.snapshot import Camera, Shot, through_peak
from subdiffx.io.results.folder import Folder
from subdiffx.io.results.presentation import Presentation
from subdiffx.io.results.profiles import Profiles
from subdiffx.io.results.regions import Regions
from subdiffx.io.results.view import Fields
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.errors import shown as shown_text
from subdiffx.runtime.parallel import on_root, summed

PICTURES = OVERVIEW, PROFILES, ANIMATION = "overview.png", "profiles.png", "animation.gif"
_MOST_FRAMES, _MOST_CURVES = 101, 31  # of an animation, and to choose from


class Drawing:
    """Pictures of the frames at `times`, which `read` gives by their number. All collective.

    Slices of a solid suit the last frame.
    """

    def __init__(
        self, shown: Presentation, times: Array, read: Callable[[int], Fields], regions: Regions | None
    ) -> None:
        self._shown, self._times, self._read = shown, times, read
        self._last = read(times.size - 1) if times.size else {}
        self._camera = Camera(next(iter(self._last.values())), regions) if self._last else None

    def glance(self) -> dict[float, Shot]:
        """What an overview shows: the last frame, or on an interval enough of them to choose from."""
        if not self._camera:
            return {}
        last = {float(self._times[-1]): self._shot(self._last)}
        return self._shots(_MOST_CURVES, everywhere=True) | last if self._camera.sees_a_line else last

    def write_overview(self, folder: Folder, series: Mapping[str, Array]) -> None:
        shots = self.glance()
        _write_figure(folder, OVERVIEW, lambda pictures: pictures.overview(self._shown, shots, series))

    def write_profiles(self, folder: Folder, lines: Profiles, times: Array, samples: Array) -> None:
        """`samples` has a row for each of the first frames, which are at `times`."""
        if not (lines.width and times.size):
            return
        drawn = {}
        for name, values in lines.split(samples).items():
            points = lines.points[name]
            closer = (
                closer_points(self._shown, points, values.reshape(-1, len(points))) if self._last else None
            )
            drawn[name] = (points, values) if closer is None else (closer, self._sampled(closer, times.size))
        _write_figure(folder, PROFILES, lambda pictures: pictures.profiles(self._shown, times, drawn))

    def write_animation(self, folder: Folder) -> None:
        shots = self._shots(_MOST_FRAMES, everywhere=False)
        write_picture(folder, ANIMATION, lambda: _pictures().animation(self._shown, shots))

    def _shots(self, most: int, everywhere: bool) -> dict[float, Shot]:
        """Of the frames, or of some that are evenly spread among them. Unless `everywhere`, on rank 0."""
        shots = {}
        for index in np.unique(np.linspace(0, self._times.size - 1, most).round().astype(int)).tolist():
            shot = self._shot(self._read(index))
            if everywhere or next(iter(self._last.values())).function_space.mesh.comm.rank == 0:
                shots[float(self._times[index])] = shot
        return shots

    def _sampled(self, points: Array, count: int) -> Array:
        """(frames, fields, points) of the first `count` frames, with NaN outside the mesh."""
        V = next(iter(self._last.values())).function_space
        rows, distances = point_matrix(V, points)
        shares = [[rows @ u.x.array[: rows.shape[1]] for u in self._read(k).values()] for k in range(count)]
        return np.where(np.isinf(distances), np.nan, summed(V.mesh.comm, np.array(shares)))

    def _shot(self, fields: Fields) -> Shot:
        assert self._camera is not None
        return {name: self._camera.take(u) for name, u in fields.items()}


def write_modes_picture(
    folder: Folder,
    name: str,
    shown: Presentation,
    eigenvalues: Array,
    modes: Sequence[Any],
    regions: Regions | None,
) -> None:
    """Of a solid, each mode gets a slice through its peak: its central planes are often nodal. Collective."""
    flat = Camera(modes[0], regions) if modes[0].function_space.mesh.topology.dim < 3 else None
    snapshots = [(flat or Camera(mode, regions, [through_peak(mode)])).take(mode)[0] for mode in modes]
    _write_figure(folder, name, lambda pictures: pictures.modes(shown, eigenvalues, snapshots))


def write_picture(folder: Folder, name: str, produce: Callable[[], bytes]) -> None:
    """Write a picture, which rank 0 produces. If that fails, the folder gets a note instead. Collective.

    Drawing depends on the user's Matplotlib, its settings and its fonts, and must not cost any results.
    """
    content = b""

    def attempt() -> str | None:
        nonlocal content
        try:
            with _figures().plain_text():
                content = produce()
        except Exception as error:
            cause = shown_text(f"{type(error).__name__}: {error}", 200)
            return f"{name} could not be drawn, because of {cause}. The numbers are not affected."
        return None

    if failure := on_root(folder.comm, attempt):
        folder.notes.append(failure)
        folder.remove(name)  # one from before a resume would pass for this one
    else:
        folder.write(name, lambda: content)


def _write_figure(folder: Folder, name: str, draw: Callable[[ModuleType], object]) -> None:
    """`draw` gets the module `pictures`, and returns a figure. Collective."""
    write_picture(folder, name, lambda: _figures().png(draw(_pictures())))


def _figures() -> ModuleType:
    return import_module("subdiffx.io.plots.figures")


def _pictures() -> ModuleType:
    return import_module("subdiffx.io.plots.pictures")
