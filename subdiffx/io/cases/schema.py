"""The keys of a case file: which exist, how they may be spelt, and how `--set` changes them."""

import difflib
import json
import os
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from subdiffx.io.cases.syntax import UNREADABLE, Section, parsed
from subdiffx.problem.numbers import OMITTED, RANGE_ENDS, meanings
from subdiffx.runtime.errors import InputError, refusal, shown, suggestion

NAME = "*"  # stands for a name of the user's choice
type Schema = Mapping[str, Schema] | None


def _keys(names: str) -> dict[str, Schema]:
    return dict.fromkeys(names.split())


_BOUNDARY: Schema = {NAME: _keys("value flux transfer ambient outflow reservoir")}
_MODEL = _keys("alpha initial source diffusivity reaction capacity tempering velocity decay partition") | {
    "memory": {NAME: _keys("alpha capacity tempering kind rate spread")}
}
SCHEMA: Schema = {
    "format": None,
    "parameters": {NAME: None},
    "model": _MODEL,
    "species": {NAME: _MODEL | {"boundary": _BOUNDARY}},
    "mesh": _keys("shape bounds cells first radius radii size file coordinates periodic tolerance"),
    "regions": {NAME: None},
    "boundary": _BOUNDARY,
    "points": {NAME: _keys("at rate amount species")},
    "reservoirs": {NAME: _keys("volume initial rate flow feed species") | {"samples": _keys("times volume")}},
    "interfaces": {NAME: _keys("between transfer species")},
    "tables": {NAME: _keys("file sheet lines rows start dates at value")},
    "time": _keys("end steps grading points tolerance"),
    "method": _keys("scheme decomposition degree modes depth tail petsc"),
    "output": {
        **_keys("directory frames times frames_only checkpoint_seconds means fluxes title animation"),
        "probes": {NAME: None},
        "profiles": {NAME: _keys("from to points")},
        "integrals": {NAME: None},
        "series": {NAME: None},
        "events": {NAME: None},
        "labels": {NAME: _keys("text unit scale")},
    },
    "response": {"input": None, "frequencies": None, "series": {NAME: None}},
    "data": None,  # its keys are the names of series, and only `fit` reads it
    "fit": _keys("free bounds weights errors intervals starts samples seed"),
    "uncertain": None,  # its keys name numbers of the case, and only `predict` reads it
}
# Ways to say one thing. Setting a key of one group removes the other groups.
_RIVALS = {
    "time": [{"steps", "grading"}, {"points"}, {"tolerance"}],
    "output": [{"frames"}, {"times"}],
    "mesh": [{"file"}, {"shape", "bounds", "cells", "first", "radius", "radii", "size"}],
}
# The keys of a boundary that each of its keys removes. A reservoir may go with a transfer.
_REPLACES = {
    "value": "flux transfer ambient outflow reservoir",
    "flux": "value transfer ambient outflow reservoir",
    "outflow": "value flux transfer ambient reservoir",
    "transfer": "value flux outflow",
    "ambient": "value flux outflow reservoir",
    "reservoir": "value flux outflow ambient",
}


def _raise(error: InputError, *_: tuple[str, ...]) -> None:
    raise error


def canonical(
    table: Any, report: Callable[..., None] = _raise, schema: Schema = SCHEMA, path: tuple[str, ...] = ()
) -> Any:
    """The table with every fixed key in its one spelling. Users' names stay as they are.

    `report` gets each fault, with the keys that may be missing because of it.
    """
    if schema is None:
        return table
    if isinstance(table, str) and "text" in schema:  # a label may be its text alone
        table = {"text": table}
    if _is_table(path) and not isinstance(table, dict):  # and a table its file alone
        table = {"file": table}
    if not isinstance(table, dict):
        keys = ", ".join(schema).replace(NAME, "names of your choice")
        reason = f"this must be a section: [{'.'.join(path)}], with {keys}."
        if table != UNREADABLE:
            report(refusal(".".join(path), table, reason), path)
        return {}
    result: Section = {}
    for given, value in table.items():
        key = given if NAME in schema else _fixed(given)
        if not (NAME in schema or key in schema):
            close = difflib.get_close_matches(key[:200], list(schema), n=1)
            meant = _homes(key) or [(*path, name) for name in close]
            report(_unknown(given, value, schema, path), (*path, key), *meant)
            if not (close and isinstance(value, dict) and schema[close[0]]):
                continue
            key = close[0]  # so that what the section holds is checked too
        try:
            _merge(
                result, key, canonical(value, report, schema.get(NAME) or schema.get(key), (*path, key)), path
            )
        except InputError as error:
            report(error)
    return result


