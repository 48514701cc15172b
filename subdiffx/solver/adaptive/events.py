"""The error in space of the times of `[output.events]`."""

from dataclasses import dataclass

import numpy as np

from subdiffx.runtime.arrays import Array, Mask
from subdiffx.solver.crossings import Crossings

_EARLIER = 1e-3  # the factor by which each pass looks earlier for an event that seems to come at once
_EARLIEST = 1e-12  # of the first frame: rounding hides what comes sooner


@dataclass(frozen=True)
class EventTimes:
    """What one trial found, for each event.

    Attributes:
        times: NaN for one that does not come.
        jumped: Whether it comes at t = 0+. On a coarse mesh a boundary value fills the first cells at
            once, so two degrees may agree on that and both be wrong.
        capped: Whether it does so for want of an infinite flux, which is wrong for certain.
    """

    times: Array
    jumped: Mask
    capped: Mask

    @classmethod
    def of(cls, crossings: Crossings | None) -> "EventTimes":
        times = crossings.times if crossings else {}
        jumped, capped = (crossings.jumped, crossings.capped) if crossings else ([], [])
        return cls(
            np.array([np.nan if t is None else t for t in times.values()]),
            np.array([name in jumped for name in times], dtype=bool),
            np.array([name in capped for name in times], dtype=bool),
        )


def relative_differences(lower: EventTimes, higher: EventTimes) -> Array:
    """Between the times of two degrees. It is 1 for an event that one of them lacks, or has `capped`."""
    later = np.fmax(lower.times, higher.times)
    differences = np.nan_to_num(abs(lower.times - higher.times) / np.where(later > 0, later, 1))
    unknown = (np.isnan(lower.times) != np.isnan(higher.times)) | lower.capped | higher.capped
    return np.where(unknown, 1.0, differences)


def next_moments(lower: EventTimes, higher: EventTimes, before: Array, first_frame: float) -> Array:
    """When the next pass is to look at the fields for the sake of each event, or NaN for never.

    `before` are the moments of the pass that found these times.
    """
    times = np.where(higher.times > 0, higher.times, lower.times)
    earlier = np.maximum(_EARLIER * np.fmin(before, first_frame), _EARLIEST * first_frame)
    return np.where(times > 0, times, np.where(lower.jumped | higher.jumped, earlier, np.nan))
