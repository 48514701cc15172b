"""The minimum, accepted only when an ordinary solve confirms what the trials found there."""

from dataclasses import dataclass, replace

import numpy as np

from subdiffx.runtime import activity
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.errors import SolveError
from subdiffx.solutions.solution import Solution
from subdiffx.studies.fitting.minimum.descent import Descent, Iterate
from subdiffx.studies.fitting.minimum.search import search
from subdiffx.studies.fitting.model.campaign import Campaign, FittedFunction

_GRIDS = 3  # how many grids may be tried before the ordinary solve has to agree


@dataclass(frozen=True)
class Minimum:
    """`point` has the residuals of the ordinary `solutions`, of which each experiment has one."""

    point: Iterate
    solutions: list[Solution]
    computed: Array  # at the measured points
    curves: Array
    difference: float  # between the solutions and the last trial, relative to the data
    refined: Array | None  # see `Trials.refined`


def searched(campaign: Campaign, start: Array, thorough: bool = True) -> Iterate:
    """Collective."""
    data = campaign.data

    def task(model: FittedFunction) -> Iterate:
        point = search(
            Descent(model, data.weighted(data.values), campaign.free, thorough), start, data.spread()
        )
        if point is None or not point.converged:
            raise _unconverged(campaign, start if point is None else point.values)
        return point

    return campaign.led(task)


def checked_minimum(campaign: Campaign) -> Minimum:
    """If the ordinary solve disagrees or needs a finer mesh, search again on its grid. Collective."""
    data, comm = campaign.data, campaign.comm
    point = searched(campaign, np.array([parameter.start for parameter in campaign.free]))
    target = data.weighted(data.values)
    for attempt in range(_GRIDS):
        activity.report("fitting: checking the answer")
        refined, curves = campaign.refined(values := point.values), campaign.curves(values)
        finished = [(trials, own, *trials.ordinary(own)) for trials, own in campaign.each(values)]
        runs, solutions = [each[2] for each in finished], [each[3] for each in finished]
        remeshed = [trials.model.adopt_mesh(run) for trials, _, run, _ in finished]
        computed = comm.bcast(
            np.concatenate([t.confirmed(run, s.series, own) for t, own, run, s in finished])
        )
        residuals = target - data.weighted(computed)
        # A tenth of the scatter moves no value by more than about a tenth of its standard error.
        error = max(run.engine.plan.error or 0 for run in runs)
        allowed = 0.1 * point.scatter + point.size * (1e-7 + error * attempt)
        difference = float(np.linalg.norm(residuals - point.residuals))
        difference, agrees = comm.bcast((difference / point.size, difference <= allowed))
        if agrees and not (any(remeshed) and attempt == 0):
            return Minimum(
                replace(point, residuals=residuals), solutions, computed, curves, difference, refined
            )
        for trials, own, run, _ in finished:
            trials.freeze(run, own)
        if attempt < _GRIDS - 1:
            point = searched(campaign, values)
    raise SolveError(
        f"the fit failed its check: at {_listed(campaign, values)} an ordinary solve differs from the fitted "
        f"series by {difference:.1e} of their size. Give a smaller time.tolerance, or time.steps."
    )


def _unconverged(campaign: Campaign, values: Array) -> SolveError:
    cause = f" The last trial that failed: {campaign.failure}" if campaign.failure else ""
    if any(parameter.moves_jump for parameter in campaign.free):
        cause += " A jump moves in small steps on a mesh: refine it, or smooth the jump with tanh."
    return SolveError(
        f"the fit did not converge: after {campaign.work['trials']} trials it stood at "
        f"{_listed(campaign, values)}. Start from other values, give bounds, or free fewer parameters."
        + cause
    )


def _listed(campaign: Campaign, values: Array) -> str:
    return ", ".join(f"{free.name} = {value:.6g}" for free, value in zip(campaign.free, values, strict=True))
