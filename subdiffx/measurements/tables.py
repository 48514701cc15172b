"""The two columns of an entry of [tables]."""

from pathlib import Path

import numpy as np

from subdiffx.measurements.columns import Columns, Formula
from subdiffx.measurements.files import File
from subdiffx.measurements.layout import table_in
from subdiffx.measurements.numerals import is_numeral
from subdiffx.measurements.sheets import listing
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.errors import refusal


def read_table(key: str, path: Path) -> tuple[Array, Array]:
    """The arguments, in rising order, and the values. Dates count in seconds from the earliest."""
    sheet = table_in(File(key, Path(path)))
    used = [
        i for i in range(len(sheet.headings)) if 2 * sum(map(is_numeral, sheet.column(i))) > len(sheet.rows)
    ]
    if len(used) == 3 and not sheet.headings[0] and any(sheet.headings) and used[0] == 0:  # numbers of rows
        used = used[1:]
    if len(used) != 2:
        reason = f"a table has two columns of numbers, and this has {len(used)}. {listing(sheet.headings)}"
        raise refusal(key, str(path), f"{reason} Save the argument and the value in a file of their own.")
    columns = Columns(None, sheet, {})
    x, y = (columns(Formula(key, f"{{{index + 1}}}")) for index in used)
    if (lost := np.flatnonzero(np.isnan(x) & ~np.isnan(y))).size:
        raise refusal(key, str(path), f"{columns.place(lost[0])} has no argument. Fill it in, or delete it.")
    if columns.warnings:
        raise refusal(key, str(path), "its clock times do not rise. Write each with its date.")
    x, y = x[~np.isnan(y)], y[~np.isnan(y)]
    if x.size and x[0] > x[-1]:  # so that the two rows of a jump keep their sides
        x, y = x[::-1], y[::-1]
    order = np.argsort(x, kind="stable")
    return x[order], y[order]
