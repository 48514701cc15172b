"""The numbers of a case file, any of which may be written as a constant expression."""

import re
from collections.abc import Iterable
from typing import Any

from subdiffx.expressions.parser import VARIABLES, constant, normalised
from subdiffx.io.cases.syntax import Section
from subdiffx.problem.statement import checked_order, checked_parameters
from subdiffx.runtime import checks
from subdiffx.runtime.errors import refusal


class Constants:
    """Evaluates numbers. A parameter may use alpha and other parameters, in any order.

    Attributes:
        alpha: The model's order, or None unless that is one number.
        uses: For each name that went into a number, the key of one such number.
    """

    def __init__(self, parameters: Section, alpha: Any, varying: Iterable[str] = ()) -> None:
        """`varying` has the names of the tables and species, which no constant holds."""
        checked_parameters(dict.fromkeys(parameters, 0))
        self._pending = {**parameters, "alpha": alpha}
        fixed = {normalised(name) for name in parameters}
        varies = {normalised(name).casefold() for name in (*VARIABLES, "u", *varying)}
        self._varied = isinstance(alpha, dict | None) or any(
            word.casefold() in varies for word in set(_words(alpha)) - fixed
        )
        self._folded: dict[str, list[str]] = {}
        for name in self._pending:
            self._folded.setdefault(normalised(name).casefold(), []).append(name)
        self._values: dict[str, float] = {}
        self.uses: dict[str, str] = {}
        if self._varied:
            del self._pending["alpha"]
        while self._pending:
            self._settle_some()
        self.alpha = None if self._varied else checked_order(self._values["alpha"])
        self.parameters = {name: self._values[name] for name in parameters}

    @property
    def numbers(self) -> dict[str, float]:
        """The parameters, and alpha if it is one number."""
        return dict(self._values)

    def __call__(self, key: str, value: Any) -> Any:
        """The value, with each expression in it replaced by its number."""
        if isinstance(value, list):
            return [self(key, item) for item in value]
        if not isinstance(value, str):
            return value
        names = self._names(value)
        if self._varied and "alpha" in names:
            raise refusal(key, value, "model.alpha is not one number here. Use a parameter in its place.")
        if not key.startswith(("time.grading", "output.labels")):  # these are no part of the model
            self.uses |= dict.fromkeys(names, key)
        return constant(key, value, {name: self._values[name] for name in names or self._values})

    def _names(self, value: Any) -> list[str]:
        """The parameters that an expression mentions."""
        names = []
        for word in _words(value):
            alike = self._folded.get(word.casefold(), [])
            exact = [name for name in alike if normalised(name) == word]
            names += exact or ([] if word in ("x", "y", "z", "t", "e", "pi") else alike)
        return names

    def _settle_some(self) -> None:
        count = len(self._pending)
        for name, value in list(self._pending.items()):
            if not any(used in self._pending for used in self._names(value)):
                self._values[name] = checks.real(_key(name), self(_key(name), value))
                del self._pending[name]
        if len(self._pending) == count:
            names = ", ".join(list(self._pending)[:10])
            name, value = next(iter(self._pending.items()))
            reason = f"the parameters {names} are defined by one another. Give one of them a number."
            raise refusal(_key(name), value, reason)


def _key(name: str) -> str:
    return "model.alpha" if name == "alpha" else f"parameters.{name}"


def _words(value: Any) -> list[str]:
    return re.findall(r"(?<![\w.])[^\W\d]\w*", normalised(value)) if isinstance(value, str) else []
