"""Which series or field each column of measurements is."""

import json
import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path

from subdiffx.measurements.headed import is_time
from subdiffx.measurements.readings import AXES, SIGMA, FileContents, MeasuredColumn, mapped
from subdiffx.measurements.records import (
    Column,
    Measurements,
    Unmatched,
    measurements_of,
    read_measurements,
)
from subdiffx.measurements.section import DataSource, Experiment
from subdiffx.measurements.sheets import folded, listing, split_unit
from subdiffx.problem.equation import DEFAULT
from subdiffx.problem.observed import Observed
from subdiffx.problem.problem import Problem
from subdiffx.runtime.errors import InputError, refusal, shown, suggestion


class Measurables:
    """What can be measured: the `observed` series, means and fluxes that nobody declared, and fields."""

    def __init__(self, problem: Problem, observed: Observed) -> None:
        self._observed, domain = observed, problem.domain
        prefixes = [f"{name}_" for name in problem.species or ()] or [""]
        declared = [prefix + name for prefix in prefixes for name in observed.own_columns]
        declared += [*observed.integrals, *observed.series]
        self._taken = taken = {folded(name) for name in declared}
        groups = {
            f"mean_{name}": ("means", name) for name in (*domain.region_names, *(problem.regions or ()))
        }
        for name in (*domain.boundary_names, DEFAULT):
            groups |= {f"{kind}_{name}": ("fluxes", name) for kind in ("flux", "inflow")}
        offered = {prefix + name: group for prefix in prefixes for name, group in groups.items()}
        self._offered = {name: group for name, group in offered.items() if folded(name) not in taken}
        self.fields = [name for name in problem.species or ["u"] if folded(name) not in taken]
        self.known = [*declared, *self.fields, *self._offered]
        self.likeliest = next(filter(str.isidentifier, [*observed.series, *declared]))
        self.fluxes = {name for name in offered if offered[name][0] == "fluxes" and "flux_" in name}
        self.fluxes -= {prefix + name for prefix in prefixes for name in observed.probes}

    def is_axis(self, heading: str) -> bool:
        return folded(name := split_unit(heading)[0]) in AXES and folded(name) not in self._taken

    def observed(self, names: Iterable[str]) -> Observed:
        """With the means and fluxes among the `names`."""
        groups = {kind: dict.fromkeys(getattr(self._observed, kind)) for kind in ("means", "fluxes")}
        for kind, group in (self._offered[name] for name in names if name in self._offered):
            groups[kind][group] = None
        return replace(self._observed, means=list(groups["means"]), fluxes=list(groups["fluxes"]))


def meaning(heading: str, known: Iterable[str]) -> str | None:
    for word in (heading, split_unit(heading)[0]):
        for fold in (str, folded):
            if len(matches := [name for name in known if fold(name) == fold(word)]) == 1:
                return matches[0]
    return None


def readings(
    experiment: Experiment,
    source: DataSource,
    names: Measurables,
    parameters: Mapping[str, float],
    skipped: list[str],
) -> FileContents:
    """Each reading has one of the known names. Those that are `skipped` are left out."""
    if experiment.formulas:
        found = mapped(experiment, source, parameters)
        items = [_named(item, names) for item in found.items if not meaning(item.name, skipped)]
        return replace(found, items=items)
    if not isinstance(source, str | os.PathLike):
        return _headed(measurements_of(source, skipped), names)
    try:
        return _headed(read_measurements(Path(source), skipped, experiment.sheet), names)
    except Unmatched as error:
        raise InputError(f"{error} {_starter(error.headings, names)}") from None


def _named(item: MeasuredColumn, names: Measurables) -> MeasuredColumn:
    if (name := meaning(item.name, names.known)) is None:
        raise InputError(
            f"{item.key}: no series has this name. Add it under [output.series] or [output.probes], or "
            f"rename the key. {suggestion(item.name, names.known)}"
        )
    return replace(item, name=name)


def _starter(headings: list[str], names: Measurables) -> str:
    """A section to paste into the case."""

    def cited(index: int) -> str:
        heading = headings[index]
        plain = re.fullmatch(r"[^{}]*[^{}\d][^{}]*", heading) and headings.count(heading) == 1
        return json.dumps(f"{{{heading if plain else index + 1}}}", ensure_ascii=False)

    order = sorted(range(len(headings)), key=lambda i: (not is_time(headings[i]), not headings[i]))
    time, value = [*map(cited, order), '"{2}"', '"{2}"'][:2]
    return (
        "Say which columns count in a section of the case, starting from this one:\n\n"
        f"[data]\nt = {time}\n{names.likeliest} = {value}"
    )


def _headed(table: Measurements, names: Measurables) -> FileContents:
    """The headings are the names. Several columns of one name are replicates."""
    has_field = any(meaning(column.heading, names.known) in names.fields for column in table.columns)
    shared = {"t": table.time}
    measured: dict[str, list[Column]] = {}
    spreads = []
    for column in table.columns:
        if name := meaning(column.heading, names.known):
            measured.setdefault(name, []).append(column)
        elif sigma := SIGMA.fullmatch(split_unit(column.heading)[0]):
            spreads.append((sigma[1], column))
        elif has_field and names.is_axis(column.heading):
            shared[folded(split_unit(column.heading)[0])] = column
        else:
            reason = (
                f"{table.source}, column = {shown(column.heading)}: no series has this name. "
                f"{suggestion(split_unit(column.heading)[0], names.known)}"
            )
            if not table.headings:
                raise InputError(f"{reason} Rename it, add a probe of that name, or give it a weight of 0.")
            raise Unmatched(f"{reason} {listing(table.headings)}", table.headings)
    if not measured:
        raise InputError(f"{table.source}: there is nothing to fit. Add a column such as mass.")
    sigmas = _sigmas(table.source, measured, spreads)
    origins, items = [table.place(row) for row in range(table.time.values.size)], []
    for name, columns in measured.items():
        if len({split_unit(column.heading)[1] for column in columns}) > 1:
            headings = [column.heading for column in columns]
            raise refusal(f"{table.source}, columns", headings, f"all hold {name}. Give them one unit.")
        for column in columns:
            own = shared | {"value": column} | ({"sigma": sigmas[name]} if name in sigmas else {})
            arrays, labels = {k: c.values for k, c in own.items()}, {k: c.heading for k, c in own.items()}
            items.append(MeasuredColumn(name, table.source, arrays, labels, origins))
    headings = [*(column.heading for column in shared.values()), *(c[0].heading for c in measured.values())]
    units = [heading for heading in headings if split_unit(heading)[1] and heading not in measured]
    remark = f"Units are not converted: the problem must use those of {', '.join(units)}."
    return FileContents(items, [*table.remarks, *[remark] * bool(units)], table.warnings)


def _sigmas(
    source: str, measured: dict[str, list[Column]], spreads: list[tuple[str | None, Column]]
) -> dict[str, Column]:
    sigmas: dict[str, Column] = {}
    for owner, column in spreads:
        name = meaning(owner, measured) if owner else next(iter(measured)) if len(measured) == 1 else None
        if name is None or name in sigmas:
            reason = f"give each series one column of sigmas, named like sigma_{next(iter(measured))}."
            raise refusal(f"{source}, column", column.heading, reason)
        if split_unit(column.heading)[1] not in ("", split_unit(measured[name][0].heading)[1]):
            raise refusal(f"{source}, column", column.heading, f"give it in the unit of {name}.")
        sigmas[name] = column
    return sigmas
