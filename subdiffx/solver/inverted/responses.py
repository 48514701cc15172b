"""The solution at any time, from one fit of the transfer function's samples."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from subdiffx.expressions.exponentials import ComplexArray
from subdiffx.runtime.arrays import Array, Mask
from subdiffx.solver.inverted.data import TimeCourse
from subdiffx.solver.temporal.rational import BromwichLine
from subdiffx.solver.temporal.recurrence import Recurrence
from subdiffx.solver.transfer.channels import Channels
from subdiffx.solver.transfer.function import PointResponses

_AT_ONCE = 1_000_000  # responses of terms at a time, to bound the memory
_BRIEF = 300.0  # weights that should span more than this would lose too many digits in a plain fit
_KEPT = 20_000_000  # the most that are kept for the next trial of a fit


class TermResponses:
    """The response of each term of a line's fit to each course. It does not depend on the model."""

    def __init__(self, line: BromwichLine, courses: list[TimeCourse], growing: bool = False) -> None:
        self.line, self.courses = line, courses
        self._recurrences = [Recurrence(course.g, line.poles) for course in courses]
        self._convolved = self._recurrences
        if growing:
            self._convolved = [Recurrence.of_derivative(course.g, line.poles) for course in courses]
        self._width = len(courses) * (1 + growing + 2 * line.poles.size)
        self._kept: tuple[Array, Array] = (
            np.zeros(0),
            np.zeros((0, len(courses), self._width // len(courses))),
        )

    @cached_property
    def growing(self) -> "TermResponses":
        """The same for the terms of `BromwichLine.fit_growing`."""
        found = TermResponses(self.line, self.courses, growing=True)
        found.keep(self._kept[0])
        return found

    @cached_property
    def amplitudes(self) -> Array:
        """About the largest |z ĝ(z)| near each point, as (points, inputs). A pulse has little at small z."""
        sizes, totals = np.array([[course.size, course.total] for course in self.courses]).T
        return np.asarray(np.minimum(sizes, np.outer(abs(self.line.points), totals)))

    def keep(self, times: Array) -> None:
        """Remember those at some rising times, which will be asked for again."""
        if times.size * self._width <= _KEPT and not np.array_equal(times, self._kept[0]):
            self._kept = times, np.concatenate([self.at(some) for some in self.chunks(times)])

    def chunks(self, times: Array) -> list[Array]:
        return np.array_split(times, 1 + min(times.size * self._width // _AT_ONCE, max(times.size - 1, 0)))

    def at(self, times: Array) -> Array:
        """As (times, inputs, terms), for positive times."""
        kept, responses = self._kept
        places = np.searchsorted(kept, times)
        if (places < kept.size).all() and np.array_equal(kept[places], times):
            return responses[places]
        pairs = zip(self._recurrences, self._convolved, strict=True)
        each = [self.line.responses(data.values(times), convolved.at(times)) for data, convolved in pairs]
        if self._convolved is not self._recurrences:
            slopes = (one.values(times) for one in self._convolved)
            each = [np.column_stack(pair) for pair in zip(each, slopes, strict=True)]
        return np.stack(each, axis=1)


class Inverse:
    """The channels as functions of time, apart from the background.

    Attributes:
        misfits: Those of the fit, as (points, inputs, channels).
    """

    def __init__(self, terms: TermResponses, sampled: PointResponses, channels: Channels) -> None:
        fluxes = channels.fluxes
        self.terms, self.sampled = terms, sampled
        line, shape = terms.line, sampled.values.shape
        count = 1 + 2 * line.poles.size
        self.misfits = np.empty(shape)
        self._plain, self._growing = (np.zeros((shape[1], size, shape[2])) for size in (count, count + 1))
        sizes, series = abs(sampled.values), channels.fields.start
        sizes = np.dstack([sizes[..., :series], sizes[..., series:].max(axis=2)])  # all fields share a fit
        emphases, brief = _emphases(terms.amplitudes, sizes.astype(float))
        self._fits = [(line, np.flatnonzero(~brief[:, -1]).tolist())]
        for row in np.flatnonzero(brief[:, -1]).tolist():
            self._fits.append((replace(line, emphasis=emphases[:, row, -1]), [row]))
        for own, inputs in self._fits:
            coefficients, misfits = own.fit(sampled.values[:, inputs].reshape(shape[0], -1))
            self.misfits[:, inputs] = misfits.reshape(shape[0], len(inputs), -1)
            self._plain[inputs] = coefficients.reshape(count, len(inputs), -1).swapaxes(0, 1)
        for row, channel in np.argwhere(brief[:, :-1] | brief[:, -1:]).tolist():
            own = replace(line, emphasis=emphases[:, row, channel])
            coefficients, misfits = own.fit(sampled.values[:, row, [channel]])
            self._plain[row, :, channel], self.misfits[:, row, channel] = coefficients[:, 0], misfits[:, 0]
        for row, flux in np.argwhere(line.grows(sampled.values[..., fluxes])).tolist():
            channel = fluxes.start + flux
            found = line.fit_growing(sampled.values[:, row, channel])
            self._growing[row, :, channel], self.misfits[:, row, channel] = found
            self._plain[row, :, channel] = 0

    def at(self, times: Array, inputs: list[int] | slice = slice(None)) -> Array:
        """As (times, channels), of all inputs together or of some."""

        def summed_up(terms: TermResponses, coefficients: Array) -> Array:
            chunks = (terms.at(some)[:, inputs] for some in terms.chunks(times))
            return np.vstack([np.tensordot(chunk, coefficients[inputs], 2) for chunk in chunks])

        values = summed_up(self.terms, self._plain)
        return values + summed_up(self.terms.growing, self._growing) if self._growing.any() else values

    def of_step(self, step: TermResponses, times: Array, inputs: list[int]) -> Array:
        """As (times, inputs, channels), if each of some inputs had the course of `step`. Not of fluxes."""
        chunks = (step.at(some)[:, 0] for some in step.chunks(times))
        return np.vstack([np.tensordot(chunk, self._plain[inputs], (1, 1)) for chunk in chunks])

    def weights(self, responses: Array) -> ComplexArray:
        """Those of the samples, as (rows, points, inputs), for rows like those of `TermResponses.at`."""
        found = np.empty((len(responses), self.sampled.points.size, len(self.terms.courses)), dtype=complex)
        for line, inputs in self._fits:
            weights = line.weights(responses[:, inputs].reshape(-1, responses.shape[2]))
            found[..., inputs] = weights.reshape(len(responses), len(inputs), -1).swapaxes(1, 2)
        return found


def _emphases(amplitudes: Array, sizes: Array) -> tuple[Array, Mask]:
    """The weights of the points in the fit of each (input, quantity), and which of those need them.

    A misfit counts by the `amplitudes` (points, inputs), which for a brief pulse rise with z. For the sake of
    tails, no point weighs less than makes the largest of the `sizes` (points, inputs, quantities) count as
    much as the whole response.
    """
    gross = (amplitudes[..., None] * sizes).max(axis=0)
    least = np.maximum(gross / np.maximum(sizes.max(axis=0), 1e-300), 1e-300)
    emphases = np.where(gross > 0, np.maximum(amplitudes[..., None], least), least) / least
    return emphases, emphases[-1] > _BRIEF
