"""A model as a plain function, for other programs to drive."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from subdiffx.io.cases.case import Case
from subdiffx.problem.equation import Name
from subdiffx.problem.observed import Point
from subdiffx.problem.problem import Problem
from subdiffx.runtime import checks
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.errors import refusal
from subdiffx.runtime.threads import one_thread
from subdiffx.solutions.request import Request
from subdiffx.solver.method import Method
from subdiffx.solver.run import Run
from subdiffx.solver.temporal.grid import TimeGrid, checked_times, horizon
from subdiffx.studies.fitting.model.parameters import free_parameters, with_values
from subdiffx.studies.fitting.model.trials import for_every_trial
from subdiffx.studies.fitting.model.variants import constant_using
from subdiffx.studies.forward import ForwardModel


def forward(
    problem: Problem | Case,
    free: str | Sequence[str],
    times: Sequence[float] | Array,
    time: TimeGrid | None = None,
    method: Method | None = None,
    *,
    probes: Mapping[str, Point] | None = None,
    means: Sequence[Name] | None = None,
    fluxes: Sequence[Name] | None = None,
    integrals: Mapping[str, str] | None = None,
    series: Mapping[str, str] | None = None,
) -> Callable[[Any], dict[str, Array]]:
    """The function from values to series that `fit` itself uses, for lmfit, emcee or SALib. Collective.

    Its calls share the mesh, and all matrices, factors and bases that the values leave alone. Each meets
    `time.tolerance`. A `mesh.tolerance` is met once, at the problem's own values.

    Args:
        free: The names of the numbers to vary, as for `fit`. A table stands for all its values.
        times: Those at which the series are wanted, in any order.
        time: By default that of the case, or else up to the last of the `times`.

    The other arguments are those of `solve`.

    Returns:
        A collective function. It takes a value for each name, as a sequence or by name, and returns each
        series at the `times`. It raises `InputError` for values at which the problem is not valid, and
        `SolveError` if it cannot be solved.
    """
    case = problem if isinstance(problem, Case) else None
    order = np.array([checks.real("times", each) for each in np.ravel(times).tolist()])
    if not (order > 0).any():
        raise refusal("times", times, "give at least one time after 0.")
    grid = TimeGrid(float(order.max())) if time is None and case is None else time
    observed = {"probes": probes, "means": means, "fluxes": fluxes, "integrals": integrals, "series": series}
    request = Request(problem, grid, method, events={}, **observed)
    wanted = checked_times("times", order, horizon(request.time))
    varied = free_parameters(request.problem, free, {}, {}, {})
    for parameter in varied:
        if case and (key := constant_using(case, parameter.path)):
            reason = (
                f"{key} is computed from it once. Give that a number, or read the case anew for each value."
            )
            raise refusal("free", parameter.name, reason)
    method = for_every_trial(request.problem, request.method, varied)
    model = ForwardModel(request.problem, [p.path for p in varied], request.time, method, request.observed)
    if request.problem.domain.tolerance is not None:
        at_start = with_values(request.problem, varied, [parameter.start for parameter in varied])
        model.adopt_mesh(Run(at_start, request.time, method, request.observed, wanted))
    names = [parameter.name for parameter in varied]

    def function(values: Any) -> dict[str, Array]:
        with one_thread():
            found = model(_listed(values, names), wanted)
        rows = _nearest(found.times, order)
        return dict(zip(found.run.columns, found.table[rows].T, strict=True))

    return function


def _listed(values: Any, names: list[str]) -> Array:
    given = [values.get(name) for name in names] if isinstance(values, Mapping) else np.ravel(values).tolist()
    if len(given) != len(names) or None in given:
        raise refusal("values", values, f"give one for each of {', '.join(names)}.")
    # lmfit's parameters hold their number as an attribute.
    return np.array([checks.real(name, getattr(v, "value", v)) for name, v in zip(names, given, strict=True)])


def _nearest(rising: Array, times: Array) -> Any:
    """A run moves a time onto its grid if it is off by rounding."""
    return np.searchsorted((rising[1:] + rising[:-1]) / 2, times)
