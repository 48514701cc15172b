"""From a trajectory to the series.

The flux through fixed nodes is the residual of the weak form, tested with any ψ that is 1 on them:

    flux = ∂ᵅ content + conduction,    content = ψ·M u,    conduction = ψ·(K u − b).

Its inflow is content + Iᵅ conduction. A ψ with (σ M + K) ψ = 0 on the free nodes makes both terms
averages of u. One that falls to 0 within a cell would multiply the error of u by D/h.
"""

import numpy as np
from scipy import sparse

from subdiffx.runtime.arrays import Array, Mask
from subdiffx.runtime.parallel import summed
from subdiffx.solver.algebra.pencil import ScaledPencil
from subdiffx.solver.decomposed.forcing import Loads
from subdiffx.solver.decomposed.remainder import Steps
from subdiffx.solver.decomposed.stored import within
from subdiffx.solver.decomposed.trajectory import Trajectory
from subdiffx.solver.seam import Readings
from subdiffx.solver.temporal import bdf3
from subdiffx.solver.temporal.dense_output import DenseOutput
from subdiffx.solver.temporal.history import History
from subdiffx.solver.temporal.steppers import Diagonal, Scheme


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
        """From vectors (count, owned nodes) to (count, width). Each may go with a row of `loads`."""
        first = self._rows.shape[0]
        local = np.empty((len(vectors), self.width))
        for row, v in zip(local, vectors, strict=True):
            row[:first] = self._rows @ v
        local[:, first:] = vectors @ self._flux_rows.T
        if loads and self.fluxes:
            local[:, first : first + self.fluxes] += loads.crossing - loads.load @ self.tests.T
        return summed(self._comm, local)

    def gross(self) -> Array:
        """Each functional of a field of size 1 in which nothing cancels."""
        return summed(self._comm, np.append(abs(self._rows).sum(axis=1), abs(self._flux_rows).sum(axis=1)))


