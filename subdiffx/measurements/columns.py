"""Formulas over the columns of a table, such as "{t / s}/3600"."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from subdiffx.expressions.parser import Symbols, parse
from subdiffx.expressions.tree import Node, evaluate, variable
from subdiffx.measurements.numerals import Exact, is_gap, is_number, number
from subdiffx.measurements.sheets import Sheet, folded, listing, matches
from subdiffx.measurements.timestamps import DAY, ORDERS, Timestamp, order_of, over_midnight, timestamp
from subdiffx.runtime import limits
from subdiffx.runtime.arrays import Array, Indices
from subdiffx.runtime.errors import InputError, refusal, shown

_COLUMN = re.compile(r"""\{([^{}]*)\}(?:\s*([=!]=)\s*(?:"([^"]*)"|'([^']*)'))?""")


@dataclass(frozen=True)
class Formula:
    key: str
    text: str

    @property
    def references(self) -> list[str | int]:
        """Headings, and numbers of columns from 1. A heading that is a number stands in quotes."""
        return [_reference(found[1]) for found in _COLUMN.finditer(self.text)]

    @property
    def is_bare(self) -> bool:
        """Whether it is one column, as it stands."""
        return re.fullmatch(r"\s*\{[^{}]*\}\s*", self.text) is not None

    def node(self, parameters: Mapping[str, float] | None) -> Node:
        """The n-th reference becomes the variable str(n)."""
        columns: dict[str, Node] = {}

        def name(found: re.Match[str]) -> str:
            word = f"ǂ{len(columns)}"
            columns[word] = variable(str(len(columns)))
            return f" {word} "

        text = _COLUMN.sub(name, self.text)
        try:
            node = parse(self.key, text, Symbols({**(parameters or {}), **columns}))
        except InputError as error:
            reason = re.sub(r"ǂ\d+, ", "", str(error).removeprefix(f"{self.key} = {shown(text)}: "))
            reason = re.sub(r"'ǂ\d+'", "a column", reason)
            if "unknown" in reason and parameters is None:
                reason = reason.partition("unknown")[0] + (
                    "unknown. A table is read once, so use parameters where it is called: level(t) - offset."
                )
            if "unknown" in reason or not columns:
                reason += " A column stands in braces: {Heading}, or {2} for the second."
            raise refusal(self.key, self.text, reason) from None
        if unknown := sorted(name for name in node.names if not name.isdigit()):
            reason = (
                f"only columns, numbers and parameters can stand here. For a column, write {{{unknown[0]}}}."
            )
            raise refusal(self.key, self.text, reason)
        return node


def _reference(text: str) -> str | int:
    text = " ".join(text.split())
    if re.fullmatch(r"[0-9]{1,6}", text):
        return int(text)
    return text[1:-1] if re.fullmatch(r"""(["']).*\1""", text) else text


def headings_in(formulas: Iterable[Formula]) -> list[str]:
    return [name for formula in formulas for name in formula.references if isinstance(name, str)]


