"""One run: from a problem and a time grid to batches of results."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from subdiffx import checks
from subdiffx.arrays import Array
from subdiffx.errors import InputError, SolveError, refusal
from subdiffx.forms.functionals import Observed
from subdiffx.forms.problem import Problem
from subdiffx.solver import grid as grids
from subdiffx.solver.grid import DEFAULT_TOLERANCE, SAME_TIME, TimeGrid
from subdiffx.solver.memo import Memo
from subdiffx.solver.method import Method
from subdiffx.solver.model import Model
from subdiffx.solver.rounding import rounding_notes
from subdiffx.solver.tolerance import Choice, basis_tolerance, choose_grid
from subdiffx.solver.trajectory import Trajectory
from subdiffx.threads import one_thread


@dataclass(frozen=True)
class Batch:
    """Consecutive results, up to grid time number `step`. `field` works until the next batch."""

    step: int
    times: Array
    series: Array
    field: Callable[[float], Array]


def checked_grid(grid: TimeGrid, method: Method) -> Array | None:
    """The grid's times, or None if the solver is to choose them."""
    times = grids.fixed_times(grid, method.scheme)
    if times is None and method.decomposition == "none":
        key = 'scheme = "l2"' if method.scheme == "l2" else 'decomposition = "none"'
        raise InputError(f"method.{key} has no error control: give time.steps or time.points.")
    return times


def checked_times(key: str, times: Sequence[float] | Array, end: float) -> Array:
    """Further times at which to report, in order."""
    if not isinstance(times, list | tuple | np.ndarray):
        raise refusal(key, times, "give a list of times.")
    values = np.unique([checks.real(key, t) for t in times])
    outside = (values < 0) | (values > end * (1 + SAME_TIME)) | ((values > 0) & (values < 1e-100 * end))
    if outside.any():
        raise refusal(key, values[outside][0], f"keep every time from 0 to time.end = {end:g}.")
    return values[np.diff(values, prepend=-1) > SAME_TIME * values]


class Run:
    """Creating a run checks all input, `start` does the costly preparations. All collective.

    Results come at the grid's times and at the `extra` ones.
    """

    def __init__(
        self,
        problem: Problem,
        grid: TimeGrid,
        method: Method,
        observed: Observed,
        extra: Sequence[float] | Array = (),
        memo: Memo | None = None,
    ) -> None:
        self.timings: dict[str, float] = {}
        self._grid, self._fixed = grid, checked_grid(grid, method)
        self.extra = checked_times("times", extra, grids.horizon(grid))
        with self.timed("assembly"):
            self.model = Model(problem, grids.horizon(grid), method, observed, memo)
        self.columns = observed.columns
        self.time_error: float | None = None
        self._notes: list[str] = []
        self._dropped: dict[str, float] = {}

    def start(self, choice: Choice | None = None, *, extra_only: bool = False) -> None:
        """Choose the grid, unless an earlier `choice` is given, and build the basis.

        With `extra_only` the basis is smaller, and need not be accurate before the first extra time.
        """
        model = self.model
        with self.timed("basis"):
            if (times := self._fixed) is None:
                choice = choice or self._chosen()
                times, self.time_error = choice.times, float(choice.error)
            self.times: Array = times
            nearest = times[np.searchsorted(times, self.extra * (1 - SAME_TIME)).clip(max=times.size - 1)]
            self.extra = np.where(abs(nearest - self.extra) <= SAME_TIME * nearest, nearest, self.extra)
            self._rows = np.union1d(times, self.extra)
            wanted = np.union1d([0, times[-1]], self.extra) if extra_only else self._rows
            reduction = model.reduced(wanted, basis_tolerance(self._grid.tolerance))
            if not extra_only:
                self._notes += rounding_notes(model, reduction.basis)
            self.trajectory = Trajectory(model, reduction, times)

    def batches(self, rows: Array | None = None) -> Iterator[Batch]:
        """The results that are still to come, at all times or at some `rows` of them."""
        trajectory, remainder = self.trajectory, self.trajectory.remainder
        rows = self._rows if rows is None else rows
        if remainder.step == 0 and rows[0] == 0:
            yield Batch(0, rows[:1], self._initial_series[None], lambda t: self._initial_field)
        while remainder.step < self.times.size - 1:
            with self.timed("stepping"):
                begun = self.times[remainder.step]
                remainder.advance(remainder.batch)
                low, high = np.searchsorted(rows, [begun, self.times[remainder.step]], side="right")
                series = trajectory.series(rows[low:high]) if high > low else np.zeros((0, len(self.columns)))
                if not np.isfinite(series).all():
                    raise SolveError(
                        f"the solution is not finite after t = {begun:.6g}. Check the data's size."
                    )
                if self.model.method.tail == "drop":
                    self._measure_dropped(begun)
            yield Batch(remainder.step, rows[low:high], series, trajectory.field)

    def notes(self) -> list[str]:
        """What the user should know before trusting the result."""
        model = self.model
        notes = [*model.memo.notes, *model.pencil.solver.notes, *self._notes]
        if model.method.scheme == "bdf3-l2" and model.method.decomposition == "none":
            notes.append('decomposition = "none" converges slowly, and is meant for comparisons only.')
        notes += [
            f"{signal.datum.key} is zero at every time that was sampled. If it has a short pulse, write it "
            "as an expression, whose switches are all found."
            for signal in model.forcing.signals
            if signal.opaque and not signal.scale and not signal.switches.size
        ]
        if self._fixed is not None:
            for signal, pace in zip(model.forcing.signals, model.forcing.paces, strict=True):
                key, change = signal.datum.key, pace.per_step(self._fixed)
                if signal.moving_jump:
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

    def summary(self) -> dict[str, Any]:
        """Sizes, counts and timings."""
        model, reduction = self.model, self.trajectory.reduction
        solver, topology = model.pencil.solver, model.space.mesh.topology
        stepping = "basis" if self.trajectory.remainder.stepped else "none"
        summary = {
            "ranks": model.comm.size,
            "cells": topology.index_map(topology.dim).size_global,
            "unknowns": model.space.global_size,
            "steps": self.times.size - 1,
            "stepping": stepping if model.forcing.separable else "mesh",
            "basis_size": reduction.basis.eigenvalues.size,
            "linear_solver": solver.ksp.getPC().getType(),
            "solves": solver.solves,
            "factorizations": solver.factorizations,
            "timings": self.timings,
        }
        if self.time_error is not None:
            summary |= {"time_error": self.time_error, "tolerance": self._grid.tolerance or DEFAULT_TOLERANCE}
        if model.method.decomposition == "series":
            finite = int(reduction.decomposition.finite.sum())
            summary |= {"modes": reduction.projected, "finite_series_modes": finite, "depth": model.depth}
        return summary | ({"dropped": self._dropped} if self._dropped else {})

    @contextmanager
    def timed(self, phase: str) -> Iterator[None]:
        begun = time.perf_counter()
        with one_thread():
            yield
        self.timings[phase] = self.timings.get(phase, 0) + time.perf_counter() - begun

    def _chosen(self) -> Choice:
        tolerance = self._grid.tolerance or DEFAULT_TOLERANCE
        choice = choose_grid(self.model, tolerance)
        if choice.error <= tolerance:
            return choice
        reached = f"the estimated time error is {choice.error:.1e} with {choice.times.size - 1:,} steps"
        if np.isinf(choice.error):
            reached = f"the data change too fast for {choice.times.size - 1:,} steps"
        for signal in self.model.forcing.signals:
            if signal.moving_jump:
                reached += f" (the jump in {signal.datum.key} moves, which lowers the order: try a tanh)"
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
