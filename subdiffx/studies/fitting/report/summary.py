"""A fit as plain data, for fit.json."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from subdiffx.studies.fitting.data.observations import Observations
from subdiffx.studies.fitting.minimum.check import Minimum
from subdiffx.studies.fitting.model.parameters import Free
from subdiffx.studies.fitting.statistics.comparison import aic
from subdiffx.studies.fitting.statistics.uncertainty import Uncertainty, reduced_chi_square


def summary(
    free: Sequence[Free], minimum: Minimum, errors: Uncertainty, data: Observations
) -> dict[str, Any]:
    """JSON has no infinity, so None stands for what is unbounded or undetermined."""
    point = minimum.point
    names = [parameter.name for parameter in free]
    parameters = {
        parameter.name: {
            "value": float(value),
            "stderr": _finite(stderr),
            "widening": float(widening),
            "start": parameter.start,
            "bounds": [_finite(parameter.low), _finite(parameter.high)],
        }
        for parameter, value, stderr, widening in zip(
            free, point.values, errors.stderr, errors.widening, strict=True
        )
    }
    correlations = {
        name: dict(zip(names, map(_finite, row), strict=True))
        for name, row in zip(names, errors.correlations, strict=True)
    }
    plain = data.values - minimum.computed
    series = {}
    for index, group in enumerate(data.groups):
        mine = plain[data.series == index]
        series[group.title] = {
            "points": mine.size,
            "rms": float(np.sqrt(np.mean(mine**2))),
            "largest": float(abs(mine).max()),
            "correlated": index in errors.serial,
        }
    residual = {
        "points": plain.size,
        "degrees_of_freedom": plain.size - len(free),
        "relative": math.sqrt(point.cost) / point.size,
        "series": series,
    }
    if data.has_sigmas:
        residual["reduced_chi_square"] = reduced_chi_square(point, data)
    return {
        "parameters": parameters,
        "correlations": correlations,
        "residual": residual,
        "aic": aic(point, data),
        "remarks": data.remarks,
    }


def _finite(number: float) -> float | None:
    return float(number) if math.isfinite(number) else None
