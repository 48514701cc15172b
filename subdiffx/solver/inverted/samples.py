"""The samples that are drawn from reservoirs.

A sample of the volume v takes out v c and puts back v · feed, where c is the level just before. So samples
are inputs like any other, two staircases for each reservoir: what it has gained, and what has been drawn.
Only the heights of the stairs are unknown. Each follows from those before it, by the response to a unit step.
"""

import numpy as np

from subdiffx.expressions.branches import SAME_TIME
from subdiffx.runtime.arrays import Array
from subdiffx.solver.inverted.data import LinearData, staircase
from subdiffx.solver.inverted.responses import Inverse, TermResponses
from subdiffx.solver.transfer.channels import Channels
from subdiffx.solver.transfer.function import PointResponses


def inverse_of(
    data: LinearData, terms: TermResponses, responses: PointResponses, channels: Channels
) -> Inverse:
    """The `Inverse` of some responses, with the stairs that the samples then have."""
    inverse = Inverse(terms, responses, channels)
    if not data.samples:
        return inverse
    courses = list(terms.courses)
    for one, levels in zip(data.samples, _levels(data, inverse), strict=True):
        courses[one.input] = staircase(one.times, one.volumes * (one.feeds - levels), data.end)
        courses[one.input + 1] = staircase(one.times, one.volumes * levels, data.end)
    return Inverse(TermResponses(terms.line, courses), responses, channels)


def _levels(data: LinearData, inverse: Inverse) -> list[Array]:
    """Those just before the samples of each reservoir. They solve a triangular system."""
    samples, inputs = data.samples, [one.input for one in data.samples]
    owners = np.repeat(np.arange(len(samples)), [one.times.size for one in samples])
    times, volumes, feeds = np.hstack([[one.times, one.volumes, one.feeds] for one in samples])
    channels = np.array([one.channel for one in samples])[owners]
    backgrounds = np.array([one.background for one in samples])[owners]
    unsampled = inverse.at(times, slice(inputs[0]))[np.arange(times.size), channels]

    later, earlier = np.nonzero(times[:, None] > times * (1 + 4 * SAME_TIME))
    lags, places = np.unique(times[later] - times[earlier], return_inverse=True)
    effects = np.zeros((times.size, times.size))  # of a unit amount at one sample on the level at another
    if lags.size:
        steps = inverse.of_step(TermResponses(inverse.terms.line, data.courses[:1]), lags, inputs)
        effects[later, earlier] = steps[places, owners[earlier], channels[later]]
    # c = unsampled + effects · v (feed − c), for the departures from the background.
    coupling = effects * volumes
    found = np.linalg.solve(np.eye(times.size) + coupling, unsampled + coupling @ (feeds - backgrounds))
    return [(found + backgrounds)[owners == index] for index in range(len(samples))]
