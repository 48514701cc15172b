"""A fit as plain data, for fit.json."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from subdiffx.studies.fitting.descent import Point
from subdiffx.studies.fitting.observations import Observations
from subdiffx.studies.fitting.parameters import Free
from subdiffx.studies.fitting.uncertainty import Uncertainty, reduced_chi_square


def summary(free: Sequence[Free], point: Point, errors: Uncertainty, data: Observations) -> dict[str, Any]:
    """JSON has no infinity, so None stands for what is unbounded or undetermined."""
    names = [parameter.name for parameter in free]
    parameters = {
        parameter.name: {
            "value": float(value),
            "stderr": _finite(stderr),
            "start": parameter.start,
            "bounds": [_finite(parameter.low), _finite(parameter.high)],
        }
        for parameter, value, stderr in zip(free, point.values, errors.stderr, strict=True)
    }
    correlations = {
        name: dict(zip(names, map(_finite, row), strict=True))
        for name, row in zip(names, errors.correlations, strict=True)
    }
    plain = point.residuals * data.scales / data.weights
    series = {}
    for index, name in enumerate(data.names):
        mine = plain[data.series == index]
        series[name] = {
            "points": mine.size,
            "rms": float(np.sqrt(np.mean(mine**2))),
            "largest": float(abs(mine).max()),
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
        "remarks": data.remarks,
    }


def _finite(number: float) -> float | None:
    return float(number) if math.isfinite(number) else None
