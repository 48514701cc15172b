"""The fields that a solution holds."""

from collections.abc import Mapping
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
    """Fields at some `times`, with what `FieldFiles` needs to write them. All collective."""

    def __init__(self, fields: Mapping[float, Fields], view: View | None = None) -> None:
        self.times: Array = np.array(list(fields), dtype=float)
        self._fields, self._view = list(fields.values()), view
        self.names = list(self._fields[0])
        self.velocities: Mapping[str, bool] = view.velocities if view else {}
        self.comm: MPI.Comm = self.V.mesh.comm

    @property
    def V(self) -> fem.FunctionSpace:
        return self._fields[0][self.names[0]].function_space

    @property
    def regions(self) -> Regions | None:
        return self._view.regions if self._view else None

    def read(self, frame: int) -> Fields:
        return self._fields[frame]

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


def as_fields(u: Any) -> Fields:
    return u if isinstance(u, dict) else {"u": u}
