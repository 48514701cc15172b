"""One experiment's computed values at trial values, from runs that share what the values leave alone."""

import contextlib
from dataclasses import replace

import numpy as np

from subdiffx.problem.observed import Observed
from subdiffx.problem.problem import Problem, statement_of
from subdiffx.runtime import limits
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.cache import Cache
from subdiffx.runtime.errors import InputError, SolveError, refusal
from subdiffx.solutions.solution import Solution
from subdiffx.solutions.solving import completed
from subdiffx.solver.method import Method, names_scheme
from subdiffx.solver.run import Run
from subdiffx.solver.seam import Plan
from subdiffx.solver.temporal.grid import TimeGrid, snapped
from subdiffx.studies.fitting.data.observations import Observations
from subdiffx.studies.fitting.model.entries import entries, is_order, with_numbers
from subdiffx.studies.fitting.model.parameters import Free, with_values
from subdiffx.studies.fitting.model.sampler import Sampler, Wanted
from subdiffx.studies.fitting.model.variants import Variant

_FAR, _FAR_ORDER = 3.0, 0.2  # a factor on a value, and a change of an order, that outdate a plan
_MOST_PROFILES = 50  # measured ones whose fields the solution keeps


class Trials:
    """All trials step on one grid and one mesh, so that their results vary smoothly. Collective.

    `free` and all values are those that act in this experiment.
    """

    def __init__(
        self,
        variant: Variant,
        data: Observations,
        experiment: int,
        free: list[Free],
        cache: Cache | None = None,
    ) -> None:
        self._given = replace(variant, method=_general_enough(variant.problem, variant.method, free))
        self._grid, self._free, self.comm = variant.time, free, variant.problem.domain.mesh.comm
        self._data, self._experiment, self._observed = data, experiment, data.observed[experiment]
        self._times = np.unique(data.times[data.of(experiment)])
        self.work = {"trials": 0, "solves": 0, "factorizations": 0}
        self._problem, self._method, self._cache = variant.problem, self._given.method, cache or Cache()
        start = np.array([parameter.start for parameter in free])
        self._sampler = Sampler(self.problem(start), data, experiment)
        if variant.problem.domain.tolerance is not None:
            self.adopt(Run(self.problem(start), self._grid, self._method, self._observed, self._times))
        self._planned(self._run(start, self._times), start)
        self._sampler.require_finite(self._latest[1])

    def adopt(self, run: Run) -> bool:
        """Keep the mesh that a tolerance has chosen for this run. False if it is the one in use."""
        domain = run.problem.domain
        if changed := domain.tolerance is not None and domain is not self._problem.domain:
            self._problem, self._method, self._cache = (
                replace(self._problem, domain=domain),
                run.method,
                Cache(),
            )
        return changed

    def problem(self, values: Array) -> Problem:
        return with_values(self._problem, self._free, values.tolist())

    def classical(self, problem: Problem, free: list[Free]) -> "Trials":
        """The trials of this problem with every order at 1, which share the mesh and the matrices."""
        problem = with_numbers(problem, [(entry.path, 1) for entry in entries(problem) if is_order(entry)])
        variant = replace(self._given, problem=problem, method=self._method)
        return Trials(variant, self._data, self._experiment, free, self._cache)

    def is_stale(self, values: Array) -> bool:
        """Whether the steps were chosen for quite other values, by an engine that follows the solution."""
        if self._plan.scheme != "collocation" or self._plan.error is None:
            return False
        for parameter, then, now in zip(self._free, self._anchor, values, strict=True):
            moved = abs(now - then)
            if moved > (_FAR_ORDER if parameter.is_order else (1 - 1 / _FAR) * max(abs(then), abs(now))):
                return True
        return False

    def renew(self, values: Array) -> None:
        if self.is_stale(values):
            self._anchor = values.copy()
            with contextlib.suppress(InputError, SolveError):  # the check at the end judges the old plan
                self._planned(self._run(values, self._times), values)

    def replan(self, values: Array) -> bool:
        """Choose the steps anew, if they are the solver's choice and matter."""
        if matters := self._stepped and self._plan.error is not None:
            self._planned(self._run(values, self._times), values)
        return matters

    def freeze(self, run: Run, values: Array) -> None:
        """Step on this finished run's grid from now on."""
        self._plan, self._anchor = run.engine.plan, values.copy()
        self._latest: tuple[Array | None, Array] = None, np.zeros(0)

    def predicted(self, values: Array) -> Array:
        if self._latest[0] is None or not np.array_equal(values, self._latest[0]):
            self._latest = values.copy(), self._sampled(values, self._sampler.measured, self._plan)
            self.work["trials"] += 1
        return self._latest[1]

    def curves(self, values: Array) -> Array:
        return self._sampled(values, self._sampler.curves, self._plan)

    def refined(self, values: Array) -> Array | None:
        """With twice the steps, if the user chose their number and it matters."""
        steps = self._grid.steps
        if steps is None or 2 * steps > limits.STEPS or not self._stepped:
            return None
        return self._sampled(values, self._sampler.measured, None, replace(self._grid, steps=2 * steps))

    def ordinary(self, values: Array) -> tuple[Run, Solution]:
        """A run with its own grid, matrices, loads and basis, and a finer mesh if a tolerance needs one."""
        output, data = self._given.output, self._data
        fields = np.array([group.is_field for group in data.groups])[data.series]
        profiles = np.unique(data.times[data.of(self._experiment) & fields])
        frames = np.union1d(output.frames, profiles if profiles.size <= _MOST_PROFILES else [])
        times = np.union1d(self._times, frames)
        run = Run(self.problem(values), self._grid, self._method, self._observed, times, refine=True)
        run.start()
        return run, completed(run, snapped(frames, run.extra) if frames.size else (), output)

    def confirmed(self, run: Run, series: dict[str, Array], values: Array) -> Array:
        """What a finished ordinary run gives. It has no values at places, which take its steps again."""
        if self._sampler.observed is self._observed:
            return self._sampler.measured.picked(
                list(series), series["t"], np.column_stack([*series.values()])
            )
        return self._sampled(values, self._sampler.measured, run.engine.plan)

    def refuses(self, values: Array) -> bool:
        try:
            self._run(values, self._times, self._plan)
        except (InputError, SolveError):
            return True
        return False

    def _run(
        self, values: Array, times: Array, plan: Plan | None = None, grid: TimeGrid | None = None
    ) -> Run:
        problem, observed = self.problem(values), self._sampler.observed
        return Run(problem, grid or self._grid, self._method, observed, times, self._cache, plan)

    def _planned(self, run: Run, values: Array) -> None:
        """An engine that chooses its steps as it goes has a plan only at the end."""
        run.start(extra_only=True, look=False)
        computed = self._computed(run, self._sampler.measured, whole=run.engine.steps is None)
        self.freeze(run, values)
        self._latest = values.copy(), computed
        self.work["trials"] += 1

    def _sampled(
        self, values: Array, wanted: Wanted, plan: Plan | None, grid: TimeGrid | None = None
    ) -> Array:
        if not wanted.times.size:
            return np.zeros(0)
        try:
            run = self._run(values, np.unique(wanted.times), plan, grid)
            run.start(extra_only=True, look=False)
            return self._computed(run, wanted)
        except SolveError:
            self._cache = Cache()
            raise

    def _computed(self, run: Run, wanted: Wanted, whole: bool = False) -> Array:
        self._stepped = run.engine.stepped
        rows, blocks = np.unique(run.extra), []
        later = rows
        if rows[0] == 0 and rows.size > 1 and (key := _start_of(run, self._problem, self._observed)):
            blocks.append(self._cache.get("first row", key, lambda: next(run.batches(rows)).series))
            later = rows[1:]

        for batch in run.batches(later):
            blocks.append(batch.series)
            if batch.times.size and batch.times[-1] == rows[-1] and not whole:
                break
        summary = run.engine.summary()
        for count in ("solves", "factorizations"):
            self.work[count] += summary[count]
        return wanted.picked(run.columns, rows, np.vstack(blocks))


