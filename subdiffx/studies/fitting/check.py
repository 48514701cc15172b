"""The minimum, accepted only when an ordinary solve confirms what the trials found there."""

from dataclasses import dataclass, replace

import numpy as np

from subdiffx.runtime.arrays import Array
from subdiffx.runtime.errors import SolveError
from subdiffx.solver.api import Solution, completed
from subdiffx.studies.fitting.descent import Descent, Point
from subdiffx.studies.fitting.observations import Observations
from subdiffx.studies.fitting.search import search
from subdiffx.studies.fitting.trials import Predict, Trials

_GRIDS = 3  # how many grids may be tried before the ordinary solve has to agree


@dataclass(frozen=True)
class Minimum:
    """`point` has the residuals of the ordinary `solution`."""

    point: Point
    solution: Solution
    difference: float  # between its series and those of the last trial, relative to the data
    refined: Array | None  # see `Trials.refined`


def checked_minimum(trials: Trials, data: Observations, times: Array) -> Minimum:
    """If the ordinary solve disagrees, search again on its grid. Collective."""
    values, target = np.array([parameter.start for parameter in trials.free]), data.weighted(data.values)

    def searched(predict: Predict) -> Point:
        def weighted(values: Array) -> Array | None:
            computed = predict(values)
            return None if computed is None else data.weighted(computed)

        point = search(Descent(weighted, target, trials.free), values)
        if point is None or not point.converged:
            raise _unconverged(trials, values if point is None else point.values)
        return point

    for attempt in range(_GRIDS):
        point = trials.led(searched)
        refined = trials.refined(values := point.values)
        run = trials.ordinary(values, times)
        solution = completed(run)
        series = np.column_stack([solution.series[name] for name in run.columns])
        residuals = target - data.weighted(data.picked(solution.series["t"], series))
        # A tenth of the scatter moves no value by more than about a tenth of its standard error.
        allowed = 0.1 * point.scatter + point.size * (1e-7 + (run.engine.plan.error or 0) * attempt)
        difference = float(np.linalg.norm(residuals - point.residuals))
        difference, agrees = run.comm.bcast((difference / point.size, difference <= allowed))
        if agrees:
            point = replace(point, residuals=run.comm.bcast(residuals))
            return Minimum(point, solution, difference, refined)
        trials.freeze(run)
    raise SolveError(
        f"the fit failed its check: at {_listed(trials, values)} an ordinary solve differs from the fitted "
        f"series by {difference:.1e} of their size. Give a smaller time.tolerance, or time.steps."
    )


def _unconverged(trials: Trials, values: Array) -> SolveError:
    cause = f" The last trial that failed: {trials.failure}" if trials.failure else ""
    if any(parameter.moves_jump for parameter in trials.free):
        cause += " A jump moves in small steps on a mesh: refine it, or smooth the jump with tanh."
    return SolveError(
        f"the fit did not converge: after {trials.work['trials']} trials it stood at "
        f"{_listed(trials, values)}. Start from other values, give bounds, or free fewer parameters." + cause
    )


def _listed(trials: Trials, values: Array) -> str:
    return ", ".join(f"{free.name} = {value:.6g}" for free, value in zip(trials.free, values, strict=True))
