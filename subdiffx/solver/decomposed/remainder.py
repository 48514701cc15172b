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

# The steps in a batch. They share each evaluation of the data, and their results are all held at once.
_STEPS_IN_BASIS = 1024
_STEPS_ON_MESH = 2, 64  # at least two, so that a grid of twice the step keeps pace
_VALUES_ON_MESH = 600_000  # about 5 MB of fields


@dataclass(frozen=True)
class Steps:
    """The remainder after each step of a batch.

    Attributes:
        coordinates: Of the part in the basis, as (steps, modes + profiles).
        fields: The part on the mesh, if there is one, as (steps, owned nodes).
        loads: The data that drove that part.
    """

    coordinates: Array
    fields: Array | None = None
    loads: Loads | None = None


class Remainder:
    """After `advance`, the values within the latest batch can be read. All collective.

    Attributes:
        step: The number of steps taken.
        batch: The number that it is best to take at once.
        stepped: False if the known part is all of the solution.
    """

    def __init__(
        self, scheme: Scheme, system: ScaledPencil, forcing: Forcing, decomposition: Decomposition
    ) -> None:
        self._times, self._system, self._forcing = scheme.times, system, forcing
        self._decomposition = decomposition
        self.step, self.batch = 0, _STEPS_IN_BASIS
        self.stepped = bool(forcing.signals) or decomposition.forced
        self._in_basis = self._on_mesh = None
        if forcing.has_product_rests or decomposition.forced:
            self._in_basis = scheme.stepper(Diagonal(decomposition.eigenvalues))
        if not forcing.separable:
            self._on_mesh = scheme.stepper(system)
            self.batch = int(np.clip(_VALUES_ON_MESH // system.pencil.K.getSize()[0], *_STEPS_ON_MESH))
        self._coordinates = DenseOutput(self._times, sum(decomposition.loads.shape))
        self._fields = DenseOutput(self._times, system.size if self._on_mesh else 0)

    def advance(self, count: int) -> Steps:
        """Take so many steps, or as many as are left."""
        times = self._times[self.step + 1 : self.step + 1 + count]
        self.step += times.size
        coordinates = self._stepped_in_basis(times)
        self._coordinates.extend(coordinates)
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
        for first in range(0, step, _STEPS_IN_BASIS):
            times = self._times[first + 1 : min(first + _STEPS_IN_BASIS, step) + 1]
            self._coordinates.extend(self._stepped_in_basis(times))
        self.step = step
        self._fields.restore(step, state["recent"])
        self._on_mesh.restore(step, state)

    def _stepped_in_basis(self, times: Array) -> Array:
        """The modes' coordinates, and then the rest r of each factor, which multiplies its lifting."""
        decomposition, rest = self._decomposition, self._forcing.rest(times)
        modal: Array = rest @ decomposition.loads
        if self._in_basis:
            forcing = decomposition.forcing(times) if decomposition.forced else None
            modal = self._in_basis.advance(modal, forcing)
        return np.hstack([modal, rest])
