"""Measurements in the model's terms, by the formulas of a [data] section."""

import math
import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from subdiffx.measurements.columns import Columns, Formula, headings_in
from subdiffx.measurements.files import WORKBOOK, File
from subdiffx.measurements.layout import row_naming, table_in
from subdiffx.measurements.numerals import Exact
from subdiffx.measurements.section import DataSource, Experiment
from subdiffx.measurements.sheets import ARRAYS, Sheet, folded
from subdiffx.measurements.workbooks import TextRow, cell_text
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.errors import InputError, refusal

AXES = ("x", "y", "z")
SIGMA = re.compile(r"(?:sigma|σ)(?:[_ ]+(.+))?", re.IGNORECASE)


@dataclass(frozen=True)
class MeasuredColumn:
    """One column of measurements, with NaN for gaps.

    `columns` has its "value" and "t", and may have "sigma", coordinates and a "side", which is −1 where
    the value is only an upper limit, +1 for a lower one, else 0. `labels` has their headings, and `origins`
    the place of each row in its file.
    """

    name: str
    key: str
    columns: dict[str, Array]
    labels: dict[str, str]
    origins: list[str]


@dataclass(frozen=True)
class ColumnFormulas:
    """What a [data] section says, or plain headings imply. Lists go together, and one formula serves all.

    Attributes:
        shared: The formulas of "t" and of the coordinates.
        series: By name, those of a series' "value", and perhaps of its "sigma".
    """

    shared: dict[str, list[Formula]]
    series: dict[str, dict[str, list[Formula]]]


@dataclass(frozen=True)
class FileContents:
    """`remarks` and `warnings` tell of all that was left out."""

    items: list[MeasuredColumn] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def columns_of(experiment: Experiment, source: DataSource, parameters: Mapping[str, float] | None) -> Columns:
    """The table that a section means, with the rows that it keeps."""
    conditions = [experiment.rows] if experiment.rows else []
    if isinstance(source, str | os.PathLike):
        formulas = [formula for group in experiment.formulas.values() for formula in group]
        names = headings_in([*conditions, *formulas])

        def find_headings(rows: list[TextRow]) -> int | None:
            return row_naming(rows, WORKBOOK, names) if names else None

        file = File(experiment.key, Path(source), experiment.sheet, find_headings)
        sheet = table_in(file, names, experiment.lines)
    else:
        sheet = sheet_of_arrays(f"{experiment.key}.file", source.items())
    columns = Columns(experiment.key, sheet, parameters, experiment.start, experiment.dates)
    if not sheet.rows:
        raise InputError(f"{sheet.source}: there are no measurements. Check the file and its headings.")
    for condition in conditions:
        columns.keep(condition)
    return columns


def mapped(experiment: Experiment, source: DataSource, parameters: Mapping[str, float]) -> FileContents:
    """The measurements that a section describes, under the names that it gives them."""
    shared = {word: group for word, group in experiment.formulas.items() if word in ("t", *AXES)}
    return measured(columns_of(experiment, source, parameters), ColumnFormulas(shared, _series(experiment)))


def measured(columns: Columns, formulas: ColumnFormulas) -> FileContents:
    """A measured column for each formula of each series."""
    origins = [columns.place(row) for row in range(columns.rows.size)]
    evaluated = cache(columns)
    items = []
    for name, own in formulas.series.items():
        groups = formulas.shared | own
        for index in range(max(map(len, groups.values()))):
            chosen = {word: group[index % len(group)] for word, group in groups.items()}
            labels = {word: label for word, formula in chosen.items() if (label := _label(columns, formula))}
            arrays = {word: evaluated(formula, word == "value") for word, formula in chosen.items()}
            if (sides := columns.sides(chosen["value"], arrays["value"])).any():
                arrays["side"] = sides
            arrays["value"] = np.where(columns.repeats(chosen["value"]), np.nan, arrays["value"])
            items.append(MeasuredColumn(name, chosen["value"].key, arrays, labels, origins))
    gaps = sum(int(np.isnan(item.columns["value"]).sum()) for item in items)
    remarks = [*columns.sheet.remarks(), *columns.remarks]
    if gaps:
        remarks.append(f"{gaps} empty cell(s) were skipped.")
    return FileContents(items, remarks, list(dict.fromkeys(columns.warnings)))


def _series(experiment: Experiment) -> dict[str, dict[str, list[Formula]]]:
    """The formulas of the "value" and the "sigma" of each series."""
    rest = {word: group for word, group in experiment.formulas.items() if word not in ("t", *AXES)}
    series = {name: {"value": group} for name, group in rest.items() if not SIGMA.fullmatch(name)}
    if not series:
        raise InputError(
            f'{experiment.key} names nothing to fit. Add a series, such as mass = "{{2}}".',
            key=experiment.key,
        )
    for word, group in rest.items():
        if sigma := SIGMA.fullmatch(word):
            owners = [name for name in series if sigma[1] is None or folded(name) == folded(sigma[1])]
            if len(owners) != 1 or "sigma" in series[owners[0]]:
                reason = f"give each series one key for its sigmas, named like sigma_{next(iter(series))}."
                raise refusal(group[0].key, group[0].text, reason)
            series[owners[0]]["sigma"] = group
    return series


def _label(columns: Columns, formula: Formula) -> str:
    """The heading, with its unit, holds only while nothing is converted."""
    if not formula.is_bare:
        return ""
    return columns.sheet.headings[columns.index(formula, formula.references[0])]


def sheet_of_arrays(key: str, arrays: Iterable[tuple[Any, Any]]) -> Sheet:
    """Columns with their names, such as those of a DataFrame, as a table."""
    named = list(arrays)
    shapes = {np.shape(given) for _, given in named}
    if [len(shape) for shape in shapes] != [1]:
        raise InputError(
            f"{key}: give one-dimensional columns of one length, with NaN for each gap.", key=key
        )
    rows = [list(row) for row in zip(*(_cells(given) for _, given in named), strict=True)]
    return Sheet(key, ARRAYS, [str(name) for name, _ in named], rows, list(range(len(rows))))


def _cells(column: Any) -> list[str]:
    if type(column) is np.ndarray and column.dtype == float:  # the usual case, and much the quicker
        return ["" if math.isnan(value) else Exact(value) for value in column.tolist()]
    return [_cell(value) for value in column]


def _cell(value: object) -> str:
    if value is np.ma.masked or str(value) in ("nan", "NaT", "<NA>"):
        return ""
    if isinstance(value, np.datetime64 | np.timedelta64):
        value = value.astype(f"{value.dtype.kind}8[us]").item()
    return Exact(repr(value.item())) if isinstance(value, np.integer | np.floating) else cell_text(value)