class Readout:
    """The series at any times within the remainder's latest batch. All collective.

    The functionals of the modes and the liftings are taken once, so no field is formed for them.
    """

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
        self._fluxes = _SteppedFluxes(scheme, count) if count and trajectory.remainder.stepped else None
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
        """The functionals, the fluxes and the inflows, as (times, width).

        They are those of u, or if `projected` those of Π_L u, which has no fluxes.
        """
        if times.size == 0:
            return np.zeros((0, self._readings.width))
        if projected:
            return self._trajectory.projected(times) @ self._of_coordinates
        known, alpha = self._trajectory.known, self._scheme.alpha
        series = known(times) @ self._of_coordinates
        if self._known_fluxes:
            series[:, self._own :] = self._known_fluxes.at(times)
        elif self._readings.fluxes:
            # These views hold the conduction and the content so far, and gain ∂ᵅ content and Iᵅ conduction.
            fluxes, inflows = np.hsplit(series[:, self._own :], 2)
            conduction, content = np.hsplit(self._of_coordinates[:, self._own :], 2)
            fluxes += known(times, -alpha) @ content
            inflows += known(times, alpha) @ conduction
        return series + self._stepped.at(times)

    def of_remainder(self, times: Array) -> Array:
        """The stepped part of the `series`."""
        return self._stepped.at(times)

    @property
    def is_flux(self) -> Mask:
        """For each column of the `series`."""
        columns = np.arange(self._readings.width) - self._own
        return (columns >= 0) & (columns < self._readings.fluxes)

    def sensitivities(self) -> Array:
        """About the largest that each of the `series` can be, for a field of size 1 that changes slowly."""
        gross, scale = self._readings.gross(), self._scheme.times[-1] ** self._scheme.alpha
        conduction, content = np.split(gross[self._own :], 2)
        inflows = content + scale * conduction
        return np.concatenate([gross[: self._own], inflows / scale, inflows])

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
        fluxes, found = _SteppedFluxes(self._scheme, count), []
        for chunk in np.array_split(times[1:], 1 + times.size // 1024):
            rows = self._trajectory.known(chunk)[:, :-1] @ readings[:-1]
            rows[:, count:] += readings[-1, :count]  # the content counts from that of the initial data
            found.append(fluxes.advance(rows))
        output = DenseOutput(times, 2 * count)
        output.extend(np.vstack(found))
        return output


class _SteppedFluxes:
    """The remainder's part of each flux and of its inflow.

    ∂ᵅ and Iᵅ are the scheme's own, so the flux is the residual of the equations that were solved, and the
    inflows add up to the change of mass. Iᵅ is the stepper itself, for a mode with λ = 0.
    """

    def __init__(self, scheme: Scheme, count: int) -> None:
        self._scheme, self._integral = scheme, scheme.stepper(Diagonal(np.zeros(count)))
        self._derivative = (_L2Derivative if scheme.name == "l2" else _Bdf3L2Derivative)(scheme, count)
        self._content: Array = np.zeros(count)

    def advance(self, rows: Array) -> Array:
        """From the conductions and the contents, the fluxes and the inflows. Both are (steps, 2 × fluxes)."""
        conduction, content = np.hsplit(rows, 2)
        changes = np.diff(content, axis=0, prepend=self._content[None])
        self._content = content[-1].copy()
        fluxes = conduction + self._derivative.advance(changes)
        return np.hstack([fluxes, content + self._integral.advance(conduction)])

    def state(self) -> dict[str, Array]:
        parts = {"inflow": self._integral.state(), "flux": self._derivative.state()}
        named = {f"{part}/{name}": array for part, state in parts.items() for name, array in state.items()}
        return named | {"stored": self._content}

    def restore(self, step: int, state: dict[str, Array]) -> None:
        self._content = state["stored"]
        if "flux/vectors" not in state:  # as in all checkpoints of format 1
            self._derivative = _L2Derivative(self._scheme, self._content.size)
        self._integral.restore(step, within("inflow", state))
        self._derivative.restore(step, within("flux", state))


class _L2Derivative:
    """∂ᵅ by the L2 formula."""

    def __init__(self, scheme: Scheme, count: int) -> None:
        self._history = History(scheme.times, 1 - scheme.alpha, count)

    def advance(self, changes: Array) -> Array:
        values = np.empty_like(changes)
        for value, change in zip(values, changes, strict=True):
            weight, known = self._history.split()
            value[:] = weight * change + known
            self._history.push(change)
        return values

    def state(self) -> dict[str, Array]:
        return self._history.state()

    def restore(self, step: int, state: dict[str, Array]) -> None:
        self._history.restore(step, state)


class _Bdf3L2Derivative:
    """e = ∂ᵅw as BDF3–L2 implies it: ∂^(1−α) e = w′, with L2 on the left and BDF3 on the right."""

    def __init__(self, scheme: Scheme, count: int) -> None:
        self._history = History(scheme.times, scheme.alpha, count)
        self._bdf3 = bdf3.coefficients(scheme.times)
        self._step, self._latest = 0, np.zeros((3, count))  # the last two changes of w, and e

    def advance(self, changes: Array) -> Array:
        a0, a1, a2 = self._bdf3[self._step : self._step + len(changes)].T[:, :, None]
        padded = np.vstack([self._latest[:2], changes])
        values = a0 * changes + a1 * padded[1:-1] + a2 * padded[:-2]
        for value in values:  # from w′ to the increment of e
            weight, known = self._history.split()
            value[:] = (value - known) / weight
            self._history.push(value)
        values = self._latest[2] + np.cumsum(values, axis=0)
        self._step += len(changes)
        self._latest = np.vstack([padded[-2:], values[-1]])
        return values

    def state(self) -> dict[str, Array]:
        return {"vectors": self._latest, **self._history.state()}

    def restore(self, step: int, state: dict[str, Array]) -> None:
        self._step, self._latest = step, state["vectors"]
        self._history.restore(step, state)
