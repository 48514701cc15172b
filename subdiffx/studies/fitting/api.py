"""Fitting from Python."""

from collections.abc import Mapping, Sequence
from typing import Any

from subdiffx.io.cases.case import Case
from subdiffx.problem.equation import Name
from subdiffx.problem.observed import Point
from subdiffx.problem.problem import Problem
from subdiffx.problem.wave import Wave
from subdiffx.runtime.errors import refusal
from subdiffx.solutions.progress import shown
from subdiffx.solutions.request import Request
from subdiffx.solver.api import warn
from subdiffx.solver.method import Method
from subdiffx.solver.temporal.grid import TimeGrid
from subdiffx.studies.fitting.model.parameters import Bounds
from subdiffx.studies.fitting.model.variants import Variant, grid_of
from subdiffx.studies.fitting.options import options_of
from subdiffx.studies.fitting.result import Fit
from subdiffx.studies.fitting.study import FitStudy


def fit(
    problem: Problem | Case,
    time: Any = None,
    data: Any = None,
    free: str | Sequence[str] | None = None,
    method: Method | None = None,
    *,
    probes: Mapping[str, Point] | None = None,
    means: Sequence[Name] | None = None,
    fluxes: Sequence[Name] | None = None,
    integrals: Mapping[str, str] | None = None,
    series: Mapping[str, str] | None = None,
    events: Mapping[str, str] | None = None,
    response: Mapping[str, Any] | None = None,
    bounds: Bounds | None = None,
    weights: Mapping[str, float] | None = None,
    errors: str | None = None,
    intervals: str | None = None,
    starts: int | None = None,
    samples: int | None = None,
    seed: int | None = None,
    compare: bool = True,
    labels: Mapping[str, Any] | None = None,
    progress: bool | None = None,
) -> Fit:
    """Fit some numbers of a problem to measurements, by least squares. Collective.

    Args:
        problem: The model, with the starting values. A case brings its time, method, series, [data]
            and [fit], so that `fit(case, "cores.csv", "alpha")` is enough.
        time: The `TimeGrid`, which is extended if the data outlast it.
        data: A CSV file, a workbook, a DataFrame, arrays by name, or a list of such. Or a dictionary with
            the keys of a [data] section, such as `{"file": "a.csv", "t": "{1}", "mass": "{2}/100"}`.
            NaN marks a gap. Rank 0's data are used.
        free: Names such as "alpha", "diffusivity.clay", "boundary.left.transfer", or those of
            `problem.parameters`. The name of a table frees all its values, with a smoothness that the
            fit chooses.
        response: For a spectrum, the "input" and the "series" of [response]. No `time` is needed, and the
            data have a "frequency", NAME_real and NAME_imag.
        bounds: (low, high) for some of them. None stands for no bound.
        weights: A factor on the squared residuals of a series. 0 leaves a column out.
        errors: "plain" for textbook least squares: equal weights and one variance. By default, each series
            is weighted by its size, and its noise is estimated from its residuals.
        intervals: "profile" or "linear". By default, they are from the profile where trials are cheap.
        starts: How many descents to make, from values spread within the bounds.
        samples: How many trials to spend on sampling the posterior. By default it is not sampled.
        seed: Of the starts and the samples.
        compare: Whether to fit the same model at α = 1 too.
        progress: Whether to show how a long fit goes. By default, only notebooks and prompts do.

    The other arguments are those of `solve`.

    Raises:
        InputError: The input cannot be used.
        SolveError: The fit did not converge or explains nothing, or the problem cannot be solved.
    """
    case = problem if isinstance(problem, Case) else None
    if case and not isinstance(time, TimeGrid | None):
        if data is not None and free is not None:
            raise refusal("time", time, "give a subdiffx.TimeGrid, or leave it to the case.")
        time, data, free = None, time, data if free is None else free
    wave = case.response if case else None
    if response is not None:
        if not isinstance(response, Mapping) or not set(response) <= {"input", "frequencies", "series"}:
            raise refusal("response", response, 'give a dictionary, such as {"input": "drive"}.')
        wave = Wave(**(vars(wave) if wave else {"input": None}) | dict(response))
    if wave and time is None:
        time = grid_of(case) if case else TimeGrid(1)
    observed = {"probes": probes, "means": means, "fluxes": fluxes, "integrals": integrals, "series": series}
    request = Request(problem, time, method, labels=labels, events=events, **observed)
    common = Variant(
        request.problem, request.time, request.method, request.observed, request.output, wave=wave
    )
    with shown(progress, request.problem.domain.mesh.comm):
        choices = {
            "errors": errors,
            "intervals": intervals,
            "starts": starts,
            "samples": samples,
            "seed": seed,
        }
        options = options_of(case, free=free, bounds=bounds, weights=weights, **choices)
        study = FitStudy(common, case, data, options)
        result = study.fitted(compare)
    warn(study.comm, result.summary["warnings"])
    return result