def assignments(settings: Any) -> list[str]:
    """Settings from Python, as `--set` takes them."""

    def toml(key: str, value: Any) -> str:
        value = (
            os.fspath(value) if isinstance(value, os.PathLike) else getattr(value, "tolist", lambda: value)()
        )
        if isinstance(value, Mapping):
            return "{" + ", ".join(f"{toml(key, str(k))} = {toml(key, v)}" for k, v in value.items()) + "}"
        if isinstance(value, list | tuple):
            return "[" + ", ".join(toml(key, item) for item in value) + "]"
        if not isinstance(value, str | int | float):
            raise refusal(key, value, "give what a case file can hold: a number, text, a list or a table.")
        return repr(value) if isinstance(value, float) else json.dumps(value, ensure_ascii=False)

    if isinstance(settings, Mapping):
        return [f"{key}={toml(key, value)}" for key, value in settings.items()]
    if not isinstance(settings, list | tuple) or not all(isinstance(item, str) for item in settings):
        raise refusal("settings", settings, 'give a dictionary, such as {"model.alpha": 0.3}.')
    return list(settings)


def override(document: Section, assignment: str) -> None:
    """Apply one `--set key=value`. The value needs no quotes."""
    where = f"--set {shown(assignment)}"
    key, equals, text = assignment.partition("=")
    if not (equals and key.strip() and text.strip()) or "\n" in assignment:
        raise InputError(f"{where}: write section.key=value, such as model.alpha=0.3.")
    path: list[str] = []
    nest = parsed(f"{key} = 0", "--set")
    while isinstance(nest, dict) and nest:
        ((name, nest),) = nest.items()
        path.append(name)
    path[:0] = _left_out(document, path[0], where, len(path) == 1 and text.lstrip()[0] != "{") if path else ()
    value = _value(text.strip(), is_column=bool(path) and _fixed(path[0]) in ("data", "tables"))
    for name in reversed(path):
        value = {name: value}
    change = canonical(value) if path else {}
    for depth in range(len(path)):
        ((path[depth], change),) = change.items()
    if not path:
        raise InputError(f"{where}: write section.key=value, such as model.alpha=0.3.")
    if (
        path[0] == "parameters"
        and len(path) == 2
        and _spelling(known := document.get(path[0], {}), path[1]) not in known
    ):
        raise refusal(".".join(path), change, f"the case has no such parameter. {suggestion(path[1], known)}")
    if _is_table(path) and list(change) == ["file"]:  # the other keys of the table stay
        path, change = [*path, "file"], change["file"]
    assign(document, path, change)


def _is_table(path: Sequence[str]) -> bool:
    return len(path) == 2 and path[0] == "tables"


def _left_out(document: Section, name: str, where: str, alone: bool) -> tuple[str, ...]:
    """The section that a short key stands in. These are the names under which a fit reports its values.

    A parameter may be named like a section. It is meant if the name stands `alone` before a plain value.
    """
    assert SCHEMA is not None
    if _fixed(name) in SCHEMA:
        is_parameter = alone and _spelling(known := document.get("parameters", {}), name) in known
        return ("parameters",) if is_parameter else ()
    paths: list[tuple[str, ...]] = []
    for section in OMITTED:
        table = document
        for word in section:
            table = table.get(word, {})
        paths += [(*section, key) for key in (_MODEL if section == ("model",) else table)]
    found = meanings(name, paths) or meanings(_fixed(name), paths)
    homes = list(dict.fromkeys(tuple(map(str, path[:-1])) for path, _ in found))
    if len(homes) > 1:
        raise InputError(f"{where}: write {' or '.join('.'.join((*home, name)) for home in homes)}.")
    return homes[0] if homes else ()


