"""Finding the table in a file by its shape: the delimiter, the headings, and the rows among notes."""

import re
from collections import Counter
from collections.abc import Callable, Sequence

from subdiffx.measurements.files import SPACES, File
from subdiffx.measurements.numerals import is_gap, is_number, is_numeral, limit
from subdiffx.measurements.sheets import SPREADSHEET_ERROR, Sheet, is_comment, is_time, matches, width_of
from subdiffx.measurements.timestamps import timestamp
from subdiffx.measurements.workbooks import TextRow
from subdiffx.runtime.errors import InputError, shown

_SAMPLE = 1200  # rows that decide the delimiter and the shape, titles among them
_PAGE_HEAD = 5  # rows of headings and titles that a printout may repeat on each page

type _RowTest = Callable[[list[str]], bool]


def table_in(file: File, names: Sequence[str] = (), lines: tuple[int, int] | None = None) -> Sheet:
    """The table on the `lines`, under the row that has the `names` if there is one."""
    readings = {
        delimiter: [row for row in rows if not lines or lines[0] <= row[0] <= lines[1]]
        for delimiter, rows in file.readings()
    }
    named = {d: rows for d, rows in readings.items() if names and row_naming(rows, d, names) is not None}
    delimiter = _delimiter(named or readings)
    rows = readings[delimiter]
    top = row_naming(rows, delimiter, names) if named else None
    begin = 0 if top is None else top + 1
    if not (shape := _shape(rows[begin:])):
        reason = f"{file.source}: there are no numbers. Check the file, its sheet and its lines."
        raise InputError(" ".join([reason, *file.appearance.warnings]))
    if top is None:
        begin = next(index for index, (_, cells) in enumerate(rows) if _begins(cells, shape))
        top = _heading_row(rows[:begin], delimiter, shape)
    headings = [] if top is None else _headings(rows[top][1], delimiter)
    if delimiter != "," or not headings:  # between commas, a cell too many may be half a number
        widths = [width_of(cells) for _, cells in rows[begin:] if _begins(cells, shape)]
        headings += [""] * (max(widths, default=0) - len(headings))
    end = begin + _before_footer(rows[begin:], shape)
    sheet = _empty_sheet(file, delimiter, rows, top, headings)
    sheet.prose.extend(line for index, (line, _) in enumerate(rows[:begin]) if index != top)

    def is_row(cells: list[str]) -> bool:
        own = [cells[column] for column in shape if column < len(cells)]
        return any(map(_is_value, own)) or sum(map(is_numeral, own)) > 1

    def is_heading(cells: list[str]) -> bool:
        return len(cells) > shape[-1] and len(shape) > 1 and all(_is_word(cells[column]) for column in shape)

    _fill(sheet, rows[:end], begin, is_row, is_heading)
    sheet.prose.extend(line for line, _ in rows[end:])
    for line, cells in rows[end:] + ([] if named else rows[:begin][-1:]):
        if _is_spoilt_row(cells, shape):
            sheet.warnings.append(
                f"{file.source}, line {line} was not read as a row, since {shown(cells[shape[0]])} is no "
                "number. Correct it if it is one."
            )
    return sheet


def table_under(file: File, delimiter: str, rows: list[TextRow], top: int, headings: list[str]) -> Sheet:
    """The table under `rows[top]`, which names a time. All its columns count, so no number is a footer."""
    sheet = _empty_sheet(file, delimiter, rows, top, headings)
    sheet.prose.extend(line for line, _ in rows[:top])

    def is_row(cells: list[str]) -> bool:
        return any(map(is_numeral, cells)) and not _is_note(cells, delimiter)

    _fill(sheet, rows, top + 1, is_row, is_heading=lambda cells: any(map(is_time, cells)))
    return sheet


def _empty_sheet(
    file: File, delimiter: str, rows: list[TextRow], top: int | None, headings: list[str]
) -> Sheet:
    line, units = 0, list[str]()
    if top is not None:
        line = rows[top][0]
        units = next((cells for _, cells in rows[top + 1 : top + 2] if not any(map(is_numeral, cells))), [])
    return Sheet(file.source, delimiter, headings, heading_line=line, units=units, appearance=file.appearance)


def _is_value(cell: str) -> bool:
    return (is_numeral(cell) and is_number(limit(cell)[1].rstrip("% "))) or timestamp(cell) is not None


def _values(cells: list[str]) -> tuple[int, ...]:
    """The columns in which a row has numbers or dates."""
    return () if is_comment(cells) else tuple(index for index, cell in enumerate(cells) if _is_value(cell))


def _headings(cells: list[str], delimiter: str) -> list[str]:
    """Without the apostrophe that keeps a name from being a formula, or the # that NumPy writes."""
    cells = cells[1:] if delimiter in (" ", SPACES) and cells[0] == "#" else cells
    return [re.sub(r"^(?:' ?(?=[-=+@])|# (?=.))", "", cell) for cell in cells]


