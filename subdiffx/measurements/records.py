"""Measurements whose headings are the names of the series, from a file or from arrays."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from subdiffx.measurements.files import File
from subdiffx.measurements.headed import headed_table, is_time
from subdiffx.measurements.layout import table_in
from subdiffx.measurements.numerals import is_number, is_numeral, number
from subdiffx.measurements.sheets import Sheet, listing, split_unit
from subdiffx.runtime import limits
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.errors import InputError, refusal, shown, suggestion


class Unmatched(InputError):
    """The headings do not say what the columns are, but a [data] section could."""

    def __init__(self, message: str, headings: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.headings = list(headings)


@dataclass(frozen=True)
class Column:
    """NaN marks an empty cell."""

    heading: str
    values: Array


@dataclass(frozen=True)
class Measurements:
    """Rows in the order of the file. `remarks` and `warnings` tell of all that was left out."""

    source: str
    time: Column
    columns: list[Column]
    lines: list[int] | None = None
    remarks: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    headings: list[str] = field(default_factory=list)  # of all columns

    def place(self, row: int) -> str:
        return f"{self.source}, line {self.lines[row]}" if self.lines else f"{self.source}, index {row}"


def read_measurements(path: Path, skipped: Sequence[str] = (), name: str | int | None = None) -> Measurements:
    """The columns of a CSV file or of a workbook's sheet, but for the `skipped` ones."""
    file = File("data", path, name)
    if (sheet := headed_table(file)) is None:
        headings = table_in(file).headings
        raise Unmatched(f'{file.source}: no column is headed "t" or "time". {listing(headings)}', headings)
    try:
        return _measurements(sheet, skipped)
    except Unmatched as error:
        raise Unmatched(f"{error} {listing(sheet.headings)}", sheet.headings) from None


def _measurements(sheet: Sheet, skipped: Sequence[str]) -> Measurements:
    source, remarks, warnings = sheet.source, sheet.remarks(), list[str]()
    kept = _kept(source, sheet.headings, skipped)
    time = _time_column(source, sheet.headings, kept)
    used = []
    for index in kept:
        heading, cells = sheet.headings[index], sheet.column(index)
        if not heading:
            _require_unused(source, sheet, index)
            remarks += [f"Column {index + 1} has no heading, and was skipped."] * any(cells)
        elif index == time or _has_numbers(cells):
            used.append(index)
        else:
            warnings.append(f"{source}: the column {shown(heading)} has no numbers, and was left out.")
    known = sheet.conventions(used)
    columns = {index: _column(source, sheet, index, known) for index in used}
    return _checked(
        Measurements(
            source, columns.pop(time), [*columns.values()], sheet.lines, remarks, warnings, sheet.headings
        )
    )


def measurements_of(arrays: Mapping[str, Any], skipped: Sequence[str] = ()) -> Measurements:
    """The same from arrays by name."""
    entries = [(str(name), given) for name, given in arrays.items()]
    headings = [name for name, _ in entries]
    kept = _kept("data", headings, skipped)
    time = _time_column("data", headings, kept)
    columns = {index: Column(headings[index], _array(*entries[index])) for index in kept}
    for column in columns.values():
        if (size := column.values.size) != (count := columns[time].values.size):
            raise InputError(
                f"data: {column.heading} has {size} values for {count} times. Write NaN for each gap."
            )
    table = Measurements("data", columns.pop(time), [])
    for column in columns.values():
        if np.isnan(column.values).all():
            table.warnings.append(f"data: {shown(column.heading)} has no numbers, and was left out.")
        else:
            table.columns.append(column)
    return _checked(table)


def _array(name: str, given: Any) -> Array:
    try:
        if np.ndim(given) == 1 and np.asarray(given).dtype.kind in "iufO":
            return np.ma.filled(np.ma.asarray(given).astype(float), np.nan)
    except (TypeError, ValueError, OverflowError):
        pass
    raise refusal(f"data.{name}", given, "give a list or a one-dimensional array of real numbers.")


def _checked(table: Measurements) -> Measurements:
    times, largest = table.time.values, limits.NUMBER_SIZE
    present = np.array([~np.isnan(column.values) for column in table.columns]).reshape(-1, times.size or 1)
    if not present.any():
        raise InputError(
            f"{table.source}: there are no measurements. Add a column such as mass, with numbers."
        )
    for column in (table.time, *table.columns):
        if (huge := np.flatnonzero(abs(column.values) > largest)).size:
            key = f"{table.place(huge[0])}, {column.heading}"
            raise refusal(key, column.values[huge[0]], f"give a finite number, at most {largest:g} in size.")
    if (timeless := np.flatnonzero(np.isnan(times) & present.any(axis=0))).size:
        raise InputError(f"{table.place(timeless[0])}: the time is missing. Fill it in, or delete the row.")
    if (early := np.flatnonzero(times < 0)).size:
        key = f"{table.place(early[0])}, {table.time.heading}"
        raise refusal(key, times[early[0]], "count time from 0, the start of the experiment.")
    if gaps := int(np.sum(~present[:, ~np.isnan(times)])):
        table.remarks.append(f"{gaps} empty cell(s) were skipped.")
    return table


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
    raise Unmatched(
        f"{source}: {' and '.join(shown(headings[index]) for index in found[:5])} could each be the time. "
        "Keep one column of times, or choose one."
    )


def _require_unused(source: str, sheet: Sheet, index: int) -> None:
    """A column without a heading may be empty, hold text, or number the rows."""
    cells = sheet.column(index)
    counted = any(cells == [str(start + row) for row in range(len(cells))] for start in (0, 1))
    numerals = [row for row, cell in enumerate(cells) if is_numeral(cell)]
    if numerals and not (counted and index == 0):
        key = f"{source}, line {sheet.lines[numerals[0]]}, column {index + 1}"
        reason = (
            "this column has no heading. Name it, or delete it. Decimal commas need semicolons between cells."
        )
        raise Unmatched(str(refusal(key, cells[numerals[0]], reason)))


def _has_numbers(cells: list[str]) -> bool:
    """A column of notes has none, though a note may begin with a number, as "2 replicates" does."""
    numerals = [cell for cell in cells if is_numeral(cell)]
    notes = all(re.match(r"\S+ .*[^\W\d]{5}", cell) for cell in numerals)
    return any(map(is_number, numerals)) or not notes


def _column(source: str, sheet: Sheet, index: int, known: Mapping[str, str]) -> Column:
    heading, values = sheet.headings[index], []
    for line, cell in zip(sheet.lines, sheet.column(index), strict=True):
        try:
            values.append(number(cell, known))
        except ValueError as reason:
            raise refusal(f"{source}, line {line}, {heading}", cell, str(reason)) from None
    return Column(heading, np.array(values, dtype=float))
