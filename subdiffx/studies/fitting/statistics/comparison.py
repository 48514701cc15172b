"""Akaike's criterion, and what it says of subdiffusion."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from subdiffx.studies.fitting.data.observations import Observations
from subdiffx.studies.fitting.minimum.classical import Classical
from subdiffx.studies.fitting.minimum.descent import NOISE, Iterate
from subdiffx.studies.fitting.model.parameters import Free
from subdiffx.studies.fitting.statistics.uncertainty import Uncertainty

_STRONG, _WEAK = 7.0, 2.0  # differences of AIC. For one order, they are 3 and 2 standard errors


def aic(point: Iterate, data: Observations) -> float:
    """For independent normal noise in proportion to the scales, whose size counts as a parameter."""
    count = point.residuals.size
    misfit = count * (math.log(2 * math.pi * _cost(point) / count) + 1)
    return misfit + 2 * float(np.log(data.scales / data.weights).sum()) + 2 * (point.rank + 1)


def comparison(
    free: Sequence[Free], point: Iterate, errors: Uncertainty, classical: Classical, data: Observations
) -> dict[str, Any]:
    """The verdict discounts the gain by as much as uneven or correlated noise raises the orders' variance."""
    rival, kept = classical.point, {parameter.name for parameter in classical.free}
    orders = [parameter.name not in kept for parameter in free]
    inflation = max(1.0, float(errors.inflation[orders if any(orders) else slice(None)].max()))
    low, high = sorted([_cost(point), _cost(rival)])
    gain = (point.residuals.size - point.rank) * math.log1p((high / low - 1) / inflation)
    margin = math.copysign(gain, _cost(rival) - _cost(point)) - 2 * (point.rank - rival.rank)
    evidence = "strong" if margin > _STRONG else "weak" if margin > _WEAK else "none"
    return {
        "values": dict(
            zip((parameter.name for parameter in classical.free), rival.values.tolist(), strict=True)
        ),
        "relative": math.sqrt(rival.cost) / rival.size,
        "aic": aic(rival, data),
        "margin": margin,
        "evidence": "against" if margin < -_STRONG and _cost(rival) < _cost(point) else evidence,
        "trials": classical.trials,
    }


def _cost(point: Iterate) -> float:
    return max(point.cost, (NOISE * point.size) ** 2)
