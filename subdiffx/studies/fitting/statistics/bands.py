"""95 % bands around the fitted curves, from the linearisation at the minimum."""

from dataclasses import dataclass

import numpy as np

from subdiffx.runtime.arrays import Array
from subdiffx.studies.fitting.data.observations import Observations, Points
from subdiffx.studies.fitting.minimum.descent import gradients
from subdiffx.studies.fitting.minimum.objective import Objective
from subdiffx.studies.fitting.statistics.uncertainty import Uncertainty

_WIDEST = 20.0  # in the logarithm, where a tail has fallen to the solver's noise


@dataclass(frozen=True)
class Bands:
    """At the points of `Observations.curves`. Each band has a row for its lower and for its upper edge.

    Attributes:
        confidence: Holds the true curve, at each point by itself.
        prediction: Holds a new measurement.
    """

    fitted: Array
    confidence: Array
    prediction: Array


def bands(objective: Objective, errors: Uncertainty) -> Bands:
    data, model, curves = objective.data, objective.model, objective.data.curves()
    if (fitted := model.curves(errors.point.values)) is None:
        fitted = np.full(curves.times.size, np.nan)
    derivatives = model.curve_derivatives(errors.point.values, errors.point.slopes)
    slopes = gradients(model.curves, errors.point, objective.free, fitted, derivatives)
    known = np.isfinite(slopes).all(axis=1)
    widths = np.where(known, errors.half_widths(np.where(known[:, None], slopes, 0)), np.nan)
    in_logs = np.array([group.in_logs and not group.cumulative for group in data.groups])[curves.series]
    widths /= np.where(in_logs, np.where(fitted > 0, fitted, np.nan), 1)

    def edges(half: Array) -> Array:
        both = np.outer([-1, 1], half)
        return np.where(in_logs, fitted * np.exp(both.clip(-_WIDEST, _WIDEST)), fitted + both)

    return Bands(fitted, edges(widths), edges(np.hypot(widths, _noise_along(curves, data, errors))))


def _noise_along(curves: Points, data: Observations, errors: Uncertainty) -> Array:
    """The half-width of the noise, interpolated between the measured points of each curve."""
    widths, result = errors.noise_widths(), np.zeros(curves.times.size)
    for index, group in enumerate(data.groups):
        mine = data.series == index
        if group.cumulative:  # the noise of the rises adds up along each track
            rises = widths * (data.increments(data.values) if group.in_logs else 1)
            tracks = np.split(rises[mine] ** 2, np.flatnonzero(~data.follows[mine])[1:])
            widths[mine] = np.sqrt(np.concatenate([np.cumsum(track) for track in tracks]))
        for trace in np.unique(curves.traces(group.axis)[curves.series == index], axis=0):
            measured, drawn = (points.on(index, group.axis, trace) for points in (data, curves))
            places, which = np.unique(data.along(group.axis)[measured], return_inverse=True)
            squares = np.bincount(which, widths[measured] ** 2) / np.bincount(which)
            result[drawn] = np.interp(curves.along(group.axis)[drawn], places, np.sqrt(squares))
    return result
