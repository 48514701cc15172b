"""Dates and clock times, as seconds since a start."""

import contextlib
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import lru_cache

import numpy as np

from subdiffx.runtime.arrays import Array

DAY = 86400.0
ORDERS = ("day-first", "month-first")

_CLOCK = re.compile(
    r"(?:^|[ ,t]+)(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))? ?(?:([ap])\.?m\.?)? ?(z|utc|[-+]\d\d:?\d\d)?$"
)
_CERTAIN = ("%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%d.%m.%Y", "%d.%m.%y", "%d-%b-%Y", "%d-%b-%y")
_WORDED = ("%d %b %Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y", "%b %d %Y", "%B %d %Y")
_FORMATS = {
    order: (*_CERTAIN, *_WORDED, *(f"{a}{s}{b}{s}{year}" for s in "/-" for year in ("%Y", "%y")))
    for order, (a, b) in zip(ORDERS, (("%d", "%m"), ("%m", "%d")), strict=True)
}


@dataclass(frozen=True)
class Timestamp:
    """`days` has the day's number for each order in which the date can be read, and is empty without one."""

    days: dict[str, int]
    clock: float | None  # seconds since midnight


def timestamp(cell: str) -> Timestamp | None:
    """The date, the clock time or both, if the cell holds them."""
    text, seconds = cell.casefold().strip("'"), None
    if len(text) > 50 or not re.search(r"\d:\d\d|\d[-/.]\w+[-/.]\d|\w,? \d{4}", text):
        return None
    if clock := _CLOCK.search(text):
        hours, minutes, rest, half, zone = clock.groups()
        hour = int(hours) % 12 + 12 * (half == "p") if half else int(hours)
        seconds = 3600 * hour + 60 * int(minutes) + float((rest or "0").replace(",", "."))
        if zone and zone[0] in "+-":
            seconds -= int(zone[0] + "1") * (3600 * int(zone[1:3]) + 60 * int(zone[-2:]))
        text = text[: clock.start()]
    days = _days(text) if text else {}
    return Timestamp(days, seconds) if days or not text else None


@lru_cache(4096)
def _days(text: str) -> dict[str, int]:
    days = {}
    for order, formats in _FORMATS.items():
        for spelling in formats:
            with contextlib.suppress(ValueError):
                days[order] = datetime.strptime(text, spelling).toordinal()
                break
    return days


def order_of(stamps: Sequence[Timestamp], given: str | None) -> str | None:
    """The order in which all dates can be read, or None if two orders give different dates."""
    dated = [found.days for found in stamps if found.days]
    possible = [order for order in ORDERS if all(order in days for days in dated)] or list(ORDERS)
    if given or len(possible) == 1:
        return given or possible[0]
    return ORDERS[0] if all(len(set(days.values())) == 1 for days in dated) else None


def over_midnight(clocks: Array) -> Array:
    """Clock times in the order of a log: a fall of more than twelve hours begins a new day."""
    known, seconds = ~np.isnan(clocks), clocks.copy()
    if clocks[known].max(initial=0) < DAY:
        seconds[known] += DAY * np.cumsum(np.diff(clocks[known], prepend=0) < -DAY / 2)
    return seconds
