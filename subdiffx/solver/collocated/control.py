"""Choosing the length of each step from the errors of the steps before it."""

from dataclasses import dataclass

import numpy as np

from subdiffx.solver.collocated.step import Span

_SAFETY = 0.5  # the share of the allowed error to aim at
_MOST_RATIO = 8.0  # of a step to the time since the last jump
_LEAST_STEP, _LEAST_FIRST_STEP = 1e-13, 1e-100  # beside the time, and beside the end
_BLURRED = 1e-7


@dataclass
class Controller:
    """Errors are relative to what is allowed. Near a jump, steps grow in proportion to the time since.

    Attributes:
        share: The first step after a jump, as a share of the time to the next row.
        origin: The time of the last jump, or 0.
        proposal: The next step, or 0 right after a jump.
    """

    degree: int
    end: float
    share: float
    time: float = 0.0
    origin: float = 0.0
    proposal: float = 0.0
    last_step: float = 0.0
    last_error: float = 0.0

    @property
    def blurred(self) -> bool:
        """So soon after a jump, the rounding of t is noise in the data, which shorter steps do not cure."""
        return self.time - self.origin < _BLURRED * self.origin

    @property
    def least(self) -> float:
        since = 0.2 * (self.time - self.origin) * self.blurred
        return max(_LEAST_STEP * self.time, _LEAST_FIRST_STEP * self.end, since)

    def span(self, stop: float, row: float) -> Span:
        """The next step to try, given the next time to land on and the next time to report."""
        fresh, left = self.time == self.origin, stop - self.time
        h = self.proposal or self.share * (row - self.time)
        h = max(
            min(h, (row - self.time) / 3 if fresh else _MOST_RATIO * (self.time - self.origin)), self.least
        )
        if left <= 1.1 * h:
            return Span(self.time, stop, fresh)
        return Span(self.time, self.time + min(h, left / 2), fresh)

    def shorten(self, span: Span, factor: float) -> None:
        self.proposal = factor * span.length

    def reject(self, span: Span, error: float, power: float) -> None:
        """On a first step the error falls as this `power` of its length, whatever the degree."""
        if span.fresh:
            self.shorten(span, max((_SAFETY / 2 / error) ** (1 / power), 1e-8))
        else:
            self.shorten(span, float(np.clip((_SAFETY / error) ** (1 / self.degree), 0.1, 0.8)))

    def accept(self, span: Span, error: float, row: float, longest: float) -> None:
        h, error, power = span.length, max(error, 1e-30), 1 / (self.degree + 1)
        if span.fresh:
            self.share = min(h / (row - span.start) * float(np.clip(_SAFETY / error, 1, 100)) ** 0.5, 0.3)
            proposal = h * float(np.clip(3 * error**-power, 1, _MOST_RATIO))
        else:
            trend = h / self.last_step * (self.last_error / error) ** power if self.last_error else np.inf
            trend = float(np.clip(trend, 0.5, (span.stop - self.origin) / (span.start - self.origin)))
            proposal = h * min(trend * min((_SAFETY / error) ** power, 3), _MOST_RATIO + 1)
            if h < 0.5 * self.proposal and error < 0.1:  # it was cut short by a time to land on
                proposal = max(proposal, self.proposal)
        self.time, self.proposal = span.stop, min(proposal, longest)
        self.last_step, self.last_error = h, 0.0 if span.fresh else error

    def jump(self) -> None:
        self.origin, self.proposal = self.time, 0.0
