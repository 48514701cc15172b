"""How pictures name and scale each quantity."""

from collections.abc import Mapping
from dataclasses import replace

from subdiffx.io.cases.output import Label
from subdiffx.runtime.arrays import Array

_LENGTHS = ("x", "y", "z", "distance")
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


class Labels:
    """A name without a label stands for itself. A length without one has the unit of another length."""

    def __init__(self, given: Mapping[str, Label], coordinates: str = "cartesian") -> None:
        self._given, self._radial = given, coordinates != "cartesian"

    def __contains__(self, name: str) -> bool:
        return name in self._given

    def __getitem__(self, name: str) -> Label:
        lengths = [self._given[other] for other in _LENGTHS if other in self._given and name in _LENGTHS]
        plain = replace(lengths[0] if lengths else Label(name), text=name)
        label = self._given.get(name, plain)
        return replace(label, text="radius") if self._radial and name == label.text == "x" else label

    def axis(self, name: str) -> str:
        """Such as "Time (years)"."""
        return caption(self[name])

    def scaled(self, name: str, values: Array) -> Array:
        return values / self[name].scale

    def value(self, name: str, value: float) -> str:
        """Such as "50 years"."""
        return f"{number(value / self[name].scale)} {text(self[name].unit)}".rstrip()


def caption(label: Label) -> str:
    return text(label.text, 60) + (f" ({text(label.unit)})" if label.unit else "")


def number(value: float, power: bool = False) -> str:
    """Four digits, with a power of ten if that is asked for or shorter to read."""
    digits, _, exponent = (f"{value:.3e}" if power else f"{float(f'{value:.4g}'):g}").partition("e")
    if exponent:
        ten = "10" + str(int(exponent)).translate(_RAISED)
        digits = ten if float(digits) == 1 else f"{float(digits):g}×{ten}"
    return digits.replace("-", "−")


def text(name: str, most: int = 40) -> str:
    """A user's words as plain text: Matplotlib reads $…$ as mathematics, and hides a leading _."""
    words = " ".join("".join(c if c.isprintable() else " " for c in name).split())
    words = words if len(words) <= most else words[: most - 1] + "…"
    return (" " if words.startswith("_") else "") + words.replace("$", r"\$")
