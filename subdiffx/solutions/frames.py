"""The fields that a solution holds."""

from collections.abc import Mapping, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from subdiffx.io.results.regions import Regions
from subdiffx.io.results.view import Fields, View
from subdiffx.runtime import checks
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.errors import InputError, refusal, suggestion

_SAME = 1e-9  # relative to their size, times this close name one frame


class Frames:
    """Fields at some `times`, with what `FieldFiles` needs to write them. All collective.

    Only the `last` are held as functions. On several ranks each function takes two communicators, of which
    MPI may have as few as 2,048. So the `earlier` frames are the arrays that `values_of` gives.
    """

    def __init__(
        self, times: Array, earlier: Sequence[Array], last: Fields, view: View | None = None
    ) -> None:
        self.times, self.names = times, list(last)
        self._earlier, self._last, self._view = earlier, last, view
        self.velocities: Mapping[str, bool] = view.velocities if view else {}
        self.comm: MPI.Comm = self.V.mesh.comm

    @property
    def V(self) -> fem.FunctionSpace:
        return self._last[self.names[0]].function_space

    @property
    def regions(self) -> Regions | None:
        return self._view.regions if self._view else None

    def read(self, frame: int) -> Fields:
        if frame == len(self._earlier):
            return self._last
        fields = {name: fem.Function(self.V, name=name) for name in self.names}
        for u, values in zip(fields.values(), self._earlier[frame], strict=True):
            u.x.array[:] = values
        return fields

    def velocity(self, name: str, t: float, fields: Fields) -> Array:
        assert self._view is not None
        return self._view.velocity(name, t, fields)

    def index(self, t: float | None) -> int:
        """The frame at `t`, or the last."""
        if not self.times.size:
            raise InputError("these results hold no fields. Run the case again with output.frames above 0.")
        if t is None:
            return self.times.size - 1
        nearest = int(abs(self.times - (value := checks.real("t", t))).argmin())
        if abs(self.times[nearest] - value) > _SAME * value:
            raise refusal(
                "t",
                t,
                f"no field was kept at this time. The nearest of `times` is {self.times[nearest]:.12g}. "
                "Take that, or solve again with this one among the frames.",
            )
        return nearest

    def name(self, species: str | None) -> str:
        if species is None and len(self.names) == 1:
            return self.names[0]
        if species not in self.names:
            raise refusal(
                "species", species, f"name one of the fields. {suggestion(str(species), self.names)}"
            )
        return str(species)


def values_of(fields: Fields) -> Array:
    """(fields, this rank's nodes with their ghosts)."""
    return np.array([u.x.array for u in fields.values()])


def as_fields(u: Any) -> Fields:
    return u if isinstance(u, dict) else {"u": u}
