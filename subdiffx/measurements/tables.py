"""An entry of [tables]: a function that two columns of a file give."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from subdiffx.measurements.columns import Columns, Formula
from subdiffx.measurements.numerals import is_numeral
from subdiffx.measurements.readings import columns_of
from subdiffx.measurements.section import checked_table
from subdiffx.measurements.sheets import Sheet, listing
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.errors import InputError, refusal


class TableColumns(tuple[Array, Array]):
    """The pair (arguments, values) of a table. `notes` are the doubts about how its file was read."""

    notes: Sequence[str] = ()


def names_a_file(table: object) -> bool:
    """Whether a table is given as in a case file, and not as a pair of columns."""
    return isinstance(table, str | os.PathLike | Mapping)


def table_notes(tables: Mapping[str, object] | None) -> list[str]:
    return [note for pair in (tables or {}).values() if isinstance(pair, TableColumns) for note in pair.notes]


def read_table(key: str, given: Any) -> TableColumns:
    """The arguments, in rising order, and the values. `given` is a path, or the keys of [tables.NAME]."""
    entry = checked_table(key, given if isinstance(given, Mapping) else {"file": given})
    columns = columns_of(entry, entry.files[0], parameters=None)
    if entry.formulas:
        (at,), (value,) = entry.formulas["at"], entry.formulas["value"]
    else:
        at, value = (Formula.of_column(key, index) for index in _two_columns(key, columns.sheet))
    x, y = _rising(key, columns, columns(at), columns(value))
    table = TableColumns((x, y))
    table.notes = [f"{key}: {note}" for note in dict.fromkeys(columns.warnings)]
    return table


def _two_columns(key: str, sheet: Sheet) -> list[int]:
    """The columns that mostly hold numbers or dates, if there are just two."""
    headings = sheet.headings
    used = [i for i in range(len(headings)) if 2 * sum(map(is_numeral, sheet.column(i))) > len(sheet.rows)]
    if len(visible := [index for index in used if not sheet.is_hidden(index)]) > 1:
        used = visible
    if len(used) == 3 and not headings[0] and any(headings) and used[0] == 0:  # the first numbers the rows
        used = used[1:]
    if len(used) != 2:
        raise InputError(
            f"{key}: a table has two columns of numbers, and {sheet.source} has {len(used)}. "
            f'{listing(headings)} Choose them under [{key}], such as at = "{{1}}" and value = "{{2}}".',
            key=key,
        )
    return used


def _rising(key: str, columns: Columns, x: Array, y: Array) -> tuple[Array, Array]:
    """The rows that have a value, sorted by their argument."""
    source = columns.sheet.source
    if (lost := np.flatnonzero(np.isnan(x) & ~np.isnan(y))).size:
        raise refusal(key, source, f"{columns.place(lost[0])} has no argument. Fill it in, or delete it.")
    if columns.clock_falls:
        raise refusal(key, source, "its clock times do not rise. Write each with its date.")
    x, y = x[~np.isnan(y)], y[~np.isnan(y)]
    if x.size and x[0] > x[-1]:  # so that the two rows of a jump keep their sides
        x, y = x[::-1], y[::-1]
    order = np.argsort(x, kind="stable")
    return x[order], y[order]
