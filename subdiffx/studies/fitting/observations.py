"""Measurements matched to the series of a run, each with its weight."""

import os
import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from subdiffx.forms.equation import DEFAULT
from subdiffx.forms.functionals import Observed
from subdiffx.io.measurements.records import Column, Measurements, measurements_of, read_measurements
from subdiffx.io.measurements.sheets import split_unit
from subdiffx.runtime import checks
from subdiffx.runtime.arrays import Array, Indices
from subdiffx.runtime.errors import InputError, refusal, suggestion

type Source = str | os.PathLike[str] | Mapping[str, Any]

_SIGMA = re.compile(r"(?:sigma|σ)(?:[_ ]+(.+))?", re.IGNORECASE)


@dataclass(frozen=True)
class Observations:
    """Every measured point, by series and then by time. `series` indexes `names`.

    A residual is (measured − computed) · weight / scale. The scale is the point's standard
    deviation where the data have those, and otherwise the root mean square of its series.
    """

    observed: Observed
    names: list[str]
    series: Indices
    times: Array
    values: Array
    scales: Array
    weights: Array
    has_sigmas: bool
    labels: dict[str, str]  # the headings of "t" and of each series, with their units
    remarks: list[str]
    warnings: list[str]

    def weighted(self, values: Array) -> Array:
        return values * (self.weights / self.scales)

    def picked(self, times: Array, table: Array) -> Array:
        """Each point's entry in a table with a row for each time and the columns of `observed`."""
        after = np.searchsorted(times, self.times).clip(max=times.size - 1)
        before = (after - 1).clip(0)
        rows = np.where(self.times - times[before] < times[after] - self.times, before, after)
        return table[rows, np.array([self.observed.columns.index(name) for name in self.names])[self.series]]


def observations(
    data: Source,
    observed: Observed,
    regions: Iterable[str],
    boundaries: Iterable[str],
    weights: Mapping[str, float] | None,
) -> Observations:
    """Match the columns to the `observed` series, and to means and fluxes that nobody declared."""
    if not isinstance(weights, Mapping | None):
        raise refusal("weights", weights, 'give a dictionary, such as {"mass": 2}.')
    weights = {str(name): checks.real(f"weights.{name}", weight) for name, weight in (weights or {}).items()}
    table = _table(data, [name for name, weight in weights.items() if weight == 0])
    offered = {f"mean_{name}": ("means", name) for name in regions}
    offered |= {
        f"{k}_{name}": ("fluxes", name) for name in (*boundaries, DEFAULT) for k in ("flux", "inflow")
    }
    declared = {_folded(name) for name in observed.columns}
    known = [*observed.columns, *(name for name in offered if _folded(name) not in declared)]

    measured, sigmas = _sorted_out(table, known)
    added: dict[str, dict[Any, None]] = {k: dict.fromkeys(getattr(observed, k)) for k in ("means", "fluxes")}
    for kind, group in (offered[name] for name in measured if name not in observed.columns):
        added[kind][group] = None
    observed = Observed(observed.probes, list(added["means"]), list(added["fluxes"]))
    factors = _factors(weights, list(measured))
    points = [
        _points(
            table, name, columns, sigmas.get(name), name.startswith("flux_") and name not in observed.probes
        )
        for name, columns in measured.items()
    ]
    series = np.repeat(np.arange(len(points)), [block.shape[1] for block in points])
    times, values, scales = np.hstack(points)
    if times.max() == 0:
        raise InputError(f"{table.source}: every measurement is at t = 0. Add later ones.")
    if not values.any():
        raise InputError(f"{table.source}: every measurement is 0. Add a series that changes.")
    labels = {"t": table.time.heading} | {name: columns[0].heading for name, columns in measured.items()}
    names, remarks = list(measured), list(table.remarks)
    if units := [label for name, label in labels.items() if split_unit(label)[1] and label != name]:
        remarks.append(f"Units are not converted: the problem must use those of {', '.join(units)}.")
    per_point = series, times, values, scales, factors[series]
    return Observations(observed, names, *per_point, bool(sigmas), labels, remarks, table.warnings)