class Columns:
    """Evaluates formulas on the rows that are kept. Only the cells that they use need to be numbers.

    Dates and clock times count in seconds from `start`, or else from the table's first. `key` is that
    of the section in which users can say so.

    Attributes:
        plain: The columns in use, if plain headings chose them. No formula then says in which unit a date
            or the text "45%" is wanted, so they must be numbers.
        rows: The rows of the sheet that are kept.
    """

    def __init__(
        self,
        key: str,
        sheet: Sheet,
        parameters: Mapping[str, float] | None,
        start: Timestamp | None = None,
        order: str | None = None,
        plain: Sequence[int] = (),
    ) -> None:
        self.sheet, self.plain = sheet, plain
        self._key, self._parameters = key, parameters
        self._start, self._order = start, order
        self.rows: Indices = np.arange(len(sheet.rows))
        self.remarks: list[str] = []
        self.warnings: list[str] = []
        self.clock_falls = False

    def keep(self, condition: Formula) -> None:
        kept = np.nan_to_num(self(condition)) != 0
        if not kept.any():
            raise refusal(
                condition.key, condition.text, f"no row of {self.sheet.source} meets it. Correct it."
            )
        if not kept.all():
            self.remarks.append(f"{condition.key} kept {kept.sum():,} of {kept.size:,} rows.")
        self.rows = self.rows[kept]

    def __call__(self, formula: Formula) -> Array:
        """NaN where a cell is empty."""
        node, cells = formula.node(self._parameters), []
        found = list(_COLUMN.finditer(formula.text))
        indices = [self.index(formula, reference) for reference in formula.references]
        timed = {i: m for i, f in zip(indices, found, strict=True) if not f[2] and (m := self._timestamps(i))}
        seconds = self._seconds(timed)
        for index, reference in zip(indices, found, strict=True):
            if reference[2]:
                column, word = self.sheet.column(index), folded(reference[3] or reference[4] or "")
                same = np.array([folded(column[row]) == word for row in self.rows])
                cells.append((same == (reference[2] == "==")).astype(float))
            else:
                cells.append(seconds[index][self.rows] if index in timed else self._numbers(index))
        values = np.array(
            np.broadcast_to(evaluate(node, {str(n): c for n, c in enumerate(cells)}), self.rows.shape)
        )
        gaps = np.isnan(np.reshape(cells, (len(cells), self.rows.size))).any(axis=0)
        if (bad := np.flatnonzero(~gaps & ~(abs(values) <= limits.NUMBER_SIZE))).size:
            if formula.is_bare:
                key = f"{self.place(bad[0])}, {self._name(indices[0])}"
                reason = (
                    f"give a finite number, at most {limits.NUMBER_SIZE:g} in size, or leave the row out."
                )
                raise refusal(key, values[bad[0]], reason)
            reason = f"it gives {values[bad[0]]:g} at {self.place(bad[0])}. Leave that row out with rows."
            raise refusal(formula.key, formula.text, reason)
        return values.astype(float)

    def place(self, row: int) -> str:
        return self.sheet.place(self.rows[row])

    def index(self, formula: Formula, reference: str | int) -> int:
        headings = self.sheet.headings
        found = matches(reference, headings) if isinstance(reference, str) else [reference - 1]
        if len(found) == 1 and 0 <= found[0] < len(headings):
            return found[0]
        reason = f"{self.sheet.source} has no column {{{reference}}}. {listing(headings)}"
        if len(found) > 1:
            numbers = " or ".join(f"{{{index + 1}}}" for index in found[:10])
            reason = f"{self.sheet.source} has several columns {{{reference}}}. Write {numbers}."
        raise refusal(formula.key, formula.text, reason)

    def _name(self, index: int) -> str:
        return self.sheet.headings[index] or f"column {index + 1}"

    def _fault(self, index: int, row: int, reason: str) -> InputError:
        key = f"{self.sheet.place(row)}, {self._name(index)}"
        return refusal(key, self.sheet.column(index)[row], reason)

    def _numbers(self, index: int) -> Array:
        column, values = self.sheet.column(index), np.empty(self.rows.size)
        known = None
        for place, row in enumerate(self.rows.tolist()):
            cell, factor = column[row], 1
            if cell.endswith("%") and not self.plain and is_number(bare := cell.rstrip("% ")):
                cell, factor = bare, 100
                self.remarks.append(
                    f"The percentages of {self._name(index)} were read as fractions: 45% is 0.45."
                )
            if known is None and not isinstance(cell, Exact) and re.search(r"[.,]\d{3}(?!\d)", cell):
                known = self._conventions(index)
            try:
                values[place] = number(cell, known or {}) / factor
            except ValueError as reason:
                raise self._fault(index, row, str(reason)) from None
        return values

    def _conventions(self, index: int) -> dict[str, str]:
        """How to read 1.234 and 1,234 in this column, as far as it or its neighbours show."""
        if self.plain:
            return self.sheet.conventions(self.plain)
        return self.sheet.conventions([index]) or self.sheet.conventions(range(len(self.sheet.headings)))

    def _timestamps(self, index: int) -> list[Timestamp | None]:
        """Those of all rows, or none if this is no column of dates or clock times."""
        column = self.sheet.column(index)
        if self.plain or not timestamp(
            next((column[row] for row in self.rows if not is_gap(column[row])), "")
        ):
            return []
        stamps = [timestamp(cell) for cell in column]
        dated = any(found.days for found in stamps if found)
        for row in self.rows.tolist():
            if not (is_gap(column[row]) or ((found := stamps[row]) and bool(found.days) == dated)):
                like = "2024-03-31 14:05" if dated else "14:05:30"
                raise self._fault(index, row, f"write it like {like}, as the others, or empty the cell.")
        return stamps

    def _seconds(self, timed: dict[int, list[Timestamp | None]]) -> dict[int, Array]:
        """A column of dates and one of clock times share the start, so that their sum is the time since."""
        days = {index: self._days(index, stamps) for index, stamps in timed.items()}
        clocks = {i: np.array([m.clock or 0 if m else np.nan for m in ms]) for i, ms in timed.items()}
        dated = [index for index in timed if np.nanmax(days[index]) > 0]
        undated = [index for index in timed if index not in dated]
        if not dated:
            clocks = {index: self._unrolled(index, clock) for index, clock in clocks.items()}
        seconds = {index: DAY * days[index] + clocks[index] for index in timed}
        if not timed:
            return seconds
        whole = np.sum([seconds[index] for index in dated[:1] + undated[:1]], axis=0)
        if self._start is None:
            row = int(np.nanargmin(whole) if dated else np.isnan(whole).argmin())
            origin, line = whole[row], self.sheet.line(row)
            self.remarks.append(
                f"Dates and clock times count in seconds from {line}. {self._key}.start sets another."
            )
        else:
            origin = self._origin(self._start, bool(dated), float(np.nanmin(whole)))
        return {i: seconds[i] - origin * (i in dated or not dated) for i in timed}

    def _origin(self, start: Timestamp, dated: bool, first: float) -> float:
        """A start without a date is on the table's first day."""
        day = first // DAY
        if dated and start.days:
            if (order := order_of([start], self._order)) not in start.days:
                key = f"{self._key}.start"
                raise InputError(f"{key} could be two dates. Write it like 2024-03-31 14:05.", key=key)
            day = start.days[order]
        return DAY * day + (start.clock or 0)

    def _days(self, index: int, stamps: list[Timestamp | None]) -> Array:
        order = order_of([found for found in stamps if found], self._order)
        for row, found in enumerate(stamps):
            if (
                found
                and found.days
                and (order not in found.days if order else len({*found.days.values()}) > 1)
            ):
                choices = " or ".join(f'"{choice}"' for choice in ORDERS)
                option = f", or give {self._key}.dates = {choices}"
                reason = f"it is not clear which is the day. Write the dates like 2024-03-31{option}."
                raise self._fault(index, row, reason)
        return np.array([found.days.get(order or ORDERS[0], 0) if found else np.nan for found in stamps])

    def _unrolled(self, index: int, clocks: Array) -> Array:
        seconds = over_midnight(clocks)
        rows = self.rows[~np.isnan(seconds[self.rows])]
        for row in rows[1:][np.diff(seconds[rows]) < 0][:1]:
            reason = "it is earlier than the row above, and was taken as the same day. If not, add the date."
            self.warnings.append(str(self._fault(index, row, reason)))
            self.clock_falls = True
        return seconds
