"""Which series or field each column of measurements is."""

import json
import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace

from subdiffx.measurements.columns import Columns, Formula
from subdiffx.measurements.headings import UnmatchedHeadings, plain_columns
from subdiffx.measurements.readings import (
    AXES,
    SIGMA,
    ColumnFormulas,
    FileContents,
    MeasuredColumn,
    mapped,
    measured,
)
from subdiffx.measurements.section import DataSource, Experiment
from subdiffx.measurements.sheets import ARRAYS, Sheet, folded, is_time, split_unit
from subdiffx.problem.equation import DEFAULT
from subdiffx.problem.observed import Observed
from subdiffx.problem.problem import Problem
from subdiffx.problem.wave import Wave
from subdiffx.runtime.errors import InputError, refusal, shown, suggestion


class Measurables:
    """What can be measured: the `observed` series, means and fluxes that nobody declared, and fields.

    With a `wave`, it is only the real and the imaginary parts of the declared series and of its own.
    """

    def __init__(self, problem: Problem, observed: Observed, wave: Wave | None = None) -> None:
        self._observed, domain = observed, problem.domain
        prefixes = [f"{name}_" for name in problem.species or ()] or [""]
        declared = [prefix + name for prefix in prefixes for name in observed.own_columns]
        declared += [name + end for name in problem.reservoirs or () for end in ("", "_withdrawn")]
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
        self.likeliest = next(
            filter(str.isidentifier, [*observed.series, *(problem.reservoirs or ()), *declared])
        )
        self.fluxes = {name for name in offered if offered[name][0] == "fluxes" and "flux_" in name}
        self.fluxes -= {prefix + name for prefix in prefixes for name in observed.probes}
        self.is_spectrum = wave is not None
        if wave:
            self.known = [f"{name}_{part}" for name in (*wave.series, *declared) for part in ("real", "imag")]
            self.fields, self.fluxes, self._offered = [], set(), {}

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
    try:
        columns = plain_columns(experiment, source, skipped)
        return _with_units_noted(measured(columns, _implied_section(columns, names)))
    except UnmatchedHeadings as error:
        if not isinstance(source, str | os.PathLike):
            raise
        raise InputError(f"{error} {_starter(error.headings, names)}") from None


def _named(item: MeasuredColumn, names: Measurables) -> MeasuredColumn:
    if (name := meaning(item.name, names.known)) is None:
        raise InputError(
            f"{item.key}: no series has this name. Add it under [output.series] or [output.probes], or "
            f"rename the key. {suggestion(item.name, names.known)}",
            key=item.key,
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


def _implied_section(columns: Columns, names: Measurables) -> ColumnFormulas:
    """The [data] section that plain headings stand for. Several columns of one name are replicates."""
    source, headings = columns.sheet.source, columns.sheet.headings
    time, *others = columns.plain
    has_field = any(meaning(headings[index], names.known) in names.fields for index in others)
    shared, values, spreads = {"t": time}, dict[str, list[int]](), list[tuple[str | None, int]]()
    for index in others:
        heading = headings[index]
        word = split_unit(heading)[0]
        if name := meaning(heading, names.known):
            values.setdefault(name, []).append(index)
        elif sigma := SIGMA.fullmatch(word):
            spreads.append((sigma[1], index))
        elif has_field and names.is_axis(heading):
            shared[folded(word)] = index
        else:
            reason = f"{source}, column = {shown(heading)}: no series has this name. "
            reason += suggestion(word, names.known)
            if columns.sheet.delimiter == ARRAYS:
                raise InputError(f"{reason} Rename it, add a probe of that name, or give it a weight of 0.")
            raise UnmatchedHeadings(reason, headings)
    if not values:
        raise InputError(f"{source}: there is nothing to fit. Add a column such as mass.")
    sigmas = _sigmas(columns.sheet, values, spreads)

    def cited(*indices: int) -> list[Formula]:
        return [Formula.of_column(source, index) for index in indices]

    series = {}
    for name, indices in values.items():
        replicates = [headings[index] for index in indices]
        if len({split_unit(heading)[1] for heading in replicates}) > 1:
            raise refusal(f"{source}, columns", replicates, f"all hold {name}. Give them one unit.")
        series[name] = {"value": cited(*indices)}
        if name in sigmas:
            series[name]["sigma"] = cited(sigmas[name])
    return ColumnFormulas({word: cited(index) for word, index in shared.items()}, series)


def _sigmas(
    sheet: Sheet, values: dict[str, list[int]], spreads: list[tuple[str | None, int]]
) -> dict[str, int]:
    """Each series' column of sigmas. `spreads` has those columns, after the series that each names."""
    sigmas: dict[str, int] = {}
    key, first = f"{sheet.source}, column", next(iter(values))
    for owner, index in spreads:
        heading = sheet.headings[index]
        name = meaning(owner, values) if owner else first if len(values) == 1 else None
        if name is None or name in sigmas:
            raise refusal(key, heading, f"give each series one column of sigmas, named like sigma_{first}.")
        if split_unit(heading)[1] not in ("", split_unit(sheet.headings[values[name][0]])[1]):
            raise refusal(key, heading, f"give it in the unit of {name}.")
        sigmas[name] = index
    return sigmas


def _with_units_noted(found: FileContents) -> FileContents:
    names = {item.name for item in found.items}
    headings = {label: None for item in found.items for word, label in item.labels.items() if word != "sigma"}
    if units := [heading for heading in headings if split_unit(heading)[1] and heading not in names]:
        found.remarks.append(f"Units are not converted: the problem must use those of {', '.join(units)}.")
    return found
