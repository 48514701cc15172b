"""The computed series at trial values, from runs that share what the values leave alone."""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from subdiffx.forms.problem import Problem
from subdiffx.runtime import limits
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.cache import Cache
from subdiffx.runtime.errors import InputError, SolveError
from subdiffx.runtime.parallel import agreed
from subdiffx.solver.method import Method
from subdiffx.solver.run import Run
from subdiffx.solver.seam import Plan
from subdiffx.solver.temporal.grid import TimeGrid
from subdiffx.studies.fitting.observations import Observations
from subdiffx.studies.fitting.parameters import Free, with_values

type Predict = Callable[[Array], Array | None]  # None for values at which there is no solution


class Trials:
    """All trials step on one grid, so that their results vary smoothly with the values. Collective."""

    def __init__(
        self, problem: Problem, grid: TimeGrid, method: Method, data: Observations, free: list[Free]
    ) -> None:
        self._problem, self._grid, self._method, self._data = problem, grid, method, data
        self._comm, self._times = problem.domain.mesh.comm, np.unique(data.times)
        self._cache = Cache()
        self.failure = ""
        self.work = {"trials": 0, "solves": 0, "factorizations": 0}
        self._counted = WeakKeyDictionary[object, dict[str, int]]()  # the part of each solver in `work`
        self.free = free
        start = np.array([parameter.start for parameter in free])
        self.free = [self._with_sign(parameter, start) for parameter in free]
        run = self._run(start, self._times)
        self._spaces, self._mass = run.discrete.spaces, run.mass
        run.start(extra_only=True)
        self.freeze(run)
        self._latest = start, self._computed(run)

    def freeze(self, run: Run) -> None:
        """Step on this run's grid from now on."""
        self._plan = run.engine.plan

    def refined(self, values: Array) -> Array | None:
        """The series with twice the steps, if the user chose their number and it matters."""
        steps = self._grid.steps
        if steps is None or 2 * steps > limits.STEPS or not self._stepped:
            return None
        problem, grid = with_values(self._problem, self.free, values), replace(self._grid, steps=2 * steps)
        run = Run(problem, grid, self._method, self._data.observed, self._times, self._cache)
        run.start(extra_only=True)
        return self._computed(run)

    def ordinary(self, values: Array, times: Array) -> Run:
        """A started run with its own grid, stiffness matrix, loads and basis."""
        self._forget()
        run = self._run(values, times)
        self._forget()
        run.start()
        return run

    def led[T](self, search: Callable[[Predict], T]) -> T:
        """Run `search` on rank 0, while the others help with each trial. Only one rank decides."""
        comm, result, busy = self._comm, None, False

        def predict(values: Array) -> Array | None:
            nonlocal busy
            busy = True
            computed = self._predicted(comm.bcast(values))
            busy = False
            return computed

        failure = None
        if comm.rank == 0:
            try:
                result = search(predict)
            except Exception as error:
                if busy:
                    raise
                failure = error
            comm.bcast(None)
        else:
            while (values := comm.bcast(None)) is not None:
                self._predicted(values)
        with agreed(comm):
            if failure:
                raise failure
        shared: T = comm.bcast(result)
        return shared

    def _predicted(self, values: Array) -> Array | None:
        if np.array_equal(values, self._latest[0]):
            return self._latest[1]
        try:
            run = self._run(values, self._times, self._plan)
            run.start(extra_only=True)
            self._latest = values.copy(), self._computed(run)
        except (InputError, SolveError) as error:
            self.failure = str(error)
            if isinstance(error, SolveError):
                self._forget()
            return None
        return self._latest[1]

    def _run(self, values: Array, times: Array, plan: Plan | None = None) -> Run:
        problem = with_values(self._problem, self.free, values)
        return Run(problem, self._grid, self._method, self._data.observed, times, self._cache, plan)

    def _computed(self, run: Run) -> Array:
        self._stepped = run.engine.stepped
        rows = np.unique(run.extra)
        later, blocks = rows[rows > 0], []
        if rows[0] == 0:  # this row costs a projection, and depends on the initial data alone
            key = [datum.node for datum in run.discrete.equations[0].initial.values()]
            blocks.append(self._cache.get("first row", key, lambda: next(run.batches(rows)).series))
        for batch in run.batches(later):
            blocks.append(batch.series)
            if batch.times.size and batch.times[-1] == later[-1]:
                break
        self._count(run)
        return self._data.picked(rows, np.vstack(blocks))

    def _count(self, run: Run) -> None:
        solver = run.engine.model.pencil.solver  # type: ignore[attr-defined]
        totals = {"solves": solver.solves, "factorizations": solver.factorizations}
        for key, total in totals.items():
            self.work[key] += total - self._counted.get(solver, {}).get(key, 0)
        self._counted[solver] = totals
        self.work["trials"] += 1

    def _forget(self) -> None:
        """Keep only the space and its mass matrix, which no value affects."""
        self._cache, self._latest = Cache(), (np.zeros(0), np.zeros(0))
        self._cache.get("spaces", None, lambda: self._spaces)
        self._cache.get("mass", None, lambda: self._mass)

    def _with_sign(self, parameter: Free, start: Array) -> Free:
        """An entry of [parameters] is positive if the problem refuses a small negative value for it."""
        if not parameter.is_named or parameter.positive or parameter.start <= 0:
            return parameter
        values = np.where([other is parameter for other in self.free], -1e-3 * start, start)
        with contextlib.suppress(InputError, SolveError):
            problem = with_values(self._problem, self.free, values)
            Run(problem, self._grid, self._method, self._data.observed, cache=self._cache)
            return parameter
        return replace(parameter, low=max(parameter.low, 0.0), positive=True)
