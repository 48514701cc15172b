"""What `states` yields."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from subdiffx.solutions.display import Card, figure
from subdiffx.solutions.frames import Frames, as_fields
from subdiffx.solutions.stored import packed


class State:
    """The solution at one time, from `states`.

    Attributes:
        t: The time.
        series: The value of each series.
    """

    def __init__(self, t: float, series: dict[str, float], build: Callable[[], Any] | None) -> None:
        self.t, self.series, self._build = t, series, build
        self._u: Any = None

    @property
    def u(self) -> Any:
        """The field, as in `Solution`. It is built on first use, which is collective and must precede
        the next state."""
        if self._u is None:
            if self._build is None:
                raise RuntimeError(f"the field at t = {self.t:g} is gone: read state.u inside the loop.")
            self._u = self._build()
        return self._u

    def __repr__(self) -> str:
        return self._card().text()

    def _repr_html_(self) -> str:
        return self._card().html()

    def __reduce__(self) -> tuple[Any, ...]:
        if self._u is None and self._build is None:
            return State, (self.t, self.series, None)
        frames = packed(Frames(np.array([self.t]), [], as_fields(self.u)))
        return State, (self.t, self.series, partial(_field, frames, isinstance(self.u, dict)))

    def _card(self) -> Card:
        rows = [(name, figure(value)) for name, value in self.series.items()]
        return Card(f"State at t = {figure(self.t)}", rows)


def _field(frames: Frames, species: bool) -> Any:
    return frames.read(0) if species else frames.read(0)["u"]
