"""From the experiments of a [data] section to the points of a fit."""

from collections.abc import Mapping, Sequence

import numpy as np

from subdiffx.measurements.readings import AXES, MeasuredColumn
from subdiffx.measurements.section import Experiment
from subdiffx.problem.observed import Observed
from subdiffx.problem.problem import Problem
from subdiffx.problem.wave import Wave
from subdiffx.runtime import checks
from subdiffx.runtime.arrays import Array, Indices, Mask
from subdiffx.runtime.errors import InputError, refusal, suggestion
from subdiffx.studies.fitting.data.matching import Measurables, meaning, readings
from subdiffx.studies.fitting.data.observations import MOST_TRACES, MeasuredGroup, Observations

_COLUMNS = ("t", *AXES, "value", "sigma", "side")


def observations(
    experiments: Sequence[Experiment],
    problems: Sequence[Problem],
    observed: Sequence[Observed],
    weights: Mapping[str, float] | None,
    plain: bool = False,
    wave: Wave | None = None,
) -> Observations:
    """Read the files of each experiment, which has its own problem. It does not communicate.

    With `plain`, a series without sigmas is not weighted by its size. A spectrum needs its `wave`.
    """
    if not isinstance(weights, Mapping | None):
        raise refusal("weights", weights, 'give a dictionary, such as {"mass": 2}.')
    weights = {str(name): checks.real(f"weights.{name}", weight) for name, weight in (weights or {}).items()}
    skipped = [name for name, weight in weights.items() if weight == 0]
    groups, blocks, watched = list[MeasuredGroup](), list[_GroupPoints](), list[Observed]()
    remarks, warnings = list[str](), list[str]()
    for index, (experiment, problem) in enumerate(zip(experiments, problems, strict=True)):
        names, items = Measurables(problem, observed[index], wave), dict[str, list[MeasuredColumn]]()
        for source in experiment.files:
            found = readings(experiment, source, names, problem.parameters or {}, skipped)
            several = len(experiments) > 1 or len(experiment.files) > 1
            prefix = ""
            if several and found.items:
                file = found.items[0].origins[0].rpartition(",")[0]  # without the line
                prefix = f"{experiment.name or file}: "
            remarks += [prefix + remark for remark in found.remarks]
            warnings += found.warnings
            for item in found.items:
                items.setdefault(item.name, []).append(item)
        totals = _chosen(f"{experiment.key}.cumulative", experiment.cumulative or False, list(items))
        logs = _chosen(f"{experiment.key}.noise", experiment.in_logs, list(items))
        dimension = problem.domain.mesh.geometry.dim
        readings_at_a_place = {*names.fields, *observed[index].probes}
        for name, columns in items.items():
            blocks.append(block := _GroupPoints(columns, names, dimension, name in totals))
            block.set_scales(name in logs, plain)
            title = f"{experiment.name}.{name}" if len(experiments) > 1 else name
            groups.append(
                MeasuredGroup(
                    index,
                    name,
                    title,
                    is_field=name in names.fields,
                    cumulative=name in totals,
                    axis=block.axis,
                    labels=columns[0].labels,
                    in_logs=name in logs,
                    may_be_total=experiment.cumulative is None and name not in readings_at_a_place,
                )
            )
        _require_content(experiment, blocks[len(blocks) - len(items) :])
        watched.append(names.observed(items))
    stated = [block.has_sigmas for block in blocks]
    if any(stated) and not all(stated):
        lacking = groups[stated.index(False)]
        raise InputError(
            f"{experiments[lacking.experiment].key}: sigma_{lacking.name} is missing. "
            "Give sigmas for all series or none.",
            key=experiments[lacking.experiment].key,
        )
    series = np.repeat(np.arange(len(blocks)), [len(block.rows) for block in blocks])
    rows = np.vstack([block.rows for block in blocks])
    return Observations(
        series,
        rows[:, 0],
        rows[:, 1:4],
        groups,
        watched,
        follows=np.concatenate([block.follows for block in blocks]),
        values=rows[:, 4],
        scales=rows[:, 5],
        weights=_factors(weights, groups)[series],
        sides=rows[:, 6],
        has_sigmas=all(stated),
        plain=plain,
        is_spectrum=wave is not None,
        origins=[origin for block in blocks for origin in block.origins],
        remarks=list(dict.fromkeys(remarks)),
        warnings=list(dict.fromkeys(warnings)),
    )


