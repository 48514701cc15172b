"""What is lost when a number that is drawn or varied takes the place of a formula."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from numbers import Real
from typing import Any

from subdiffx.expressions.parser import constant, normalised
from subdiffx.io.cases.case import Case
from subdiffx.problem.numbers import KeyPath, entries, lookup
from subdiffx.problem.problem import Problem
from subdiffx.runtime.errors import InputError, shown


class Formulas:
    """The entries of a problem as the user wrote them. The `case`, if any, is the one that states it."""

    def __init__(self, problem: Problem, case: Case | None) -> None:
        self._entries = entries(problem)
        self._values: Mapping[str, float] = problem.parameters or {}
        self._written: Mapping[str, Any] = case.document.get("parameters", {}) if case else {}

    def path(self, name: str) -> KeyPath | None:
        with suppress(InputError):
            return lookup("", name, self._entries)[0].path
        return None

    def written(self, name: str) -> Any:
        """None for a number that is not the problem's, such as a count of cells."""
        if (path := self.path(name)) is None:
            return None
        given = lookup("", name, self._entries)[0].given
        return self._written.get(str(path[1]), given) if path[0] == "parameters" else given

    def value(self, name: str) -> float | None:
        """None unless it is one number, the same everywhere and at all times."""
        given = lookup("", name, self._entries)[0].given
        with suppress(InputError):
            given = constant(name, given, self._values) if isinstance(given, str) else given
        return float(given) if isinstance(given, Real) else None

    def parameters_in(self, text: Any) -> set[str]:
        """Those that a formula names, and those that they are defined by in turn."""
        found: set[str] = set()
        todo = [text]
        while todo:
            words = (
                re.findall(r"\b[^\W\d]\w*", normalised(text)) if isinstance(text := todo.pop(), str) else []
            )
            new = {self._parameter(word) for word in words} & set(self._values) - found
            found |= new
            todo += [self._written.get(name) for name in new]
        return found

    def loss(self, name: str, changed: Sequence[str]) -> str | None:
        """A warning if values for this name wipe out a dependence on space, time, u or a `changed` name."""
        if (written := self.written(name)) is None:
            return None
        paths = [self.path(other) for other in changed]
        lost = sorted(each for each in self.parameters_in(written) if ("parameters", each) in paths)
        if lost:
            effect = f"so it no longer follows {' or '.join(lost)}"
        elif self.value(name) is None:
            effect = "which is the same everywhere and at all times"
        else:
            return None
        return (
            f"{name} = {shown(written)} is replaced by a plain number, {effect}. To keep the formula, "
            "give it a factor under [parameters], and fit or vary that instead."
        )

    def _parameter(self, word: str) -> str:
        """Capitals only tell two parameters apart."""
        alike = [name for name in self._values if name.casefold() == word.casefold()]
        return alike[0] if len(alike) == 1 and word not in ("t", "e", "u") else word