def _table(data: Source, skipped: list[str]) -> Measurements:
    if isinstance(data, str | os.PathLike):
        return read_measurements(Path(data), skipped)
    if not hasattr(data, "items"):
        raise refusal("data", data, 'give the path of a CSV file, or arrays: {"t": [...], "mass": [...]}.')
    return measurements_of(data, skipped)


def _folded(name: str) -> str:
    return re.sub(r"[\s_]+", "_", unicodedata.normalize("NFKC", name).strip().casefold())


def _series(heading: str, known: Iterable[str]) -> str | None:
    for word in (heading, split_unit(heading)[0]):
        for fold in (str, _folded):
            if len(matches := [name for name in known if fold(name) == fold(word)]) == 1:
                return matches[0]
    return None


def _sorted_out(table: Measurements, known: list[str]) -> tuple[dict[str, list[Column]], dict[str, Column]]:
    """The columns of each series, of which there are several for replicates, and its sigma."""
    measured: dict[str, list[Column]] = {}
    spreads = []
    for column in table.columns:
        if name := _series(column.heading, known):
            measured.setdefault(name, []).append(column)
        elif sigma := _SIGMA.fullmatch(split_unit(column.heading)[0]):
            spreads.append((sigma[1], column))
        else:
            raise refusal(
                f"{table.source}, column",
                column.heading,
                "no series has this name. Rename the column, add a probe of that name, or leave the column "
                f"out with a weight of 0. {suggestion(split_unit(column.heading)[0], known)}",
            )
    if not measured:
        raise InputError(f"{table.source}: there is nothing to fit. Add a column such as mass.")
    for name, columns in measured.items():
        if len({split_unit(column.heading)[1] for column in columns}) > 1:
            headings = [column.heading for column in columns]
            raise refusal(f"{table.source}, columns", headings, f"all hold {name}. Give them one unit.")
    sigmas: dict[str, Column] = {}
    for owner, column in spreads:
        name = _series(owner, measured) if owner else next(iter(measured)) if len(measured) == 1 else None
        if name is None or name in sigmas:
            reason = f"give each series one column of sigmas, named like sigma_{next(iter(measured))}."
            raise refusal(f"{table.source}, column", column.heading, reason)
        if split_unit(column.heading)[1] not in ("", split_unit(measured[name][0].heading)[1]):
            raise refusal(f"{table.source}, column", column.heading, f"give it in the unit of {name}.")
        sigmas[name] = column
    if sigmas and (lacking := [name for name in measured if name not in sigmas]):
        raise InputError(
            f"{table.source}: sigma_{lacking[0]} is missing. Give sigmas for all series or none."
        )
    return measured, sigmas


def _factors(weights: Mapping[str, float], names: list[str]) -> Array:
    factors = np.ones(len(names))
    for given, weight in weights.items():
        if weight < 0:
            raise refusal(f"weights.{given}", weight, "give a positive weight, or 0 to leave the column out.")
        if weight > 0:
            if (name := _series(given, names)) is None:
                reason = f"the data have no such series. {suggestion(given, names)}"
                raise refusal(f"weights.{given}", weight, reason)
            factors[names.index(name)] = weight**0.5
    return factors


def _points(table: Measurements, name: str, columns: list[Column], sigma: Column | None, flux: bool) -> Array:
    """The rows are times, values and scales."""
    values = np.array([column.values for column in columns])
    replicates, rows = np.nonzero(~np.isnan(values))
    values, times = values[replicates, rows], table.time.values[rows]
    if flux and (at_start := rows[times == 0]).size:
        raise InputError(f"{table.place(at_start[0])}: {name} has no value at t = 0. Empty this cell.")
    if sigma is not None:
        scales = sigma.values[rows]
        if (bad := rows[~(scales > 1e-100)]).size:
            key = f"{table.place(bad[0])}, {sigma.heading}"
            raise refusal(key, sigma.values[bad[0]], f"give a positive standard deviation for each {name}.")
    else:
        if not values.any():
            raise InputError(f"{table.source}: {name} is 0 throughout, so it has no scale. Add sigma_{name}.")
        scales = np.full(values.size, np.sqrt(np.mean(values**2)))
    return np.array([times, values, scales])[:, np.lexsort([values, times])]
