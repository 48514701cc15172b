"""The numbers of a problem, and the one way to name them: by their keys in a case file.

A name may leave out the section, so "slow.capacity" is short for "model.memory.slow.capacity".
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, is_dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from subdiffx.expressions.tables import Table
from subdiffx.expressions.tree import Node
from subdiffx.problem.equation import DEFAULT, Name, group_name
from subdiffx.problem.ingredients import Value
from subdiffx.problem.problem import Problem
from subdiffx.problem.storage import is_range
from subdiffx.runtime.errors import refusal, suggestion

type KeyPath = tuple[Name, ...]

# The sections that a name may leave out.
OMITTED: tuple[tuple[str, ...], ...] = (
    ("parameters",),
    ("species",),
    ("points",),
    ("reservoirs",),
    ("interfaces",),
    ("model", "memory"),
    ("model",),
)
_PAPERS = ("alpha", "diffusivity", "reaction", "initial", "source")
_KEYS = (*_PAPERS, "capacity", "tempering", "velocity", "decay", "partition")
RANGE_ENDS = ("low", "high")  # of a range of orders, as in "alpha.low"


@dataclass(frozen=True)
class Entry:
    """A place in a problem at which a number may stand.

    Attributes:
        key: What kind of number it is, such as "diffusivity". It is empty for a parameter. The
            rate of a kind of stores is an "exchange", since other rates are sources.
        given: What the user has there now.
    """

    path: KeyPath
    key: str
    given: Any

    @property
    def names(self) -> list[str]:
        return spellings(self.path)

    @property
    def is_basic(self) -> bool:
        """Whether the paper's model has it. Its short name then wins over those of the others."""
        return self.path[0] in ("parameters", "boundary") or (
            self.path[0] == "model" and self.path[1] in _PAPERS
        )


def spellings(path: KeyPath) -> list[str]:
    """The names of an entry, from the shortest to the whole key."""
    skips = [len(section) for section in OMITTED if path[: len(section)] == section]
    return [".".join(map(str, path[skip:])) for skip in (*skips, 0)]


def meanings(name: str, paths: Iterable[KeyPath]) -> list[tuple[KeyPath, str]]:
    """The paths that a name may stand for, with their own spelling of it. Capitals only tell two apart."""
    known = [(path, spelling) for path in paths for spelling in spellings(path)]
    word = _in_ascii(name)
    exact = [(path, spelling) for path, spelling in known if spelling == word]
    return exact or [(path, spelling) for path, spelling in known if spelling.casefold() == word.casefold()]


def _in_ascii(name: str) -> str:
    return ".".join("alpha" if word == "α" else word for word in name.strip().split("."))


def is_order(entry: Entry) -> bool:
    """Whether it is a single order, and no table of them by region."""
    return entry.key == "alpha" and not isinstance(entry.given, Mapping)


def entries(problem: Problem) -> list[Entry]:
    """All of them, with those that a species inherits and those that are at their defaults."""
    dimension = problem.domain.mesh.geometry.dim
    found = list(_of_equation(("model",), problem, dimension))
    for name, own in (problem.species or {}).items():
        plain = {
            key: getattr(problem, key) for key in _KEYS if not isinstance(getattr(problem, key), Mapping)
        }
        inherited = {key: given for key, given in plain.items() if getattr(own, key) is None}
        found += _of_equation(("species", name), replace(own, **inherited), dimension)
        found += _of_parts(("species", name, "boundary"), own.boundary or {})
    found += _of_parts(("boundary",), _conditions(problem))
    for name, point in (problem.points or {}).items():
        found += [Entry(("points", name, key), key, getattr(point, key)) for key in ("rate", "amount")]
    for name, reservoir in (problem.reservoirs or {}).items():
        path = "reservoirs", name
        for key in ("volume", "initial", "rate", "flow", "feed"):
            found.append(Entry((*path, key), key, getattr(reservoir, key)))
        if reservoir.samples and np.ndim(drawn := reservoir.samples["volume"]) == 0:
            found.append(Entry((*path, "samples", "volume"), "volume", drawn))
    for name, interface in (problem.interfaces or {}).items():
        found.append(Entry(("interfaces", name, "transfer"), "transfer", interface.transfer))
    return found + [Entry(("parameters", name), "", v) for name, v in (problem.parameters or {}).items()]


