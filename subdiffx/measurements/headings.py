"""Plain headings: which columns count in a table that no [data] section describes.

The table stands under the row that names a time, and each column of numbers is taken as it is.
"""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from subdiffx.measurements.columns import Columns
from subdiffx.measurements.files import File
from subdiffx.measurements.layout import table_in, table_under
from subdiffx.measurements.numerals import Exact, is_number, is_numeral, limit
from subdiffx.measurements.readings import sheet_of_arrays
from subdiffx.measurements.section import DataSource, Experiment
from subdiffx.measurements.sheets import Sheet, is_comment, is_time, listing, split_unit
from subdiffx.measurements.workbooks import TextRow
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.errors import InputError, refusal, shown, suggestion

_TITLE_ROWS = 1000  # far more than any instrument writes above its table


class UnmatchedHeadings(InputError):
    """The headings do not say what the columns are, but a [data] section could."""

    def __init__(self, message: str, headings: Sequence[str]) -> None:
        super().__init__(f"{message} {listing(list(headings))}")
        self.headings = list(headings)


def plain_columns(experiment: Experiment, source: DataSource, skipped: Sequence[str]) -> Columns:
    """The table, whose `plain` columns are the time and then all with numbers but the `skipped` ones."""
    if isinstance(source, str | os.PathLike):
        sheet = _timed_table(File(experiment.key, Path(source), experiment.sheet, _time_row))
        kept = _kept(sheet.source, sheet.headings, skipped)
    else:
        sheet = sheet_of_arrays("data", _checked_arrays(source, skipped))
        kept = list(range(len(sheet.headings)))
    shown_times = [i for i in kept if is_time(sheet.headings[i]) and not sheet.is_hidden(i)]
    time = _time_column(sheet.source, sheet.headings, shown_times or kept)
    used, remarks, warnings = [time], list[str](), list[str]()
    for index in kept:
        heading, cells = sheet.headings[index], sheet.column(index)
        if index == time:
            continue
        if sheet.is_hidden(index):
            if any(cells):
                name = shown(heading or index + 1)
                warnings.append(f"{sheet.source}: the column {name} is hidden, and was left out.")
        elif not heading:
            _require_unused(sheet, index)
            remarks += [f"Column {index + 1} has no heading, and was skipped."] * any(cells)
        elif _has_numbers(cells):
            used.append(index)
        else:
            warnings.append(f"{sheet.source}: the column {shown(heading)} has no numbers, and was left out.")
    if used == [time]:
        reason = f"{sheet.source}: there are no measurements. Add a column such as mass, with numbers."
        raise InputError(" ".join([reason, *warnings, *sheet.appearance.warnings]))
    columns = Columns(experiment.key, sheet, {}, plain=used)
    columns.remarks += remarks
    columns.warnings += warnings
    return columns


def _timed_table(file: File) -> Sheet:
    found = [(mark, rows, top) for mark, rows in file.readings() if (top := _time_row(rows)) is not None]
    if not found:
        reason = " ".join([f'{file.source}: no column is headed "t" or "time".', *file.appearance.warnings])
        raise UnmatchedHeadings(reason, table_in(file).headings)
    # A title may look like headings with the wrong delimiter, but then no row below has two cells.
    filled = [
        (mark, rows, top)
        for mark, rows, top in found
        if any(len(cells) > 1 and any(map(is_numeral, cells)) for _, cells in rows[top + 1 :])
    ]
    delimiter, rows, top = (filled or found)[0]
    for line, cells in rows[:top]:
        if sum(map(bool, cells)) > 1 and all(is_number(cell) for cell in cells if cell):
            raise InputError(
                f"{file.source}, line {line}: these numbers stand above the headings. Move them below."
            )
    cells = rows[top][1]
    if delimiter == " " and cells[0] == "#":  # as NumPy writes it
        cells = cells[1:]
    return table_under(file, delimiter, rows, top, [_heading(cell) for cell in cells])