class _GroupPoints:
    """The points of one group. `rows` has the `_COLUMNS`."""

    def __init__(
        self, items: list[MeasuredColumn], names: Measurables, dimension: int, cumulative: bool
    ) -> None:
        self.name, self.source, self._cumulative = items[0].name, items[0].key, cumulative
        tables = [_table(item, names, dimension) for item in items]
        rows, origins = np.vstack(tables), [origin for item in items for origin in item.origins]
        # A track is one specimen's curve or one profile: its points differ only along the axis.
        specimens = np.concatenate([len(items) * _repeats(t[:, :4]) + i for i, t in enumerate(tables)])
        present = np.flatnonzero(~np.isnan(rows[:, 4]))
        if not present.size:
            raise InputError(f"{self.source}: {self.name} has no numbers. Check the column, or leave it out.")
        self.axis = "t" if cumulative else _axis(rows[present])
        along = _COLUMNS.index(self.axis) if self.axis else 1
        fixed = [column for column in range(4) if column != along] if self.axis else [0]
        tracks = np.column_stack([specimens, rows[:, fixed]])
        order = present[np.lexsort([rows[present, along], *tracks[present].T])]
        self.rows, self.origins = rows[order], [origins[row] for row in order]
        self.follows = np.append(False, (np.diff(tracks[order], axis=0) == 0).all(axis=1))
        stated = ["sigma" in item.columns for item in items]
        if (has_sigmas := any(stated)) and not all(stated):
            source = items[stated.index(False)].key
            raise InputError(f"{source}: sigma_{self.name} is missing. Give sigmas in all files or none.")
        self.has_sigmas, is_limit = has_sigmas, self.rows[:, 6] != 0
        if is_limit.all():
            raise InputError(f"{self.source}: {self.name} has only limits. Leave it out, or add values.")
        if cumulative:
            self._refuse(is_limit, "a running total cannot be a limit. Leave the row out.")

    def set_scales(self, in_logs: bool, plain: bool) -> None:
        """Put what each residual is divided by in place of the sigma. See `Observations`."""
        values = self.rows[:, 4]
        rises = np.diff(values)[self.follows[1:]]
        if in_logs:
            fitted = values - np.where(self.follows & self._cumulative, np.roll(values, 1), 0)
            need = "each running total must rise" if self._cumulative else "each value must be positive"
            remedy = "Write a reading below the detection limit like <0.01, or leave the row out."
            self._refuse(fitted <= 0, f'with noise = "log", {need}. {remedy}')
            self.rows[:, 5] = self.rows[:, 5] / fitted if self.has_sigmas else 1
        elif not self.has_sigmas:
            if not (values.any() or plain):
                reason = f"{self.name} is 0 throughout, so it has no scale. Add sigma_{self.name}."
                raise InputError(f"{self.source}: {reason}")
            fitted = rises if self._cumulative and rises.any() else values
            self.rows[:, 5] = 1 if plain else np.sqrt(np.mean(fitted**2))

    def _refuse(self, bad: Mask, reason: str) -> None:
        for row in np.flatnonzero(bad)[:1]:
            raise refusal(f"{self.origins[row]}, {self.name}", float(self.rows[row, 4]), reason)


