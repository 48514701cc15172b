"""From a trajectory to the series.

The flux through fixed nodes is the residual of the weak form, tested with any ψ that is 1 on them:

    flux = ∂ᵅ content + conduction,    content = ψ·M u,    conduction = ψ·(K u − b).

Its inflow is content + Iᵅ conduction. A ψ with (σ M + K) ψ = 0 on the free nodes makes both terms
averages of u. One that falls to 0 within a cell would multiply the error of u by D/h.
"""

import numpy as np
from scipy import sparse

from subdiffx.runtime.arrays import Array
from subdiffx.runtime.parallel import summed
from subdiffx.solver.algebra.pencil import ScaledPencil
from subdiffx.solver.decomposed.fluxes import SteppedFluxes
from subdiffx.solver.decomposed.forcing import Loads
from subdiffx.solver.decomposed.remainder import Steps
from subdiffx.solver.decomposed.trajectory import Trajectory
from subdiffx.solver.seam import Readings
from subdiffx.solver.temporal.dense_output import DenseOutput
from subdiffx.solver.temporal.steppers import Scheme


class ReadoutFunctionals:
    """The linear functionals of u and of the data: `rows`, then each flux's conduction, then its content.

    `tests` holds each flux's ψ, and `facet_rows` what its conduction lacks. All collective.
    """

    def __init__(self, system: ScaledPencil, rows: sparse.csr_array, tests: Array, facet_rows: Array) -> None:
        self.tests, self._comm, self._rows = tests, system.pencil.comm, rows
        self.fluxes, self.width = len(tests), rows.shape[0] + 2 * len(tests)
        conduction = [system.on_all_nodes(test) + row for test, row in zip(tests, facet_rows, strict=True)]
        content = [system.pencil.full_mass(test) for test in tests]
        self._flux_rows = np.reshape([*conduction, *content], (2 * len(tests), system.size))

    def of(self, vectors: Array, loads: Loads | None = None) -> Array:
        """A row for each of the vectors, which may go with a row of `loads` each."""
        first = self._rows.shape[0]
        local = np.empty((len(vectors), self.width))
        for row, v in zip(local, vectors, strict=True):
            row[:first] = self._rows @ v
        local[:, first:] = vectors @ self._flux_rows.T
        if loads and self.fluxes:
            local[:, first : first + self.fluxes] += loads.crossing - loads.load @ self.tests.T
        return summed(self._comm, local)


class Readout:
    """The series, as `Batch` has them, at any times within the remainder's latest batch. All collective."""

    def __init__(
        self, scheme: Scheme, readings: ReadoutFunctionals, profiles: Loads, trajectory: Trajectory
    ) -> None:
        self._scheme, self._readings, self._trajectory = scheme, readings, trajectory
        self.tests = readings.tests
        reduction, count = trajectory.reduction, readings.fluxes
        liftings = np.zeros_like(profiles.load) if reduction.liftings is None else reduction.liftings
        of_modes = reduction.basis.rotation.T @ readings.of(reduction.basis.vectors)
        self._of_coordinates = np.vstack([of_modes, readings.of(liftings, profiles)])
        self._own = readings.width - 2 * count
        self._stepped = DenseOutput(scheme.times, readings.width)
        self._fluxes = SteppedFluxes(scheme, count) if count and trajectory.remainder.stepped else None
        self._known_fluxes = self._stepped_known_fluxes() if count and scheme.name == "l2" else None

    def add(self, steps: Steps) -> None:
        """Take the remainder's latest batch."""
        rows = steps.coordinates @ self._of_coordinates
        if steps.fields is not None:
            rows += self._readings.of(steps.fields, steps.loads)
        if self._fluxes:
            rows[:, self._own :] = self._fluxes.advance(rows[:, self._own :])
        self._stepped.extend(rows)

    def series(self, times: Array, projected: bool = False) -> Array:
        """Those of u, or if `projected` those of Π_L u, which has no fluxes."""
        if times.size == 0:
            return np.zeros((0, self._readings.width))
        if projected:
            return self._trajectory.projected(times) @ self._of_coordinates
        known, alpha = self._trajectory.known, self._scheme.alpha
        series = known(times) @ self._of_coordinates
        if self._known_fluxes:
            series[:, self._own :] = self._known_fluxes.at(times)
        elif self._readings.fluxes:
            fluxes, inflows = np.hsplit(series[:, self._own :], 2)
            conduction, content = np.hsplit(self._of_coordinates[:, self._own :], 2)
            fluxes += known(times, -alpha) @ content
            inflows += known(times, alpha) @ conduction
        return series + self._stepped.at(times)

    def readings(self, series: Array) -> Readings:
        return Readings(series[:, : self._own], *np.hsplit(series[:, self._own :], 2))

    def initial_readings(self, field: Array) -> Readings:
        return Readings.at_start(self._readings.of(field[None])[:, : self._own], self._readings.fluxes)

    def state(self) -> dict[str, Array]:
        return {"series": self._stepped.recent, **(self._fluxes.state() if self._fluxes else {})}

    def restore(self, step: int, state: dict[str, Array]) -> None:
        self._stepped.restore(step, state["series"])
        if self._fluxes:
            self._fluxes.restore(step, state)

    def _stepped_known_fluxes(self) -> DenseOutput:
        """The direct scheme's remainder all but cancels the known fluxes, so both take one quadrature."""
        times, count = self._scheme.times, self._readings.fluxes
        readings = self._of_coordinates[:, self._own :]
        fluxes, found = SteppedFluxes(self._scheme, count), []
        for chunk in np.array_split(times[1:], 1 + times.size // 1024):
            rows = self._trajectory.known(chunk)[:, :-1] @ readings[:-1]
            rows[:, count:] += readings[-1, :count]  # the content counts from that of the initial data
            found.append(fluxes.advance(rows))
        output = DenseOutput(times, 2 * count)
        output.extend(np.vstack(found))
        return output
