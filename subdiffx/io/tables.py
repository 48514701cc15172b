"""Writing CSV: numbers at full precision, and users' names as text."""

import csv
import io
from collections.abc import Iterable

from subdiffx.runtime.arrays import Array

_FORMULA_SIGNS = ("=", "+", "-", "@", "\t", "\r")


def as_text(name: str) -> str:
    """A leading apostrophe keeps a spreadsheet from running a name as a formula."""
    return f"'{name}" if name.startswith(_FORMULA_SIGNS) or name.lstrip().startswith(_FORMULA_SIGNS) else name


def from_text(cell: str) -> str:
    """The name that `as_text` was given."""
    return cell[1:] if as_text(cell[1:]) == cell else cell


def csv_rows(rows: Iterable[Iterable[object]]) -> str:
    """None becomes an empty cell."""
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\r\n")  # so that both characters get a cell quoted
    lines = []
    for row in rows:
        writer.writerow(as_text(cell) if isinstance(cell, str) else cell for cell in row)
        lines.append(buffer.getvalue()[:-2] + "\n")
        buffer.seek(0)
        buffer.truncate()
    return "".join(lines)


def number_rows(values: Array) -> str:
    return (",".join(["%r"] * values.shape[1]) + "\n") * len(values) % tuple(values.ravel().tolist())
