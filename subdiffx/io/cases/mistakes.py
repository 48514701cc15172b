"""All the mistakes of a case file in one message.

Every check stops at its first fault. So each entry that is refused is set aside, with those that use
it, and the rest is checked again. What goes wrong only because of that is an echo, and is not reported.
"""

import copy
import re
from collections.abc import Callable, Iterator
from typing import Any

from subdiffx.io.cases.schema import NAME, SCHEMA
from subdiffx.io.cases.syntax import UNREADABLE, Section
from subdiffx.runtime.errors import InputError

type Key = tuple[str, ...]

_MOST = 20
# For a required entry that is missing: its message, and a harmless value with which to go on.
_STAND_INS: list[tuple[str, Key, Any]] = [
    (r"(model|species\.\w+)\.alpha is missing", ("model", "alpha"), 1),
    (r"time\.end is missing", ("time", "end"), 1e30),
    (r"mesh\.\w+ is missing", ("mesh",), {"shape": "interval", "cells": 1}),
]
# The sections whose entries others may use by name.
_NAMED = ("parameters", "species", "tables", "regions", "output.probes", "output.integrals", "output.series")


class Mistakes:
    """The messages so far, and the keys that were set aside for them."""

    def __init__(self) -> None:
        self.messages: list[str] = []
        self._lost: set[Key] = set()

    def add(self, error: InputError, *lost: Key) -> None:
        self.messages += [] if str(error) in self.messages else [str(error)]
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
                key, stand_in = _blamed(str(error), document)
                if not self._is_echo(str(error), key):
                    self.add(error)
                if not key or len(self.messages) > _MOST:
                    return
                self._set_aside(document, key, stand_in)

    def error(self) -> InputError:
        if (count := len(self.messages)) == 1:
            return InputError(self.messages[0])
        number = f"more than {_MOST}" if count > _MOST else count
        return InputError("\n  - ".join([f"the case has {number} mistakes:", *self.messages[:_MOST]]))

    def _is_echo(self, message: str, key: Key) -> bool:
        if re.search(r"is missing|is empty|give both ends", message):
            return any(lost[: len(key)] == key or lost == key[: len(lost)] for lost in self._lost)
        fault = message.partition(" Choose from")[0]
        return any(len(lost) > 1 and _place(lost, fault) is not None for lost in self._lost)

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


def _place(key: Key, message: str) -> int | None:
    found = re.search(rf"(?<![\w.]){re.escape('.'.join(key))}(?!\w)", message)
    return found and found.start()


def _blamed(message: str, document: Section) -> tuple[Key, Any]:
    """The entry that a message is about, which is the first that it names, and its stand-in if any."""
    for pattern, key, stand_in in _STAND_INS:
        if re.match(pattern, message):
            return key, stand_in
    places = {key: at for key, *_ in _entries(document) if (at := _place(key, message)) is not None}
    return min(places, key=lambda key: (places[key], -len(key)), default=()), None
