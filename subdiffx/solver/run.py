"""One run: a problem, discretised and handed to an engine."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from subdiffx.forms.discrete import Discrete
from subdiffx.forms.functionals import Observed
from subdiffx.forms.problem import Problem
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.cache import Cache
from subdiffx.runtime.timings import Timings
from subdiffx.solver.algebra.pencil import Mass, mass_of
from subdiffx.solver.engines import engine_for
from subdiffx.solver.method import Method, checked_grid
from subdiffx.solver.seam import Batch, Plan
from subdiffx.solver.series import Series
from subdiffx.solver.temporal.grid import TimeGrid, checked_times, horizon


class Run:
    """Creating a run checks all input, `start` does the costly preparations. All collective.

    Results come at the engine's own rows and at the `extra` times. A run with the `plan` of an earlier
    one takes that one's engine and steps.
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
    ) -> None:
        self.timings, self.end, self._plan = Timings(), horizon(grid), plan
        checked_grid(grid, method)
        self.extra = checked_times("times", extra, self.end)
        with self.timings.timed("assembly"):
            self.discrete = Discrete(problem, method.degree, observed, cache)
            self.engine = engine_for(self.discrete, grid, method, self.timings, plan.scheme if plan else None)
            self._series = Series(self.discrete)
        self.space, self.comm, self.columns = self.discrete.space, self.discrete.comm, self._series.columns
        self.last: Batch | None = None

    @property
    def mass(self) -> Mass:
        return mass_of(self.discrete)

    def start(self, *, extra_only: bool = False) -> None:
        """With `extra_only`, results need only be accurate at the extra times, which costs less."""
        self.extra = self.engine.start(self.extra, self._plan, only=extra_only)

    def batches(self, rows: Array | None = None) -> Iterator[Batch]:
        """The results that are still to come, at all times or at some `rows`. Series have `columns`."""
        for batch in self.engine.batches(rows):
            self.last = replace(batch, series=self._series.of(batch))
            yield self.last

    def final_fields(self) -> Array:
        """A row for each species, once all batches are through."""
        assert self.last is not None
        return self.last.fields(self.last.reached)

    def notes(self) -> list[str]:
        """What the user should know before trusting the result."""
        return list(dict.fromkeys([*self.discrete.cache.notes, *self.engine.notes()]))

    def summary(self) -> dict[str, Any]:
        """Sizes, counts and timings."""
        topology = self.space.mesh.topology
        return {
            "ranks": self.comm.size,
            "cells": topology.index_map(topology.dim).size_global,
            "unknowns": self.space.global_size * len(self.discrete.spaces),
            **self.engine.summary(),
            "timings": dict(self.timings),
        }
