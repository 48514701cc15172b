"""The scatter that a user states: the [uncertain] section."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import stats

from subdiffx.expressions.parser import constant, formula
from subdiffx.runtime import checks
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.errors import refusal, suggestion
from subdiffx.studies.fitting.options import bounds_from

_FORMS = {
    "normal": "[mean, standard deviation], with a positive deviation",
    "lognormal": "[median, factor], with a positive median and a factor above 1",
    "uniform": "[low, high], with low below high",
}
_EXAMPLE = "such as { normal = [60, 8] }, { lognormal = [0.3, 1.5] } or { uniform = [1, 2] }"
_LEAST_KEPT = 1e-6  # of a distribution within its bounds. Less is a mistake of units


@dataclass(frozen=True)
class Scatter:
    """One of the `_FORMS` with its two `numbers`, cut off at `low` and `high`.

    Attributes:
        uses: The parameters from which the numbers were computed.
    """

    name: str
    kind: str
    numbers: tuple[float, float]
    low: float = -math.inf
    high: float = math.inf
    uses: tuple[str, ...] = ()

    @property
    def kept(self) -> float:
        """The share of the whole distribution that lies within the bounds."""
        return float(np.diff(self._whole().cdf([self.low, self.high]))[0])

    def within(self, low: float, high: float) -> "Scatter":
        cut = replace(self, low=max(low, self.low), high=min(high, self.high))
        if not cut.kept > _LEAST_KEPT:
            reason = (
                f"next to none of it lies within the bounds, {cut.low:g} to {cut.high:g}. Check its units."
            )
            raise refusal(f"uncertain.{self.name}.{self.kind}", list(self.numbers), reason)
        return cut

    def quantiles(self, levels: Array) -> Array:
        whole = self._whole()
        values: Array = whole.ppf(whole.cdf(self.low) + levels * self.kept)
        return values.clip(self.low, self.high)

    def _whole(self) -> Any:
        first, second = self.numbers
        if self.kind == "lognormal":
            return stats.lognorm(math.log(second), scale=first)
        return stats.norm(first, second) if self.kind == "normal" else stats.uniform(first, second - first)


def stated(section: Any, parameters: Mapping[str, float]) -> list[Scatter]:
    """Each number may be a constant expression in the `parameters`."""
    if not isinstance(section, Mapping):
        raise refusal("uncertain", section, f"give each name a distribution, {_EXAMPLE}.")
    return [_scatter(name, entry, parameters) for name, entry in _entries(section)]


def _entries(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Dotted names, whether they were written in quotes or as nested tables."""
    for name, entry in table.items():
        if isinstance(entry, Mapping) and entry and all(isinstance(e, Mapping) for e in entry.values()):
            yield from _entries(entry, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", entry


def _scatter(name: str, entry: Any, parameters: Mapping[str, float]) -> Scatter:
    key = f"uncertain.{name}"
    words = (
        {str(word).casefold(): given for word, given in entry.items()} if isinstance(entry, Mapping) else {}
    )
    bounds = words.pop("bounds", ["-inf", "inf"])
    for word in words:
        if word not in _FORMS:
            advice = suggestion(word, [*_FORMS, "bounds"])
            raise refusal(f"{key}.{word}", words[word], f"this is not a known distribution. {advice}")
    if len(words) != 1:
        raise refusal(key, entry, f"give one distribution, {_EXAMPLE}.")
    ((kind, given),) = words.items()
    fault = refusal(f"{key}.{kind}", given, f"write {_FORMS[kind]}.")
    if not isinstance(given, list | tuple | np.ndarray) or len(given) != 2:
        raise fault
    first, second = (
        constant(f"{key}.{kind}", each, parameters) if isinstance(each, str) else checks.real(key, each)
        for each in given
    )
    if not {"normal": second > 0, "lognormal": first > 0 and second > 1, "uniform": second > first}[kind]:
        raise fault
    texts = [each for each in given if isinstance(each, str)]
    uses = sorted({used for text in texts for used in formula(key, text, parameters).parameters})
    ends = ["" if end is None else end for end in bounds] if isinstance(bounds, list | tuple) else bounds
    low, high = bounds_from(f"{key}.bounds", ends, parameters)
    scatter = Scatter(name, kind, (first, second), uses=tuple(uses))
    return scatter.within(-math.inf if low is None else low, math.inf if high is None else high)
