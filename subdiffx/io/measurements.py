"""Measurements over time, from a CSV file as a spreadsheet saves it, or from arrays."""

import csv
import io
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from subdiffx import limits
from subdiffx.arrays import Array
from subdiffx.errors import InputError, refusal, shown, suggestion
from subdiffx.io.text import read_text

MOST_BYTES = 32_000_000

_DELIMITERS = "\t;,| "
_TITLE_ROWS = 1000
_GAPS = frozenset({"", "nan", "na", "n/a", "#n/a", "null", "none", "-", "--"})
_UNIT = re.compile(r"(.+?) ?(?:\(([^()]+)\)|\[([^\[\]]+)\]|(?:/|, | in ) ?([^\s,;()\[\]]+))")
_SIGNS = str.maketrans(dict.fromkeys("−–—‐‑", "-") | {"’": "'"})
_BRACKETS = str.maketrans("（）［］", "()[]")
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff"))
# A number for each decimal mark: its thousands may be grouped by the other mark, a space or an apostrophe.
_NUMBERS = {
    mark: re.compile(
        rf"[-+]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{other} '][0-9]{{3}})+)(?:[{mark}][0-9]*)?|[{mark}][0-9]+)"
        r"(?:e[-+]?[0-9]+)?"
    )
    for mark, other in (".,", ",.")
}

type Row = tuple[int, list[str]]  # a line's number and its cells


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

    def place(self, row: int) -> str:
        return f"{self.source}, line {self.lines[row]}" if self.lines else f"{self.source}, index {row}"


def split_unit(heading: str) -> tuple[str, str]:
    """The name and the unit in "mass (mg)", "mass [mg]", "mass / mg", "mass, mg" or "mass in mg"."""
    match = _UNIT.fullmatch(heading.translate(_BRACKETS)) if len(heading) < 200 else None
    return (match[1], match[match.lastindex or 0].strip()) if match else (heading, "")


def read_measurements(path: Path, skipped: Sequence[str] = ()) -> Measurements:
    """The columns of a CSV file, but for the `skipped` ones."""
    source, remarks, warnings = str(path), list[str](), list[str]()
    delimiter, rows, first = _layout(source, read_text(path, "data", MOST_BYTES))
    headings = [_heading(cell) for cell in rows[first][1]]
    kept = _kept(source, headings, skipped)
    time = _time_column(source, headings, kept)
    body, prose = _body(source, rows, first, delimiter)
    if prose:
        lines = ", ".join(map(str, prose[:10])) + (", ..." if len(prose) > 10 else "")
        remarks.append(f"Titles, units and comments were skipped on line(s) {lines}.")

    lines_of_body = [line for line, _ in body]
    cells = {}
    for index in kept:
        column = [_plain(row[index]) if index < len(row) else "" for _, row in body]
        if not headings[index]:
            _require_unused(source, index, column, lines_of_body, remarks)
        elif index == time or any(_is_numeral(cell) for cell in column):
            cells[index] = column
        else:
            warnings.append(
                f"{source}: the column {shown(headings[index])} has no numbers, and was left out."
            )
    marks = _marks([cell for column in cells.values() for cell in column], delimiter)
    columns = {}
    for index, column in cells.items():
        values = np.empty(len(column))
        for row, cell in enumerate(column):
            try:
                values[row] = _number(cell, marks)
            except ValueError as reason:
                key = f"{source}, line {body[row][0]}, {headings[index]}"
                raise refusal(key, body[row][1][index], str(reason)) from None
        columns[index] = Column(headings[index], values)
    table = Measurements(source, columns.pop(time), list(columns.values()), lines_of_body, remarks, warnings)
    return _checked(table)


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


def _layout(source: str, text: str) -> tuple[str, list[Row], int]:
    """The delimiter, the rows that are not blank, and which of them holds the headings."""
    text = text.translate(_INVISIBLE)
    for delimiter in _DELIMITERS:
        found = None
        rows = _rows(source, text, delimiter)
        for index, (_, cells) in enumerate(rows[:_TITLE_ROWS]):
            words = [_heading(cell) for cell in cells if cell]
            if len(words) > 1 and any(map(_is_time, words)) and not all(map(_is_numeral, words[1:])):
                found = index
            elif found is not None and words and all(map(_is_numeral, map(_plain, words))):
                break
        if found is not None:
            return delimiter, rows, found
    start = next((line for line in text.splitlines() if line.strip()), "")
    raise InputError(
        f"{source}: no row names the columns (the file starts with {shown(start, 40)}). "
        'Put one above the numbers, with "t" or "time" and then the series, such as: t,mass'
    )


def _rows(source: str, text: str, delimiter: str) -> list[Row]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    rows, line = [], 1
    try:
        for cells in reader:
            if reader.line_num > line and any(_swallows_a_row(cell, delimiter) for cell in cells):
                raise csv.Error
            stripped = [" ".join(cell.split()) for cell in cells]
            if any(stripped):
                rows.append((line, stripped))
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"{source}, line {line}: a cell runs on and on. Close its quotation mark, or save it as CSV."
        ) from None
    return rows


def _swallows_a_row(cell: str, delimiter: str) -> bool:
    starts = (line.split(delimiter) for line in cell.split("\n")[1:])
    return any(len(parts) > 1 and _readings(_plain(parts[0].strip())) for parts in starts)


