"""What can be reproduced, how users may name it, and which file it goes to."""

import re

from subdiffx.runtime.errors import InputError, shown

FIGURE = "figure"
_FILES = {str(number): f"table{number}.csv" for number in range(1, 7)} | {FIGURE: "figure1.png"}


def select(items: list[str]) -> list[str]:
    """The items as "1" to "6" and "figure", once each and in that order. None at all means all."""
    chosen = {name for item in items for part in item.split(",") for name in _meaning(part)}
    return [name for name in _FILES if name in chosen or not items]


def files(items: list[str]) -> list[str]:
    """The names of the files that `reproduce` writes for these items."""
    return [_FILES[name] for name in select(items)]


def _meaning(item: str) -> list[str]:
    word = item.strip().casefold()
    if word == "all":
        return list(_FILES)
    if table := re.fullmatch(r"(?:tab(?:le)?[ ._-]*)?([1-6])(?:\.csv)?", word):
        return [table[1]]
    if re.fullmatch(r"fig(?:ure)?(?:[ ._-]*1)?(?:\.png)?", word):
        return [FIGURE]
    raise InputError(
        f"cannot reproduce {shown(item)}: the paper has six tables and one figure. "
        "Give any of 1, 2, 3, 4, 5, 6 and figure, or nothing for all of them."
    )
