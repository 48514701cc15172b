"""The pictures of a results folder. Matplotlib is loaded late, and on rank 0 only."""

from collections.abc import Callable, Mapping, Sequence
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np

from subdiffx.io.plots.snapshot import Camera, Shot, through_peak
from subdiffx.io.results.folder import Folder
from subdiffx.io.results.presentation import Presentation
from subdiffx.io.results.profiles import Profiles
from subdiffx.io.results.regions import Regions
from subdiffx.io.results.view import Fields
from subdiffx.runtime.arrays import Array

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
        write_picture(folder, OVERVIEW, lambda pictures: pictures.overview(self._shown, shots, series))

    def write_profiles(self, folder: Folder, lines: Profiles, times: Array, samples: Array) -> None:
        if lines.width and times.size:
            split = lines.split(samples)
            write_picture(
                folder, PROFILES, lambda pictures: pictures.profiles(self._shown, lines.points, times, split)
            )

    def write_animation(self, folder: Folder) -> None:
        shots = self._shots(_MOST_FRAMES, everywhere=False)
        folder.write(ANIMATION, lambda: _pictures().animation(self._shown, shots))

    def _shots(self, most: int, everywhere: bool) -> dict[float, Shot]:
        """Of the frames, or of some that are evenly spread among them. Unless `everywhere`, on rank 0."""
        shots = {}
        for index in np.unique(np.linspace(0, self._times.size - 1, most).round().astype(int)).tolist():
            shot = self._shot(self._read(index))
            if everywhere or next(iter(self._last.values())).function_space.mesh.comm.rank == 0:
                shots[float(self._times[index])] = shot
        return shots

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
    write_picture(folder, name, lambda pictures: pictures.modes(shown, eigenvalues, snapshots))


def write_picture(folder: Folder, name: str, draw: Callable[[ModuleType], object]) -> None:
    """`draw` gets the module `pictures`, and returns a figure. Collective."""
    folder.write(name, lambda: import_module("subdiffx.io.plots.figures").png(draw(_pictures())))


def _pictures() -> ModuleType:
    import_module("subdiffx.io.plots.figures")  # first, since it quietens Matplotlib's import
    return import_module("subdiffx.io.plots.pictures")