def _table(item: MeasuredColumn, names: Measurables, dimension: int) -> Array:
    """The `_COLUMNS` of one reading, checked where it has a value."""
    columns, name = dict(item.columns), item.name
    present = ~np.isnan(columns["value"])

    def require(word: str, good: Mask, reason: str) -> None:
        for row in np.flatnonzero(present & ~good)[:1]:
            raise refusal(f"{item.origins[row]}, {item.labels.get(word, word)}", columns[word][row], reason)

    for axis in AXES[:dimension] if name in names.fields else ():
        if axis not in columns:
            raise InputError(f'{item.key}: {name} needs its places. Give {axis}, such as {axis} = "{{1}}".')
    for axis in AXES:
        if axis not in columns or name not in names.fields:
            columns[axis] = np.zeros(present.size)
        require(axis, ~np.isnan(columns[axis]), "the place is missing. Fill it in, or delete the row.")
        if axis not in AXES[:dimension]:
            require(axis, columns[axis] == 0, f"the mesh has no {axis}. Leave it out.")
    if names.is_spectrum:
        require("t", columns["t"] > 0, "give a positive frequency, or leave the row out.")
    require("t", ~np.isnan(columns["t"]), "the time is missing. Fill it in, or delete the row.")
    require("t", columns["t"] >= 0, "count time from 0, the start of the experiment, or leave the row out.")
    if name in names.fluxes:
        require("t", columns["t"] > 0, f"{name} has no value at t = 0. Empty its cell, or leave the row out.")
    if "sigma" in columns:
        reason = f"give a positive standard deviation for each {name}, or leave the row out."
        require("sigma", columns["sigma"] > 1e-100, reason)
    return np.column_stack([columns.get(word, np.zeros(present.size)) for word in _COLUMNS])


def _repeats(rows: Array) -> Indices:
    """How often each row has occurred before. The n-th reading at one time is of the n-th specimen."""
    _, kinds = np.unique(np.nan_to_num(rows, nan=-1), axis=0, return_inverse=True)
    order = np.argsort(kinds.ravel(), kind="stable")
    ranked, counts = kinds.ravel()[order], np.empty(len(rows), dtype=int)
    counts[order] = np.arange(len(rows)) - np.searchsorted(ranked, ranked)
    return counts


def _axis(rows: Array) -> str:
    times, places = np.unique(rows[:, 0]).size, len(np.unique(rows[:, 1:4], axis=0))
    varying = [axis for axis, column in zip(AXES, rows[:, 1:4].T, strict=True) if np.ptp(column)]
    if places == 1 or (places < times and (places <= MOST_TRACES or len(varying) > 1)):
        return "t"
    return varying[0] if len(varying) == 1 else ""


def _require_content(experiment: Experiment, blocks: list[_GroupPoints]) -> None:
    if not blocks:
        raise InputError(
            f"{experiment.key}: there are no measurements. Give a series a weight above 0.",
            key=experiment.key,
        )
    if not any(block.rows[:, 0].any() for block in blocks):
        raise InputError(f"{blocks[0].source}: every measurement is at t = 0. Add later ones.")
    if not any(block.rows[:, 4].any() for block in blocks):
        raise InputError(f"{blocks[0].source}: every measurement is 0. Add a series that changes.")


def _chosen(key: str, choice: bool | list[str], names: list[str]) -> list[str | None]:
    """The series for which an option holds."""
    if isinstance(choice, bool):
        return [*names] if choice else []
    for given in choice:
        if meaning(given, names) is None:
            raise refusal(key, given, f"the data have no such series. {suggestion(given, names)}")
    return [meaning(given, names) for given in choice]


def _factors(weights: Mapping[str, float], groups: list[MeasuredGroup]) -> Array:
    factors = np.ones(len(groups))
    names = list(dict.fromkeys(word for group in groups for word in (group.name, group.title)))
    for given, weight in weights.items():
        if weight < 0:
            raise refusal(f"weights.{given}", weight, "give a positive weight, or 0 to leave the column out.")
        name = meaning(given, names)
        if weight > 0 and name is None:
            raise refusal(
                f"weights.{given}", weight, f"the data have no such series. {suggestion(given, names)}"
            )
        if weight == 0 and name is not None:
            raise refusal(f"weights.{given}", weight, "to leave this out, remove it from its experiment.")
        factors[[name in (group.name, group.title) for group in groups]] *= weight**0.5
    return factors
