"""The forward model: the function from the values of some numbers to a problem's series."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from subdiffx.problem.numbers import KeyPath
from subdiffx.problem.observed import Observed
from subdiffx.problem.parametric import ParametricProblem
from subdiffx.problem.problem import Problem
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.cache import Cache
from subdiffx.runtime.errors import InputError, SolveError
from subdiffx.solver.linearised import STEP, linearised
from subdiffx.solver.method import Method
from subdiffx.solver.run import Run
from subdiffx.solver.seam import Plan
from subdiffx.solver.temporal.grid import TimeGrid

_TOGETHER = 8  # values whose derivatives share their solves. Each takes the memory of a model meanwhile


@dataclass(frozen=True)
class Prediction:
    """The series of one `run`. `table` has the shape (times, run.columns), and the `times` rise."""

    run: Run
    times: Array
    table: Array


def own_scales(values: Array) -> Array:
    """The size of each, or 1 for a value of 0."""
    return np.where(values == 0, 1.0, abs(values))


class ForwardModel:
    """Its runs share all that the values leave alone: the spaces, matrices, factors and bases. Collective.

    `values` have an entry for each of the `paths`, which `problem.numbers.lookup` finds by their names.

    Attributes:
        work: The solves and factorisations so far.
    """

    def __init__(
        self,
        problem: Problem,
        paths: Sequence[KeyPath],
        grid: TimeGrid,
        method: Method,
        observed: Observed,
        cache: Cache | None = None,
    ) -> None:
        self.parametric = ParametricProblem(problem, paths)
        self.grid, self.method, self.observed = grid, method, observed
        self.cache = cache or Cache()
        self.work = {"solves": 0, "factorizations": 0}
        self._latest: Prediction | None = None
        self._asked: Array = np.zeros(0)  # its values and its times

    def __call__(
        self, values: Array, times: Array, plan: Plan | None = None, grid: TimeGrid | None = None
    ) -> Prediction:
        """The series at these times.

        Without a `plan`, the run chooses its steps, on the model's own or on another `grid`. Runs that
        repeat one `run.engine.plan` vary smoothly with the values, and stop at the last of the times.
        """
        self._latest, self._asked = None, np.append(values, np.unique(times))  # first free its memory
        try:
            self._caller[:] = [id(self)]
            run = self._run(values, times, plan, grid)
            run.start(extra_only=True, look=False)
            self._latest = self._finished(run, to_the_end=plan is None and run.engine.adaptive)
            return self._latest
        except SolveError:
            self.cache = Cache()  # it may hold what the failure left half built
            raise

    def derivatives(
        self, values: Array, times: Array, plan: Plan | None, scales: Array | None = None
    ) -> Array | None:
        """Those of a call's table by each value, as (paths, times, columns). Cheapest right after that call.

        They come from the sensitivity equations on that call's own matrices or basis: see `Linearised`.
        A value that those cannot serve, such as one that changes the shapes of a moving source, takes the
        difference quotient of a run with frozen samples and poles.

        Each value moves by a small share of its entry in `scales`. By default that is its own size, which is
        no guide at or near 0: the step may then be huge in the problem's units, or be lost in rounding.

        Returns None for other engines, and NaN for a value that moves the mesh or has the scale 0.
        """
        if plan and plan.difference_step is None:
            return None
        is_latest = np.array_equal(np.append(values, np.unique(times)), self._asked)
        is_latest &= self._caller == [id(self)]
        latest = self._latest if self._latest and is_latest else self(values, times, plan)
        if (step := latest.run.engine.plan.difference_step) is None:
            return None
        frozen = replace(latest.run.engine.plan, frozen=True)
        found = np.full((values.size, *latest.table.shape), np.nan)
        left: list[int] = []
        scales = own_scales(values) if scales is None else scales
        wanted = [index for index in self._smooth if scales[index]]
        for first in range(0, len(wanted), _TOGETHER):
            nearby = {
                index: beside
                for index in wanted[first : first + _TOGETHER]
                if (beside := self._beside(values, index, STEP * scales[index], times, frozen))
            }
            with self._counting(latest.run):
                served = linearised(latest.run.engine, [run.engine for run, _ in nearby.values()])
            for (index, (run, change)), is_served in zip(nearby.items(), served, strict=True):
                if is_served:
                    found[index] = self._quotient(latest, run, change)
                else:
                    left.append(index)
        for index in left:  # last, since such a run may replace the basis
            if beside := self._beside(values, index, step * scales[index], times, frozen):
                with suppress(InputError):
                    found[index] = self._quotient(latest, *beside)
        if left:
            self._latest = None
        return found

    def problem(self, values: Array) -> Problem:
        return self.parametric.bind(values.tolist())

    def accepts(self, values: Array, times: Array, plan: Plan | None = None) -> bool:
        """Whether the values pass the checks of a run's input. Nothing is solved."""
        try:
            self._run(values, times, plan)
        except (InputError, SolveError):
            return False
        return True

    def adopt_mesh(self, run: Run) -> bool:
        """Keep the mesh and the degree that a tolerance has chosen for a run. False if nothing changes."""
        domain, problem = run.problem.domain, self.parametric.problem
        if domain.tolerance is None or domain is problem.domain:
            return False
        self.parametric = replace(self.parametric, problem=replace(problem, domain=domain))
        self.method, self.cache = run.method, Cache()
        return True

    def _run(self, values: Array, times: Array, plan: Plan | None, grid: TimeGrid | None = None) -> Run:
        problem = self.problem(values)
        return Run(problem, grid or self.grid, self.method, self.observed, np.unique(times), self.cache, plan)

    @property
    def _caller(self) -> list[int]:
        """The model that has used the cache last. Another one that shares it may have replaced the basis."""
        return self.cache.get("latest caller", None, list)

    @cached_property
    def _smooth(self) -> list[int]:
        """The indices of the values that move no jump in space, and so leave the mesh alone."""
        paths, moves_jump = self.parametric.paths, self.parametric.moves_jump
        return [index for index, path in enumerate(paths) if path[0] == "tables" or not moves_jump(path)]

    def _beside(
        self, values: Array, index: int, step: float, times: Array, plan: Plan
    ) -> tuple[Run, float] | None:
        """A run that has not started, with one value changed by a step, and that change."""
        for sign in (1, -1):  # a bound, such as α = 1, may be in the way
            moved = values.copy()
            moved[index] += sign * step
            with suppress(InputError):
                return self._run(moved, times, plan), float(moved[index] - values[index])
        return None

    def _quotient(self, latest: Prediction, run: Run, change: float) -> Array | float:
        """NaN if another engine takes the run."""
        run.start(extra_only=True, look=False)
        table = self._finished(run, to_the_end=False).table
        comparable = run.engine.plan.scheme == latest.run.engine.plan.scheme
        return (table - latest.table) / change if comparable and table.shape == latest.table.shape else np.nan

    @contextmanager
    def _counting(self, run: Run) -> Iterator[None]:
        """Count the further work of a finished run."""
        before = run.engine.summary()
        try:
            yield
        except SolveError:
            self.cache = Cache()  # it may hold what the failure left half built
            raise
        after = run.engine.summary()
        for count in self.work:
            self.work[count] += after[count] - before[count]

    def _finished(self, run: Run, to_the_end: bool) -> Prediction:
        """An adaptive engine has to go `to_the_end`, or its plan would not be whole."""
        times = later = np.unique(run.extra)
        blocks = []
        if times[0] == 0 and times.size > 1 and (key := self._first_row_key(run)):
            blocks.append(self.cache.get("first row", key, lambda: next(run.batches(times)).series))
            later = times[1:]
        for batch in run.batches(later):
            blocks.append(batch.series)
            if batch.times.size and batch.times[-1] == times[-1] and not to_the_end:
                break
        summary = run.engine.summary()
        for count in self.work:
            self.work[count] += summary[count]
        return Prediction(run, times, np.vstack(blocks))

    def _first_row_key(self, run: Run) -> list[object] | None:
        """All that the row at t = 0 depends on, if that is little and keeping it saves a projection."""
        equation, observed = run.discrete.equations[0], self.observed
        has_formulas = observed.integrals or observed.series or run.problem.regions
        if not run.engine.defers_initial or has_formulas or equation.points:
            return None
        return [run.space, *(datum.node for datum in equation.initial.values())]
