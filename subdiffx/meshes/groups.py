"""Groups of cells or facets, and finding one by its name or number."""

import itertools
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral

import numpy as np

from subdiffx.runtime.arrays import Indices
from subdiffx.runtime.errors import InputError, shown, suggestion


@dataclass(frozen=True)
class Group:
    """Some cells or facets. A group has a name, a number, or both."""

    name: str | None
    number: int | None
    members: Indices

    @property
    def label(self) -> str:
        return self.name or str(self.number)


def labels(groups: Sequence[Group]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(group.label for group in groups))


def numbers(groups: Sequence[Group]) -> dict[str, int]:
    """The number of each label. Groups without one get those that are left, in turn."""
    own = {group.label: group.number for group in reversed(groups) if group.number is not None}
    taken = {group.number for group in groups}
    unused = (number for number in itertools.count(1) if number not in taken)
    return {label: own[label] if label in own else next(unused) for label in labels(groups)}


def members(groups: Sequence[Group], name: str | int, key: str, kind: str) -> Indices:
    """The sorted members of the groups called `name`. `key` and `kind` word the refusal."""
    text = str(name)
    named = [group for group in groups if group.name == text]
    numbered = [group for group in groups if group.number is not None and str(group.number) == text]
    found = (numbered or named) if isinstance(name, Integral) else (named or numbered)
    if not found:
        found = [group for group in groups if _folded(group.label) == _folded(text)]
        if len(spellings := labels(found)) > 1:
            raise InputError(
                f"{key}: {shown(name)} could be {' or '.join(spellings)}. Match the case.", key=key
            )
    if not found:
        raise InputError(
            f"{key}: the mesh has no {kind} {shown(name)}. {suggestion(text, labels(groups))}", key=key
        )
    return np.unique(np.concatenate([group.members for group in found])).astype(np.int32)


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()


def by_value(values: Indices) -> dict[int, Indices]:
    """The positions at which each value occurs, in increasing order of the values."""
    order = np.argsort(values, kind="stable")
    distinct, starts = np.unique(values[order], return_index=True)
    return dict(zip(distinct.tolist(), np.split(order, starts)[1:], strict=True))
