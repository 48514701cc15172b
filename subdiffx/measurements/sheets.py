"""A table as text, and its headings."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, field

from subdiffx.measurements.files import SPACES
from subdiffx.measurements.numerals import conventions
from subdiffx.measurements.workbooks import Appearance, put
from subdiffx.runtime.errors import InputError, shown

ARRAYS = "arrays"  # in place of a delimiter
SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]?|###+")  # such as #DIV/0!, which is no comment

_UNIT = re.compile(r"(.+?) ?(?:\(([^()]+)\)|\[([^\[\]]+)\]|(?:/|, | in ) ?([^\s,;()\[\]]+))")
_TEMPERATURE = re.compile(r"(?:[°º˚]|deg\.? ?|degrees? ?)?[CFK]|[℃℉]|(?i:celsius|kelvin|°c)")
_BRACKETS = str.maketrans("（）［］", "()[]")


@dataclass(frozen=True)
class Sheet:
    """A table's cells.

    Attributes:
        lines: The line of each row.
        prose: The lines of text around the rows.
        heading_line: The line of the headings, or 0 if there are none.
        units: The cells just below the headings, if they hold no numbers.
    """

    source: str
    delimiter: str
    headings: list[str]
    rows: list[list[str]] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)
    prose: list[int] = field(default_factory=list)
    heading_line: int = 0
    units: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    appearance: Appearance = field(default_factory=Appearance)

    def column(self, index: int) -> list[str]:
        return [row[index] if index < len(row) else "" for row in self.rows]

    def caption(self, index: int) -> str:
        """The heading of a column, with the unit that stands below it."""
        unit = self.units[index].strip("()[]") if index < len(self.units) else ""
        heading = self.headings[index]
        return f"{heading} ({unit})" if unit and not split_unit(heading)[1] else heading

    def is_hidden(self, index: int) -> bool:
        return index in self.appearance.hidden_columns

    def top_line(self, row: int, index: int) -> int:
        """The line on which a cell begins. It is above the row's own if the cell is merged."""
        line = self.lines[row]
        return self.appearance.merged_down.get((line, index), (line, ""))[0]

    def line(self, row: int) -> str:
        return f"{'index' if self.delimiter == ARRAYS else 'line'} {self.lines[row]}"

    def place(self, row: int) -> str:
        return f"{self.source}, {self.line(row)}"

    def add(self, line: int, cells: list[str]) -> None:
        """Spaces cannot mark an empty cell, so with them every row must be full."""
        width, count = width_of(cells), len(self.headings)
        if width > count or (self.delimiter in (" ", SPACES) and width != width_of(self.headings) != 0):
            remedy = "Give every column a heading, and separate the cells by commas, semicolons or tabs."
            if self.delimiter == ",":
                remedy = (
                    "If the numbers have decimal commas, separate the cells by semicolons or write points."
                )
            raise InputError(
                f"{self.source}, line {line}: {width} cells stand under {count} headings. {remedy}"
            )
        for index in range(count if self.appearance.merged_down else 0):
            top, text = self.appearance.merged_down.get((line, index), (0, ""))
            if top > self.heading_line:  # a merged cell holds for all its rows
                put(cells, index, text)
        self.rows.append(cells)
        self.lines.append(line)

    def conventions(self, used: Iterable[int]) -> dict[str, str]:
        """Between commas or spaces a point is a decimal point, unless some cell has a comma."""
        cells = [cell for index in used for cell in self.column(index)]
        points = self.delimiter in (",", " ", SPACES) and not any("," in cell for cell in cells)
        return conventions(cells) or ({".": "."} if points else {})

    def remarks(self) -> list[str]:
        lines = ", ".join(map(str, self.prose[:10])) + (", ..." if len(self.prose) > 10 else "")
        return [f"Titles, units and comments were skipped on line(s) {lines}."] * bool(self.prose)


def width_of(cells: list[str]) -> int:
    return max((index + 1 for index, cell in enumerate(cells) if cell), default=0)


def is_comment(cells: list[str]) -> bool:
    return cells[0].startswith("#") and not SPREADSHEET_ERROR.fullmatch(cells[0])


def split_unit(heading: str) -> tuple[str, str]:
    """The name and the unit in "mass (mg)", "mass [mg]", "mass / mg", "mass, mg" or "mass in mg"."""
    match = _UNIT.fullmatch(heading.translate(_BRACKETS)) if len(heading) < 200 else None
    return (match[1], match[match.lastindex or 0].strip()) if match else (heading, "")


def is_time(heading: str) -> bool:
    """Whether it is "t" or "time", with any unit but that of a temperature."""
    name, unit = split_unit(heading)
    return name.casefold() in ("t", "time") and not _TEMPERATURE.fullmatch(unit)


def folded(name: str) -> str:
    return re.sub(r"[\s_]+", "_", unicodedata.normalize("NFKC", name).strip().casefold())


def matches(name: str, headings: list[str]) -> list[int]:
    """The columns that a name means: exactly, or else in another spelling, or else with a unit added."""
    for fold in (str, folded, lambda text: folded(text).replace("_", "")):
        if found := [index for index, heading in enumerate(headings) if fold(heading) == fold(name)]:
            return found
    for fold in (str, folded):
        if found := [i for i, heading in enumerate(headings) if fold(split_unit(heading)[0]) == fold(name)]:
            return found
    return []


def listing(headings: list[str]) -> str:
    """A sentence with the number and the heading of each column."""
    named = [f"{{{index}}} {shown(heading, 40)}" for index, heading in enumerate(headings, 1) if heading]
    if not named:
        return f"It has {len(headings)} column(s) without headings: {{1}} is the first."
    return f"Its columns are {', '.join(named[:40])}{', ...' * (len(named) > 40)}."
