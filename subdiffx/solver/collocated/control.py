"""Choosing the length of each step from the errors of the steps before it.

Errors are relative to what is allowed, so a step is good if its error is at most 1. For a smooth solution
the error grows as h^(p+1) at the degree p. Gustafsson's predictive controller (Hairer and Wanner, Solving
Ordinary Differential Equations II, section IV.8) also follows the trend of the last two steps. That
matters here, since after each jump the steps can grow in proportion to the time since.
"""

import math
from dataclasses import dataclass

import numpy as np

from subdiffx.solver.collocated.step import Span

_TARGET = 0.5  # the error to aim at, so that few steps are rejected
_GROWTH_TARGET = 0.8  # the same for the growth, which is proportional to the step and so easier to foresee
# A step is at most this many times the time since the last jump. The solution is singular there, and the
# two degrees would otherwise converge too alike for their difference to show the error.
_MOST_RATIO = 8.0
_MOST_GAIN = 3.0  # beyond the trend, in one step
_TINY_ERROR = 1e-2  # may be rounding, or belong to a step that something else has cut short
_LEAST_STEP = 1e-13  # of the time, whose rounding then still leaves the stages apart
_LEAST_FIRST_STEP = 1e-100  # of the end: enough for data like t^−0.9
_MOST_FIRST_SHARE = 0.3  # the first step after a jump is never accurate itself, so it stays short of a row


def shortening(error: float, order: float, fresh: bool) -> float:
    """The factor for a rejected step, whose error falls as this power of its length.

    A first step may have to shrink by many decades, and then costs a step for each. Any other has an
    accepted neighbour, and so is not far too long.
    """
    least = 1e-4 if fresh else 0.1
    return math.exp(np.clip(math.log(_TARGET / error) / order, math.log(least), math.log(0.8)))


def lengthening(error: float, order: float, trend: float) -> float:
    """The factor after an accepted step. `trend` is that by which steps of equal error have been growing."""
    return float(min(trend * min((_TARGET / error) ** (1 / order), _MOST_GAIN), _MOST_RATIO + 1))


@dataclass
class Controller:
    """For a solution whose error grows as the step to the power `order`, up to the time `end`.

    Attributes:
        first_share: The first step after a jump, as a share of the time to the next row.
        least_share: The shortest step, as a share of the time.
        time: That reached.
        origin: The time of the last jump, or 0.
        proposal: The next step, or 0 right after a jump.
        last_step, last_error: Those of the step before. The error is 0 if that was a first one.
    """

    order: int
    end: float
    first_share: float
    least_share: float = _LEAST_STEP
    time: float = 0.0
    origin: float = 0.0
    proposal: float = 0.0
    last_step: float = 0.0
    last_error: float = 0.0
    _rejected: tuple[float, float] | None = None  # the length and the error of the last try at this step

    @property
    def least(self) -> float:
        return max(self.least_share * self.time, _LEAST_FIRST_STEP * self.end)

    def is_shortest(self, span: Span) -> bool:
        """Whether halving it, with some room for rounding, would fall below the least step."""
        return span.length < 2.5 * self.least

    def span(self, stop: float, row: float) -> Span:
        """The next step to try, given the next time to land on and the next time to report."""
        fresh, wait = self.time == self.origin, row - self.time
        longest = _MOST_FIRST_SHARE * wait if fresh else _MOST_RATIO * (self.time - self.origin)
        h = max(min(self.proposal or self.first_share * wait, longest), self.least)
        left = stop - self.time
        if left <= 1.1 * h:  # stretch it a little rather than leave a sliver
            return Span(self.time, stop, fresh)
        return Span(self.time, self.time + min(h, left / 2), fresh)

    def shorten(self, span: Span, factor: float) -> None:
        self.proposal = factor * span.length

    def fail(self, span: Span) -> None:
        """The step could not be solved. Nothing says by how much a first step is too long."""
        self.shorten(span, 0.01 if span.fresh else 0.3)

    def reject(self, span: Span, error: float, growth: float = 0.0) -> None:
        """The step has too large an error, or is `growth` times too long for what grows."""
        for_error = shortening(error, self._order_of(span, error), span.fresh) if error > 1 else 1.0
        self.shorten(span, min(for_error, _GROWTH_TARGET / max(growth, _GROWTH_TARGET)))

    def _order_of(self, span: Span, error: float) -> float:
        """A first step has about the order 1. So has one across a switch, which a second try reveals."""
        order = 1.0 if span.fresh else float(self.order)
        if self._rejected and self._rejected[0] > span.length:
            length, before = self._rejected
            observed = math.log(before / error) / math.log(length / span.length)
            order = float(np.clip(observed, 0.1 if span.fresh else 1, order))
        self._rejected = span.length, error
        return order

    def accept(self, span: Span, error: float, growth: float, row: float) -> None:
        """Move on. `row` was the next time to report.

        A longer step is also a larger share of the wait for that row, which adds one to the order. A
        rejection does not count on that.
        """
        h, error, order = span.length, max(error, 1e-30), self.order + 1
        if span.fresh:
            room = float(np.clip(_TARGET / error, 1, 100))
            self.first_share = min(h / (row - span.start) * math.sqrt(room), _MOST_FIRST_SHARE)
            proposal = h * float(np.clip(_MOST_GAIN * error ** (-1 / order), 1, _MOST_RATIO))
        else:
            geometric = (span.stop - self.origin) / (span.start - self.origin)
            proposal = h * lengthening(error, order, min(self._trend(h, error, order), geometric))
            if h < 0.5 * self.proposal and error < 0.1:  # it was cut short by a time to land on
                proposal = max(proposal, self.proposal)
        longest = _GROWTH_TARGET * h / max(growth, 1e-300)
        self.proposal, self._rejected = min(proposal, longest), None
        self.time, self.last_step = span.stop, h
        self.last_error = 0.0 if span.fresh else error

    def _trend(self, h: float, error: float, order: float) -> float:
        """By how much a step of equal error has grown since the one before. Tiny errors show no fall."""
        if not self.last_error:
            return np.inf
        trend = h / self.last_step * (self.last_error / error) ** (1 / order)
        return float(max(trend, 0.5 if min(error, self.last_error) > _TINY_ERROR else 1))

    def jump(self) -> None:
        """Start afresh, since the data jump at the time reached."""
        self.origin, self.proposal = self.time, 0.0
