"""Functions that are given by rows of numbers."""

import hashlib
from functools import cached_property
from typing import Any

import numpy as np

from subdiffx.expressions.tree import Values
from subdiffx.runtime import limits
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.errors import InputError, refusal


class Tabulated:
    """A function with one formula before the knots `x`, one between each two, and one after them.

    This one is constant on each piece. Two are equal if they hold the same numbers.
    """

    continuous = False

    def __init__(self, name: str, x: Array, y: Array) -> None:
        self.name, self.x, self.y = name, x, y
        self._digest = hashlib.sha256(name.encode() + b"\0" + x.tobytes() + y.tobytes()).hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Tabulated) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __repr__(self) -> str:
        return f"<table {self.name} {self._digest[:16]}>"

    def __call__(self, at: Values) -> Values:
        return np.where(np.isnan(at), np.nan, self.y[self.piece(at)])

    def piece(self, at: Values) -> Values:
        """The number of the piece. A knot belongs to the piece that it begins."""
        return np.searchsorted(self.x, at, side="right")

    def line(self, at: Values) -> tuple[Values, Values, Values]:
        """A point of the straight line that holds at these places, and its slope."""
        knot = self.x[np.maximum(self.piece(at) - 1, 0)]
        return knot, self(knot if self.continuous else at), self.slopes(at)

    @cached_property
    def pieces(self) -> "Tabulated":
        """`piece`, as a function for expressions."""
        return Tabulated(self.name, self.x, np.arange(self.x.size + 1.0))

    @cached_property
    def slopes(self) -> "Tabulated":
        """The derivative within the pieces."""
        inner = np.diff(self.y) / np.diff(self.x) if self.continuous else np.zeros(self.x.size - 1)
        return Tabulated(self.name, self.x, np.pad(inner, 1))

    def bounds(self, low: Values, high: Values) -> tuple[Values, Values]:
        """The least and the largest value between two places."""
        ends = self(low), self(high)
        least, largest = np.minimum(*ends), np.maximum(*ends)
        first, stop = np.broadcast_arrays(self.piece(low), self.piece(high))
        # Two runs of 2^n rows cover those from `first` up to `stop`.
        span, lows, highs = 1, self.y, self.y
        while (stop - first >= span).any():
            due = (stop - first >= span) & (stop - first < 2 * span)
            for start in (np.where(due, first, 0), np.where(due, stop - span, 0)):
                least = np.where(due, np.minimum(least, lows[start]), least)
                largest = np.where(due, np.maximum(largest, highs[start]), largest)
            lows, highs = np.minimum(lows[:-span], lows[span:]), np.maximum(highs[:-span], highs[span:])
            span *= 2
        return least, largest


class Table(Tabulated):
    """Straight lines between the rows (x, y). Before the first row and after the last, y stays level."""

    continuous = True

    def __init__(self, name: str, x: Any, y: Any) -> None:
        super().__init__(name, *_checked(f"tables.{name}", x, y))

    def __call__(self, at: Values) -> Values:
        return np.interp(at, self.x, self.y)


def _checked(key: str, *given: Any) -> tuple[Array, Array]:
    """The columns, with x rising and without rows that repeat."""
    try:
        columns = [np.asarray(column) for column in given]
        if any(column.dtype.kind not in "biufO" for column in columns):
            raise TypeError
        x, y = (column.astype(float) for column in columns)
    except (TypeError, ValueError):
        raise refusal(key, given, "give two columns of real numbers, as (x, y).") from None
    if x.ndim != 1 or x.shape != y.shape:
        raise InputError(
            f"{key} has columns of the shapes {x.shape} and {y.shape}. Give two of one length.", key=key
        )
    if (bad := np.flatnonzero(~(np.maximum(abs(x), abs(y)) <= limits.NUMBER_SIZE))).size:
        row = f"{x[bad[0]]:g}, {y[bad[0]]:g}"
        raise InputError(
            f"{key} has {row} in its row {bad[0] + 1}. Remove that row, or give finite numbers.", key=key
        )
    rows = np.flatnonzero((np.diff(x, prepend=np.inf) != 0) | (np.diff(y, prepend=np.inf) != 0))
    if rows.size < 2:
        raise InputError(
            f"{key} has {rows.size} different row(s). Give at least two, or use a number.", key=key
        )
    x, y = x[rows], y[rows]
    direction = 1 if np.sign(np.diff(x)).sum() >= 0 else -1
    if (bad := np.flatnonzero(direction * np.diff(x) <= 0)).size:
        before, after = x[bad[0] : bad[0] + 2]
        raise InputError(
            f"{key} has {after:.12g} after {before:.12g} in its first column, in row {rows[bad[0] + 1] + 1}. "
            "Sort the rows, and give each place one value. For a jump, put two rows close together.",
            key=key,
        )
    return x[::direction].copy(), y[::direction].copy()
