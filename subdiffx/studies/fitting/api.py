"""Fitting from Python."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from subdiffx.forms.equation import Name
from subdiffx.forms.functionals import Observed, Point
from subdiffx.forms.problem import Problem
from subdiffx.runtime import limits
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.errors import InputError, refusal
from subdiffx.runtime.parallel import on_root
from subdiffx.runtime.threads import one_thread
from subdiffx.solver.api import Solution, require_types, warn
from subdiffx.solver.method import Method
from subdiffx.solver.temporal.grid import SAME_TIME, TimeGrid, horizon
from subdiffx.studies.fitting.check import checked_minimum
from subdiffx.studies.fitting.diagnosis import diagnosis
from subdiffx.studies.fitting.observations import Observations, Source, observations
from subdiffx.studies.fitting.parameters import Bounds, Free, free_parameters, with_values
from subdiffx.studies.fitting.summary import summary
from subdiffx.studies.fitting.trials import Trials
from subdiffx.studies.fitting.uncertainty import uncertainty

_MOST_GROWTH = 10  # of the number of steps, when the data outlast the grid


@dataclass(frozen=True)
class Fit:
    """The result of `fit`. The numbers are the same on every rank.

    Attributes:
        values: The fitted value of each free parameter.
        stderr: Its standard error, which is infinite if the data do not determine it.
        correlations: The matrix of correlations, in the order of `values`.
        problem: The problem with the fitted values.
        solution: An ordinary solve of it, whose series include the measured times.
        summary: What fit.json holds, with the residuals and the warnings.
    """

    values: dict[str, float]
    stderr: dict[str, float]
    correlations: Array
    problem: Problem
    solution: Solution
    summary: dict[str, Any]


def fit(
    problem: Problem,
    time: TimeGrid,
    data: Source,
    free: str | Sequence[str],
    method: Method | None = None,
    *,
    probes: Mapping[str, Point] | None = None,
    means: Sequence[Name] = (),
    fluxes: Sequence[Name] = (),
    bounds: Bounds | None = None,
    weights: Mapping[str, float] | None = None,
) -> Fit:
    """Fit some numbers of a problem to measurements, by least squares. Collective.

    Args:
        problem: The model, with the starting values.
        data: A CSV file, or arrays by name: "t", series such as "mass", and optionally standard
            deviations such as "sigma_mass". NaN marks a gap. Rank 0's data are used.
        free: Names such as "alpha", "diffusivity.clay", "boundary.left.transfer", or those of
            `problem.parameters`.
        bounds: (low, high) for some of them. None stands for no bound.
        weights: A factor on the squared residuals of a series. 0 leaves a column out.

    Raises:
        InputError: The input cannot be used.
        SolveError: The fit did not converge, or the problem cannot be solved.
    """
    method = Method() if method is None else method
    require_types(problem=problem, time=time, method=method)
    parameters = free_parameters(problem, free, bounds)
    points = measured(problem, data, Observed({} if probes is None else probes, means, fluxes), weights)
    result = fitted(problem, time, method, points, parameters)
    warn(problem.domain.mesh.comm, result.summary["warnings"])
    return result


def measured(
    problem: Problem, data: Source, observed: Observed, weights: Mapping[str, float] | None
) -> Observations:
    """The data as rank 0 reads them. Collective."""
    domain = problem.domain
    names = domain.region_names, domain.boundary_names
    return on_root(domain.mesh.comm, lambda: observations(data, observed, *names, weights))


def covering(grid: TimeGrid, last: float) -> TimeGrid:
    """The grid, extended to the `last` measurement with steps of the same size."""
    if last <= horizon(grid) * (1 + SAME_TIME):
        return grid
    if grid.points is not None:
        raise refusal("time.points", grid.points, f"the data go on to t = {last:g}. Add points up to there.")
    if grid.steps is None:
        return replace(grid, end=last)
    growth = min((last / horizon(grid)) ** (1 / grid.grading), _MOST_GROWTH)
    return replace(grid, end=last, steps=min(math.ceil(grid.steps * growth - 1e-9), limits.STEPS))


def fitted(
    problem: Problem,
    time: TimeGrid,
    method: Method,
    data: Observations,
    free: list[Free],
    extra: Sequence[float] = (),
) -> Fit:
    """The fit, with a solution that is reported at some `extra` times too. Collective."""
    if data.values.size <= len(free):
        raise InputError(
            f"data: {data.values.size} point(s) cannot determine {len(free)} parameter(s) with their errors. "
            "Add measurements, or free fewer parameters."
        )
    comm, grid = problem.domain.mesh.comm, covering(time, float(data.times.max()))
    notes = list(data.warnings)
    if grid is not time:
        notes.append(
            f"the data go on past time.end = {time.end:g}, so the run was extended to {grid.end:g}. "
            "Check that both use one unit of time."
        )
    with one_thread():
        trials = Trials(problem, grid, method, data, free)
        minimum = checked_minimum(trials, data, np.union1d(data.times, extra))
        point, solution = minimum.point, minimum.solution
        errors = on_root(comm, lambda: uncertainty(point, data))
        notes += on_root(comm, lambda: diagnosis(free, point, errors, data, minimum.refined))
    notes += solution.summary["warnings"]
    names = [parameter.name for parameter in free]
    return Fit(
        dict(zip(names, point.values.tolist(), strict=True)),
        dict(zip(names, errors.stderr.tolist(), strict=True)),
        errors.correlations,
        with_values(problem, free, point.values),
        solution,
        summary(trials.free, point, errors, data)
        | trials.work
        | {"check_difference": minimum.difference, "warnings": notes},
    )
