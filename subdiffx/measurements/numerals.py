"""Numbers as spreadsheets write them, with a decimal point or a decimal comma."""

import math
import re
import unicodedata
from collections.abc import Iterable, Mapping

_GAPS = frozenset({"", "nan", "na", "n/a", "#n/a", "null", "none", "-", "--"})
_SIGNS = str.maketrans(dict.fromkeys("−–—‐‑", "-") | {"’": "'"})
# A number for each decimal mark: its thousands may be grouped by the other mark, a space or an apostrophe.
_NUMBERS = {
    mark: re.compile(
        rf"[-+]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{other} '][0-9]{{3}})+)(?:[{mark}][0-9]*)?|[{mark}][0-9]+)"
        r"(?:e[-+]?[0-9]+)?"
    )
    for mark, other in (".,", ",.")
}


class Exact(str):
    """A number that was stored as one, so that its point is a decimal point."""


class Duration(Exact):
    """An elapsed time, in seconds."""


class Percentage(Exact):
    """A fraction that its workbook shows as a percentage."""


class Scaled(Exact):
    """A number that its workbook shows in thousands or in millions."""


class Uncalculated(Exact):
    """A formula without a saved result. It counts as a number while the table is sought, but has no value."""


def is_gap(cell: str) -> bool:
    return _plain(cell) in _GAPS


def is_numeral(cell: str) -> bool:
    """Whether the cell is meant as a number, be it a valid one or not."""
    return re.match(r"[-+<>~≈≤≥$€£( ]*[.,]?\d", _plain(cell)) is not None


def is_number(cell: str) -> bool:
    return bool(_readings(cell))


def limit(cell: str) -> tuple[int, str]:
    """−1 and the number of a cell such as <0.01, +1 and that of one such as >5, or else 0 and the cell."""
    found = re.fullmatch(r"(?:([<≤])|[>≥])=?\s*(.+)", _plain(cell))
    if found and is_number(found[2]):
        return -1 if found[1] else 1, found[2]
    return 0, cell


def conventions(cells: Iterable[str]) -> dict[str, str]:
    """The decimal mark with which to read 1.234 and 1,234, by their own mark, where other cells prove it."""
    proofs = [(cell, *readings) for cell in cells if len(readings := _readings(limit(cell)[1])) == 1]
    if len(decimal := {mark for _, mark in proofs}) != 1:
        return {}
    (mark,) = decimal
    return {used: mark for used in ".," if used == mark or any(used in cell for cell, _ in proofs)}


def number(cell: str, known: Mapping[str, str]) -> float:
    """The cell's value in a file with the `known` conventions, or NaN for a gap.

    Raises:
        ValueError: With the reason and the remedy, if there is no value or more than one.
    """
    if isinstance(cell, Exact):
        return float(cell)
    text, readings = _plain(cell), _readings(cell)
    if text in _GAPS:
        return math.nan
    if len(set(readings.values())) == 1:
        return next(iter(readings.values()))
    if not readings:
        if limit(cell)[0]:
            raise ValueError("only a measured value can be a limit. Give a number, or leave the row out.")
        if text.endswith("%"):
            raise ValueError("a percentage is ambiguous. Give the amount itself, or convert it under [data].")
        if re.match(r"\d+[-:/.]\d+[-:/.]\d|\d+:\d\d", text):
            raise ValueError(
                "a date or a clock time needs a column of its own, written like 2024-03-31 14:05, and a "
                'formula under [data], such as t = "{Date}/3600" for hours.'
            )
        if re.fullmatch(r"\([\d.,]+\)|[\d.,]+-", text):
            raise ValueError("this is not a number. If it is negative, put a minus sign in front instead.")
        raise ValueError("this is not a number. Correct it, or empty the cell. Units belong in the heading.")
    mark = "." if "." in text else ","
    if mark in known:
        return readings[known[mark]]
    raise ValueError(
        f"this could be {readings[mark]:g} or {1000 * readings[mark]:g}. Save the file without thousands "
        f"separators, or add a digit: {text}0."
    )


def _plain(cell: str) -> str:
    """In ASCII and small letters, without the marks by which a spreadsheet keeps a number as text."""
    if not cell.isascii():  # raised digits stay, since 10³ is not 103
        wide = (unicodedata.normalize("NFKC", c) if "\uff00" < c < "\uff5f" else c for c in cell)
        cell = "".join(wide).translate(_SIGNS)
    cell = cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell
    return cell.strip("'").lower()


def _readings(cell: str) -> dict[str, float]:
    """The cell's value for each decimal mark with which it is a number."""
    if isinstance(cell, Exact):
        return dict.fromkeys(".,", float(cell))
    text = _plain(cell)
    return {
        mark: float(re.sub(rf"[^-+0-9e{mark}]", "", text).replace(",", "."))
        for mark, pattern in _NUMBERS.items()
        if pattern.fullmatch(text)
    }
