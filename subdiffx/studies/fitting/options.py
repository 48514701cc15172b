"""The choices of a fit: those of the call or the command, over those of the case's [fit] section."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from subdiffx.expressions.parser import constant
from subdiffx.io.cases.case import Case
from subdiffx.runtime import checks
from subdiffx.runtime.errors import refusal
from subdiffx.studies.fitting.model.parameters import Bounds
from subdiffx.studies.fitting.statistics.posterior import LEAST_SAMPLES

_WORDS = {"errors": ("auto", "plain"), "intervals": ("auto", "profile", "linear")}
_COUNTS = {"starts": (1, 1000), "samples": (LEAST_SAMPLES, 10_000_000), "seed": (0, 2**32 - 1)}


@dataclass(frozen=True)
class FitOptions:
    """See `fit`. The `default_bounds` are the case's, which may name parameters that are not free."""

    free: object
    bounds: Bounds
    default_bounds: Bounds
    weights: Mapping[str, float]
    errors: str = "auto"
    intervals: str = "auto"
    starts: int | None = None
    samples: int | None = None
    seed: int = 0


def options_of(case: Case | None, **given: Any) -> FitOptions:
    """What is `given` as None is left to the case."""
    section = case.document.get("fit", {}) if case else {}
    parameters = case.constants.parameters if case else {}
    entries = {word: (f"fit.{word}", value) for word, value in section.items()}
    entries |= {word: (word, value) for word, value in given.items() if value is not None}
    chosen: dict[str, Any] = {w: checks.keyword(*entries[w], _WORDS[w]) for w in _WORDS if w in entries}
    chosen |= {word: checks.whole(*entries[word], *_COUNTS[word]) for word in _COUNTS if word in entries}

    def named(key: str, table: Any, example: str) -> dict[str, Any]:
        """Dotted names, whether they were written in quotes or as nested tables."""
        if not isinstance(table, Mapping | None):
            raise refusal(key, table, f"give a dictionary, such as {example}.")
        flat: dict[str, Any] = {}
        for name, value in (table or {}).items():
            inner = named(key, value, example) if isinstance(value, Mapping) else {"": value}
            flat |= {f"{name}.{rest}" if rest else str(name): item for rest, item in inner.items()}
        return flat

    weights = {
        name: constant(f"fit.weights.{name}", value, parameters) if isinstance(value, str) else value
        for name, value in named("fit.weights", section.get("weights"), "{ mass = 2 }").items()
    }
    defaults = named("fit.bounds", section.get("bounds"), "{ alpha = [0.2, 0.9] }")
    return FitOptions(
        entries.get("free", (None, None))[1],
        named("bounds", given.get("bounds"), '{"alpha": (0.2, 0.9)}'),
        {name: bounds_from(f"fit.bounds.{name}", pair, parameters) for name, pair in defaults.items()},
        weights | named("weights", given.get("weights"), '{"mass": 2}'),
        **chosen,
    )


def bounds_from(key: str, given: Any, parameters: Mapping[str, float]) -> tuple[float | None, float | None]:
    """From a list of two numbers or constant expressions, or from the text LOW:HIGH."""
    ends = given.split(":") if isinstance(given, str) else given
    if not isinstance(ends, list) or len(ends) != 2:
        form = "LOW:HIGH, such as 0.2:0.9. Either end may be left out."
        raise refusal(
            key, given, f"write {form}" if isinstance(given, str) else 'write [0.2, 0.9] or [0, "inf"].'
        )

    def number(end: Any, endless: str) -> float | None:
        if str(end).strip().casefold().lstrip("+") in ("", endless):
            return None
        return constant(key, end.strip(), parameters) if isinstance(end, str) else checks.real(key, end)

    return number(ends[0], "-inf"), number(ends[1], "inf")
