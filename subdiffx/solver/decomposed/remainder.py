"""The stepped part of the solution, advanced through a grid in batches of steps.

Sums of products keep it inside the basis, where the stepper runs on a few dozen numbers. Any other
data make a second stepper run on the whole mesh.
"""

from dataclasses import dataclass

import numpy as np

from subdiffx.runtime.arrays import Array
from subdiffx.solver.algebra.pencil import ScaledPencil
from subdiffx.solver.decomposed.decomposition import Decomposition
from subdiffx.solver.decomposed.forcing import Forcing, Loads
from subdiffx.solver.temporal.dense_output import DenseOutput
from subdiffx.solver.temporal.steppers import Diagonal, Scheme

_MOST_STEPS, _BATCH_VALUES = 1024, 600_000


@dataclass(frozen=True)
class Steps:
    """A row for each step: the coordinates in the basis, and on the mesh the field and its data."""

    coordinates: Array
    fields: Array | None = None
    loads: Loads | None = None


class Remainder:
    """After `advance`, the values within the latest batch can be read. All collective."""

    def __init__(
        self, scheme: Scheme, system: ScaledPencil, forcing: Forcing, decomposition: Decomposition
    ) -> None:
        self._times, self._system, self._forcing = scheme.times, system, forcing
        self._decomposition = decomposition
        self.step, self.batch = 0, _MOST_STEPS
        self.stepped = bool(forcing.signals) or decomposition.forced
        self._in_basis = self._on_mesh = None
        if forcing.has_product_rests or decomposition.forced:
            self._in_basis = scheme.stepper(Diagonal(decomposition.eigenvalues))
        if not forcing.separable:
            self._on_mesh = scheme.stepper(system)
            self.batch = int(np.clip(_BATCH_VALUES // system.pencil.K.getSize()[0], 2, 64))
        self._coordinates = DenseOutput(self._times, sum(decomposition.loads.shape))
        self._fields = DenseOutput(self._times, system.size if self._on_mesh else 0)

    def advance(self, count: int) -> Steps:
        times = self._times[self.step + 1 : self.step + 1 + count]
        self.step += times.size
        self._coordinates.extend(coordinates := self._stepped_in_basis(times))
        if not self._on_mesh:
            return Steps(coordinates)
        loads = self._forcing.nonseparable_rest(times)
        sources, liftings = self._system.lifted(loads.load, loads.values)
        fields = self._on_mesh.advance(sources)
        if liftings is not None:
            fields += liftings
        self._fields.extend(fields)
        return Steps(coordinates, fields, loads)

    def coordinates(self, times: Array) -> Array:
        return self._coordinates.at(times)

    def field(self, time: float) -> Array | None:
        """The part that was stepped on the whole mesh, if there is one."""
        return self._fields.at(np.array([time]))[0] if self._on_mesh else None

    def state(self) -> dict[str, Array]:
        """Arrays over the mesh. They do not depend on the basis."""
        assert self._on_mesh is not None
        return {"recent": self._fields.recent, **self._on_mesh.state()}

    def restore(self, step: int, state: dict[str, Array]) -> None:
        """Continue after `step` steps. Those in the basis are cheap, and are simply taken again."""
        assert self._on_mesh is not None
        for first in range(0, step, _MOST_STEPS):
            times = self._times[first + 1 : min(first + _MOST_STEPS, step) + 1]
            self._coordinates.extend(self._stepped_in_basis(times))
        self.step = step
        self._fields.restore(step, state["recent"])
        self._on_mesh.restore(step, state)

    def _stepped_in_basis(self, times: Array) -> Array:
        decomposition, rest = self._decomposition, self._forcing.rest(times)
        modal: Array = rest @ decomposition.loads
        if self._in_basis:
            modal = self._in_basis.advance(
                modal, decomposition.forcing(times) if decomposition.forced else None
            )
        return np.hstack([modal, rest])
