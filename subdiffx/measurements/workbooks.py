"""The sheets of an .xlsx workbook, with what it takes to read them as they look.

openpyxl gives the cells and their formats. It does so quickly only in its read-only mode, which leaves out
hidden rows and columns, merged cells and whether a cell is a formula. Those come from the sheet's XML.
"""

import datetime
import io
import re
import warnings
import zipfile
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from subdiffx.measurements.numerals import Duration, Exact, Percentage, Scaled, Uncalculated, is_numeral
from subdiffx.measurements.timestamps import DAY, timestamp
from subdiffx.runtime.errors import InputError, refusal, shown, suggestion

MOST_BYTES, MOST_CELLS = 200_000_000, 10_000_000

_ZIP, _COMPOUND_FILE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"  # how an .xlsx and an .xls file begin
_SAMPLE = 1200  # lines of each sheet that decide which one has the table
# A workbook stores a date as the days since 1900 or 1904. So few days are an elapsed time, and no date.
_LONGEST_ELAPSED_DAYS = 3650
_FORMAT_TEXT = re.compile(r'"[^"]*"|[\\_*].|\[[^\]]*\]')  # the parts of a number format that scale nothing
_TRUE = ("1", "true")

type TextRow = tuple[int, list[str]]  # a line's number and its cells
type HeadingFinder = Callable[[list[TextRow]], int | None]  # the index of the row with the wanted headings


@dataclass
class Appearance:
    """How a sheet differs from a plain grid of cells. Lines count from 1, and columns from 0.

    Attributes:
        merged_down: For (line, column) below the top of a merged cell, the line of that top and its text.
        merged_across: For (line, column) at the left end of a merged cell, its last column.
        warnings: What was left out, and what else could have been meant.
    """

    hidden_columns: set[int] = field(default_factory=set)
    merged_down: dict[tuple[int, int], tuple[int, str]] = field(default_factory=dict)
    merged_across: dict[tuple[int, int], int] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


def is_workbook(path: Path) -> bool:
    """By its content, whatever its name."""
    return _signature(path) in (_ZIP, _COMPOUND_FILE)


def _signature(path: Path) -> bytes:
    try:
        if not path.is_file():  # a pipe can be read only once
            return b""
        with path.open("rb") as file:
            return file.read(4)
    except (OSError, ValueError):
        return b""


def read_workbook(
    key: str, path: Path, sheet: str | int | None, find_headings: HeadingFinder
) -> tuple[str, list[TextRow], Appearance]:
    """A sheet's name for messages, its rows that are neither blank nor hidden, and its appearance."""
    import openpyxl  # slow to load

    def fault(reason: str) -> InputError:
        return InputError(f"{key} = {shown(str(path), 1000)}: {reason}", key=key)

    if _signature(path) == _COMPOUND_FILE:
        raise fault("it is an .xls workbook, or one with a password. Save it as .xlsx, without a password.")
    if path.stat().st_size > MOST_BYTES:
        raise fault(f"it is larger than {MOST_BYTES / 1e6:g} MB. Save the sheet alone.")
    try:
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions, which hold no data
            content = io.BytesIO(path.read_bytes())
            book = openpyxl.load_workbook(content, read_only=True, data_only=True)
            if sheet is None:
                chosen, doubts = _likeliest_sheet(key, path, book, find_headings)
            else:
                chosen, doubts = _named_sheet(key, path, book, sheet)
            source = f"{path}, sheet {chosen.title!r}"
            rows = _rows(key, path, chosen)
            markup = _Markup(chosen)
            recalculates = _recalculates_on_opening(content)
    except InputError:
        raise
    except Exception:  # a damaged archive raises many kinds
        reason = "it is not plain text, nor an .xlsx workbook that can be opened. Save it as .xlsx or CSV."
        raise fault(reason) from None
    for line, column in markup.uncalculated(recalculates):
        put(rows.setdefault(line, []), column, Uncalculated("0"))
    appearance = markup.appearance(rows)
    appearance.warnings += doubts
    if hidden := sorted(markup.hidden_lines & rows.keys()):
        appearance.warnings.append(
            f"{source}: {len(hidden):,} hidden or filtered row(s) were left out, the first on line "
            f"{hidden[0]}. Show them if they count, or else delete them."
        )
    return source, [(line, rows[line]) for line in sorted(rows.keys() - markup.hidden_lines)], appearance


