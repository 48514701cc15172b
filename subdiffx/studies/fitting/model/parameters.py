"""The numbers that a fit varies, with their ranges."""

import contextlib
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real

from subdiffx.expressions.parser import constant
from subdiffx.forms.general.storage import MOST_SPREAD
from subdiffx.problem.numbers import Entry, KeyPath, entries, lookup, with_numbers
from subdiffx.problem.parametric import ParametricProblem
from subdiffx.problem.problem import Problem, statement_of
from subdiffx.problem.statement import checked_tables
from subdiffx.runtime import checks
from subdiffx.runtime.errors import InputError, refusal, shown

LEAST_ORDER = 0.01
_MOST_ROWS = 200  # of a free table. Each costs a trial for every derivative

type Bounds = Mapping[str, tuple[float | None, float | None]]


@dataclass(frozen=True)
class Free:
    """A number to vary from `low` to `high`. A `positive` one can approach zero but never reach it."""

    name: str
    path: KeyPath
    key: str  # see `Entry`
    start: float
    low: float = -math.inf
    high: float = math.inf
    positive: bool = False
    moves_jump: bool = False  # whether it sets the place at which some datum jumps
    experiment: str | None = None  # the only one in which it holds, if it is not shared
    at: float = math.nan  # the argument of a table's row
    boxed: bool = False  # whether the user gave both bounds

    @property
    def is_order(self) -> bool:
        return self.key == "alpha"

    @property
    def is_named(self) -> bool:
        return self.path[0] == "parameters"

    @property
    def table(self) -> str | None:
        """The table of which it is a row, if it is one."""
        return str(self.path[1]) if self.path[0] == "tables" else None


def free_parameters(
    problem: Problem, names: object, bounds: Bounds, defaults: Bounds, experiments: Mapping[str, Problem]
) -> list[Free]:
    """The parameters with these names. Each starts from its value in the problem, or in its experiment.

    A table's name stands for all its rows. `defaults` are bounds that hold if their parameter is free and
    has no others.
    """
    wanted = [name for name in names.split(",") if name.strip()] if isinstance(names, str) else names
    if not isinstance(wanted, list | tuple) or not wanted or not all(isinstance(n, str) for n in wanted):
        reason = "name the parameters to fit, such as --free alpha,diffusivity, or give free under [fit]."
        raise refusal("free", names, reason)

    def located(key: str, name: str) -> tuple[str | None, Entry, str]:
        try:
            return None, *lookup(key, name, entries(problem))
        except InputError:
            for table, pair in (problem.tables or {}).items():
                if name.strip().casefold().removeprefix("tables.") == table.casefold():
                    return None, Entry(("tables", table), "table", pair), table
            for own, variant in experiments.items():
                if own and name.strip().casefold().startswith(f"{own.casefold()}."):
                    entry, spelling = lookup(key, name.strip()[len(own) + 1 :], entries(variant))
                    return own, entry, f"{own}.{spelling}"
            raise

    def limits(key: str, given: Bounds) -> dict[tuple[str | None, KeyPath], tuple[str, object]]:
        pairs: dict[tuple[str | None, KeyPath], tuple[str, object]] = {}
        for name, pair in given.items():
            own, entry, _ = located(key, str(name))
            if (own, entry.path) in pairs:
                raise refusal(key, name, "this parameter has bounds twice. Give one pair.")
            pairs[own, entry.path] = name, pair
        return pairs

    found: dict[tuple[str | None, KeyPath], list[Free]] = {}
    for name in wanted:
        own, entry, spelling = located("free", name)
        if (own, entry.path) in found:
            raise refusal("free", name, "this parameter is named twice. Name it once.")
        if entry.key == "table":
            found[own, entry.path] = _rows(spelling, entry)
        else:
            free = _free(problem if own is None else experiments[own], spelling, entry)
            found[own, entry.path] = [replace(free, experiment=own)]
    stated = limits("bounds", bounds)
    for which in stated.keys() - found.keys():
        raise refusal(
            "bounds", stated[which][0], "this parameter is not free. Free it, or remove its bounds."
        )
    for which, (_, pair) in (limits("fit.bounds", defaults) | stated).items():
        if which in found:
            found[which] = [_bounded(free, pair) for free in found[which]]
    return [free for group in found.values() for free in group]


