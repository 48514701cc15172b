"""The cells of a file, be it delimited text or a workbook."""

import csv
import io
import re
from collections.abc import Iterator
from pathlib import Path

from subdiffx.measurements.numerals import is_number
from subdiffx.measurements.workbooks import Appearance, HeadingFinder, TextRow, is_workbook, read_workbook
from subdiffx.runtime.errors import InputError
from subdiffx.runtime.text import read_text

MOST_BYTES = 32_000_000
WORKBOOK, SPACES = "workbook", "  "  # in place of a delimiter; two spaces stand for two or more

_DELIMITERS = ("\t", ";", ",", "|", " ", SPACES)
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff"))


class File:
    """`source` names it in messages. Of a workbook it has the `sheet`, or else the one with the headings."""

    def __init__(self, key: str, path: Path, sheet: str | int | None, find_headings: HeadingFinder) -> None:
        self.source, self._text, self.appearance = str(path), "", Appearance()
        self._rows: dict[str, list[TextRow]] = {}
        if is_workbook(path):
            self.source, self._rows[WORKBOOK], self.appearance = read_workbook(
                key, path, sheet, find_headings
            )
        else:
            self._text = read_text(path, key, MOST_BYTES).translate(_INVISIBLE)

    def readings(self) -> Iterator[tuple[str, list[TextRow]]]:
        """Each delimiter that occurs, with the rows that it gives. Blank rows are left out."""
        if WORKBOOK in self._rows:
            yield WORKBOOK, self._rows[WORKBOOK]
            return
        for delimiter in [mark for mark in _DELIMITERS if mark in self._text] or ["\t"]:
            if delimiter not in self._rows:
                self._rows[delimiter] = self._split(delimiter)
            yield delimiter, self._rows[delimiter]

    def _split(self, delimiter: str) -> list[TextRow]:
        text = self._text
        if delimiter == SPACES:
            text, delimiter = re.sub(r"  +", "\t", re.sub(r"(?m)^ +", "", text)), "\t"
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
                f"{self.source}, line {line}: a cell runs on and on. Close its quotation mark, or save it "
                "as CSV."
            ) from None
        return rows


def _swallows_a_row(cell: str, delimiter: str) -> bool:
    starts = (line.split(delimiter) for line in cell.split("\n")[1:])
    return any(len(parts) > 1 and is_number(parts[0].strip()) for parts in starts)
