"""What `solve` and `read_results` return. Matplotlib and h5py are loaded when they are first needed."""

import dataclasses
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem

from subdiffx.io.results.presentation import Logarithmic, Presentation
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.errors import InputError, refusal
from subdiffx.solutions.display import Card, figure
from subdiffx.solutions.frames import Frames, as_fields
from subdiffx.solutions.sampling import positions, sampled
from subdiffx.solutions.stored import packed


@dataclass(frozen=True, repr=False)
class Solution:
    """The result of `solve` or `read_results`. All but the fields is the same on every rank.

    Its methods are collective. They take points and times in the model's units, and plots show them in
    those of the labels. Their `logx` and `logy` are True for a logarithmic axis and False for a linear one.
    By default the data decide. A solution on one rank can be pickled.

    Attributes:
        u: The field at the final time, a `fem.Function`. With species, a dictionary of them by name.
        series: Arrays over time, by column of series.csv. `pandas.DataFrame` takes it as it is.
        summary: Sizes, counts, timings, warnings, and the errors where they were estimated.
    """

    u: Any
    series: dict[str, Array]
    summary: dict[str, Any]
    _kept: Frames | None = dataclasses.field(default=None, compare=False)
    _shown: Presentation = dataclasses.field(default_factory=Presentation, compare=False)

    def __post_init__(self) -> None:
        if self.u is None and self._kept is not None:
            object.__delattr__(self, "u")  # it is read on first use

    @property
    def times(self) -> Array:
        """The times of the frames: those at which it holds the fields."""
        return self._frames.times.copy()

    @property
    def events(self) -> dict[str, float | None]:
        """The first time at which each event's condition holds, or None if it never does."""
        return dict(self.summary.get("events", {}))

    def field(self, t: float | None = None, species: str | None = None) -> fem.Function:
        """The field at one of `times`, by default the last."""
        return self._frames.read(self._frames.index(t))[self._frames.name(species)]

    def at(self, points: Any, t: Any = None, species: str | None = None) -> Any:
        """The field's values, as an array over the times and then the points. Outside the mesh: NaN.

        Args:
            points: A point, or an array of points, with the coordinates last. On an interval, numbers.
            t: One of `times`, or a list of them. The default is the last.
        """
        frames = self._frames
        which = [frames.index(one) for one in np.ravel(t).tolist()]
        places, shape = positions("points", points, frames.V.mesh.geometry.dim)
        return sampled(frames, frames.name(species), places, which, "points").reshape(np.shape(t) + shape)[()]

    def plot(self, *, logx: bool | None = None, logy: bool | None = None) -> Any:
        """Draw the last fields and the series, as in overview.png.

        Returns a new Matplotlib figure, which is also the list of its axes.
        """
        from subdiffx.solutions import plotting

        return plotting.overview(self._frames, self._drawn(logx, logy), self.series)

    def plot_field(
        self,
        t: float | None = None,
        species: str | None = None,
        *,
        plane: tuple[str, float] | None = None,
        ax: Any = None,
        logx: bool | None = None,
        logy: bool | None = None,
        logc: bool | None = None,
    ) -> Any:
        """Draw a field, with the regions, probes and profile lines. Returns the axes, or a list of several.

        Args:
            t: One of `times`, by default the last.
            plane: Where to cut a solid, such as ("z", 0.5). By default, where the field stands out.
            ax: Matplotlib axes. Without them, a new figure shows each species and each slice.
            logc: Whether the colours are logarithmic. An interval has `logx` and `logy` instead.
        """
        from subdiffx.solutions import plotting

        return plotting.field(self._frames, self._drawn(logx, logy, logc), t, species, plane, ax)

    def plot_profile(
        self,
        line: Any = None,
        times: Any = None,
        species: str | None = None,
        *,
        ax: Any = None,
        logx: bool | None = None,
        logy: bool | None = None,
    ) -> Any:
        """Draw a field along a line, with a curve for each of some times. Returns the axes.

        Args:
            line: The name of a profile, or two points. By default the first profile, or the whole interval.
            times: One or more of `times`. The default is up to seven, between which the profile changes most.
            ax: Matplotlib axes. Without them, it makes a new figure.
        """
        from subdiffx.solutions import plotting

        return plotting.profile(self._frames, self._drawn(logx, logy), line, times, species, ax)

    def plot_series(
        self, *names: str, ax: Any = None, logx: bool | None = None, logy: bool | None = None
    ) -> Any:
        """Draw series over time, by default those of overview.png. Returns the axes, or a list of several.

        Args:
            ax: Matplotlib axes. Without them, a new figure has a panel for each kind of quantity.
        """
        from subdiffx.solutions import plotting

        return plotting.series(self._drawn(logx, logy), self.series, names, ax)

    def save(
        self, directory: str | os.PathLike[str], *, overwrite: bool = False, animation: bool = False
    ) -> None:
        """Write the folder that `subdiffx run` would, for ParaView and for `read_results`.

        Args:
            overwrite: Whether to replace earlier results there. Other files are never touched.
            animation: Whether to add animation.gif.
        """
        from subdiffx.solutions.saving import save

        if not isinstance(directory, str | os.PathLike):
            raise refusal("directory", directory, "give the path of a folder.")
        path = Path(directory).expanduser()
        save(path, self._frames, self.series, self.summary, self._drawn(), overwrite, animation)

    def __getattr__(self, name: str) -> Any:
        if name != "u":
            raise AttributeError(f"'Solution' object has no attribute {name!r}", name=name, obj=self)
        frames, end = self._frames, self.series["t"][-1:]
        if frames.times[last := frames.index(None)] != end:
            raise InputError(
                f"these results hold no field at their final time. "
                f"The last is at t = {frames.times[last]:.6g}: get it with field()."
            )
        vars(self)["u"] = frames.read(last) if self._shown.prefixed else frames.read(last)["u"]
        return self.u

    def __reduce__(self) -> tuple[Any, ...]:
        return Solution, (None, self.series, self.summary, packed(self._frames), self._shown)

    def __copy__(self) -> "Solution":
        return Solution(vars(self).get("u"), self.series, self.summary, self._kept, self._shown)

    def __repr__(self) -> str:
        return self._card().text()

    def _repr_html_(self) -> str:
        return self._card().html()

    @property
    def _frames(self) -> Frames:
        return self._kept or Frames(self.series["t"][-1:], [], as_fields(self.u))

    def _drawn(self, logx: Any = None, logy: Any = None, logc: Any = None) -> Presentation:
        """How to draw it, with its events and the scales that a call asks for."""
        scales = {"logx": logx, "logy": logy, "logc": logc}
        for key, value in scales.items():
            if not isinstance(value, bool | np.bool_ | None):
                raise refusal(key, value, "give True or False, or leave it to the data.")
        log = Logarithmic(*(None if value is None else bool(value) for value in scales.values()))
        return dataclasses.replace(self._shown.marking(self.events), log=log)

    def _card(self) -> Card:
        """Not collective."""
        summary, times = self.summary, self.series["t"]
        ends = [0, -1] if times.size else []
        facts = [f"{summary[key]:,} {key}" for key in ("unknowns", "steps") if key in summary]
        facts += [f"{(count := self._kept.times.size if self._kept else 1):,} frame" + "s" * (count != 1)]
        errors = [f"{summary['time_error']:.1e} in time"] if "time_error" in summary else []
        errors += [f"{max(found.values()):.1e} in space"] if (found := summary.get("space_error")) else []
        notes = [f"Estimated error: {', '.join(errors)}"] * bool(errors)
        return Card(
            f"Solution for {', '.join(self._shown.orders)}: {', '.join(facts)}",
            [(name, *map(figure, values[ends])) for name, values in self.series.items() if name != "t"],
            ("", *(f"t = {figure(t)}" for t in times[ends])),
            notes + [f"Warning: {note}" for note in summary.get("warnings", ())],
        )
