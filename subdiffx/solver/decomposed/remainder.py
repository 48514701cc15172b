"""The stepped part of the solution, advanced through a grid in batches of steps.

Sums of products keep it inside the basis, where the stepper runs on a few dozen numbers. Any other
data make a second stepper run on the whole mesh.
"""

import itertools

import numpy as np

from subdiffx.runtime.arrays import Array
from subdiffx.solver.decomposed.model import Model, Reduction
from subdiffx.solver.temporal.history import History
from subdiffx.solver.temporal.steppers import STEPPERS, Diagonal, Stepper

_STENCIL = 4  # values between grid times come from a cubic
_MOST_STEPS, _BATCH_VALUES = 1024, 600_000


class Remainder:
    """After `advance`, the values within the latest batch can be read. All collective."""

    def __init__(self, model: Model, reduction: Reduction, times: Array) -> None:
        self._model, self._reduction, self._times = model, reduction, times
        self.step = 0
        stepper, forcing = STEPPERS[model.method.scheme], model.forcing
        self.stepped = bool(forcing.signals) or reduction.decomposition.forced
        self._modal = self._full = self._fluxes = None
        if forcing.has_product_rests or reduction.decomposition.forced:
            self._modal = stepper(Diagonal(reduction.basis.eigenvalues), model.alpha, times)
        if not forcing.separable:
            self._full = stepper(model.system, model.alpha, times)
        if self.stepped and model.observed.fluxes:
            self._fluxes = _Fluxes(model, times)
        self.batch = _MOST_STEPS
        if self._full:
            self.batch = int(np.clip(_BATCH_VALUES // model.space.global_size, 2, 64))
        widths = len(reduction.readings), model.width, model.space.size if self._full else 0
        # The latest rows of the coordinates, of the series, and of the field on the whole mesh.
        self._tracks: list[Array] = [np.zeros((_STENCIL - 1, width)) for width in widths]

    def advance(self, count: int) -> None:
        times = self._times[self.step + 1 : self.step + 1 + count]
        model, reduction = self._model, self._reduction
        rest, coordinates = self._coordinates(times)
        series: Array = coordinates @ reduction.readings
        stored: Array = rest @ model.forcing.profiles.stored
        field: Array = np.zeros((times.size, 0))
        if self._full:
            loads = model.forcing.nonseparable_rest(times)
            field = self._full.advance(loads.load)
            if loads.lift is not None:
                field += loads.lift
            series += model.read(field)
            series[:, series.shape[1] - stored.shape[1] :] += loads.direct
            stored += loads.stored
        series = self._fluxes.completed(series, stored) if self._fluxes else np.hstack([series, stored])
        new = coordinates, series, field
        self._tracks = [
            np.vstack([old[1 - _STENCIL :], rows]) for old, rows in zip(self._tracks, new, strict=True)
        ]
        self.step += times.size

    def coordinates(self, times: Array) -> Array:
        return self.interpolated(self._tracks[0], times)

    def series(self, times: Array) -> Array:
        return self.interpolated(self._tracks[1], times)

    def field(self, time: float) -> Array | None:
        """The part that was stepped on the whole mesh, if there is one."""
        return self.interpolated(self._tracks[2], np.array([time]))[0] if self._full else None

    def state(self) -> dict[str, Array]:
        """Arrays that do not depend on the basis. Those named "field/..." run over the mesh."""
        assert self._full is not None
        state = {"series": self._tracks[1][1 - _STENCIL :], "field/recent": self._tracks[2][1 - _STENCIL :]}
        state |= {f"field/{name}": array for name, array in self._full.state().items()}
        for part, owner in self._fluxes.parts.items() if self._fluxes else ():
            state |= {f"{part}/{name}": array for name, array in owner.state().items()}
        return state | ({"stored": self._fluxes.stored} if self._fluxes else {})

    def restore(self, step: int, state: dict[str, Array]) -> None:
        """Continue after `step` steps. Those in the basis are cheap, and are simply taken again."""
        assert self._full is not None
        coordinates = self._tracks[0]
        for first in range(0, step, _MOST_STEPS):
            times = self._times[first + 1 : min(first + _MOST_STEPS, step) + 1]
            coordinates = np.vstack([coordinates, self._coordinates(times)[1]])[1 - _STENCIL :]
        self.step, self._tracks = step, [coordinates, state["series"], state["field/recent"]]
        for part, owner in {"field": self._full, **(self._fluxes.parts if self._fluxes else {})}.items():
            owner.restore(
                step, {key.split("/")[1]: state[key] for key in state if key.startswith(f"{part}/")}
            )
        if self._fluxes:
            self._fluxes.stored = state["stored"]

    def _coordinates(self, times: Array) -> tuple[Array, Array]:
        decomposition = self._reduction.decomposition
        rest = self._model.forcing.rest(times)
        modal: Array = rest @ decomposition.loads
        if self._modal:
            modal = self._modal.advance(modal, decomposition.forcing(times) if decomposition.forced else None)
        return rest, np.hstack([modal, rest])

    def interpolated(self, track: Array, times: Array) -> Array:
        """Lagrange interpolation on the step's end and the three times before it."""
        grid = self._times
        newest = np.searchsorted(grid, times)
        values = track[newest - self.step - 1]
        between = np.flatnonzero(grid[newest] != times)
        if between.size and self.stepped:
            steps = newest[between, None] - np.arange(_STENCIL)
            nodes = grid[steps.clip(0)]
            # Under a strong grading, much shorter steps would be extrapolated from.
            gaps = -np.diff(nodes, axis=1)
            used = (
                np.cumprod(np.pad(gaps >= gaps[:, :1] / 4, ((0, 0), (1, 0)), constant_values=True), axis=1)
                > 0
            )
            weights = used.astype(float)
            for i, j in itertools.permutations(range(_STENCIL), 2):
                both = used[:, i] & used[:, j]
                weights[both, i] *= (times[between] - nodes[:, j])[both] / (nodes[:, i] - nodes[:, j])[both]
            values[between] = np.einsum("ti,tiw->tw", weights, track[steps - self.step - 1])
        return values


class _Fluxes:
    """Completes the stepped part of each flux, q + ∂ᵅ stored, and of its inflow, Iᵅ q + stored."""

    def __init__(self, model: Model, times: Array) -> None:
        self._count = count = len(model.observed.fluxes)
        self._integral = STEPPERS[model.method.scheme](Diagonal(np.zeros(count)), model.alpha, times)
        self._derivative = History(times, 1 - model.alpha, count)
        self.parts: dict[str, Stepper | History] = {"inflow": self._integral, "flux": self._derivative}
        self.stored: Array = np.zeros(count)

    def completed(self, series: Array, stored: Array) -> Array:
        fluxes = series[:, -self._count :]
        inflows = self._integral.advance(fluxes) + stored
        for flux, amount in zip(fluxes, stored, strict=True):
            weight, known = self._derivative.split()
            change, self.stored = amount - self.stored, amount
            flux += weight * change + known
            self._derivative.push(change)
        return np.hstack([series, inflows])
