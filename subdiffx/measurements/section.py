"""The sections [data] and [tables.NAME]: how files, as their owners saved them, map onto the model."""

import datetime
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np

from subdiffx.measurements.columns import Formula
from subdiffx.measurements.numerals import limit
from subdiffx.measurements.timestamps import ORDERS, Timestamp, timestamp
from subdiffx.runtime import checks, limits
from subdiffx.runtime.errors import InputError, missing, refusal, suggestion

OPTIONS = ("file", "sheet", "lines", "rows", "start", "dates", "cumulative", "noise", "set", "experiments")
NOISES = ("auto", "log")
TABLE_KEYS = ("file", "sheet", "lines", "rows", "start", "dates", "at", "value")

type DataSource = str | os.PathLike[str] | Mapping[str, Any]  # a file, or arrays by name


@dataclass(frozen=True)
class Experiment:
    """One run of the model, and where its measurements are.

    `formulas` has, for "t", a coordinate, a series or its sigma, one formula or several that go together.
    Without any, the headings are the names. `settings` are the numbers in which it differs from the case.
    `cumulative` and `in_logs` hold for all series, or for those that they list. The first is None if unsaid.
    In a spectrum, "t" is the frequency.
    """

    name: str = ""
    key: str = "data"
    files: list[DataSource] = field(default_factory=list)
    sheet: str | int | None = None
    lines: tuple[int, int] | None = None
    rows: Formula | None = None
    start: Timestamp | None = None
    dates: str | None = None
    cumulative: bool | list[str] | None = None
    in_logs: bool | list[str] = False
    is_spectrum: bool = False
    settings: dict[str, float | str] = field(default_factory=dict)
    formulas: dict[str, list[Formula]] = field(default_factory=dict)


def checked_data(section: Any, key: str = "data") -> list[Experiment]:
    """The experiments of a section, checked as far as is possible without their files."""
    shared = _entries(key, {} if section is None else section)
    _, named = shared.pop("experiments", ("", None))
    if named is None:
        return [_experiment("", key, shared)]
    if not isinstance(named, Mapping) or not named:
        raise refusal(f"{key}.experiments", named, f"give each a section, such as [{key}.experiments.warm].")
    experiments = []
    for name, given in named.items():
        own = _entries(own_key := f"{key}.experiments.{name}", given)
        if "experiments" in own:
            raise InputError(
                f"{own_key}.experiments: experiments do not nest. List them side by side.",
                key=f"{own_key}.experiments",
            )
        experiments.append(_experiment(str(name), own_key, shared | own))
    return experiments


def checked_table(key: str, section: Mapping[str, Any]) -> Experiment:
    """An entry of [tables]. It has one file, and either no formulas or one each for "at" and "value"."""
    entries = _entries(key, section)
    for word, (own_key, value) in entries.items():
        if word not in TABLE_KEYS:
            raise refusal(own_key, value, f"this is not a known key. {suggestion(word, TABLE_KEYS)}")
    needed = ("file", "at", "value") if {"at", "value"} & set(entries) else ("file",)
    for word in needed:
        if word not in entries:
            example = 'file = "logger.csv", at = "{Time}" and value = "{Level}"'
            raise missing(f"{key}.{word}", f"a table takes {example}.")
    options = {word: _CHECKS[word](*entries[word]) for word in _CHECKS if word in entries}
    if len(files := options.pop("file")) > 1:
        raise refusal(*entries["file"], "a table has one file. Join them, or make a table of each.")
    formulas = {word: [_of_columns(*entries[word])] for word in needed[1:]}
    return Experiment(key=key, files=files, formulas=formulas, **options)


def _of_columns(key: str, value: Any) -> Formula:
    if not isinstance(value, str) or not Formula(key, value).references:
        raise refusal(
            key, value, 'give a formula of columns, such as "{Heading}/60", or "{2}" for the second.'
        )
    return Formula(key, value)


def is_section(data: Any) -> bool:
    """Whether a dictionary is a [data] section, and not arrays alone."""
    return isinstance(data, Mapping) and not all(_is_array(value) for value in data.values())


def _is_array(value: Any) -> bool:
    if isinstance(value, list | tuple):
        has_limits = any(isinstance(item, str) and limit(item)[0] for item in value)
        return has_limits or not any(isinstance(item, str | os.PathLike | Mapping) for item in value)
    return np.ndim(value) > 0 or isinstance(value, range)


def _entries(key: str, section: Any) -> dict[str, tuple[str, Any]]:
    """Each value with the key under which it was given."""
    if not isinstance(section, Mapping):
        raise refusal(key, section, f'this must be a section: [{key}], with keys such as t = "{{Time}}".')
    entries = {}
    for given, value in section.items():
        name = str(given).strip()
        name = name.casefold() if name.casefold() in (*OPTIONS, "t", "x", "y", "z") else name
        if name in entries:
            raise InputError(f"{key}.{name} is given twice. Remove one of the two.", key=f"{key}.{name}")
        entries[name] = f"{key}.{name}", value
    return entries


