"""The numbers of a problem that a fit may vary, found by name."""

import contextlib
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, is_dataclass, replace
from numbers import Real
from typing import Any

from subdiffx.expressions.parser import parse
from subdiffx.expressions.tree import JUMPS, Node
from subdiffx.forms.equation import DEFAULT, Name, group_name
from subdiffx.forms.ingredients import Value
from subdiffx.forms.problem import Problem, statement_of
from subdiffx.runtime import checks
from subdiffx.runtime.errors import InputError, refusal, shown, suggestion

LEAST_ORDER = 0.01

type Bounds = Mapping[str, tuple[float | None, float | None]]
type Path = tuple[Name, ...]  # the keys that lead to a number in the case file


@dataclass(frozen=True)
class Free:
    """A number to vary from `low` to `high`. A `positive` one can approach zero but never reach it."""

    name: str
    path: Path
    start: float
    low: float = -math.inf
    high: float = math.inf
    positive: bool = False
    moves_jump: bool = False  # whether it sets the place at which some datum jumps

    @property
    def is_order(self) -> bool:
        return self.path == ("model", "alpha")

    @property
    def is_named(self) -> bool:
        return self.path[0] == "parameters"


def free_parameters(problem: Problem, names: str | Sequence[str], bounds: Bounds | None) -> list[Free]:
    """The parameters with these names, each starting from its value in the problem."""
    listed = [name for name in names.split(",") if name.strip()] if isinstance(names, str) else names
    if not isinstance(listed, list | tuple) or not listed or not all(isinstance(n, str) for n in listed):
        raise refusal("free", names, "name the parameters to fit, such as alpha and diffusivity.")
    if not isinstance(bounds, Mapping | None):
        raise refusal("bounds", bounds, 'give a dictionary, such as {"alpha": (0.2, 0.9)}.')
    entries = dict(_entries(problem))
    found: dict[Path, Free] = {}
    for name in listed:
        if (path := _path("free", name, entries)) in found:
            raise refusal("free", name, "this parameter is named twice. Name it once.")
        unique = sum(_short(other) == _short(path) for other in entries) == 1
        found[path] = _free(problem, _short(path) if unique else _full(path), path, entries[path])
    bounded = set()
    for name, pair in (bounds or {}).items():
        if (path := _path("bounds", str(name), entries)) not in found:
            raise refusal("bounds", name, "this parameter is not free. Free it, or remove its bounds.")
        if path in bounded:
            raise refusal("bounds", name, "this parameter has bounds twice. Give one pair.")
        bounded.add(path)
        found[path] = _bounded(found[path], pair)
    return list(found.values())


def with_values(problem: Problem, free: Sequence[Free], values: Iterable[float]) -> Problem:
    fields: dict[str, Any] = vars(problem) | {"boundary": _conditions(problem)}
    for parameter, value in zip(free, values, strict=True):
        fields = _replaced(fields, parameter.path[parameter.path[0] == "model" :], float(value))
    return replace(problem, **fields)


def _replaced(holder: Any, path: Path, value: float) -> Any:
    if not path:
        return value
    if is_dataclass(holder) and not isinstance(holder, type):
        return replace(holder, **{str(path[0]): value})
    return {**holder, path[0]: _replaced(holder[path[0]], path[1:], value)}


def _conditions(problem: Problem) -> dict[Name, Any]:
    given = dict(problem.boundary or {})
    return given if DEFAULT in map(group_name, given) else given | {DEFAULT: Value()}


def _entries(problem: Problem) -> Iterator[tuple[Path, Any]]:
    for key in ("alpha", "diffusivity", "reaction", "initial", "source"):
        yield ("model", key), (given := getattr(problem, key))
        if isinstance(given, Mapping):
            yield from ((("model", key, region), value) for region, value in given.items())
    for part, condition in _conditions(problem).items():
        yield from ((("boundary", part, key), value) for key, value in vars(condition).items())
    yield from ((("parameters", name), value) for name, value in (problem.parameters or {}).items())


def _full(path: Path) -> str:
    return ".".join(map(str, path))


def _short(path: Path) -> str:
    return _full(path if path[0] == "boundary" else path[1:])


def _path(key: str, name: str, entries: Mapping[Path, Any]) -> Path:
    word = "alpha" if name.strip() == "α" else name.strip()
    for fold in (str, str.casefold):
        matches = [path for path in entries if fold(word) in (fold(_full(path)), fold(_short(path)))]
        if len(matches) > 1:
            raise refusal(key, name, f"this could be {' or '.join(map(_full, matches))}. Write one of those.")
        if matches:
            return matches[0]
    known = suggestion(word, (_short(path) for path, given in entries.items() if not isinstance(given, dict)))
    raise refusal(key, name, f"the problem has no such number. {known}")


def _free(problem: Problem, name: str, path: Path, given: Any) -> Free:
    if isinstance(given, Mapping):
        regions = ", ".join(f"{name}.{region}" for region in given)
        raise refusal("free", name, f"this is given by region. Name the regions to fit: {regions}.")
    if isinstance(given, str):
        node = parse(_full(path), given, {**(problem.parameters or {}), "alpha": problem.alpha})
        given = given if node.names else float(node.value)
    if not isinstance(given, Real):
        raise InputError(
            f"free = {shown(name)}: {_full(path)} = {shown(given)} is not one number. "
            "Write it as an expression with an entry of [parameters], and free that entry."
        )
    start = float(given)
    if path == ("model", "alpha"):
        return Free(name, path, start, min(LEAST_ORDER, start), 1.0)
    if path[:2] == ("model", "diffusivity") or (path[::2] == ("boundary", "transfer") and start > 0):
        return Free(name, path, start, 0.0, positive=True)
    if path[:2] == ("model", "reaction") or path[::2] == ("boundary", "transfer"):
        return Free(name, path, start, 0.0)
    free = Free(name, path, start)
    if free.is_named:
        with contextlib.suppress(InputError):
            moved = with_values(problem, [free], [start * (1 + 1e-9) or 1e-9])
            return replace(free, moves_jump=_jumps(moved) != _jumps(problem))
    return free


def _jumps(problem: Problem) -> list[Node]:
    nodes = (node for datum in statement_of(problem).data() for node in datum.node.walk())
    return [node for node in nodes if node.op in JUMPS and node.in_space]


def _bounded(free: Free, pair: object) -> Free:
    """A start outside the bounds moves inside."""
    key = f"bounds.{free.name}"
    if not isinstance(pair, list | tuple) or len(pair) != 2:
        raise refusal(key, pair, "give a lower and an upper bound, with None for no bound.")
    low, high = (
        natural if given is None or given == endless else checks.real(key, given)
        for given, natural, endless in zip(pair, (free.low, free.high), (-math.inf, math.inf), strict=True)
    )
    low, high = max(low, free.low), min(high, free.high)
    if low >= high:
        allowed = f", within {free.low:g} to {free.high:g}" if math.isfinite(free.low) else ""
        raise refusal(key, pair, f"give a lower bound and then a larger upper one{allowed}.")
    start = min(max(free.start, low), high)
    positive = free.positive or (low > 0 and not free.is_order)
    return replace(free, start=start, low=low, high=high, positive=positive)
