"""Finding the table in a file that has no [data] section: it stands under the row that names a time."""

import re

from subdiffx.measurements.files import File
from subdiffx.measurements.numerals import is_number, is_numeral
from subdiffx.measurements.sheets import Sheet, is_comment, split_unit
from subdiffx.measurements.workbooks import TextRow
from subdiffx.runtime.errors import InputError

_TITLE_ROWS = 1000
_TEMPERATURE = re.compile(r"(?:[°º˚]|deg\.? ?|degrees? ?)?[CFK]|[℃℉]|(?i:celsius|kelvin|°c)")


def is_time(heading: str) -> bool:
    name, unit = split_unit(heading)
    return name.casefold() in ("t", "time") and not _TEMPERATURE.fullmatch(unit)


def headed_table(file: File) -> Sheet | None:
    """None if no row names a time."""
    empty = None
    for delimiter, rows in file.readings():
        if (first := _heading_row(rows)) is not None:
            # A title may look like headings with the wrong delimiter, but then no row has two cells.
            if any(len(cells) > 1 and any(map(is_numeral, cells)) for _, cells in rows[first + 1 :]):
                return _sheet(file.source, rows, first, delimiter)
            empty = empty or (rows, first, delimiter)
    return _sheet(file.source, *empty) if empty else None


def _heading_row(rows: list[TextRow]) -> int | None:
    """The last row that names a time before the measurements begin. A comment only if there is no other."""
    found, column = None, 0
    for index, (_, cells) in enumerate(rows[:_TITLE_ROWS]):
        words = [cell for cell in cells if cell]
        times = [place for place, cell in enumerate(cells) if is_time(_heading(cell))]
        if times and not all(map(is_numeral, words[1:])):
            if (
                found is None
                or not is_comment(cells)
                or is_comment(rows[found][1])
                or _is_detail(rows[found])
            ):
                found, column = index, times[0]
        elif found is not None and any(map(is_number, cells[column : column + 1])):
            return found
    return found


def _is_detail(row: TextRow) -> bool:
    """Whether it has a value beside a name, as a title has."""
    return any(map(is_numeral, row[1]))


def _heading(cell: str) -> str:
    """Without the apostrophe that keeps a name from being a formula, or the # that NumPy writes."""
    return re.sub(r"^(?:' ?(?=[-=+@])|# ?(?=(?:t|time)\b))", "", cell, flags=re.IGNORECASE)


def _sheet(source: str, rows: list[TextRow], first: int, delimiter: str) -> Sheet:
    top = rows[first][1]
    if delimiter == " " and top[0] == "#":  # as NumPy writes it
        top = top[1:]
    sheet = Sheet(source, delimiter, [_heading(cell) for cell in top])
    for line, cells in rows[:first]:
        if sum(map(bool, cells)) > 1 and all(is_number(cell) for cell in cells if cell):
            raise InputError(
                f"{source}, line {line}: these numbers stand above the headings. Move them below."
            )
        sheet.prose.append(line)
    for line, cells in rows[first + 1 :]:
        if cells == top or is_comment(cells) or _is_note(cells, delimiter):
            sheet.prose.append(line)
        elif any(map(is_numeral, cells)):
            sheet.add(line, cells)
        elif sheet.rows and any(map(is_time, cells)):
            raise InputError(f"{source}, line {line}: a second table starts here. Merge it with the first.")
        else:
            sheet.prose.append(line)
    return sheet


def _is_note(cells: list[str], delimiter: str) -> bool:
    """Whether the row is a sentence that begins with a number, such as "2 replicates"."""
    words = [cell for cell in cells if cell]
    alone = len(words) == 1 or delimiter == " "
    return alone and re.fullmatch(r"\S+ [^\W\d]{5,}\D*", " ".join(words)) is not None