def _value(text: str, is_column: bool = False) -> Any:
    """TOML, or else text whose quotes the shell has taken away, alone or in lists."""
    try:
        return parsed(f"value = {text}", "--set")["value"]
    except InputError:
        if is_column or not text.startswith(("[", "{")):
            return text
        if "{" in text or '"' in text or not re.search(r"[^\W\d]", text):
            raise
    item = r"(?:[^][,()\s]|\((?:[^()]|\((?:[^()]|\([^()]*+\))*+\))*+\)|\s(?=\s*+[^][,\s]))++"
    return parsed(f"value = {re.sub(item, lambda found: json.dumps(found[0].strip()), text)}", "--set")[
        "value"
    ]


def assign(document: Section, path: Sequence[str], value: Any) -> None:
    """Set one entry, and remove those that it conflicts with."""
    table = document
    for depth, name in enumerate(path[:-1], 1):
        name = _spelling(table, name)
        if depth == len(path) - 1 and (axis := _component(path, table.get(name), value)) is not None:
            table[name][axis] = value
            return
        if not isinstance(table.get(name), dict):
            by_region = name in table and path[0] in ("model", "species") and depth == len(path) - 1
            table[name] = {"default": table[name]} if by_region else {}
        table = table[name]
    is_condition = path[0] in ("boundary", "species") and tuple(path[-3:-2]) == ("boundary",)
    is_setting = len(path) == 2 and path[0] != "boundary"
    groups = _RIVALS.get(path[0], []) if is_setting else []
    if is_condition and path[-1] in _REPLACES:
        for rival in _REPLACES[path[-1]].split():
            table.pop(rival, None)
    if any(path[-1] in group for group in groups):
        for rival in set().union(*(group for group in groups if path[-1] not in group)):
            table.pop(rival, None)
    table[_spelling(table, path[-1])] = value


def _component(path: Sequence[str], vector: Any, value: Any) -> int | None:
    """The place in a list that a key such as velocity.y or alpha.low names, as it does in a fit."""
    if not isinstance(vector, list) or isinstance(value, list):
        return None
    names = RANGE_ENDS if path[-2] == "alpha" else "xyz" if "velocity" in path[-3:-1] else ""
    axes = list(names[: len(vector)])
    return axes.index(path[-1].casefold()) if path[-1].casefold() in axes else None


def _spelling(table: Section, name: str) -> str:
    """The key of the table that differs from `name` in letter case at most, or else `name`."""
    alike = [key for key in table if key.casefold() == name.casefold()]
    return alike[0] if len(alike) == 1 else name


def _fixed(given: str) -> str:
    key = unicodedata.normalize("NFKC", given).strip().casefold()
    return re.sub(r"[-\s]+", "_", key).replace("α", "alpha")


def _homes(key: str) -> list[tuple[str, ...]]:
    """The places in which a key is known, but for those under a species."""
    assert SCHEMA is not None
    homes: list[tuple[str, ...]] = []
    for section, keys in SCHEMA.items():
        if keys and key in keys:
            homes.append((section, key))
        elif keys and section != "species" and key in (keys.get(NAME) or ()):
            homes.append((section, "NAME", key))
    return homes


def _unknown(given: str, value: Any, schema: Mapping[str, Schema], path: tuple[str, ...]) -> InputError:
    homes = [f"[{'.'.join(home[:-1])}]" for home in _homes(_fixed(given))]
    advice = f"It belongs under {' or '.join(homes)}." if homes else suggestion(_fixed(given), schema)
    name = shown(".".join((*path, given)))[1:-1]
    if isinstance(value, dict):
        return InputError(f"[{name}] is not a known section. {advice}", key=".".join((*path, given)))
    return refusal(name, value, f"this is not a known key. {advice}")


def _merge(table: Section, key: str, value: Any, path: tuple[str, ...]) -> None:
    if key not in table:
        table[key] = value
    elif isinstance(value, dict) and isinstance(table[key], dict):
        for name, item in value.items():
            _merge(table[key], name, item, (*path, key))
    else:
        reason = f"this key is also given as {shown(table[key])}, in another spelling. Remove one of the two."
        raise refusal(".".join((*path, key)), value, reason)
