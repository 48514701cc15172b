"""A fit as plain data, for fit.json. JSON has no infinity, so None stands for what is not determined."""

import math
from typing import Any

import numpy as np

from subdiffx.studies.fitting.analysis import Analysis
from subdiffx.studies.fitting.data.observations import Observations
from subdiffx.studies.fitting.model.parameters import table_rows
from subdiffx.studies.fitting.statistics.comparison import score
from subdiffx.studies.fitting.statistics.diagnosis import rival_minima
from subdiffx.studies.fitting.statistics.uncertainty import LEVEL, reduced_chi_square


def summary(analysis: Analysis, data: Observations) -> dict[str, Any]:
    free, errors, point = analysis.free, analysis.errors, analysis.minimum.point
    numbers = {parameter.name: index for index, parameter in enumerate(free) if not parameter.table}
    correlations, rivals = errors.correlations, rival_minima(analysis.minimum, errors)
    return {
        "parameters": {name: _parameter(analysis, index) for name, index in numbers.items()},
        "events": {
            name: {"value": time, "interval": [interval.low, interval.high]}
            for name, (time, interval) in analysis.events.items()
        },
        "tables": {name: _table(analysis, rows) for name, rows in table_rows(free).items()},
        "errors": "plain" if data.plain else "auto",
        "intervals": "profile" if analysis.by_profile else "linear",
        "correlations": {
            name: {other: _finite(correlations[row, column]) for other, column in numbers.items()}
            for name, row in numbers.items()
        },
        "residual": _residual(analysis, data),
        "aic": score(point, data).aic,
        "starts": analysis.starts,
        "other_minima": [
            {
                "values": {name: float(rival.values[index]) for name, index in numbers.items()},
                "aic": score(rival, data).aic,
            }
            for rival in rivals
        ],
        "posterior": _posterior(analysis, numbers),
        "remarks": data.remarks,
        **analysis.work,
        "check_difference": analysis.minimum.difference,
    }


def _parameter(analysis: Analysis, index: int) -> dict[str, Any]:
    parameter, errors, interval = analysis.free[index], analysis.errors, analysis.intervals[index]
    return {
        "value": float(errors.point.values[index]),
        "stderr": _finite(errors.stderr[index]),
        "interval": [interval.low, interval.high],
        "plain_stderr": _finite(errors.plain_stderr[index]),
        "widening": float(errors.widening[index]),
        "start": parameter.start,
        "bounds": [_finite(parameter.low), _finite(parameter.high)],
    }


def _table(analysis: Analysis, rows: list[int]) -> dict[str, list[float | None]]:
    return {
        "at": [analysis.free[row].at for row in rows],
        "value": analysis.errors.point.values[rows].tolist(),
        "stderr": [_finite(stderr) for stderr in analysis.errors.stderr[rows]],
        "low": [analysis.intervals[row].low for row in rows],
        "high": [analysis.intervals[row].high for row in rows],
    }


def _residual(analysis: Analysis, data: Observations) -> dict[str, Any]:
    errors, found = analysis.errors, score(analysis.minimum.point, data)
    differences, series = data.values - analysis.minimum.computed, {}
    for index, group in enumerate(data.groups):
        mine = data.series == index
        own = differences[mine & (data.sides == 0)]
        series[group.title] = {
            "points": int(mine.sum()),
            "limits": int(mine.sum()) - own.size,
            "rms": float(np.sqrt(np.mean(own**2))),
            "largest": float(abs(own).max()),
            "logarithmic": group.in_logs,
            "noise": errors.noise[index][1].kind if index in errors.noise else "constant",
            "correlated": index in errors.correlated,
            "may_be_correlated": index in errors.noise and errors.noise[index][1].may_be_correlated,
        }
    has_smoothing = errors.point.residuals.size > differences.size
    by_size = not (data.plain or data.in_logs.all())
    residual = {
        "points": differences.size,
        "degrees_of_freedom": data.count - (round(found.parameters) if has_smoothing else len(analysis.free)),
        "effective_parameters": found.parameters,
        "relative": found.relative,
        "weighting": "sigmas" if data.has_sigmas else "size" if by_size else "equal",
        "discount": max(1.0, float(errors.inflation.mean())),
        "series": series,
    }
    if data.has_sigmas:
        residual["reduced_chi_square"] = reduced_chi_square(errors.point, data)
    return residual


def _posterior(analysis: Analysis, numbers: dict[str, int]) -> dict[str, Any] | None:
    if (posterior := analysis.posterior) is None:
        return None
    low, median, high = np.quantile(posterior.draws, [(1 - LEVEL) / 2, 0.5, (1 + LEVEL) / 2], axis=0).tolist()
    return {
        "parameters": {n: {"median": median[i], "interval": [low[i], high[i]]} for n, i in numbers.items()},
        "draws": len(posterior.draws),
        "effective_draws": round(posterior.effective),
        "converged": posterior.converged,
    }


def _finite(number: float) -> float | None:
    return float(number) if math.isfinite(number) else None
