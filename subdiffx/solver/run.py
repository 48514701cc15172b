"""One run: a problem, discretised and handed to an engine."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from subdiffx.forms.discrete import Discrete
from subdiffx.inspection import range_notes
from subdiffx.measurements import table_notes
from subdiffx.problem.observed import Observed
from subdiffx.problem.problem import Problem
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.cache import Cache
from subdiffx.runtime.timings import Timings
from subdiffx.solver.adaptive.layout import MeshRecord
from subdiffx.solver.adaptive.meshing import MeshCheck, meshing_for
from subdiffx.solver.adaptive.trial import MeshRequest
from subdiffx.solver.bends import Bends
from subdiffx.solver.crossings import Crossings
from subdiffx.solver.engines import engine_for
from subdiffx.solver.method import Method, checked_grid
from subdiffx.solver.seam import Batch, Plan
from subdiffx.solver.series import Series
from subdiffx.solver.temporal.grid import DEFAULT_TOLERANCE, TimeGrid, checked_times, horizon

_STARTING_STEPS = 3  # before which no scheme has its order


@dataclass(frozen=True)
class Results:
    """An engine's `Batch` as users see it: `series` has a row for each of `times`, and `Run.columns`."""

    step: int
    reached: float
    times: Array
    series: Array
    fields: Callable[[float], Array]


