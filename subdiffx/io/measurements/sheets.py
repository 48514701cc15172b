"""Finding the table in a CSV file: its delimiter, its headings, and its rows among titles and comments."""

import csv
import io
import re
from dataclasses import dataclass

from subdiffx.io.measurements.numerals import is_number, is_numeral
from subdiffx.runtime.errors import InputError, shown

_DELIMITERS = "\t;,| "
_TITLE_ROWS = 1000
_UNIT = re.compile(r"(.+?) ?(?:\(([^()]+)\)|\[([^\[\]]+)\]|(?:/|, | in ) ?([^\s,;()\[\]]+))")
_BRACKETS = str.maketrans("（）［］", "()[]")
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff"))
_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]?|###+")  # such as #DIV/0!, which is no comment

type Row = tuple[int, list[str]]  # a line's number and its cells


@dataclass(frozen=True)
class Sheet:
    """A table as text. `lines` has the line of each row, and `prose` the lines of text around them."""

    delimiter: str
    headings: list[str]
    rows: list[list[str]]
    lines: list[int]
    prose: list[int]

    def column(self, index: int) -> list[str]:
        return [row[index] if index < len(row) else "" for row in self.rows]


def split_unit(heading: str) -> tuple[str, str]:
    """The name and the unit in "mass (mg)", "mass [mg]", "mass / mg", "mass, mg" or "mass in mg"."""
    match = _UNIT.fullmatch(heading.translate(_BRACKETS)) if len(heading) < 200 else None
    return (match[1], match[match.lastindex or 0].strip()) if match else (heading, "")


def is_time(heading: str) -> bool:
    return split_unit(heading)[0].casefold() in ("t", "time")


def sheet_of(source: str, text: str) -> Sheet:
    """The table under the row that names a time."""
    text, empty = text.translate(_INVISIBLE), None
    for delimiter in _DELIMITERS:
        rows = _rows(source, text, delimiter)
        if (first := _heading_row(rows)) is not None:
            # A title may look like headings with the wrong delimiter, but then no row has two cells.
            if any(len(cells) > 1 and any(map(is_numeral, cells)) for _, cells in rows[first + 1 :]):
                return _sheet(source, rows, first, delimiter)
            empty = empty or (rows, first, delimiter)
    if empty:
        return _sheet(source, *empty)
    start = next((line for line in text.splitlines() if line.strip()), "")
    raise InputError(
        f"{source}: no row names the columns (the file starts with {shown(start, 40)}). "
        'Put one above the numbers, with "t" or "time" and then the series, such as: t,mass'
    )


def _rows(source: str, text: str, delimiter: str) -> list[Row]:
    """The rows that are not blank."""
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
    return any(len(parts) > 1 and is_number(parts[0].strip()) for parts in starts)


def _heading_row(rows: list[Row]) -> int | None:
    """The last row that names a time before the measurements begin."""
    found, column = None, 0
    for index, (_, cells) in enumerate(rows[:_TITLE_ROWS]):
        words = [cell for cell in cells if cell]
        times = [place for place, cell in enumerate(cells) if is_time(_heading(cell))]
        if times and not all(map(is_numeral, words[1:])):
            found, column = index, times[0]
        elif found is not None and any(map(is_number, cells[column : column + 1])):
            break
    return found


def _heading(cell: str) -> str:
    """Without the apostrophe that keeps a name from being a formula, or the # that NumPy writes."""
    return re.sub(r"^(?:' ?(?=[-=+@])|# ?(?=(?:t|time)\b))", "", cell, flags=re.IGNORECASE)


def _sheet(source: str, rows: list[Row], first: int, delimiter: str) -> Sheet:
    top = rows[first][1]
    if delimiter == " " and top[0] == "#":  # as NumPy writes it
        top = top[1:]
    sheet = Sheet(delimiter, [_heading(cell) for cell in top], [], [], [])
    for line, cells in rows[:first]:
        if sum(map(bool, cells)) > 1 and all(is_number(cell) for cell in cells if cell):
            raise InputError(
                f"{source}, line {line}: these numbers stand above the headings. Move them below."
            )
        sheet.prose.append(line)
    for line, cells in rows[first + 1 :]:
        if cells == top or (cells[0].startswith("#") and not _SPREADSHEET_ERROR.fullmatch(cells[0])):
            sheet.prose.append(line)
        elif any(map(is_numeral, cells)):
            _require_width(f"{source}, line {line}", cells, sheet)
            sheet.rows.append(cells)
            sheet.lines.append(line)
        elif sheet.rows and any(map(is_time, cells)):
            raise InputError(f"{source}, line {line}: a second table starts here. Merge it with the first.")
        else:
            sheet.prose.append(line)
    return sheet


def _require_width(place: str, cells: list[str], sheet: Sheet) -> None:
    """Spaces cannot mark an empty cell, so with them every row must be full."""
    width, headings = max(index for index, cell in enumerate(cells) if cell) + 1, sheet.headings
    if width > len(headings) or (sheet.delimiter == " " and width != sum(map(bool, headings))):
        remedy = "Give every column a heading, and separate the cells by commas, semicolons or tabs."
        if sheet.delimiter == ",":
            remedy = "If the numbers have decimal commas, separate the cells by semicolons or write points."
        raise InputError(f"{place}: {width} cells stand under {len(headings)} headings. {remedy}")
