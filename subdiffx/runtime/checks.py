"""Checks of single values, shared by the Python API and the case file."""

import math
import unicodedata
from collections.abc import Sequence
from numbers import Real

from subdiffx.runtime import limits
from subdiffx.runtime.errors import refusal, suggestion


def usable(value: object) -> float | None:
    """The value as a float, if it is a real number of a sensible size."""
    if isinstance(value, bool) or not isinstance(value, Real):
        return None
    try:
        number = float(value)
    except OverflowError:
        return None
    return number if abs(number) <= limits.NUMBER_SIZE else None


def real(key: str, value: object) -> float:
    """`value` as a finite float."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise refusal(key, value, "give a number.")
    if (number := usable(value)) is None:
        raise refusal(key, value, f"give a finite number, at most {limits.NUMBER_SIZE:g} in size.")
    return number


def positive(key: str, value: object) -> float:
    """`value` as a float above zero."""
    number = real(key, value)
    if number < 1 / limits.NUMBER_SIZE:
        raise refusal(key, value, f"give a positive number, at least {1 / limits.NUMBER_SIZE:g}.")
    return number


def whole(key: str, value: object, least: int, most: int) -> int:
    """`value` as an integer from `least` to `most`."""
    number = real(key, value)
    if number != math.floor(number) or not least <= number <= most:
        raise refusal(key, value, f"give a whole number from {least} to {most:,}.")
    return int(number)


def keyword(key: str, value: object, choices: Sequence[str]) -> str:
    """The one of `choices` that `value` spells, in any letter case and with any dash."""
    word = unicodedata.normalize("NFKC", value).strip().casefold() if isinstance(value, str) else ""
    word = word.translate(dict.fromkeys(map(ord, "_‐‑–—−"), "-"))
    if word not in choices:
        raise refusal(key, value, f"this is not a known choice. {suggestion(word, choices)}")
    return word
