"""The numbers that a fit varies, with their ranges."""

import contextlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real

from subdiffx.expressions.parser import constant
from subdiffx.problem.numbers import Entry, KeyPath, entries, lookup, with_numbers
from subdiffx.problem.parametric import ParametricProblem
from subdiffx.problem.problem import Problem, statement_of
from subdiffx.runtime import checks
from subdiffx.runtime.errors import InputError, refusal, shown

LEAST_ORDER = 0.01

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

    @property
    def is_order(self) -> bool:
        return self.key == "alpha"

    @property
    def is_named(self) -> bool:
        return self.path[0] == "parameters"


def free_parameters(
    problem: Problem, names: object, bounds: Bounds | None, experiments: Mapping[str, Problem]
) -> list[Free]:
    """The parameters with these names. Each starts from its value in the problem, or in its experiment."""
    listed = [name for name in names.split(",") if name.strip()] if isinstance(names, str) else names
    if not isinstance(listed, list | tuple) or not listed or not all(isinstance(n, str) for n in listed):
        raise refusal("free", names, "name the parameters to fit, such as alpha and diffusivity.")
    if not isinstance(bounds, Mapping | None):
        raise refusal("bounds", bounds, 'give a dictionary, such as {"alpha": (0.2, 0.9)}.')

    def located(key: str, name: str) -> tuple[str | None, Entry, str]:
        try:
            return None, *lookup(key, name, entries(problem))
        except InputError:
            for own, variant in experiments.items():
                if own and name.strip().casefold().startswith(f"{own.casefold()}."):
                    entry, spelling = lookup(key, name.strip()[len(own) + 1 :], entries(variant))
                    return own, entry, f"{own}.{spelling}"
            raise

    found: dict[tuple[str | None, KeyPath], Free] = {}
    for name in listed:
        own, entry, spelling = located("free", name)
        if (own, entry.path) in found:
            raise refusal("free", name, "this parameter is named twice. Name it once.")
        free = _free(problem if own is None else experiments[own], spelling, entry)
        found[own, entry.path] = replace(free, experiment=own)
    bounded = set()
    for name, pair in (bounds or {}).items():
        own, entry, _ = located("bounds", str(name))
        if (which := (own, entry.path)) not in found:
            raise refusal("bounds", name, "this parameter is not free. Free it, or remove its bounds.")
        if which in bounded:
            raise refusal("bounds", name, "this parameter has bounds twice. Give one pair.")
        bounded.add(which)
        found[which] = _bounded(found[which], pair)
    return list(found.values())


def with_values(problem: Problem, free: Sequence[Free], values: Sequence[float]) -> Problem:
    return with_numbers(problem, zip((parameter.path for parameter in free), values, strict=True))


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
    if entry.key == "reaction" and start >= 0:
        return replace(free, low=0.0)
    if free.is_named and problem.domain.mesh.topology.dim > 1:  # on an interval, a node follows a jump
        return replace(free, moves_jump=ParametricProblem(problem, [entry.path]).moves_jump(entry.path))
    return free


def _bounded(free: Free, pair: object) -> Free:
    """A start outside the bounds moves inside. A reaction is negative only if a bound allows it."""
    key = f"bounds.{free.name}"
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
    positive = free.positive or (low > 0 and not free.is_order)
    return replace(free, start=start, low=low, high=high, positive=positive)
