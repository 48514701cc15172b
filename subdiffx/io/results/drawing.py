"""The pictures of a results folder. Matplotlib is loaded late, and on rank 0 only."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from importlib import import_module
from types import ModuleType

import numpy as np

from subdiffx.io.plots.snapshot import Camera, Snapshot
from subdiffx.io.results.folder import Folder
from subdiffx.io.results.presentation import Presentation
from subdiffx.io.results.profiles import Profiles
from subdiffx.io.results.regions import Regions
from subdiffx.io.results.view import Fields
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.parallel import on_root

PICTURES = OVERVIEW, PROFILES, ANIMATION = "overview.png", "profiles.png", "animation.gif"
_MOST_FRAMES = 101  # of an animation


class Drawing:
    """Pictures whose slices, in a solid, suit the fields `subject`. All collective."""

    def __init__(self, shown: Presentation, subject: Fields, regions: Regions | None) -> None:
        self._shown, self._subject = shown, subject
        self._camera = Camera(next(iter(subject.values())), regions) if subject else None

    def shot(self, fields: Fields) -> dict[str, list[Snapshot]]:
        return {name: self._camera.take(u) for name, u in fields.items()} if self._camera else {}

    def write_overview(self, folder: Folder, t: float, series: Mapping[str, Array]) -> None:
        shot = self.shot(self._subject)
        write_picture(folder, OVERVIEW, lambda pictures: pictures.overview(self._shown, t, shot, series))

    def write_profiles(self, folder: Folder, lines: Profiles, times: Array, samples: Array) -> None:
        if lines.width and times.size:
            split = lines.split(samples)
            write_picture(
                folder, PROFILES, lambda pictures: pictures.profiles(self._shown, lines.points, times, split)
            )

    def animation(self, times: Array, frame: Callable[[int], Fields]) -> bytes:
        """A GIF of the frames, or of some that are evenly spread among them."""
        comm = next(iter(self._subject.values())).function_space.mesh.comm
        chosen, shots = np.unique(np.linspace(0, times.size - 1, _MOST_FRAMES).round().astype(int)), []
        for index in chosen.tolist():
            shot = self.shot(frame(index))
            if comm.rank == 0:
                shots.append(
                    {
                        name: [replace(s, values=s.values.astype(np.float32)) for s in shot[name]]
                        for name in shot
                    }
                )
        gif: bytes = on_root(comm, lambda: _pictures().animation(self._shown, times[chosen], shots))
        return gif


def write_picture(folder: Folder, name: str, draw: Callable[[ModuleType], object]) -> None:
    """`draw` gets the module `pictures`, and returns a figure. Collective."""
    folder.write(name, lambda: import_module("subdiffx.io.plots.figures").png(draw(_pictures())))


def _pictures() -> ModuleType:
    import_module("subdiffx.io.plots.figures")  # first, since it quietens Matplotlib's import
    return import_module("subdiffx.io.plots.pictures")