def put(cells: list[str], column: int, text: str) -> None:
    """Set a cell of a row, which may be shorter."""
    cells += [""] * (column + 1 - len(cells))
    cells[column] = text


# Which sheet


def _named_sheet(key: str, path: Path, book: Any, name: str | int) -> tuple[Any, list[str]]:
    """A number counts the tabs that the user sees: charts too, but no hidden sheets."""
    tabs = [book[title] for title in book.sheetnames]
    visible = [tab for tab in tabs if tab.sheet_state == "visible"]
    named = [tab for tab in tabs if tab.title.strip().casefold() == str(name).strip().casefold()]
    known = suggestion(str(name), (sheet.title for sheet in book.worksheets))
    doubts = []
    if named:
        chosen = named[0]
    elif isinstance(name, int) and 1 <= name <= len(visible):
        chosen = visible[name - 1]
        if rivals := [sheet for sheet in book.worksheets[name - 1 : name] if sheet is not chosen]:
            doubts.append(
                f"{key}.sheet = {name} was taken as {chosen.title!r}, by the tabs that {path} shows. With "
                f"hidden sheets and without charts it would be {rivals[0].title!r}. Give the sheet's name."
            )
    else:
        raise refusal(f"{key}.sheet", name, f"{path} shows no such sheet. {known}")
    if chosen not in book.worksheets:
        raise refusal(f"{key}.sheet", name, f"the tab {chosen.title!r} of {path} is a chart. {known}")
    return chosen, doubts


def _likeliest_sheet(key: str, path: Path, book: Any, find_headings: HeadingFinder) -> tuple[Any, list[str]]:
    """The first of the visible sheets that look most like the table that is wanted."""
    sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"] or book.worksheets[:1]
    if len(sheets) == 1:
        return sheets[0], []
    ranks = [_rank(list(_rows(key, path, sheet, _SAMPLE).items()), find_headings) for sheet in sheets]
    chosen, *rivals = (sheet for sheet, rank in zip(sheets, ranks, strict=True) if rank == max(ranks))
    if not rivals:
        return chosen, []
    others = ", ".join(repr(sheet.title) for sheet in rivals[:10])
    return chosen, [f"{path}: the sheet {chosen.title!r} was read, and not {others}. Choose by {key}.sheet."]


def _rank(rows: list[TextRow], find_headings: HeadingFinder) -> int:
    """How much a sheet looks like the table. A cover has a few numbers, but seldom two in a row."""
    counts = [sum(is_numeral(cell) or timestamp(cell) is not None for cell in cells) for _, cells in rows]
    top = find_headings(rows)
    below = [] if top is None else counts[top + 1 :]
    signs = [  # from the weakest to the strongest
        True,
        any(counts),
        sum(count > 1 for count in counts) > 1,
        any(below),
        any(count > 1 for count in below),
    ]
    return max(rank for rank, holds in enumerate(signs) if holds)


# The cells


def _rows(key: str, path: Path, sheet: Any, last_line: int | None = None) -> dict[int, list[str]]:
    """The cells of each line that is not blank. Formulas give their saved results."""
    sheet.reset_dimensions()  # some programs state a wrong size
    rows, count = {}, 0
    for line, cells in enumerate(sheet.iter_rows(max_row=last_line), 1):
        if (count := count + len(cells) + 1) > MOST_CELLS:
            raise refusal(key, str(path), f"it has over {MOST_CELLS:,} cells. Save the columns that count.")
        if any(texts := [_formatted_text(cell, sheet.parent.epoch) for cell in cells]):
            rows[line] = texts
    return rows