def table_rows(free: Sequence[Free]) -> dict[str, list[int]]:
    """For each free table, the places of its rows among the values."""
    names = dict.fromkeys(parameter.table for parameter in free if parameter.table)
    return {name: [index for index, each in enumerate(free) if each.table == name] for name in names}


def listed(free: Sequence[Free], values: Iterable[float]) -> str:
    """For messages."""
    numbers = [
        f"{each.name} = {value:.6g}" for each, value in zip(free, values, strict=True) if not each.table
    ]
    return ", ".join([*numbers, *(f"some table {name}" for name in table_rows(free))])


def with_values(problem: Problem, free: Sequence[Free], values: Sequence[float]) -> Problem:
    return with_numbers(problem, zip((parameter.path for parameter in free), values, strict=True))


def _rows(name: str, entry: Entry) -> list[Free]:
    table = checked_tables({name: entry.given})[name]
    if table.x.size > _MOST_ROWS:
        reason = f"this table has {table.x.size:,} rows. Give it at most {_MOST_ROWS}, as the knots to fit."
        raise refusal("free", name, reason)
    return [
        Free(f"{name}({at:g})", (*entry.path, row), entry.key, value, at=at)
        for row, (at, value) in enumerate(zip(table.x.tolist(), table.y.tolist(), strict=True))
    ]


def _free(problem: Problem, name: str, entry: Entry) -> Free:
    given = entry.given
    if isinstance(given, Mapping):
        regions = ", ".join(f"{name}.{region}" for region in given)
        raise refusal("free", name, f"this is given by region. Name the regions to fit: {regions}.")
    if entry.key == "velocity" and isinstance(given, list):
        components = ", ".join(f"{name}.{axis}" for axis in "xyz"[: len(given)])
        raise refusal("free", name, f"this is a vector. Name the components to fit: {components}.")
    if isinstance(given, str):
        with contextlib.suppress(InputError):
            order = {"alpha": alpha} if (alpha := statement_of(problem).equations[0].order) else {}
            given = constant(name, given, {**(problem.parameters or {}), **order})
    if not isinstance(given, Real):
        raise InputError(
            f"free = {shown(name)}: {entry.names[-1]} = {shown(given)} is not one number. "
            "Write it as an expression with an entry of [parameters], and free that entry."
        )
    free = Free(name, entry.path, entry.key, start := float(given))
    if free.is_order:
        return replace(free, low=min(LEAST_ORDER, start), high=1.0)
    if entry.key == "diffusivity" and start <= 0:
        raise refusal("free", name, f"it is {start:g}, so nothing moves. Start it from a positive value.")
    if entry.key in ("diffusivity", "capacity", "transfer", "tempering"):
        return replace(free, low=0.0, positive=start > 0 and entry.key != "tempering")
    if entry.key in ("volume", "partition", "exchange", "decay", "flow"):
        return replace(free, low=0.0, positive=start > 0 and entry.key not in ("decay", "flow"))
    if entry.key == "spread":
        return replace(free, low=0.0, high=MOST_SPREAD)
    if entry.key == "reaction" and start >= 0:
        return replace(free, low=0.0)
    if free.is_named and problem.domain.mesh.topology.dim > 1:  # on an interval, a node follows a jump
        return replace(free, moves_jump=ParametricProblem(problem, [entry.path]).moves_jump(entry.path))
    return free


def _bounded(free: Free, pair: object) -> Free:
    """A start outside the bounds moves inside. A reaction is negative only if a bound allows it."""
    key = f"bounds.{free.table or free.name}"
    if not isinstance(pair, list | tuple) or len(pair) != 2:
        raise refusal(key, pair, "give a lower and an upper bound, with None for no bound.")
    low, high = (
        natural if given is None or given == endless else checks.real(key, given)
        for given, natural, endless in zip(pair, (free.low, free.high), (-math.inf, math.inf), strict=True)
    )
    low, high = low if free.key == "reaction" else max(low, free.low), min(high, free.high)
    if low >= high:
        allowed = f", within {free.low:g} to {free.high:g}" if math.isfinite(free.low) else ""
        raise refusal(key, pair, f"give a lower bound and then a larger upper one{allowed}.")
    start = min(max(free.start, low), high)
    boxed = all(given is not None and math.isfinite(given) for given in pair)
    positive = free.positive or (low > 0 and not free.is_order)
    return replace(free, start=start, low=low, high=high, positive=positive, boxed=boxed)
