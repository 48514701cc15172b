"""Solving from Python."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from subdiffx.forms.discrete import Discrete
from subdiffx.forms.equation import Name
from subdiffx.forms.functionals import Observed, Point
from subdiffx.forms.problem import Problem
from subdiffx.runtime import checks, limits
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.errors import AccuracyWarning, refusal
from subdiffx.runtime.threads import one_thread
from subdiffx.solver.algebra.projection import lowest_modes
from subdiffx.solver.decomposed.model import Operators
from subdiffx.solver.method import Method
from subdiffx.solver.run import Run
from subdiffx.solver.temporal.grid import TimeGrid


@dataclass(frozen=True)
class Solution:
    """The result of `solve`. All but `u` is the same on every rank.

    Attributes:
        u: The solution at the final time.
        series: Arrays over time: "t", "mass", each probe, and "mean_…", "flux_…" and "inflow_…".
        summary: Sizes, counts, timings, warnings, and `time_error` where it was estimated.
    """

    u: fem.Function
    series: dict[str, Array]
    summary: dict[str, Any]


class State:
    """The solution at one time, from `states`.

    Attributes:
        t: The time.
        series: The value of each series.
    """

    def __init__(self, t: float, series: dict[str, float], build: Callable[[], fem.Function]) -> None:
        self.t, self.series = t, series
        self._build: Callable[[], fem.Function] | None = build
        self._u: fem.Function | None = None

    @property
    def u(self) -> fem.Function:
        """The field. It is built on first use, which is collective and must precede the next state."""
        if self._u is None:
            if self._build is None:
                raise RuntimeError(f"the field at t = {self.t:g} is gone: read state.u inside the loop.")
            self._u = self._build()
        return self._u


def solve(
    problem: Problem,
    time: TimeGrid,
    method: Method | None = None,
    *,
    probes: Mapping[str, Point] | None = None,
    means: Sequence[Name] = (),
    fluxes: Sequence[Name] = (),
    times: Sequence[float] | Array = (),
) -> Solution:
    """Solve a problem. Collective.

    Args:
        probes: Named points at which to follow the solution.
        means: Regions over which to follow its mean.
        fluxes: Boundary parts through which to follow the inward flux, and what has flowed in.
        times: Times to report besides those of the grid.

    Raises:
        InputError: The input cannot be used.
        SolveError: A solver did not converge, or the tolerance cannot be met.
    """
    run = _started(problem, time, method, Observed({} if probes is None else probes, means, fluxes), times)
    solution = completed(run)
    warn(run.comm, solution.summary["warnings"])
    return solution


def states(
    problem: Problem,
    time: TimeGrid,
    method: Method | None = None,
    *,
    probes: Mapping[str, Point] | None = None,
    means: Sequence[Name] = (),
    fluxes: Sequence[Name] = (),
    times: Sequence[float] | Array = (),
) -> Iterator[State]:
    """Like `solve`, but yields the state at each time, from t = 0 on. Collective."""
    run = _started(problem, time, method, Observed({} if probes is None else probes, means, fluxes), times)
    warn(run.comm, notes := run.notes())
    return _states(run, notes)


def modes(
    problem: Problem, count: int = 10, method: Method | None = None
) -> tuple[Array, list[fem.Function]]:
    """The lowest eigenvalues of −∇·(D∇) + c, and eigenfunctions of unit L² norm. Collective.

    More than `count` come back where fewer would split a multiple eigenvalue.
    """
    method = Method() if method is None else method
    require_types(problem=problem, method=method)
    count = checks.whole("count", count, 1, limits.MODES)
    with one_thread():
        operators = Operators(discrete := Discrete(problem, method.degree), method)
        basis = lowest_modes(operators.pencil, count)
    warn(operators.space.comm, discrete.cache.notes)
    functions = [operators.space.function(v) for v in basis.vectors]
    return operators.system.eigenvalues(basis.eigenvalues), functions


def completed(run: Run) -> Solution:
    """Take a started run to its end."""
    rows = [np.column_stack([batch.times, batch.series]) for batch in run.batches()]
    series = dict(zip(["t", *run.columns], np.vstack(rows).T.copy(), strict=True))
    u = run.space.function(run.final_fields()[0])
    return Solution(u, series, run.summary() | {"warnings": run.notes()})


def warn(comm: MPI.Comm, notes: list[str]) -> None:
    for note in notes if comm.rank == 0 else ():
        warnings.warn(note, AccuracyWarning, stacklevel=3)


def _started(
    problem: Problem,
    time: TimeGrid,
    method: Method | None,
    observed: Observed,
    times: Sequence[float] | Array,
) -> Run:
    method = Method() if method is None else method
    require_types(problem=problem, time=time, method=method)
    run = Run(problem, time, method, observed, times)
    run.start()
    return run


def require_types(**arguments: object) -> None:
    kinds = {"problem": Problem, "time": TimeGrid, "method": Method}
    for key, value in arguments.items():
        if not isinstance(value, kinds[key]):
            raise refusal(key, value, f"give a subdiffx.{kinds[key].__name__}.")


def _states(run: Run, warned: list[str]) -> Iterator[State]:
    for batch in run.batches():
        for t, row in zip(batch.times.tolist(), batch.series.tolist(), strict=True):
            series = dict(zip(run.columns, row, strict=True))
            state = State(t, series, lambda t=t, fields=batch.fields: run.space.function(fields(t)[0]))  # type: ignore[misc]
            yield state
            if t < run.end:
                state._build = None
    warn(run.comm, [note for note in run.notes() if note not in warned])