def _heading(cell: str) -> str:
    """Without the apostrophe that keeps a name from being a formula, or the # that NumPy writes."""
    return re.sub(r"^(?:' ?(?=[-=+@])|# ?(?=(?:t|time)\b))", "", cell, flags=re.IGNORECASE)


def _is_time(heading: str) -> bool:
    return split_unit(heading)[0].casefold() in ("t", "time")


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
    found = [index for index in kept if _is_time(headings[index])]
    exact = [index for index in found if headings[index] == "t"]
    if len(exact or found) == 1:
        return (exact or found)[0]
    if not found:
        raise InputError(f'{source}: there are no times. Add them under the name "t".')
    raise InputError(
        f"{source}: {' and '.join(shown(headings[index]) for index in found[:5])} could each be the time. "
        "Keep one column of times, and leave cells empty where a series was not measured."
    )


def _body(source: str, rows: list[Row], first: int, delimiter: str) -> tuple[list[Row], list[int]]:
    """The rows of measurements, and the lines of text around them."""
    headings, body, prose = rows[first][1], list[Row](), list[int]()
    for line, cells in rows[:first]:
        if sum(map(bool, cells)) > 1 and all(_readings(_plain(cell)) for cell in cells if cell):
            raise InputError(
                f"{source}, line {line}: these numbers stand above the headings. Move them below."
            )
        prose.append(line)
    for line, cells in rows[first + 1 :]:
        words = [_plain(cell) for cell in cells]
        comment = cells[0].startswith("#") and not re.fullmatch(r"#[A-Z/0]+[!?]?|###+", cells[0])
        if comment or cells == headings or not any(map(_is_numeral, words)):
            if not comment and body and cells != headings and any(map(_is_time, cells)):
                raise InputError(
                    f"{source}, line {line}: a second table starts here. Merge it with the first."
                )
            prose.append(line)
            continue
        width = max(index for index, cell in enumerate(cells) if cell) + 1
        if width > len(headings) or (delimiter == " " and width != sum(map(bool, headings))):
            remedy = "Give every column a heading, and separate the cells by commas, semicolons or tabs."
            if delimiter == ",":
                remedy = (
                    "If the numbers have decimal commas, separate the cells by semicolons or write points."
                )
            raise InputError(
                f"{source}, line {line}: {width} cells stand under {len(headings)} headings. {remedy}"
            )
        body.append((line, cells))
    return body, prose


def _require_unused(source: str, index: int, cells: list[str], lines: list[int], remarks: list[str]) -> None:
    """A column without a heading may be empty, hold text, or number the rows."""
    counted = any(cells == [str(start + row) for row in range(len(cells))] for start in (0, 1))
    numerals = [row for row, cell in enumerate(cells) if _is_numeral(cell)]
    if numerals and not (counted and index == 0):
        key = f"{source}, line {lines[numerals[0]]}, column {index + 1}"
        reason = (
            "this column has no heading. Name it, or delete it. Decimal commas need semicolons between cells."
        )
        raise refusal(key, cells[numerals[0]], reason)
    if any(cells):
        remarks.append(f"Column {index + 1} has no heading, and was skipped.")


def _plain(cell: str) -> str:
    """In ASCII and small letters, without the marks by which a spreadsheet keeps a number as text."""
    if not cell.isascii():  # raised digits stay, since 10³ is not 103
        wide = (unicodedata.normalize("NFKC", c) if "\uff00" < c < "\uff5f" else c for c in cell)
        cell = "".join(wide).translate(_SIGNS)
    cell = cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell
    return cell.strip("'").lower()


def _is_numeral(cell: str) -> bool:
    """Whether the cell is meant as a number, be it a valid one or not."""
    return re.match(r"[-+<>~≈≤≥$€£( ]*[.,]?\d", cell) is not None


def _readings(cell: str) -> dict[str, float]:
    """The cell's value for each decimal mark with which it is a number."""
    return {
        mark: float(re.sub(rf"[^-+0-9e{mark}]", "", cell).replace(",", "."))
        for mark, pattern in _NUMBERS.items()
        if pattern.fullmatch(cell)
    }


def _marks(cells: list[str], delimiter: str) -> set[str]:
    """The decimal marks that some cell proves to be in use."""
    marks = {next(iter(readings)) for readings in map(_readings, cells) if len(readings) == 1}
    return marks or ({"."} if delimiter in ", " and not any("," in cell for cell in cells) else set())


def _number(cell: str, marks: set[str]) -> float:
    if cell in _GAPS:
        return np.nan
    readings = _readings(cell)
    if len(set(readings.values())) == 1:
        return next(iter(readings.values()))
    if not readings:
        if cell.endswith("%"):
            raise ValueError("a percentage is ambiguous. Give the amount itself, in the problem's units.")
        if re.match(r"\d+[-:/.]\d+[-:/.]\d|\d+:\d\d", cell):
            raise ValueError(
                "a date or a clock time cannot be used. Give the time since the start, as a number."
            )
        raise ValueError("this is not a number. Correct it, or empty the cell. Units belong in the heading.")
    mark = "." if "." in cell else ","
    if marks == {mark}:
        return readings[mark]
    raise ValueError(
        f"this could be {readings[mark]:g} or {1000 * readings[mark]:g}. Save the file without thousands "
        f"separators, or add a digit: {cell}0."
    )
