"""The experiments of a fit, from the data that it is given and the [data] section of its case."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from subdiffx.io.tables import from_text
from subdiffx.measurements.columns import Formula
from subdiffx.measurements.readings import columns_of
from subdiffx.measurements.section import DataSource, Experiment, checked_data, is_section
from subdiffx.measurements.sheets import folded, is_time, split_unit
from subdiffx.runtime.errors import InputError, missing, refusal


def experiments_of(data: Any, section: Any, folder: Path) -> list[Experiment]:
    """`data` is a section of its own, or stands for the file of the `section`, which counts from `folder`."""
    if is_section(data):
        data, section, folder = None, data, Path()
    found = [
        replace(each, files=[folder / file if _is_path(file) else file for file in each.files])  # type: ignore[operator]
        for each in checked_data(section)
    ]
    if data is not None:
        files, lacking = _files(data), not all(each.files for each in found)
        if not lacking and any(each.files != found[0].files for each in found[1:]):
            raise InputError(
                "data: each experiment names its own file. Give no data besides the case.", key="data"
            )
        found = [each if lacking and each.files else replace(each, files=files) for each in found]
    for each in found:
        if not each.files:
            raise missing(f"{each.key}.file", 'give the measurements, or file = "cores.csv" there.')
    return found


def with_spectral_headings(experiment: Experiment) -> Experiment:
    """Plain headings with a frequency and no time, as response.csv has them, stand for a section."""
    if experiment.formulas:
        return experiment
    sheet = columns_of(experiment, experiment.files[0], None).sheet
    names = [split_unit(from_text(heading))[0] for heading in sheet.headings]
    if "frequency" not in map(folded, names) or any(map(is_time, sheet.headings)):
        return experiment
    formulas: dict[str, list[Formula]] = {}
    for index, name in enumerate(names):
        word = "t" if folded(name) == "frequency" else name
        formulas.setdefault(word, []).append(Formula.of_column(f"{sheet.source}, {name}", index))
    return replace(experiment, formulas=formulas, is_spectrum=True)


def _is_path(file: object) -> bool:
    return isinstance(file, str | os.PathLike)


def _files(data: Any) -> list[DataSource]:
    files = list(data) if isinstance(data, list | tuple) else [data]
    if not files or not all(_is_path(file) or hasattr(file, "items") for file in files):
        reason = 'give the path of a CSV file or a workbook, or arrays by name, such as {"t": t, "mass": m}.'
        raise refusal("data", data, reason)
    paths = [os.path.realpath(file) for file in files if _is_path(file)]
    if len(set(paths)) < len(paths):
        raise InputError(
            "data: a file is named twice, which would count its points twice. Name it once.", key="data"
        )
    return files