def _experiment(name: str, key: str, entries: dict[str, tuple[str, Any]]) -> Experiment:
    options = {word: _CHECKS[word](*entries[word]) for word in _CHECKS if word in entries}
    rest = {word: entry for word, entry in entries.items() if word not in OPTIONS}
    if "noise" in entries and _is_measured(entries["noise"][1]):  # a series may have this name
        rest["noise"] = entries["noise"]
    elif "noise" in entries:
        options["in_logs"] = _in_logs(*entries["noise"])
    files, settings = options.pop("file", []), options.pop("set", {})
    texts = [item for _, value in rest.values() for item in _listed(value) if isinstance(item, str)]
    if not any("{" in text for text in texts) and any(_is_array(value) for _, value in rest.values()):
        if files:
            raise InputError(
                f"{key} has a file and numbers of its own. Name the file's columns in braces.", key=key
            )
        files, rest = [_arrays(rest)], {}
    formulas = {word: _formulas(*entry) for word, entry in rest.items()}
    if len(counts := {len(group) for group in formulas.values()} - {1}) > 1:
        raise InputError(
            f"{key} has lists of {' and '.join(map(str, sorted(counts)))} entries. Give one length.", key=key
        )
    frequencies = [word for word in formulas if word.casefold() == "frequency"]
    if frequencies and "t" not in formulas:
        formulas["t"], options["is_spectrum"] = formulas.pop(frequencies[0]), True
    if formulas and "t" not in formulas:
        raise missing(f"{key}.t", 'give the time, such as t = "{Time}/3600" or t = 24.')
    if formulas and not any(formula.references for group in formulas.values() for formula in group):
        raise InputError(f'{key} names no column. Write each in braces, such as mass = "{{2}}".', key=key)
    if not formulas and (lost := [word for word in ("lines", "rows", "start", "dates") if word in options]):
        own_key = entries[lost[0]][0]
        raise InputError(f'{own_key} needs the columns too: add t = "{{Time}}" and a series.', key=own_key)
    return Experiment(name, key, files, settings=settings, formulas=formulas, **options)


def _arrays(entries: dict[str, tuple[str, Any]]) -> dict[str, Any]:
    """A single number holds for every row."""
    size = max(len(value) for _, value in entries.values() if _is_array(value))
    return {
        word: [value] * size if isinstance(value, Real) else value for word, (_, value) in entries.items()
    }


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


def _formulas(key: str, value: Any) -> list[Formula]:
    items = _listed(value)
    if not items or not all(isinstance(item, str) or checks.usable(item) is not None for item in items):
        reason = (
            f'give a formula of columns, such as "{{Heading}}/60". The other keys are {", ".join(OPTIONS)}.'
        )
        raise refusal(key, value, reason)
    return [Formula(key, item if isinstance(item, str) else repr(float(item))) for item in items]


def _files(key: str, value: Any) -> list[DataSource]:
    files = _listed(value)
    if not files or not all(isinstance(file, str | os.PathLike) or hasattr(file, "items") for file in files):
        raise refusal(key, value, "give the path of a CSV file or a workbook, or a list of them.")
    return files


def _sheet(key: str, value: Any) -> str | int:
    return value if isinstance(value, str) else checks.whole(key, value, 1, 10_000)


def _lines(key: str, value: Any) -> tuple[int, int]:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise refusal(key, value, "give the table's first and last line, headings included, such as [3, 40].")
    first = checks.whole(key, value[0], 1, limits.STEPS)
    return first, checks.whole(key, value[1], first, 100 * limits.STEPS)


def _condition(key: str, value: Any) -> Formula:
    if not isinstance(value, str) or not Formula(key, value).references:
        raise refusal(key, value, 'give a condition on columns, such as "{Time} > 0".')
    return Formula(key, value)


def _start(key: str, value: Any) -> Timestamp:
    found = timestamp(str(value)) if isinstance(value, str | datetime.date | datetime.time) else None
    if found is None:
        raise refusal(key, value, 'give a date or a clock time, such as "2024-03-31 14:05" or "0:00".')
    return found


def _cumulative(key: str, value: Any) -> bool | list[str]:
    if not isinstance(value, bool) and not all(isinstance(name, str) for name in _listed(value)):
        raise refusal(key, value, "give true, false, or a list of the series that are running totals.")
    return value if isinstance(value, bool) else _listed(value)


def _is_measured(value: Any) -> bool:
    return _is_array(value) or any(isinstance(item, str) and "{" in item for item in _listed(value))


def _in_logs(key: str, value: Any) -> bool | list[str]:
    """`noise` is one word for all series, or a word for each of some."""
    if not isinstance(value, Mapping):
        return checks.keyword(key, value, NOISES) == "log"
    return [name for name, word in value.items() if checks.keyword(f"{key}.{name}", word, NOISES) == "log"]


def _settings(key: str, value: Any) -> dict[str, float | str]:
    """Dotted names, whether they were written in quotes or as nested tables."""
    if not isinstance(value, Mapping):
        raise refusal(key, value, "give numbers by the names that can be free, such as { diffusivity = 2 }.")
    settings: dict[str, float | str] = {}
    for name, given in value.items():
        if isinstance(given, Mapping):
            settings |= {f"{name}.{inner}": v for inner, v in _settings(f"{key}.{name}", given).items()}
        else:
            settings[str(name)] = given if isinstance(given, str) else checks.real(f"{key}.{name}", given)
    return settings


_CHECKS: dict[str, Any] = {
    "file": _files,
    "sheet": _sheet,
    "lines": _lines,
    "rows": _condition,
    "start": _start,
    "dates": lambda key, value: checks.keyword(key, value, ORDERS),
    "cumulative": _cumulative,
    "set": _settings,
}
