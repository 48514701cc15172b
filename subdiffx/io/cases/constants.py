"""The numbers of a case file, any of which may be written as a constant expression."""

import math
from collections.abc import Iterable
from graphlib import CycleError, TopologicalSorter
from typing import Any

from subdiffx.expressions.parser import constant, formula
from subdiffx.expressions.tree import unknown
from subdiffx.io.cases.syntax import Section
from subdiffx.problem.statement import checked_parameters
from subdiffx.problem.storage import checked_order
from subdiffx.runtime import checks
from subdiffx.runtime.errors import refusal


class Constants:
    """Evaluates numbers. A parameter may use alpha and other parameters, in any order.

    Attributes:
        alpha: The model's order, or None unless that is one number.
        uses: For each name that went into a number, the key of one such number.
    """

    def __init__(
        self, parameters: Section, alpha: Any, species: Iterable[str] = (), tables: Iterable[str] = ()
    ) -> None:
        """An order that uses one of the `species` or `tables` is not a constant."""
        checked_parameters(dict.fromkeys(parameters, 0))
        given = {**parameters, "alpha": alpha}
        self._values = dict.fromkeys(given, math.nan)  # each is set before any formula uses it
        self.uses: dict[str, str] = {}
        self._alpha_varies = isinstance(alpha, dict | list | None)
        if isinstance(alpha, str):
            unknowns = {name: unknown(name) for name in ("u", *species)}
            self._alpha_varies = formula("model.alpha", alpha, given, unknowns, tables).varies
        if self._alpha_varies:
            del given["alpha"]
        for name in self._in_order(given):
            self._values[name] = checks.real(_key(name), self(_key(name), given[name]))
        self.alpha = None if self._alpha_varies else checked_order(self._values["alpha"])
        self.parameters = {name: self._values[name] for name in parameters}

    def __call__(self, key: str, value: Any) -> Any:
        """The value, with each expression in it replaced by its number."""
        if isinstance(value, list):
            return [self(key, item) for item in value]
        if not isinstance(value, str):
            return value
        names = self._used(key, value)
        if not key.startswith(("time.grading", "output.labels")):  # these are no part of the model
            self.uses |= dict.fromkeys(names, key)
        return constant(key, value, self._values)

    def _used(self, key: str, value: Any) -> list[str]:
        """The parameters on which a value depends, with alpha."""
        names = sorted(formula(key, value, self._values).parameters) if isinstance(value, str) else []
        if self._alpha_varies and "alpha" in names:
            raise refusal(key, value, "model.alpha is not one number here. Use a parameter in its place.")
        return names

    def _in_order(self, given: Section) -> list[str]:
        """The names, each after those that its value uses."""
        uses = {name: self._used(_key(name), value) for name, value in given.items()}
        try:
            return list(TopologicalSorter(uses).static_order())
        except CycleError as error:
            circle = [name for name in given if name in error.args[1]]
            reason = f"the parameters {', '.join(circle[:10])} are defined by one another."
            raise refusal(_key(circle[0]), given[circle[0]], f"{reason} Give one of them a number.") from None


def _key(name: str) -> str:
    return "model.alpha" if name == "alpha" else f"parameters.{name}"
