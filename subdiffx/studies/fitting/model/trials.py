"""One experiment's forward model at its measured points, on steps that stay put between trials."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from subdiffx.problem.parametric import ParametricProblem
from subdiffx.problem.problem import Problem, statement_of
from subdiffx.runtime import limits
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.cache import Cache
from subdiffx.runtime.errors import InputError, SolveError, refusal
from subdiffx.solutions.solution import Solution
from subdiffx.solutions.solving import completed
from subdiffx.solver.crossings import Crossings
from subdiffx.solver.method import Method, for_any_model, names_scheme, solves_any_model
from subdiffx.solver.run import Run
from subdiffx.solver.seam import Plan
from subdiffx.solver.temporal.grid import TimeGrid, snapped
from subdiffx.studies.fitting.data.observations import Observations
from subdiffx.studies.fitting.model.parameters import Free, with_values
from subdiffx.studies.fitting.model.sampler import Sampler, Wanted
from subdiffx.studies.fitting.model.variants import Variant
from subdiffx.studies.forward import ForwardModel, Prediction

# A factor on a value, and a change of an order, that outdate adaptive steps. They are empirical, and set
# only the cost: an ordinary solve checks the answer in the end.
_FAR, _FAR_ORDER = 3.0, 0.2
_MOST_PROFILES = 50  # measured ones whose fields the solution keeps
_FEW_UNKNOWNS, _FEW_STEPS = 5000, 300  # up to which a trial takes some hundredths of a second


class OrdinaryRun(NamedTuple):
    """Its results at the measured points, the estimate of its error in time, and whether its mesh is new."""

    computed: Array
    error: float
    remeshed: bool


class Trials:
    """All trials step on one grid and one mesh, so that their results vary smoothly. Collective.

    `free` and all values are those that act in this experiment.

    Attributes:
        solution: That of the latest ordinary run.
    """

    def __init__(
        self,
        variant: Variant,
        data: Observations,
        experiment: int,
        free: list[Free],
        cache: Cache | None = None,
    ) -> None:
        self._variant, self._free, self.comm = variant, free, variant.problem.domain.mesh.comm
        self._data, self._experiment, self._observed = data, experiment, data.observed[experiment]
        self._times, self._count = np.unique(data.times[data.of(experiment)]), 0
        method = for_every_trial(variant.problem, variant.method, free)
        start = np.array([parameter.start for parameter in free])
        at_start = with_values(variant.problem, free, start.tolist())
        self._sampler = Sampler(at_start, data, experiment)
        paths = [parameter.path for parameter in free]
        self.model = ForwardModel(variant.problem, paths, variant.time, method, self._sampler.observed, cache)
        if at_start.domain.tolerance is not None:
            self.model.adopt_mesh(Run(at_start, variant.time, method, self._observed, self._times))
        self._event_cache = Cache()
        self._choose_steps(start)
        self._sampler.require_finite(self._latest[1])

    @property
    def work(self) -> dict[str, int]:
        return {"trials": self._count, **self.model.work}

    @property
    def are_cheap(self) -> bool:
        """Whether hundreds of them take seconds. Sizes decide it and no clock, so that results repeat."""
        many_steps = self._adaptive or (self._stepped and self._plan.times.size > _FEW_STEPS)
        return self._unknowns <= _FEW_UNKNOWNS and not many_steps

    def of_rival(self, problem: Problem, free: list[Free]) -> "Trials":
        """The trials of another problem on this mesh, which share the matrices."""
        variant = replace(self._variant, problem=problem, method=self.model.method)
        return Trials(variant, self._data, self._experiment, free, self.model.cache)

    def _is_stale(self, values: Array) -> bool:
        """Whether the steps were chosen for quite other values, by an engine that follows the solution."""
        if not self._adaptive or self._plan.error is None:
            return False
        for parameter, then, now in zip(self._free, self._anchor, values, strict=True):
            moved = abs(now - then)
            if moved > (_FAR_ORDER if parameter.is_order else (1 - 1 / _FAR) * max(abs(then), abs(now))):
                return True
        return False

    def renewed(self, values: Array) -> bool:
        if is_stale := self._is_stale(values):
            self._anchor = values.copy()
            with contextlib.suppress(InputError, SolveError):  # the check at the end judges the old plan
                self._choose_steps(values)
        return is_stale

    def replan(self, values: Array) -> bool:
        """Choose the steps anew, if they are the solver's choice and matter."""
        if matters := self._stepped and self._plan.error is not None:
            self._choose_steps(values)
        return matters

    def _freeze(self, run: Run, values: Array) -> None:
        """Step on this finished run's grid from now on."""
        self._plan, self._adaptive, self._anchor = run.engine.plan, run.engine.adaptive, values.copy()
        self._unknowns = run.space.global_size * len(run.discrete.spaces)
        self._latest: tuple[Array | None, Array] = None, np.zeros(0)

    def predicted(self, values: Array) -> Array:
        if self._latest[0] is None or not np.array_equal(values, self._latest[0]):
            self._latest = values.copy(), self._sampled(values, self._sampler.measured, self._plan)
            self._count += 1
        return self._latest[1]

    def derivatives(self, values: Array, scales: Array) -> Array | None:
        """Of `predicted`, as (points, values), if the engine gives them."""
        return self._derivatives(values, scales, self._sampler.measured)

    def curve_derivatives(self, values: Array, scales: Array) -> Array | None:
        """The same for `curves`."""
        return self._derivatives(values, scales, self._sampler.curves)

    def _derivatives(self, values: Array, scales: Array, wanted: Wanted) -> Array | None:
        if not (values.size and wanted.times.size):
            return np.zeros((wanted.times.size, values.size))
        with self._guarded():
            tables = self.model.derivatives(values, wanted.times, self._plan, scales)
        if tables is None:
            return None
        times = np.unique(wanted.times)
        return np.column_stack([wanted.picked(self._columns, times, table) for table in tables])

    def events(self, values: Array) -> Array:
        """On the steps of the latest ordinary run, and unconfirmed, so that the times vary smoothly."""
        model, plan = self.model, self._checked.engine.plan
        if not self._observed.events:
            return np.zeros(0)
        with self._guarded():
            problem = model.problem(values)
            run = Run(problem, model.grid, model.method, self._observed, (), self._event_cache, plan)
            run.engine.start(run.extra, plan, only=True, throughout=True)
            crossings = Crossings(run.discrete, run.end)
            for batch in run.engine.batches(np.array([0, run.end])):
                crossings.look(batch)
                if None not in crossings.times.values():
                    break
        return np.array(list(crossings.times.values()), dtype=float)

    def curves(self, values: Array) -> Array:
        return self._sampled(values, self._sampler.curves, self._plan)

    def refined(self, values: Array) -> Array | None:
        """With twice the steps, if the user chose their number and it matters."""
        grid = self.model.grid
        if not grid.steps or 2 * grid.steps > limits.STEPS or not self._stepped:
            return None
        return self._sampled(values, self._sampler.measured, None, replace(grid, steps=2 * grid.steps))

    def ordinary(self, values: Array) -> OrdinaryRun:
        """A run with its own grid, matrices, loads and basis, and a finer mesh if a tolerance needs one."""
        output, data, model = self._variant.output, self._data, self.model
        fields = np.array([group.is_field for group in data.groups])[data.series]
        profiles = np.unique(data.times[data.of(self._experiment) & fields])
        frames = np.union1d(output.frames, profiles if profiles.size <= _MOST_PROFILES else [])
        times = np.union1d(self._times, frames)
        with self._guarded():
            run = Run(model.problem(values), model.grid, model.method, self._observed, times, refine=True)
            run.start()
            self.solution: Solution = completed(
                run, snapped(frames, run.extra) if frames.size else (), output
            )
        self._checked, remeshed, series = run, model.adopt_mesh(run), self.solution.series
        measured, plan = self._sampler.measured, run.engine.plan
        if self._sampler.observed is self._observed:
            computed = measured.picked(list(series), series["t"], np.column_stack([*series.values()]))
        else:  # it has no values at places, which take its steps again
            computed = self._sampled(values, measured, plan)
        if remeshed:
            self.follow_ordinary(values)
        return OrdinaryRun(computed, plan.error or 0, remeshed)

    def follow_ordinary(self, values: Array) -> None:
        """Take the steps of the latest ordinary run from now on."""
        self._freeze(self._checked, values)

    def refuses(self, values: Array) -> bool:
        return not self.model.accepts(values, self._times, self._plan)

    def _choose_steps(self, values: Array) -> None:
        with self._guarded():
            prediction = self.model(values, self._times)
        self._freeze(prediction.run, values)
        self._latest = values.copy(), self._computed(prediction, self._sampler.measured)
        self._count += 1

    def _sampled(
        self, values: Array, wanted: Wanted, plan: Plan | None, grid: TimeGrid | None = None
    ) -> Array:
        if not wanted.times.size:
            return np.zeros(0)
        with self._guarded():
            prediction = self.model(values, wanted.times, plan, grid)
        return self._computed(prediction, wanted)

    def _computed(self, prediction: Prediction, wanted: Wanted) -> Array:
        self._stepped, self._columns = prediction.run.engine.stepped, prediction.run.columns
        return wanted.picked(prediction.run.columns, prediction.times, prediction.table)

    @contextlib.contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            with breakdowns():
                yield
        except SolveError:
            self.model.cache, self._event_cache = Cache(), Cache()  # they may hold what is half built
            raise