def _start_of(run: Run, problem: Problem, observed: Observed) -> list[object]:
    """All that the row at t = 0 depends on, where that is little. The row costs a projection."""
    equation = run.discrete.equations[0]
    if run.engine.steps is None or run.engine.plan.scheme == "collocation":
        return []
    if observed.integrals or observed.series or problem.regions or equation.points:
        return []
    return [run.space, *(datum.node for datum in equation.initial.values())]


def _general_enough(problem: Problem, method: Method, free: list[Free]) -> Method:
    """One engine must solve every trial, though the fit may start at the paper's model and leave it."""
    reactions = [entry for entry in entries(problem) if entry.key == "reaction"]
    for parameter in free:
        departure = None
        if (-np.inf < parameter.low < 0 or parameter.start < 0) and any(map(parameter.acts_on, reactions)):
            departure = None if names_scheme(method) else "the reaction may be negative"
        if not parameter.is_order or len(parameter.path) > 2:
            with contextlib.suppress(InputError):
                nudged = with_values(problem, [parameter], [parameter.start * (1 - 1e-6) or 1e-6])
                departure = departure or statement_of(nudged).departure()
        if departure and not names_scheme(method):
            return replace(method, scheme="collocation", decomposition=None)
        if departure and method.scheme != "collocation" and not statement_of(problem).departure():
            reason = (
                f"it cannot solve the model once {parameter.name} moves, since then {departure}. Remove it."
            )
            raise refusal("method.scheme", str(method.scheme), reason)
    return method