def _time_row(rows: list[TextRow]) -> int | None:
    """The last row that names a time before the measurements begin. A comment only if there is no other."""
    found, column, gives_way = None, 0, True
    for index, (_, cells) in enumerate(rows[:_TITLE_ROWS]):
        words = [cell for cell in cells if cell]
        times = [place for place, cell in enumerate(cells) if is_time(_heading(cell))]
        if times and not all(map(is_numeral, words[1:])):
            if gives_way or not is_comment(cells):
                found, column = index, times[0]
                gives_way = is_comment(cells) or any(map(is_numeral, cells))  # as a title has
        elif found is not None and any(map(is_number, cells[column : column + 1])):
            break
    return found


def _heading(cell: str) -> str:
    """Without the apostrophe that keeps a name from being a formula, or the # that NumPy writes."""
    return re.sub(r"^(?:' ?(?=[-=+@])|# ?(?=(?:t|time)\b))", "", cell, flags=re.IGNORECASE)


def _checked_arrays(arrays: Mapping[str, Any], skipped: Sequence[str]) -> list[tuple[str, Array]]:
    """Those that are not `skipped`, as real numbers with one for each time."""
    entries = [(str(name), given) for name, given in arrays.items()]
    headings = [name for name, _ in entries]
    kept = _kept("data", headings, skipped)
    time = _time_column("data", headings, kept)
    columns = {index: _real_numbers(*entries[index]) for index in kept}
    for index, column in columns.items():
        if column.size != (count := columns[time].size):
            raise InputError(
                f"data: {headings[index]} has {column.size} values for {count} times. Write NaN for each gap."
            )
    return [(headings[index], column) for index, column in columns.items()]


def _real_numbers(name: str, given: Any) -> Array:
    """A column with limits, such as "<0.01", stays as it is, to be read cell by cell."""
    try:
        if np.ndim(given) == 1 and any(isinstance(cell, str) and limit(cell)[0] for cell in given):
            return np.array(list(given), dtype=object)
        if np.ndim(given) == 1 and np.asarray(given).dtype.kind in "iufO":
            return np.ma.filled(np.ma.asarray(given).astype(float), np.nan)
    except (TypeError, ValueError, OverflowError):
        pass
    raise refusal(f"data.{name}", given, "give a list or a one-dimensional array of real numbers.")


def _kept(source: str, headings: list[str], skipped: Sequence[str]) -> list[int]:
    left_out = set()
    for name in skipped:
        for fold in (str, str.casefold):
            found = [i for i, h in enumerate(headings) if fold(name) in (fold(h), fold(split_unit(h)[0]))]
            if found:
                break
        else:
            reason = f"{source} has no such column. {suggestion(name, filter(None, headings))}"
            raise refusal(f"weights.{name}", 0, reason)
        left_out.update(found)
    return [index for index in range(len(headings)) if index not in left_out]


def _time_column(source: str, headings: list[str], kept: list[int]) -> int:
    found = [index for index in kept if is_time(headings[index])]
    exact = [index for index in found if headings[index] == "t"]
    if len(exact or found) == 1:
        return (exact or found)[0]
    if not found:
        raise InputError(f'{source}: there are no times. Add them under the name "t".')
    rivals = " and ".join(shown(headings[index]) for index in found[:5])
    raise UnmatchedHeadings(
        f"{source}: {rivals} could each be the time. Keep one column of times, or choose one.", headings
    )


def _require_unused(sheet: Sheet, index: int) -> None:
    """A column without a heading may be empty, hold text, or number the rows."""
    cells = sheet.column(index)
    counted = any(cells == [str(start + row) for row in range(len(cells))] for start in (0, 1))
    numerals = [row for row, cell in enumerate(cells) if is_numeral(cell)]
    if numerals and not (counted and index == 0):
        key = f"{sheet.place(numerals[0])}, column {index + 1}"
        reason = (
            "this column has no heading. Name it, or delete it. Decimal commas need semicolons between cells."
        )
        raise UnmatchedHeadings(str(refusal(key, cells[numerals[0]], reason)), sheet.headings)


def _has_numbers(cells: list[str]) -> bool:
    """A column of notes has none, though a note may begin with a number, as "2 replicates" does."""
    numerals = (cell for cell in cells if isinstance(cell, Exact) or is_numeral(cell))
    return any(is_number(cell) or not re.match(r"\S+ .*[^\W\d]{5}", cell) for cell in numerals)