@contextlib.contextmanager
def breakdowns() -> Iterator[None]:
    """A search tries values that no user would, such as 1e16. If the algebra breaks down, the trial fails."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (InputError, SolveError):
        raise
    except (ArithmeticError, ValueError, RuntimeError) as error:  # with NumPy's and PETSc's own
        raise SolveError(f"the solver broke down ({type(error).__name__}: {error}).") from error


def for_every_trial(problem: Problem, method: Method, free: list[Free]) -> Method:
    """One engine must solve every trial, though the fit may start at the paper's model and leave it."""
    at_start = statement_of(problem).departure()
    for parameter in (each for each in free if not each.table):
        parametric = ParametricProblem(problem, [parameter.path])
        departure = parametric.symbolic.departure()
        if not names_scheme(method):
            reactions = [d for equation in parametric.symbolic.equations for d in equation.reaction.values()]
            may_be_negative = -np.inf < parameter.low < 0 or parameter.start < 0
            if at_start or departure or (may_be_negative and parametric.enters(parameter.path, reactions)):
                return for_any_model(method)
        elif departure and not at_start and not solves_any_model(method):  # the run refuses the others
            reason = (
                f"it cannot solve the model once {parameter.name} moves, since then {departure}. Remove it."
            )
            raise refusal("method.scheme", str(method.scheme), reason)
    return method
