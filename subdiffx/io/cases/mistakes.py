"""All the mistakes of a case file in one message.

Every check stops at its first fault. So each entry that is refused is set aside, with those that use
it, and the rest is checked again. What goes wrong only because of that is an echo, and is not reported.
An error's `key` tells which entry it is about, and its `needs` whether it is an echo.
"""

import copy
import re
from collections.abc import Callable, Iterator
from typing import Any

from subdiffx.io.cases.schema import NAME, SCHEMA
from subdiffx.io.cases.syntax import UNREADABLE, Section
from subdiffx.runtime.errors import InputError

type Key = tuple[str, ...]

_MOST = 20  # mistakes in one message
# Harmless values with which to go on, where a required entry is missing.
_ANY_ORDER, _ANY_END, _ANY_MESH = 1, 1e30, {"shape": "interval", "cells": 1}
# The sections whose entries others may use by name.
_NAMED = (
    "parameters",
    "species",
    "tables",
    "regions",
    "reservoirs",
    "output.probes",
    "output.integrals",
    "output.series",
)


class Mistakes:
    """The messages so far, and the keys that were set aside for them."""

    def __init__(self) -> None:
        self._errors: dict[str, InputError] = {}
        self._lost: set[Key] = set()

    @property
    def messages(self) -> list[str]:
        return list(self._errors)

    def add(self, error: InputError, *lost: Key) -> None:
        self._errors.setdefault(str(error), error)
        self._lost |= set(lost)

    def touched(self, section: str) -> bool:
        """Whether some of a section was set aside."""
        return any(key[0] == section for key in self._lost)

    def search(self, document: Section, check: Callable[[Section], object]) -> None:
        """Add all that `check` has against the document."""
        document = copy.deepcopy(document)
        if self.messages:
            for name in [UNREADABLE, *(name for key in self._lost for name in _names(key))]:
                self._set_users_aside(document, name)
        for _ in range(5 * _MOST):
            try:
                check(document)
                return
            except InputError as error:
                key, stand_in = _blamed(error, document)
                if not self._is_echo(error):
                    self.add(error)
                if not key or len(self.messages) > _MOST:
                    return
                self._set_aside(document, key, stand_in)

    def error(self) -> InputError:
        if (count := len(self.messages)) == 1:
            return self._errors[self.messages[0]]
        number = f"more than {_MOST}" if count > _MOST else count
        return InputError("\n  - ".join([f"the case has {number} mistakes:", *self.messages[:_MOST]]))

    def _is_echo(self, error: InputError) -> bool:
        """Whether it is about an entry that was set aside, or asks for one."""
        for key in self._lost:
            lost = ".".join(key)
            if len(key) > 1 and error.key and _within(error.key, lost):
                return True
            if any(_within(needed, lost) or _within(lost, needed) for needed in error.needs):
                return True
        return False

    def _set_aside(self, document: Section, key: Key, stand_in: Any = None) -> None:
        self._lost.add(key)
        table = document
        for name in key[:-1]:
            table = table.setdefault(name, {})
        if stand_in is not None:
            table[key[-1]] = copy.copy(stand_in)
        elif table.pop(key[-1], None) is not None:
            for name in _names(key):
                self._set_users_aside(document, name)

    def _set_users_aside(self, document: Section, name: str) -> None:
        word = re.compile(rf"(?<![^\W_]){re.escape(name)}(?![^\W_])", re.IGNORECASE)  # also in mean_NAME
        for key, value, is_section in list(_entries(document)):
            label = key[2:3] if key[:2] == ("output", "labels") else ()
            if not is_section and word.search(repr([value, label])):
                self._set_aside(document, key[:3] if label else key)


def _names(key: Key) -> list[str]:
    """The words by which other entries use this one."""
    if key == ("model", "alpha") or ".".join(key[:-1]) in _NAMED:
        return [key[-1]]
    return {"output.means": ["mean"], "output.fluxes": ["flux", "inflow"]}.get(".".join(key), [])


def _entries(table: Section, schema: Any = SCHEMA, path: Key = ()) -> Iterator[tuple[Key, Any, bool]]:
    """Each key with its value, and whether that is a section."""
    for name, value in table.items():
        inner = schema.get(NAME) or schema.get(name)
        yield (*path, name), value, bool(inner)
        if inner:
            yield from _entries(value, inner, (*path, name))


def _within(key: str, section: str) -> bool:
    return key == section or key.startswith(f"{section}.")


def _blamed(error: InputError, document: Section) -> tuple[Key, Any]:
    """The innermost entry of the document that holds the fault, and its stand-in if it needs one."""
    if error.key is None:
        return (), None
    if error.key in error.needs:  # it is missing
        match error.key.split("."):
            case ["model", "alpha"] | ["species", _, "alpha"]:
                return ("model", "alpha"), _ANY_ORDER
            case ["time", "end"]:
                return ("time", "end"), _ANY_END
            case ["mesh", _]:
                return ("mesh",), _ANY_MESH
    holders = (key for key, *_ in _entries(document) if _within(error.key, ".".join(key)))
    return max(holders, key=len, default=()), None
