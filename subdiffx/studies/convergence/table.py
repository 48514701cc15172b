"""Errors and observed orders, as text, as CSV and as a plot."""

import math
from dataclasses import dataclass

import numpy as np

from subdiffx.io.plots.figures import figure, png
from subdiffx.io.tables import csv_rows
from subdiffx.runtime.arrays import Array, Mask

_ABREAST = 4  # quantities in one block of the text
_MOST_CURVES = 10

type _Entries = list[float | None]


@dataclass(frozen=True)
class ErrorRow:
    """See `Level`. `errors` are the largest over time, and `final` those of the species at the last time."""

    count: int
    fineness: float | None
    tolerance: float | None
    own: bool
    errors: Array
    final: Array


@dataclass(frozen=True)
class ErrorTable:
    """The `names` are the species and then the series. Errors up to `noise` of their size give no order."""

    unit: str
    names: list[str]
    sizes: Array
    rows: list[ErrorRow]
    noise: float

    @property
    def _relative(self) -> Array:
        """A row for each name."""
        return np.transpose([row.errors / self.sizes for row in self.rows])

    @property
    def _by_tolerance(self) -> bool:
        return any(row.tolerance for row in self.rows)

    def largest(self, among: Mask) -> float:
        return float(np.nanmax(self._relative[among]))

    def text(self) -> str:
        first = [[self.unit, *(f"{'* ' * row.own}{row.count:,}" for row in self.rows)]]
        if self._by_tolerance:
            first.append(["tolerance", *_written([row.tolerance for row in self.rows], ".0e")])
        blocks = []
        for start in range(0, len(self.names), _ABREAST):
            columns = list(first)
            for name, errors in zip(
                self.names[start : start + _ABREAST], self._relative[start:], strict=False
            ):
                columns.append([f"  {name}", *_written(_known(errors), ".2e")])
                columns += [] if self._by_tolerance else [["order", *_written(self._orders(errors), ".2f")]]
            padded = ([cell.rjust(max(map(len, column)) + 2) for cell in column] for column in columns)
            blocks.append("\n".join(map("".join, zip(*padded, strict=True))))
        return "\n\n".join(blocks)

    def csv(self) -> str:
        """The first five columns are about the first species, and their errors are absolute."""
        rows, final = self.rows, np.array([row.final[0] for row in self.rows])
        columns: dict[str, _Entries] = {
            self.unit: [row.count for row in rows],
            "error": [float(row.errors[0]) for row in rows],
            "order": self._orders(self._relative[0]),
            "final_error": final.tolist(),
            "final_order": self._orders(final / self.sizes[0]),
            "own": [int(row.own) for row in rows],
        }
        columns |= {"tolerance": [row.tolerance for row in rows]} if self._by_tolerance else {}
        for name, errors in zip(self.names, self._relative, strict=True):
            columns |= {f"relative_{name}": _known(errors), f"order_{name}": self._orders(errors)}
        return csv_rows([list(columns), *zip(*columns.values(), strict=True)])

    def plot(self, title: str) -> bytes:
        drawn = figure(6.4, 4.4)
        counted = all(row.count for row in self.rows)  # an inversion has no steps
        places = [row.count if counted else row.tolerance or math.nan for row in self.rows]
        label, relative, curves = self.unit if counted else "tolerance", self._relative, {}
        axes = drawn.add_subplot(xscale="log", yscale="log", xlabel=label, ylabel="relative error")
        axes.xaxis.set_inverted(not counted)
        shown = [k for k, errors in enumerate(relative) if (errors > self.noise).any()] or [0]
        for k in shown[:_MOST_CURVES]:
            order = next((order for order in reversed(self._orders(relative[k])) if order), None)
            style = "o-" if k < self.rows[0].final.size else "s--"
            (line,) = axes.plot(places, np.maximum(relative[k], 1e-3 * self.noise), style, markersize=4)
            curves[line] = self.names[k] + (f", order {order:.2f}" if order else "")
        if (relative[shown] <= self.noise).any():
            curves[axes.axhline(self.noise, color="grey", linestyle=":")] = "rounding"
        for place in (place for place, row in zip(places, self.rows, strict=True) if row.own):
            curves[axes.axvline(place, color="black", alpha=0.15, linewidth=6)] = "the case's own level"
        axes.set_xticks(places, [format(place, "," if counted else ".0e") for place in places])
        axes.set_xticks([], minor=True)
        axes.set_title(title)
        axes.grid(alpha=0.3)
        for text in axes.legend(list(curves), list(curves.values()), fontsize="small").get_texts():
            text.set_parse_math(False)
        return png(drawn)

    def _orders(self, relative: Array) -> _Entries:
        orders: _Entries = [None]
        for coarse, fine, a, b in zip(self.rows, self.rows[1:], relative, relative[1:], strict=False):
            if (
                a > self.noise
                and b > self.noise
                and coarse.fineness
                and (fine.fineness or 0) > coarse.fineness
            ):
                orders.append(math.log(a / b) / math.log((fine.fineness or 0) / coarse.fineness))
            else:
                orders.append(None)
        return orders


def _known(values: Array) -> _Entries:
    return [None if math.isnan(value) else value for value in values.tolist()]


def _written(values: _Entries, style: str) -> list[str]:
    return ["-" if value is None else format(value, style) for value in values]
