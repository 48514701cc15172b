"""Formulas over the columns of a table, such as "{t / s}/3600"."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal

import numpy as np

from subdiffx.expressions import parser
from subdiffx.expressions.parser import Symbols, parse
from subdiffx.expressions.tree import Node, evaluate, variable
from subdiffx.measurements.numerals import (
    Duration,
    Exact,
    Percentage,
    Scaled,
    Uncalculated,
    is_gap,
    is_number,
    limit,
    number,
)
from subdiffx.measurements.sheets import Sheet, folded, listing, matches
from subdiffx.measurements.timestamps import DAY, ORDERS, Timestamp, order_of, over_midnight, timestamp
from subdiffx.measurements.units import (
    clock_doubt,
    duration_unit,
    is_in_percent,
    may_be_serial_dates,
    names_elapsed_time,
)
from subdiffx.runtime import limits
from subdiffx.runtime.arrays import Array, Indices, Mask
from subdiffx.runtime.errors import InputError, refusal, shown

_COLUMN = re.compile(r"""\{([^{}]*)\}(?:\s*([=!]=)\s*(?:"([^"]*)"|'([^']*)'))?""")


@dataclass(frozen=True)
class Formula:
    """`is_implied` if no user wrote it."""

    key: str
    text: str
    is_implied: bool = False

    @classmethod
    def of_column(cls, key: str, index: int) -> "Formula":
        return cls(key, f"{{{index + 1}}}", is_implied=True)

    @property
    def arithmetic(self) -> str:
        """The text without its columns, whose headings may look like arithmetic."""
        return _COLUMN.sub("{}", self.text)

    @property
    def references(self) -> list[str | int]:
        """Headings, and numbers of columns from 1. A heading that is a number stands in quotes."""
        return [_reference(found[1]) for found in _COLUMN.finditer(self.text)]

    @property
    def is_bare(self) -> bool:
        """Whether it is one column, as it stands."""
        return re.fullmatch(r"\s*\{[^{}]*\}\s*", self.text) is not None

    def _with_variables(self) -> tuple[str, dict[str, Node]]:
        """The text with a word that no user writes for each reference, and the variable of each word."""
        columns: dict[str, Node] = {}

        def name(found: re.Match[str]) -> str:
            word = f"ǂ{len(columns)}"
            columns[word] = variable(str(len(columns)))
            return f" {word} "

        return _COLUMN.sub(name, self.text), columns

    def uses(self, parameters: Iterable[str]) -> frozenset[str]:
        """Those of the parameters that stand in it."""
        names = list(parameters)
        self.node(dict.fromkeys(names, 1.0))  # for its messages
        text, columns = self._with_variables()
        return frozenset(parser.formula(self.key, text, [*names, *columns]).parameters - columns.keys())

    def node(self, parameters: Mapping[str, float] | None) -> Node:
        """The n-th reference becomes the variable str(n)."""
        text, columns = self._with_variables()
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
        self.warnings: list[str] = [*sheet.appearance.warnings, *sheet.warnings]
        self.clock_falls = False

    def keep(self, condition: Formula) -> None:
        kept = np.nan_to_num(self(condition, with_limits=True)) != 0
        if not kept.any():
            raise refusal(
                condition.key, condition.text, f"no row of {self.sheet.source} meets it. Correct it."
            )
        if not kept.all():
            self.remarks.append(f"{condition.key} kept {kept.sum():,} of {kept.size:,} rows.")
        self.rows = self.rows[kept]

    def __call__(self, formula: Formula, with_limits: bool = False) -> Array:
        """NaN where a cell is empty. `with_limits`, a cell such as <0.01 counts as its number."""
        node, cells = formula.node(self._parameters), []
        found = list(_COLUMN.finditer(formula.text))
        indices = [self.index(formula, reference) for reference in formula.references]
        for index, cited in zip(indices, formula.references, strict=True):
            self._check_column(formula, cited, index)
        timed = {i: m for i, f in zip(indices, found, strict=True) if not f[2] and (m := self._timestamps(i))}
        seconds = self._seconds(timed)
        for index, stamps in timed.items():
            self._check_clock(formula, index, stamps)
        for index, reference in zip(indices, found, strict=True):
            if reference[2]:
                column, word = self.sheet.column(index), folded(reference[3] or reference[4] or "")
                same = np.array([folded(column[row]) == word for row in self.rows])
                cells.append((same == (reference[2] == "==")).astype(float))
            elif index in timed:
                cells.append(seconds[index][self.rows])
            else:
                cells.append(self._numbers(formula, index, with_limits))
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

    def sides(self, formula: Formula, values: Array) -> Array:
        """−1 where the truth is below the formula's `values`, since a cell is a limit, +1 above, else 0."""
        indices = [self.index(formula, reference) for reference in formula.references]
        marks = np.array([[limit(self.sheet.column(i)[row])[0] for row in self.rows] for i in indices])
        if not marks.any():
            return np.zeros(self.rows.size)
        cells = np.array([self._numbers(formula, index, with_limits=True) for index in indices])
        node, signs = formula.node(self._parameters), []
        for index in set(indices):  # a formula such as 100 − {2} turns a limit round
            own = marks * np.equal(indices, index)[:, None]
            beyond = cells + 1e-3 * own * np.where(cells == 0, 1, abs(cells))
            moved = evaluate(node, {str(n): column for n, column in enumerate(beyond)})
            signs.append(np.nan_to_num(np.sign(moved - values)))
        lowest, highest = np.min(signs, axis=0), np.max(signs, axis=0)
        for row in np.flatnonzero(lowest * highest < 0)[:1]:
            reason = f"at {self.place(row)} its limits point both ways. Leave that row out with rows."
            raise refusal(formula.key, formula.text, reason)
        sides: Array = np.sign(lowest + highest)
        return sides

    def repeats(self, formula: Formula) -> Mask:
        """The rows that only repeat the one above, because all the formula's cells are merged with its."""
        indices = [self.index(formula, reference) for reference in formula.references]
        repeats = np.zeros(self.rows.size, dtype=bool)
        if indices and self.sheet.appearance.merged_down:
            tops = np.array([[self.sheet.top_line(row, index) for index in indices] for row in self.rows])
            repeats[1:] = (tops[1:] == tops[:-1]).all(axis=1)
        return repeats

    def place(self, row: int) -> str:
        return self.sheet.place(self.rows[row])

    def index(self, formula: Formula, reference: str | int) -> int:
        headings = self.sheet.headings
        found = matches(reference, headings) if isinstance(reference, str) else [reference - 1]
        found = [index for index in found if not self.sheet.is_hidden(index)] or found
        if len(found) == 1 and 0 <= found[0] < len(headings):
            return found[0]
        reason = f"{self.sheet.source} has no column {{{reference}}}. {listing(headings)}"
        if len(found) > 1:
            numbers = " or ".join(f"{{{index + 1}}}" for index in found[:10])
            reason = f"{self.sheet.source} has several columns {{{reference}}}. Write {numbers}."
        raise refusal(formula.key, formula.text, " ".join([reason, *self.sheet.appearance.warnings]))

    def _check_column(self, formula: Formula, reference: str | int, index: int) -> None:
        """Refuse formulas without results, and warn if the user may see another column than this."""
        sheet, column = self.sheet, self.sheet.column(index)
        for row in self.rows.tolist():
            if isinstance(column[row], Uncalculated):
                raise InputError(
                    f"{sheet.place(row)}, {self._name(index)}: this formula was never calculated. Open the "
                    "workbook in a spreadsheet program, recalculate it, and save it.",
                    key=formula.key,
                )
        taken = f"{sheet.source}: {{{reference}}} is the column {shown(self._name(index))}"
        is_counted = isinstance(reference, int) and not formula.is_implied
        if sheet.is_hidden(index):
            self.warnings.append(f"{taken}, which is hidden. Show it if it is meant.")
        elif is_counted and any(map(sheet.is_hidden, range(index))):
            self.warnings.append(f"{taken}, since hidden columns count too. Name it by its heading.")
        last = sheet.appearance.merged_across.get((sheet.heading_line, index), index)
        beside = range(index + 1, min(last + 1, len(sheet.headings)))
        if isinstance(reference, str) and any(is_number(cell) for i in beside for cell in sheet.column(i)):
            self.warnings.append(
                f"{sheet.source}: the heading {shown(self._name(index))} spans the columns {{{index + 1}}} "
                f"to {{{last + 1}}}, and only the first was read. Name each that counts by its number."
            )

    def _check_clock(self, formula: Formula, index: int, stamps: list[Timestamp | None]) -> None:
        """Warn if what looks like clock times may be elapsed times, or be wanted in another unit."""
        known = [(row, stamp) for row in self.rows.tolist() if (stamp := stamps[row])]
        row, first = known[0]
        cell = "" if first.days else self.sheet.column(index)[row]
        caption = self.sheet.caption(index)
        if reason := clock_doubt(caption, formula.arithmetic, cell):
            self.warnings.append(str(self._fault(index, row, reason)))
        is_elapsed = names_elapsed_time(caption) or any((stamp.clock or 0) > DAY for _, stamp in known)
        if (
            is_elapsed
            and first.clock
            and not first.days
            and self._start is None
            and len(formula.references) == 1
        ):
            reason = (
                "clock times count from the first. If these are elapsed times, give "
                f'{self._key}.start = "0:00", or else the time of the start.'
            )
            self.warnings.append(str(self._fault(index, row, reason)))

    def _name(self, index: int) -> str:
        return self.sheet.headings[index] or f"column {index + 1}"

    def _fault(self, index: int, row: int, reason: str) -> InputError:
        key = f"{self.sheet.place(row)}, {self._name(index)}"
        return refusal(key, self.sheet.column(index)[row], reason)

    def _numbers(self, formula: Formula, index: int, with_limits: bool) -> Array:
        column = self.sheet.column(index)
        kinds = {type(column[row]) for row in self.rows.tolist()}
        if Duration in kinds:
            return self._durations(formula, index)
        values, known = np.empty(self.rows.size), None
        has_percentages = Percentage in kinds
        in_percent = has_percentages and is_in_percent(self.sheet.caption(index), formula.arithmetic)
        for place, row in enumerate(self.rows.tolist()):
            cell, divisor = limit(column[row])[1] if with_limits else column[row], 1
            if cell.endswith("%") and not self.plain and is_number(bare := cell.rstrip("% ")):
                cell, divisor, has_percentages = bare, 1 if in_percent else 100, True
            elif isinstance(cell, Percentage) and in_percent:
                cell = Exact(Decimal(cell).scaleb(2))  # 100 * 0.07 is not 7
            if known is None and not isinstance(cell, Exact) and re.search(r"[.,]\d{3}(?!\d)", cell):
                known = self._conventions(index)
            try:
                values[place] = number(cell, known or {}) / divisor
            except ValueError as reason:
                raise self._fault(index, row, str(reason)) from None
        where = f"{self.sheet.source}, {self._name(index)}"
        if has_percentages:
            how = "as its heading says: 45% is 45" if in_percent else "as fractions: 45% is 0.45"
            self.warnings.append(f"{where}: percentages were read {how}. Plain numbers leave no doubt.")
        if may_be_serial_dates(self.sheet.headings[index], values):
            self.warnings.append(
                f"{where}: these look like a spreadsheet's dates, in days since 1900, but were read as plain "
                "numbers. Format them as dates, which count in seconds."
            )
        if Scaled in kinds:
            self.warnings.append(f"{where}: its format shows thousands or millions, but it was read in full.")
        return values

    def _durations(self, formula: Formula, index: int) -> Array:
        """Elapsed times, which count from 0. A spreadsheet formats those under 24 h as clock times."""
        column, seconds = self.sheet.column(index), np.empty(self.rows.size)
        for place, row in enumerate(self.rows.tolist()):
            cell = column[row]
            if isinstance(cell, Duration) or is_gap(cell) or (isinstance(cell, Exact) and float(cell) == 0):
                seconds[place] = number(cell, {})
            elif (stamp := timestamp(cell)) and not stamp.days:
                seconds[place] = stamp.clock or 0
            else:
                raise self._fault(index, row, "the column holds durations. Write this one like 25:30:00 too.")
        if self._start and not self._start.days and len(formula.references) == 1:
            seconds -= self._start.clock or 0
        unit, length, in_doubt = duration_unit(self.sheet.caption(index), formula.arithmetic, formula.is_bare)
        note = f"{self._name(index)}: durations were read in {unit}, so that 1:30:00 is {5400 / length:g}."
        if not in_doubt:
            self.remarks.append(note)
        elif formula.is_bare:
            self.warnings.append(f"{self.sheet.source}, {note} Name the unit in the heading, as in t (h).")
        else:
            remedy = f"Check that {formula.key} = {shown(formula.text)} expects that."
            self.warnings.append(f"{self.sheet.source}, {note} {remedy}")
        return seconds / length

    def _conventions(self, index: int) -> dict[str, str]:
        """How to read 1.234 and 1,234 in this column, as far as it or its neighbours show."""
        if self.plain:
            return self.sheet.conventions(self.plain)
        return self.sheet.conventions([index]) or self.sheet.conventions(range(len(self.sheet.headings)))

    def _timestamps(self, index: int) -> list[Timestamp | None]:
        """Those of all rows, or none if this is no column of dates or clock times."""
        column = self.sheet.column(index)
        cells = [column[row] for row in self.rows.tolist()]
        if self.plain or any(isinstance(cell, Duration) for cell in cells):
            return []
        if not timestamp(next((cell for cell in cells if not is_gap(cell)), "")):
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