def row_naming(rows: list[TextRow], delimiter: str, names: Sequence[str]) -> int | None:
    """The last row with all the names before the numbers begin. A comment only if there is no other."""
    found = None
    for index, (_, cells) in enumerate(rows[:_SAMPLE]):
        headings = _headings(cells, delimiter)
        if all(matches(name, headings) for name in names):
            if found is None or not is_comment(cells) or is_comment(rows[found][1]):
                found, columns = index, {matches(name, headings)[0] for name in names}
        elif found is not None and len(values := _values(cells)) > 1 and columns & set(values):
            break
    return found


def _delimiter(readings: dict[str, list[TextRow]]) -> str:
    """The first that splits about as many rows into numbers as any other does."""
    split = {
        delimiter: [cells for _, cells in rows[:_SAMPLE] if len(_values(cells)) > 1]
        for delimiter, rows in readings.items()
    }
    most = max(map(len, split.values()))
    good = [delimiter for delimiter, rows in split.items() if 2 * len(rows) > most or not most]
    spaced = [delimiter for delimiter in good if delimiter in (" ", SPACES)]
    if not spaced or good[0] not in (",", *spaced):
        return good[0]
    cells = [cell for row in split[spaced[0]] for cell in row if cell]
    if good[0] == "," and not all(is_number(cell) and cell == cell.strip(",") for cell in cells):
        return ","
    # Single spaces may stand within a heading or a date, if the columns are further apart.
    widths = [{width_of(cells) for _, cells in readings[delimiter][:_SAMPLE]} for delimiter in spaced]
    return spaced[-1] if len(widths[-1]) < len(widths[0]) else spaced[0]


def _shape(rows: list[TextRow]) -> tuple[int, ...]:
    """The columns in which the usual row has values."""
    counts = Counter(_values(cells) for _, cells in rows[:_SAMPLE])
    return max(counts, key=lambda shape: (counts[shape] * len(shape), len(shape)), default=())


def _begins(cells: list[str], shape: tuple[int, ...]) -> bool:
    """Whether a row is one of the table, and no title with a number in it."""
    own = [cells[index] if index < len(cells) else "" for index in shape]
    filled = sum(is_numeral(cell) or is_gap(cell) for cell in own[1:])
    alone = len(shape) > 1 and len(cells) == 1
    return not is_comment(cells) and not alone and _is_value(own[0]) and 2 * filled >= len(own) - 1


def _heading_row(above: list[TextRow], delimiter: str, shape: tuple[int, ...]) -> int | None:
    """The nearest row with text over the columns, or the one before it if this is their units."""
    found = [
        index
        for index, (_, cells) in enumerate(above)
        if 2 * sum(i < len(words := _headings(cells, delimiter)) and bool(words[i]) for i in shape)
        > len(shape)
        and (delimiter != " " or width_of(_headings(cells, delimiter)) == shape[-1] + 1)
    ]
    found = [index for index in found if not is_comment(above[index][1])] or found
    if not found:
        return None
    units = all(re.fullmatch(r"[(\[].*[)\]]|.{0,3}|\S{1,4}/\S{1,3}", cell) for cell in above[found[-1]][1])
    return (
        found[-1] - 1
        if units and found[-1] - 1 in found and not _values(above[found[-1] - 1][1])
        else found[-1]
    )


def _is_word(cell: str) -> bool:
    return not (is_gap(cell) or is_numeral(cell) or SPREADSHEET_ERROR.fullmatch(cell) or timestamp(cell))


def _is_note(cells: list[str], delimiter: str) -> bool:
    """Whether the row is a sentence that begins with a number, such as "2 replicates"."""
    words = [cell for cell in cells if cell]
    alone = len(words) == 1 or delimiter == " "
    return alone and re.fullmatch(r"\S+ [^\W\d]{5,}\D*", " ".join(words)) is not None


def _is_spoilt_row(cells: list[str], shape: tuple[int, ...]) -> bool:
    """Whether a title or a footer is more like a row whose first cell went wrong, as "about 5" has."""
    if len(shape) < 2 or not set(shape[1:]) <= set(_values(cells)):
        return False
    first = cells[shape[0]]
    return not _is_word(first) or re.search(r"(?i)\d|∞|^[-+]?inf(?:inity)?$", first) is not None


def _before_footer(rows: list[TextRow], shape: tuple[int, ...]) -> int:
    """How many rows there are without the totals and signatures at the end."""
    for count in range(len(rows), 0, -1):
        cells = rows[count - 1][1]
        is_labelled = shape[0] < len(cells) and _is_word(cells[shape[0]])
        if any(map(is_numeral, cells)) and not is_labelled:
            return count
    return 0


def _fill(sheet: Sheet, rows: list[TextRow], begin: int, is_row: _RowTest, is_heading: _RowTest) -> None:
    """Sort the rows from `begin` on into the table's own and prose."""
    repeated = [cells for _, cells in rows[:begin][-_PAGE_HEAD:]]
    for line, cells in rows[begin:]:
        if is_comment(cells) or cells in repeated:
            sheet.prose.append(line)
        elif is_row(cells):
            sheet.add(line, cells)
        elif sheet.rows and is_heading(cells):
            raise InputError(
                f"{sheet.source}, line {line}: a second table starts here. Merge it with the first, or "
                f"choose one by its lines, such as lines = [1, {line - 1}]."
            )
        else:
            sheet.prose.append(line)
