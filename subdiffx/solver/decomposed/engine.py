"""The paper's method, as an engine."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np

from subdiffx.forms.discrete import Discrete
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.errors import InputError, SolveError
from subdiffx.runtime.threads import one_thread
from subdiffx.runtime.timings import Timings
from subdiffx.solver.decomposed.model import Model
from subdiffx.solver.decomposed.rounding import rounding_notes
from subdiffx.solver.decomposed.tolerance import Choice, basis_tolerance, choose_grid
from subdiffx.solver.decomposed.trajectory import Trajectory
from subdiffx.solver.method import Method
from subdiffx.solver.seam import Batch, Plan
from subdiffx.solver.temporal.grid import DEFAULT_TOLERANCE, TimeGrid, fixed_times, horizon, snapped

_KNOWN = "field/known"


class Decomposed:
    """See `Engine`."""

    def __init__(self, discrete: Discrete, grid: TimeGrid, method: Method, timings: Timings) -> None:
        self._grid, self._fixed, self._timed = grid, fixed_times(grid, method.scheme), timings.timed
        tolerance = (grid.tolerance or DEFAULT_TOLERANCE) if self._fixed is None else None
        self.model = Model(discrete, horizon(grid), method, tolerance)
        self.time_error: float | None = None
        self._notes: list[str] = []
        self._dropped: dict[str, float] = {}

    @property
    def saves(self) -> bool:
        return not self.model.forcing.separable  # steps in the basis cost less than the basis itself

    @property
    def stepped(self) -> bool:
        return self.trajectory.remainder.stepped

    @property
    def steps(self) -> int:
        return self.times.size - 1

    @property
    def plan(self) -> Plan:
        return Plan(self.times, self.time_error, str(self.model.method.scheme))

    def start(self, times: Array, plan: Plan | None = None, *, only: bool = False) -> Array:
        """With `only` the basis is smaller, and need not be accurate before the first of the times."""
        model = self.model
        with self._timed("basis"):
            if (grid := self._fixed) is None:
                choice = plan or self._chosen()
                grid, self.time_error = choice.times, float(choice.error or 0)
            self.times: Array = grid
            times = snapped(times, grid)
            self._rows = np.union1d(grid, times)
            wanted = np.union1d([0, grid[-1]], times) if only else self._rows
            reduction = model.reduced(wanted, basis_tolerance(self._grid.tolerance))
            if not only:
                self._notes += rounding_notes(model, reduction.basis)
            self.trajectory = Trajectory(model, reduction, grid)
        return times

    def batches(self, rows: Array | None = None) -> Iterator[Batch]:
        trajectory, remainder = self.trajectory, self.trajectory.remainder
        rows = self._rows if rows is None else rows
        if remainder.step == 0 and rows[0] == 0:
            yield Batch(0, 0.0, rows[:1], self._initial_series[None], lambda t: self._initial_field[None])
        while remainder.step < self.times.size - 1:
            with self._timed("stepping"):
                begun = self.times[remainder.step]
                remainder.advance(remainder.batch)
                low, high = np.searchsorted(rows, [begun, self.times[remainder.step]], side="right")
                series = trajectory.series(rows[low:high]) if high > low else np.zeros((0, self.model.width))
                if not np.isfinite(series).all():
                    raise SolveError(
                        f"the solution is not finite after t = {begun:.6g}. Check the data's size."
                    )
                if self.model.method.tail == "drop":
                    self._measure_dropped(begun)
            reached = float(self.times[remainder.step])
            yield Batch(remainder.step, reached, rows[low:high], series, lambda t: trajectory.field(t)[None])

    def notes(self) -> list[str]:
        model = self.model
        notes = [*model.pencil.solver.notes, *self._notes]
        if model.method.scheme == "bdf3-l2" and model.method.decomposition == "none":
            notes.append('decomposition = "none" converges slowly, and is meant for comparisons only.')
        notes += [
            f"{signal.survey.datum.key} is zero at every time that was sampled. If it has a short pulse, "
            "write it as an expression, in which every pulse is found."
            for signal in model.forcing.signals
            if signal.survey.opaque and not signal.envelope.scale and not signal.survey.switches.size
        ]
        if self._fixed is not None:
            for signal, monitor in zip(model.forcing.signals, model.forcing.monitors, strict=True):
                key, change = signal.survey.datum.key, monitor.per_step(self._fixed)
                if signal.survey.moving_jump:
                    notes.append(
                        f"{key} has a jump that moves, which lowers the order in time. "
                        "Check the result with more steps, or smooth the jump with a tanh."
                    )
                elif change.max() > 1:
                    notes.append(
                        f"{key} changes faster near t = {self._fixed[change.argmax()]:.4g} than the steps "
                        "can follow, so the result may be far off. Give time.tolerance instead of a grid."
                    )
                elif signal.rough:
                    notes.append(
                        f"{key} has no power series at t = {signal.rough[0]:.6g} that could be found, which "
                        "lowers the order in time. Give time.tolerance, or write it as an expression."
                    )
        if self._dropped:
            notes.append(f'tail = "drop" left out {self._dropped["at_end"]:.2g} of the final norm.')
        return list(dict.fromkeys(notes))

    def state(self) -> dict[str, Array]:
        """The stepper's state only makes sense beside the same known part, so that goes with it."""
        remainder = self.trajectory.remainder
        return remainder.state() | {_KNOWN: self._known_loads(remainder.step)}

    def restore(self, step: int, state: dict[str, Array]) -> None:
        def largest(values: Array) -> float:
            return float(self.model.comm.allreduce(abs(values).max(initial=0), MPI.MAX))

        then, now = state.pop(_KNOWN), self._known_loads(step)
        if any(largest(a - b) > 1e-8 * largest(b) for a, b in zip(then, now, strict=True)):
            raise InputError(
                "the checkpoint took another part of the data in closed form than this run does. "
                "Continue it with the installation that wrote it, or start again with --overwrite."
            )
        self.trajectory.remainder.restore(step, state)

    def _known_loads(self, step: int) -> Array:
        factors = self.model.forcing.known(self.times[[1, step]])
        factors[:, -1] = 0  # the initial data could outweigh the others
        loads: Array = factors @ self.model.forcing.profiles.load
        return loads

    def summary(self) -> dict[str, Any]:
        model, reduction = self.model, self.trajectory.reduction
        solver = model.pencil.solver
        stepping = "basis" if self.trajectory.remainder.stepped else "none"
        summary: dict[str, Any] = {
            "engine": str(model.method.scheme),
            "steps": self.times.size - 1,
            "stepping": stepping if model.forcing.separable else "mesh",
            "basis_size": reduction.basis.eigenvalues.size,
            "linear_solver": solver.kind,
            "solves": solver.solves - model.earlier[0],
            "factorizations": solver.factorizations - model.earlier[1],
        }
        if self.time_error is not None:
            summary |= {"time_error": self.time_error, "tolerance": self._grid.tolerance or DEFAULT_TOLERANCE}
        if model.method.decomposition == "series":
            finite = int(reduction.decomposition.finite.sum())
            summary |= {"modes": reduction.projected, "finite_series_modes": finite, "depth": model.depth}
        return summary | ({"dropped": self._dropped} if self._dropped else {})

    def _chosen(self) -> Choice:
        tolerance = self._grid.tolerance or DEFAULT_TOLERANCE
        choice = choose_grid(self.model, tolerance)
        if choice.error <= tolerance:
            return choice
        reached = f"the estimated time error is {choice.error:.1e} with {choice.times.size - 1:,} steps"
        if np.isinf(choice.error):
            reached = f"the data change too fast for {choice.times.size - 1:,} steps"
        for signal in self.model.forcing.signals:
            if signal.survey.moving_jump:
                reached += (
                    f" (the jump in {signal.survey.datum.key} moves, which lowers the order: try a tanh)"
                )
        if self._grid.tolerance or choice.error > 0.01:
            raise SolveError(
                f"time.tolerance = {tolerance:g} cannot be met: {reached}, and more steps are out of reach. "
                "Raise the tolerance, smooth the data in time, or give time.steps."
            )
        self._notes.append(f"the default tolerance of {tolerance:g} was not met: {reached}.")
        return choice

    def _measure_dropped(self, begun: float) -> None:
        if begun == 0:
            self._dropped["at_first_step"] = self.trajectory.dropped(self.times[1])
        self._dropped["at_end"] = self.trajectory.dropped(self.times[self.trajectory.remainder.step])

    @cached_property
    def _initial_field(self) -> Array:
        """The L² projection of the initial data. The boundary values hold only after t = 0."""
        with one_thread():
            return self.model.mass.project(self.model.forcing.initial)

    @property
    def _initial_series(self) -> Array:
        count = len(self.model.observed.fluxes)
        series = np.append(self.model.read(self._initial_field[None])[0], np.zeros(count))
        series[series.size - 2 * count : series.size - count] = np.nan  # a flux may be infinite here
        return series
