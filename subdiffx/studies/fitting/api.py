"""Fitting from Python."""

from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

from subdiffx.forms.equation import Name
from subdiffx.forms.functionals import Observed, Point
from subdiffx.forms.problem import Problem
from subdiffx.io.cases.case import Case
from subdiffx.solver.api import require_types, warn
from subdiffx.solver.method import Method
from subdiffx.studies.fitting.model.parameters import Bounds
from subdiffx.studies.fitting.model.variants import Variant, of_case
from subdiffx.studies.fitting.result import Fit
from subdiffx.studies.fitting.study import Study


def fit(
    problem: Problem | Case,
    time: Any = None,
    data: Any = None,
    free: str | Sequence[str] | None = None,
    method: Method | None = None,
    *,
    probes: Mapping[str, Point] | None = None,
    means: Sequence[Name] = (),
    fluxes: Sequence[Name] = (),
    integrals: Mapping[str, str] | None = None,
    series: Mapping[str, str] | None = None,
    bounds: Bounds | None = None,
    weights: Mapping[str, float] | None = None,
    compare: bool = True,
) -> Fit:
    """Fit some numbers of a problem to measurements, by least squares. Collective.

    Args:
        problem: The model, with the starting values. A case brings its time, method, series and [data]
            section, so that `fit(case, "cores.csv", "alpha")` is enough.
        time: The `TimeGrid`, which is extended if the data outlast it.
        data: A CSV file, a workbook, a DataFrame, arrays by name, or a list of such. Or a dictionary with
            the keys of a [data] section, such as `{"file": "a.csv", "t": "{1}", "mass": "{2}/100"}`.
            NaN marks a gap. Rank 0's data are used.
        free: Names such as "alpha", "diffusivity.clay", "boundary.left.transfer", or those of
            `problem.parameters`.
        bounds: (low, high) for some of them. None stands for no bound.
        weights: A factor on the squared residuals of a series. 0 leaves a column out.
        compare: Whether to fit the same model at α = 1 too.

    Raises:
        InputError: The input cannot be used.
        SolveError: The fit did not converge or explains nothing, or the problem cannot be solved.
    """
    case, observed = (
        None,
        Observed(*({} if probes is None else probes, means, fluxes, integrals or {}, series or {})),
    )
    if isinstance(problem, Case):
        if time is not None and not isinstance(time, type(problem.time)):
            time, data, free = None, time, data if free is None else free
        case, own = problem, of_case(problem)
        problem, time, method = own.problem, time or own.time, method or own.method
        observed = _joined(own.observed, observed)
    method = Method() if method is None else method
    require_types(problem=problem, time=time, method=method)
    study = Study(Variant(problem, time, method, observed), case, data, free, bounds, weights)
    result = study.fitted(compare)
    warn(study.comm, result.summary["warnings"])
    return result


def _joined(first: Observed, second: Observed) -> Observed:
    joined: dict[str, Any] = {}
    for field in fields(first):
        a, b = getattr(first, field.name), getattr(second, field.name)
        joined[field.name] = {**a, **b} if isinstance(a, Mapping) else list(dict.fromkeys([*a, *b]))
    return replace(first, **joined)
