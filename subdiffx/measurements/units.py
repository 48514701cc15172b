"""Cells that show a unit of their own: durations, clock times and percentages.

A workbook stores 1:30:00 as a part of a day, and 10 % as 0.1. The heading says which number the user has
in mind. A formula that plainly expects the other one overrules it. What stays in doubt gets a warning.
"""

import re

import numpy as np

from subdiffx.measurements.sheets import split_unit
from subdiffx.measurements.timestamps import DAY
from subdiffx.runtime.arrays import Array

_YEAR_1950, _YEAR_2100 = 18264, 73051  # as a spreadsheet counts days
_SECONDS = {
    word: seconds
    for seconds, words in {
        0.001: "ms msec millisecond milliseconds",
        1.0: "s sec secs sek second seconds sekunden",
        60.0: "min mins minute minutes minuten minutos",
        3600.0: "h hr hrs hour hours std stunden heures horas",
        DAY: "d day days tage jours días",
        7 * DAY: "wk week weeks",
        365.25 * DAY: "yr year years",
    }.items()
    for word in words.split()
}


def _time_unit(caption: str) -> tuple[str, float] | None:
    """The unit in "Time (min)", "time_min" or "Minutes", and its length in seconds."""
    unit = split_unit(caption)[1].casefold()
    if not unit and not re.search(r"[\d:]", caption):
        unit = "".join(_words(caption)[-1:])
    unit = unit.rstrip(".")
    return (unit, _SECONDS[unit]) if unit in _SECONDS else None


def _words(caption: str) -> list[str]:
    """Without a format such as h:min, and without the day in "time of day", which are no units."""
    return re.findall(r"[^\W\d_]+", re.sub(r"\w+(?::\w+)+|of.day", "", caption.casefold()))


def _mentions_unit(caption: str) -> bool:
    return any(word in _SECONDS for word in _words(caption))


def names_elapsed_time(caption: str) -> bool:
    return _mentions_unit(caption) or not {"elapsed", "duration", "since"}.isdisjoint(_words(caption))


def _expects_seconds(formula: str) -> bool:
    """Nothing but seconds is divided by the length of an hour or a day."""
    return re.search(r"/[\s(]*(?:3600|86400)(?!\d)", formula) is not None


def duration_unit(caption: str, formula: str, is_bare: bool) -> tuple[str, float, bool]:
    """The unit in which to read durations, its length in seconds, and whether that is in doubt."""
    if _expects_seconds(formula):
        return "seconds", 1.0, False
    if (unit := _time_unit(caption)) is None:
        return "seconds", 1.0, is_bare or _mentions_unit(caption)
    word, seconds = unit
    return word, seconds, seconds != 1 and not is_bare


def clock_doubt(caption: str, formula: str, cell: str) -> str | None:
    """What the caption says against reading clock times, such as `cell`, as h:mm:ss and in seconds."""
    unit = _time_unit(caption)
    in_minutes = re.search(r"(?<![:\w])(?:mm?|min):s", caption.casefold()) or (unit and unit[1] <= 60)
    if in_minutes and cell.count(":") == 1:
        return "this was read as hours and minutes, in seconds. For minutes and seconds, write 0:mm:ss."
    if unit and unit[1] != 1 and not _expects_seconds(formula):
        return f"dates and clock times count in seconds, and not in {unit[0]}. Check the formula."
    return None


def may_be_serial_dates(heading: str, values: Array) -> bool:
    """Whether a column of dates has lost its format, so that it holds the days since 1900."""
    is_dated = not {"date", "datetime", "datum", "timestamp", "when"}.isdisjoint(_words(heading))
    known = values[~np.isnan(values)]
    return is_dated and known.size > 0 and bool(((known > _YEAR_1950) & (known < _YEAR_2100)).all())


def is_in_percent(caption: str, formula: str) -> bool:
    """Whether a cell that shows 10 % is wanted as 10, and not as 0.1."""
    expects_fractions = re.search(r"(?<![\d.])100(?:\.0*)?\s*\*|\*\s*100(?!\d)", formula)
    return re.search(r"%|per ?cent|prozent|\bpct\b", caption.casefold()) is not None and not expects_fractions