def _formatted_text(cell: Any, epoch: datetime.datetime) -> str:
    """The text of a cell, of the kind that its number format shows."""
    value = cell.value
    if value is None or isinstance(value, str | bool) or cell.number_format == "General":
        return cell_text(value)
    pattern = _FORMAT_TEXT.sub("", cell.number_format).partition(";")[0].lower()
    match value:
        case int() | float() if "%" in pattern:
            return Percentage(repr(value))
        case int() | float() if re.search(r"[0#?],+(?![0#?,])", pattern):  # each comma divides by 1000
            return Scaled(repr(value))
        case datetime.time() if value.hour == 0 and "h" not in pattern:  # minutes and seconds
            return Duration(repr(60 * value.minute + value.second + value.microsecond / 1e6))
        case datetime.datetime() if abs((value - epoch).days) < _LONGEST_ELAPSED_DAYS:
            from openpyxl.utils.datetime import to_excel  # it knows that Excel has a 29 February 1900

            days = to_excel(value, epoch) if value > epoch else (value - epoch).total_seconds() / DAY
            return Duration(repr(round(DAY * days, 3)))
    return cell_text(value)


def cell_text(value: object) -> str:
    match value:
        case None:
            return ""
        case int() | float() if not isinstance(value, bool):
            return Exact(repr(value))
        case datetime.timedelta():
            return Duration(repr(value.total_seconds()))
    return " ".join(str(value).split())


# What the XML adds


class _Markup:
    """A sheet's hidden rows and columns, merged cells and formulas (ECMA-376, part 1, section 18.3)."""

    def __init__(self, sheet: Any) -> None:
        from openpyxl.utils.cell import coordinate_to_tuple, range_boundaries

        self.hidden_lines: set[int] = set()
        self._hidden_columns: set[int] = set()
        self._merged: list[tuple[int, int, int, int]] = []  # left, top, right and bottom, from 1
        self._results: dict[int, dict[int, str | None]] = defaultdict(dict)  # of formulas, by column and line
        line = 0
        with sheet._get_source() as source:
            for _, element in ElementTree.iterparse(source):
                match element.tag.rpartition("}")[2]:
                    case "col" if _is_hidden(element, "width"):
                        first, last = int(element.attrib["min"]), int(element.attrib["max"])
                        self._hidden_columns.update(range(first - 1, last))
                    case "mergeCell":
                        self._merged.append(range_boundaries(element.get("ref")))
                    case "row":
                        line, column = int(float(element.get("r", line + 1))), 0
                        if _is_hidden(element, "ht"):
                            self.hidden_lines.add(line)
                        for cell in element:
                            column = coordinate_to_tuple(cell.get("r"))[1] if cell.get("r") else column + 1
                            if any(part.tag.endswith("}f") for part in cell):
                                is_text = cell.get("t") in ("str", "inlineStr")  # which may well be empty
                                self._results[column - 1][line] = cell.findtext("{*}v") or (
                                    "" if is_text else None
                                )
                        element.clear()

    def uncalculated(self, recalculates: bool) -> list[tuple[int, int]]:
        """The line and the column of each formula whose result was never saved.

        Programs that write formulas without calculating them leave the result out. Or they save 0 for each,
        and ask whoever opens the workbook to recalculate it.
        """
        places = []
        for column, results in self._results.items():
            placeholders = recalculates and set(results.values()) <= {"0", None}
            places += [(line, column) for line, result in results.items() if result is None or placeholders]
        return places

    def appearance(self, rows: dict[int, list[str]]) -> Appearance:
        appearance, lines = Appearance(self._hidden_columns), sorted(rows)
        for left, top, right, bottom in self._merged:
            if len(cells := rows.get(top, [])) >= left:
                appearance.merged_across[top, left - 1] = right - 1
                for line in lines[bisect_right(lines, top) : bisect_right(lines, bottom)]:
                    appearance.merged_down[line, left - 1] = top, cells[left - 1]
        return appearance


def _is_hidden(element: ElementTree.Element, size: str) -> bool:
    return element.get("hidden") in _TRUE or float(element.get(size, 1)) == 0


def _recalculates_on_opening(content: io.BytesIO) -> bool:
    """openpyxl would say yes wherever the workbook does not say."""
    archive, name = zipfile.ZipFile(content), "xl/workbook.xml"
    settings = (
        ElementTree.fromstring(archive.read(name)).find("{*}calcPr") if name in archive.namelist() else None
    )
    return settings is not None and settings.get("fullCalcOnLoad") in _TRUE
