"""Akaike's criterion, and what it says of two models."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from subdiffx.studies.fitting.data.observations import Observations
from subdiffx.studies.fitting.minimum.check import Classical
from subdiffx.studies.fitting.minimum.descent import DEPENDENT, NOISE, Iterate
from subdiffx.studies.fitting.model.parameters import Free
from subdiffx.studies.fitting.statistics.uncertainty import Uncertainty

STRONG, WEAK = 7.0, 2.0  # differences of AIC. For one order, they are 3 and 2 standard errors


class Score(NamedTuple):
    """`parameters` counts the values with an effect of their own. A smoothed table counts by its leverage."""

    aic: float
    parameters: float
    relative: float  # the size of the residuals, against that of the data


def score(point: Iterate, data: Observations) -> Score:
    """For independent normal noise in proportion to the scales, whose size counts as a parameter."""
    points, parameters = data.values.size, float(point.rank)
    if point.residuals.size > points:
        norms = np.maximum(np.linalg.norm(point.jacobian, axis=0), 1e-300)
        left, singular, _ = np.linalg.svd(point.jacobian / norms, full_matrices=False)
        parameters = float(np.sum(left[:points, singular > DEPENDENT] ** 2))
    cost = float(np.sum(point.residuals[:points] ** 2))
    misfit = data.count * (math.log(2 * math.pi * max(cost, (NOISE * point.size) ** 2) / data.count) + 1)
    units = float(np.log(data.sigmas / data.weights)[data.sides == 0].sum())
    return Score(misfit + 2 * units + 2 * (parameters + 1), parameters, math.sqrt(cost) / point.size)


def lead(ours: Score, theirs: Score, count: int, discount: float) -> float:
    """Our lead in AIC, when uneven or correlated noise raises the variances by the factor `discount`.

    A gain in the sum of squares is then worth that much less. `count` is the number of points.
    """
    penalty = 2 * (ours.parameters - theirs.parameters)
    gain = (theirs.aic - ours.aic + penalty) / count  # the logarithm of the ratio of the sums of squares
    discounted = (count - ours.parameters) * math.log1p(math.expm1(min(abs(gain), 500)) / discount)
    return math.copysign(discounted, gain) - penalty


def against_classical(
    free: Sequence[Free], errors: Uncertainty, classical: Classical, data: Observations
) -> dict[str, Any]:
    """The discount is that of the orders' variance."""
    kept = {parameter.name for parameter in classical.free}
    orders = [parameter.name not in kept for parameter in free]
    discount = max(1.0, float(errors.inflation[orders if any(orders) else slice(None)].max()))
    ours, theirs = score(errors.point, data), score(classical.point, data)
    margin = lead(ours, theirs, data.count, discount)
    evidence = "strong" if margin > STRONG else "weak" if margin > WEAK else "none"
    values = zip(classical.free, classical.point.values.tolist(), strict=True)
    return {
        "values": {parameter.name: value for parameter, value in values if not parameter.table},
        "relative": theirs.relative,
        "aic": theirs.aic,
        "margin": margin,
        "discount": discount,
        "evidence": "against" if margin < -STRONG and theirs.relative < ours.relative else evidence,
        "trials": classical.trials,
    }
