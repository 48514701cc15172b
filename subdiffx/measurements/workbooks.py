"""The cells of an .xlsx workbook, as the text of a table."""

import datetime
import io
import warnings
from pathlib import Path
from typing import Any

from subdiffx.measurements.numerals import Exact, is_number
from subdiffx.runtime.errors import InputError, refusal, shown, suggestion

MOST_BYTES, MOST_CELLS = 200_000_000, 10_000_000

type TextRow = tuple[int, list[str]]  # a line's number and its cells


def is_workbook(path: Path) -> bool:
    """By its content, whatever its name."""
    try:
        with path.open("rb") as file:
            return path.is_file() and file.read(4) == b"PK\x03\x04"
    except (OSError, ValueError):
        return False


def workbook_rows(key: str, path: Path, sheet: str | int | None) -> tuple[str, list[TextRow]]:
    """The name of the sheet, and its rows that are not blank. Formulas give their saved results."""
    import openpyxl  # slow to load

    if path.stat().st_size > MOST_BYTES:
        raise refusal(key, str(path), f"it is larger than {MOST_BYTES / 1e6:g} MB. Save the sheet alone.")
    try:
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions, which hold no data
            book = openpyxl.load_workbook(io.BytesIO(path.read_bytes()), read_only=True, data_only=True)
            for chosen in _candidates(key, path, book.worksheets, sheet):
                rows = _rows(key, path, chosen)
                if any(is_number(cell) for _, cells in rows for cell in cells):
                    break
            return chosen.title, rows
    except InputError:
        raise
    except Exception:  # a damaged archive raises many kinds
        reason = "it is not plain text, nor an .xlsx workbook that can be opened. Save it as .xlsx or CSV."
        raise InputError(f"{key} = {shown(str(path), 1000)}: {reason}", key=key) from None


def _candidates(key: str, path: Path, sheets: list[Any], name: str | int | None) -> list[Any]:
    """Without a name, a cover sheet that has no numbers is passed over."""
    if name is None:
        return [sheet for sheet in sheets if sheet.sheet_state == "visible"] or sheets[:1]
    for sheet in sheets:
        if sheet.title.strip().casefold() == str(name).strip().casefold():
            return [sheet]
    if isinstance(name, int) and 1 <= name <= len(sheets):
        return [sheets[name - 1]]
    known = suggestion(str(name), (sheet.title for sheet in sheets))
    raise refusal(f"{key}.sheet", name, f"{path} has no such sheet. {known}")


def _rows(key: str, path: Path, sheet: Any) -> list[TextRow]:
    sheet.reset_dimensions()  # some programs state a wrong size
    rows, count = [], 0
    for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
        if (count := count + len(values) + 1) > MOST_CELLS:
            raise refusal(key, str(path), f"it has over {MOST_CELLS:,} cells. Save the columns that count.")
        if any(cells := [cell_text(value) for value in values]):
            rows.append((line, cells))
    return rows


def cell_text(value: object) -> str:
    match value:
        case None:
            return ""
        case int() | float() if not isinstance(value, bool):
            return Exact(repr(value))
        case datetime.timedelta():
            return Exact(repr(value.total_seconds()))
    return " ".join(str(value).split())
