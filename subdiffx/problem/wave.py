"""What a frequency response is asked for: a wave in one parameter, and the formulas of its amplitudes."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np

from subdiffx.expressions.exponentials import ComplexArray
from subdiffx.expressions.parser import Symbols, normalised
from subdiffx.expressions.tree import CONDITIONS, Node, Values, operate, unknown
from subdiffx.problem.data import Datum, datum
from subdiffx.runtime import checks
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.errors import missing, refusal

_MOST_FREQUENCIES = 100_000
_RANGE = 1e-30, 1e30  # of frequencies: their powers stay well within the range of a float
_REAL_ONLY = (*CONDITIONS, "where", "min", "max", "floor", "table", "atan2", "j0", "j1", "i0", "i1")


@dataclass(frozen=True)
class Wave:
    """The section [response].

    Attributes:
        input: The parameter that oscillates, with the amplitude 1.
        frequencies: In cycles per unit of time. Empty if only a fit's data will give them.
        series: Complex formulas of the series' amplitudes, the parameters and s = 2πi · frequency.
    """

    input: str
    frequencies: Any = ()
    series: Mapping[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.input is None:
            raise missing("response.input", 'Name the parameter that oscillates, such as input = "drive".')
        if not isinstance(self.input, str):
            raise refusal("response.input", self.input, 'give the name of a parameter, such as "drive".')
        if not isinstance(self.series, Mapping):
            raise refusal("response.series", self.series, 'give named formulas, such as {"Z": "1/p"}.')
        for name, text in self.series.items():
            if not isinstance(text, str):
                raise refusal(f"response.series.{name}", text, "give a formula in quotes.")
        object.__setattr__(self, "frequencies", checked_frequencies(self.frequencies))

    def formulas(self, symbols: Symbols, columns: list[str]) -> dict[str, Datum]:
        """Each after those that it uses. Their unknowns are `columns`, one another, s and frequency."""
        taken = {name.casefold() for name in columns}
        for name, text in self.series.items():
            if not isinstance(name, str) or not name.strip() or name.strip().casefold() in taken:
                raise refusal(f"response.series.{name}", text, "it needs a name that no other series has.")
            taken.add(name.strip().casefold())
        names = [name for name in (*columns, *self.series) if normalised(name).isidentifier()]
        scope = replace(symbols, unknowns={name: unknown(name) for name in ("s", "frequency", *names)})
        found = {name: datum(f"response.series.{name}", text, scope) for name, text in self.series.items()}
        for name, formula in found.items():
            if formula.node.in_time or formula.node.in_space:
                raise formula.fault("an amplitude has no time and no place. Use s = 2πi · frequency.")
            if any(part.op in _REAL_ONLY and part.unknowns for part in formula.node.walk()):
                raise formula.fault("amplitudes are complex, so they cannot be compared or looked up.")
            if "s" in (*symbols.values, *names) and _mentions_s(name, self.series[name], symbols, names):
                raise formula.fault("s is 2πi · frequency here, but the case has an s too. Rename that one.")
        uses = {name: sorted(formula.node.unknowns & found.keys()) for name, formula in found.items()}
        try:
            return {name: found[name] for name in TopologicalSorter(uses).static_order()}
        except CycleError as error:
            circle = error.args[1]
            raise found[circle[0]].fault(
                f"it depends on itself: {' → '.join(circle)}. Break the circle."
            ) from None


def complex_values(node: Node, amplitudes: Mapping[str, ComplexArray]) -> Values:
    """Those of a formula, from the amplitudes by name. Where it is undefined they are not finite."""
    if node.op == "variable":
        return np.asarray(amplitudes[min(node.unknowns)], dtype=complex)
    with np.errstate(all="ignore"):
        return operate(node, {}, lambda arg: complex_values(arg, amplitudes))


def _mentions_s(name: str, text: str, symbols: Symbols, names: list[str]) -> bool:
    values = {key: value for key, value in symbols.values.items() if key != "s"}
    scope = Symbols(values, {key: unknown(key) for key in ("s", "frequency", *names)}, symbols.tables)
    return "s" in datum(f"response.series.{name}", text, scope).node.unknowns


def checked_frequencies(given: Any) -> Array:
    """From a number, a list, or the keys from, to and count, for even steps on a logarithmic scale."""
    key = "response.frequencies"
    if isinstance(given, Mapping):
        if set(given) != {"from", "to", "count"}:
            raise refusal(key, dict(given), "give a list, or all of from, to and count.")
        low, high = (checks.positive(f"{key}.{end}", given[end]) for end in ("from", "to"))
        given = np.geomspace(low, high, checks.whole(f"{key}.count", given["count"], 2, _MOST_FREQUENCIES))
    listed = list(given) if isinstance(given, list | tuple | range) or np.ndim(given) else [given]
    if len(listed) > _MOST_FREQUENCIES:
        raise refusal(key, given, f"give at most {_MOST_FREQUENCIES:,}.")
    for value in listed:
        if not _RANGE[0] <= checks.positive(key, value) <= _RANGE[1]:
            raise refusal(key, value, f"keep frequencies between {_RANGE[0]:g} and {_RANGE[1]:g}.")
    return np.array(listed, dtype=float)
