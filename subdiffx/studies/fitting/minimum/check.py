"""The minimum, accepted only when an ordinary solve confirms what the trials found there."""

from dataclasses import dataclass, replace

import numpy as np

from subdiffx.runtime import activity
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.errors import SolveError
from subdiffx.studies.fitting.minimum.descent import Descent, Iterate
from subdiffx.studies.fitting.minimum.objective import Objective
from subdiffx.studies.fitting.minimum.search import from_many_starts, search
from subdiffx.studies.fitting.minimum.smoothing import smoothed
from subdiffx.studies.fitting.model.campaign import Campaign
from subdiffx.studies.fitting.model.parameters import Free, listed

_GRIDS = 3  # how many grids may be tried before the ordinary solve has to agree


@dataclass(frozen=True)
class Minimum:
    """`point` has the residuals of the ordinary solves, of which each experiment has one."""

    point: Iterate
    computed: Array  # at the measured points
    difference: float  # between those solves and the last trial, relative to the data
    refined: Array | None  # the residuals with twice the steps, if the user chose their number
    others: list[Iterate]  # where the other starts have ended


@dataclass(frozen=True)
class Classical:
    """The best that the same model can do with every order at 1."""

    free: list[Free]
    point: Iterate
    curves: Array | None
    trials: int


def checked_minimum(campaign: Campaign, objective: Objective, starts: int, seed: int) -> Minimum:
    """If the ordinary solve disagrees or needs a finer mesh, search again on its grid."""
    point, others = _searched(campaign, objective), list[Iterate]()
    if starts > 1:
        best, *others = from_many_starts(Descent(objective), point, starts, seed)
        point = _searched(campaign, objective, best.values)  # the steps may be those of another start
    for attempt in range(_GRIDS):
        activity.report("fitting: checking the answer")
        refined = campaign.refined(values := point.values)
        computed, error, remeshed = campaign.ordinary(values)
        residuals = objective.of(computed, values)
        difference = float(np.linalg.norm(residuals - point.residuals))
        # A tenth of the scatter moves no value by more than about a tenth of its standard error.
        agrees = difference <= 0.1 * point.scatter + point.size * (1e-7 + error * attempt)
        if agrees and not (remeshed and attempt == 0):
            refined = None if refined is None else objective.of(refined, values)
            point = replace(point, residuals=residuals)
            return Minimum(point, computed, difference / point.size, refined, others)
        campaign.follow_ordinary(values)
        if attempt < _GRIDS - 1:
            point = _searched(campaign, objective, values)
    raise SolveError(
        f"the fit failed its check: at {listed(campaign.free, values)} an ordinary solve differs from the "
        f"fitted series by {difference / point.size:.1e} of their size. Give a smaller time.tolerance, or "
        "time.steps."
    )


def classical_minimum(rival: Campaign) -> Classical:
    objective = Objective(rival, rival.data, rival.free)
    point = _searched(rival, objective, thorough=False)
    if rival.replanned(point.values):
        point = _searched(rival, objective, point.values, thorough=False)
    return Classical(rival.free, point, rival.curves(point.values), rival.work["trials"])


def _searched(
    campaign: Campaign, objective: Objective, start: Array | None = None, thorough: bool = True
) -> Iterate:
    start = np.array([parameter.start for parameter in campaign.free]) if start is None else start
    if objective.tables:
        point = smoothed(objective, start, thorough)
    else:
        point = search(
            Descent(objective, thorough, every_digit=campaign.data.plain), start, campaign.data.spread()
        )
    if point is not None and point.converged:
        return point
    cause = f" The last trial that failed: {campaign.failure}" if campaign.failure else ""
    if any(parameter.moves_jump for parameter in campaign.free):
        cause += " A jump moves in small steps on a mesh: refine it, or smooth the jump with tanh."
    raise SolveError(
        f"the fit did not converge: after {campaign.work['trials']} trials it stood at "
        f"{listed(campaign.free, start if point is None else point.values)}. Start from other values, give "
        f"bounds, or free fewer parameters.{cause}"
    )