def _of_equation(path: KeyPath, holder: Any, dimension: int) -> Iterator[Entry]:
    for key in _KEYS:
        yield from _by_region((*path, key), key, getattr(holder, key), dimension)
    for name, term in (holder.memory or {}).items():
        for key in (
            ("alpha", "capacity", "tempering") if term.kind is None else ("capacity", "rate", "spread")
        ):
            kind = "exchange" if key == "rate" else key
            yield from _by_region((*path, "memory", name, key), kind, getattr(term, key), dimension)


def _by_region(path: KeyPath, key: str, given: Any, dimension: int) -> Iterator[Entry]:
    if isinstance(given, Mapping):
        yield Entry(path, key, given)
        for region, value in given.items():
            yield from _by_region((*path, region), key, value, dimension)
    elif key == "velocity" and (vector := _vector(given, dimension)):
        yield Entry(path, key, vector[0] if len(vector) == 1 else vector)
        yield from (Entry((*path, axis), key, value) for axis, value in zip("xyz", vector, strict=False))
    elif key == "alpha" and is_range(given):
        yield from (Entry((*path, end), key, value) for end, value in zip(RANGE_ENDS, given, strict=True))
    elif given is not None:
        yield Entry(path, key, given)


def _of_parts(path: KeyPath, conditions: Mapping[Name, Any]) -> Iterator[Entry]:
    for part, condition in conditions.items():
        numbers = dict(vars(condition))
        if numbers.pop("reservoir", None) is not None:  # whose level is no number of the boundary
            numbers = {key: given for key, given in numbers.items() if key == "transfer"}
        yield from (Entry((*path, part, key), key, given) for key, given in numbers.items())


def _vector(given: Any, dimension: int) -> list[Any]:
    if isinstance(given, list | tuple | np.ndarray):
        return list(given)
    return [given, 0.0, 0.0][:dimension] if isinstance(given, Real | str | Node) else []


def _conditions(problem: Problem) -> dict[Name, Any]:
    given = dict(problem.boundary or {})
    return given if DEFAULT in map(group_name, given) else given | {DEFAULT: Value()}


def lookup(key: str, name: str, known: list[Entry]) -> tuple[Entry, str]:
    """The entry that a user means, and the name by which to report it."""
    by_path = {entry.path: entry for entry in known}
    matches = [(by_path[path], spelling) for path, spelling in meanings(name, by_path)]
    matches = [match for match in matches if match[0].is_basic] or matches
    if len(matches) > 1:
        options = " or ".join(entry.names[-1] for entry, _ in matches)
        raise refusal(key, name, f"this could be {options}. Write one of those.")
    if not matches:
        ranked = sorted(known, key=lambda entry: not entry.is_basic)
        choices = (entry.names[0] for entry in ranked if not isinstance(entry.given, Mapping))
        raise refusal(key, name, f"the problem has no such number. {suggestion(_in_ascii(name), choices)}")
    entry, spelling = matches[0]
    unique = sum(other.is_basic and other.names[0] == entry.names[0] for other in known) == 1
    return entry, entry.names[0] if entry.is_basic and unique else spelling


def with_numbers(problem: Problem, numbers: Iterable[tuple[KeyPath, float]]) -> Problem:
    """The problem with other numbers at these paths."""
    return replace(problem, **arguments_with(problem, [(path, float(value)) for path, value in numbers]))


def arguments_with(problem: Problem, numbers: Iterable[tuple[KeyPath, float | Node]]) -> dict[str, Any]:
    """The problem's arguments but for its domain, with other numbers, or symbols, at these paths."""
    fields: dict[str, Any] = vars(problem) | {"boundary": _conditions(problem)}
    del fields["domain"]
    dimension = problem.domain.mesh.geometry.dim

    def replaced(holder: Any, path: KeyPath, value: float | Node) -> Any:
        if not path:
            return value
        if isinstance(holder, Mapping):
            return {**holder, path[0]: replaced(holder[path[0]], path[1:], value)}
        if is_dataclass(holder) and not isinstance(holder, type):
            own = getattr(holder, key := str(path[0]))
            return replace(holder, **{key: replaced(fields[key] if own is None else own, path[1:], value)})
        vector = _vector(holder, dimension)
        vector[(RANGE_ENDS if path[0] in RANGE_ENDS else "xyz").index(str(path[0]))] = value
        return vector

    for path, value in numbers:
        if path[0] != "tables":
            fields = replaced(fields, path[1:] if path[0] == "model" else path, value)
        elif not isinstance(value, Node):  # a row of a table, counted in rising order. It has no symbol
            name = str(path[1])
            table = Table(name, *fields["tables"][name])
            table.y[int(path[2])] = value
            fields["tables"] = {**fields["tables"], name: (table.x, table.y)}
    return fields