class Run:
    """Creating a run checks all input and settles the mesh, and `start` prepares the rest. All collective.

    Results come at the engine's own rows, at the `extra` times, and under a tolerance where a series
    bends between those. A run with the `plan` of an earlier one takes that one's engine and steps, and
    with its `record` its mesh. So does a run on an earlier one's `problem.domain`, unless it is to
    `refine` that mesh until it meets the tolerance again.

    Attributes:
        problem: On the mesh that the run uses.
        method: With the degree that it uses.
    """

    def __init__(
        self,
        problem: Problem,
        grid: TimeGrid,
        method: Method,
        observed: Observed,
        extra: Sequence[float] | Array = (),
        cache: Cache | None = None,
        plan: Plan | None = None,
        *,
        record: MeshRecord | None = None,
        refine: bool = False,
    ) -> None:
        self.timings, self.end, self._plan = Timings(), horizon(grid), plan
        checked_grid(grid, method)
        self.extra = checked_times("times", extra, self.end)
        cache, self._record = cache or Cache(), record or {}
        unstated = grid.points is None and not (grid.steps or grid.tolerance)
        if (tolerance := problem.domain.tolerance) and unstated:
            grid = replace(grid, tolerance=tolerance) if tolerance < DEFAULT_TOLERANCE else grid
        self.grid, self._request = grid, MeshRequest(problem, grid, method, observed, self.extra)
        with self.timings.timed("refinement"):
            self._meshing = meshing = meshing_for(self._request, cache, self._record, refine)
        self.problem, self.method = problem, method = meshing.problem, meshing.method
        with self.timings.timed("assembly"):
            self.discrete = Discrete(
                problem, method.degree, observed, cache, end=self.end, subdivide=not meshing.as_given
            )
            self.engine = engine_for(self.discrete, grid, method, self.timings, plan.scheme if plan else None)
            self._series = Series(self.discrete)
            self._ranges = [
                *table_notes(problem.tables),
                *range_notes(self.discrete, self.end),
                *_conservation_notes(self.discrete),
            ]
        self.space, self.comm, self.columns = self.discrete.space, self.discrete.comm, self._series.columns
        self.last: Results | None = None
        self._mesh_check: MeshCheck | None = None
        self._crossings: Crossings | None = None
        self._bends: Bends | None = None

    @property
    def events(self) -> dict[str, float | None]:
        """The time of each event, or None if it has not come. They are final with the last batch."""
        return self._crossings.times if self._crossings else {}

    def start(self, *, extra_only: bool = False, look: bool = True, events: bool = True) -> None:
        """With `extra_only`, there are results only at the extra times and the ends, which costs less.

        With `look`, the run checks that its mesh resolves those times, or that it bears out the search.
        Such a run also finds the events, unless `events` is False.
        """
        if look and events and self.discrete.report.events:
            self._crossings = Crossings(self.discrete, self.end, self._record)
            self.extra = self.engine.start(self.extra, self._plan, only=extra_only, throughout=True)
        else:
            self.extra = self.engine.start(self.extra, self._plan, only=extra_only)
        self._rows = np.union1d([0, self.end], self.extra) if extra_only else None
        if self._request.adapts_steps and not extra_only:
            self._bends = Bends(self.discrete, self.end, self._record)
        if look:
            frames = replace(self._request, times=self.extra).frames
            self._mesh_check = self._meshing.check(self.discrete, frames, self._record)

    def batches(self, rows: Array | None = None) -> Iterator[Results]:
        """The results that are still to come, at all times or at some `rows`. Series have `columns`."""
        for batch in self.engine.batches(self._rows if rows is None else rows):
            self.last = Results(batch.step, batch.reached, batch.times, self._series.of(batch), batch.fields)
            if self._mesh_check:
                with self.timings.timed("resolution"):
                    self._mesh_check.look(batch, self.last.series)
            if self._bends and rows is None:
                with self.timings.timed("output"):
                    self.last = self._with_rows(self.last, batch, self._bends.times_to_add(batch))
            if self._crossings and self._mesh_check:
                with self.timings.timed("events"):
                    for t in self._crossings.look(batch):
                        self._mesh_check.look_at(t, batch.fields(t))
                    if batch.reached == self.end and self.engine.plan.error is not None:
                        tolerance = self.grid.tolerance or DEFAULT_TOLERANCE
                        self._crossings.confirm(self._solved_again, tolerance, self._mesh_check.look_at)
            yield self.last

    def record(self) -> MeshRecord:
        """What a checkpoint has to keep about the mesh, the events and the rows. It is whole on rank 0."""
        keepers = self._meshing, self._mesh_check, self._crossings, self._bends
        return {name: array for keeper in keepers if keeper for name, array in keeper.record().items()}

    def final_fields(self) -> Array:
        """A row for each species, once all batches are through."""
        assert self.last is not None
        return self.last.fields(self.last.reached)

    def notes(self) -> list[str]:
        """What the user should know before trusting the result."""
        of_mesh = [*self._meshing.notes, *(self._mesh_check.notes() if self._mesh_check else ())]
        return list(
            dict.fromkeys(
                [
                    *self.discrete.cache.notes,
                    *self._ranges,
                    *self.engine.notes(),
                    *of_mesh,
                    *self._event_notes(),
                ]
            )
        )

    def summary(self) -> dict[str, Any]:
        """Sizes, counts and timings."""
        topology = self.space.mesh.topology
        return {
            "ranks": self.comm.size,
            "cells": topology.index_map(topology.dim).size_global,
            "unknowns": self.space.global_size * len(self.discrete.spaces),
            "degree": int(self.method.degree),
            **self._meshing.summary,
            **(self._mesh_check.summary() if self._mesh_check else {}),
            **self.engine.summary(),
            **({"events": self.events} if self._crossings else {}),
            "timings": dict(self.timings),
        }

    def _with_rows(self, results: Results, batch: Batch, times: Array) -> Results:
        """The results of a batch, and those at more times within it."""
        if not times.size:
            return results
        more = self._series.of(replace(batch, times=times, readings=batch.read(times)))
        places = np.searchsorted(results.times, times)
        return replace(
            results,
            times=np.insert(results.times, places, times),
            series=np.insert(results.series, places, more, axis=0),
        )

    def _solved_again(self, end: float, tolerance: float, times: Array) -> Iterator[Batch]:
        """On this mesh and with this engine. It shares no basis with the run, and so none of its errors."""
        observed, subdivide = self.discrete.observed, not self._meshing.as_given
        discrete = Discrete(self.problem, self.method.degree, observed, end=end, subdivide=subdivide)
        grid = TimeGrid(end, tolerance=tolerance)
        engine = engine_for(discrete, grid, self.method, Timings(), self.engine.plan.scheme)
        engine.start(times, only=True, throughout=True)
        return engine.batches()

    def _event_notes(self) -> list[str]:
        if not (self._crossings and self.last and self.last.reached == self.end):
            return []
        plan = self.engine.plan
        notes = self._crossings.notes(plan.error, self.grid.tolerance or DEFAULT_TOLERANCE)
        if plan.error is None and self.engine.stepped:
            notes += [
                f"output.events.{name} comes within the first steps of the given grid, so its time may be "
                "far off. Give time.tolerance instead."
                for name, t in self.events.items()
                if t and t < plan.times[: _STARTING_STEPS + 1][-1]
            ]
        return notes


def _conservation_notes(discrete: Discrete) -> list[str]:
    """Integrating the equation gives ∫ ∂ᵅu = the net supply, which is no law for ∫u if α varies in space.

    That matters where a user counts on the amount: in a body that is not held at any boundary, or
    in a formula or an event that uses the mass. Collective.
    """
    report, notes = discrete.report, []
    used = {name for found in (report.series | report.events).values() for name in found.node.unknowns}
    counted = {column.species for column in report.described if column.kind == "mass" and column.name in used}
    for species, (equation, space) in enumerate(zip(discrete.equations, discrete.spaces, strict=True)):
        orders = {found.node for found in equation.storage[0].order.values()}
        if equation.immobile or not (len(orders) > 1 or any(order.in_space for order in orders)):
            continue
        is_open = any(part.transfer or part.outflow for part in equation.boundary)
        is_held = discrete.comm.allreduce(space.fixed_facets.size) > 0
        if species in counted or not (is_open or is_held):
            notes.append(
                f"{equation.key}.alpha varies in space, so the equation does not conserve the amount of "
                f"{equation.name}: its mass changes even in a sealed body. To conserve it, use alpha = 1 and "
                "a memory term whose order and capacity vary."
            )
    return notes
