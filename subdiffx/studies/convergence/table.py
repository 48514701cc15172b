"""Errors and observed orders, as text, as CSV and as a plot."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from subdiffx.io.plots.figures import figure, png
from subdiffx.io.tables import csv_rows

_KINDS = "largest over time", "at the final time"


@dataclass(frozen=True)
class Row:
    """`fineness` grows in inverse proportion to the step or to the cells' size."""

    count: int
    fineness: float
    errors: tuple[float, float]  # the largest over time, and the final one


@dataclass(frozen=True)
class Table:
    """Errors up to `noise` are rounding, and give no order."""

    unit: str
    rows: list[Row]
    noise: float

    def entries(self) -> list[tuple[int, float, float | None, float, float | None]]:
        orders = [
            (None, None),
            *((self._order(a, b, 0), self._order(a, b, 1)) for a, b in pairwise(self.rows)),
        ]
        return [
            (r.count, r.errors[0], o[0], r.errors[1], o[1]) for r, o in zip(self.rows, orders, strict=True)
        ]

    def text(self) -> str:
        def order(value: float | None) -> str:
            return f"{'-':>7}" if value is None else f"{value:7.2f}"

        lines = [f"{self.unit:>10}{'largest error':>16}{'order':>7}{'final error':>16}{'order':>7}"]
        lines += [f"{n:>10,}{a:16.3e}{order(p)}{b:16.3e}{order(q)}" for n, a, p, b, q in self.entries()]
        return "\n".join(lines)

    def csv(self) -> str:
        return csv_rows([(self.unit, "error", "order", "final_error", "final_order"), *self.entries()])

    def plot(self, title: str) -> bytes:
        drawn = figure(6.4, 4.4)
        axes = drawn.add_subplot(xscale="log", yscale="log", xlabel=self.unit, ylabel="L² error", title=title)
        counts = [row.count for row in self.rows]
        for kind, name in enumerate(_KINDS):
            errors = np.maximum([row.errors[kind] for row in self.rows], 1e-6 * self.noise)
            order = self._order(self.rows[-2], self.rows[-1], kind) if len(self.rows) > 1 else None
            axes.plot(
                counts, errors, ("o-", "s--")[kind], label=name + (f", order {order:.2f}" if order else "")
            )
        if min(min(row.errors) for row in self.rows) <= self.noise:
            axes.axhline(self.noise, color="grey", linestyle=":", label="rounding")
        axes.set_xticks(counts, [f"{count:,}" for count in counts])
        axes.set_xticks([], minor=True)
        axes.grid(alpha=0.3)
        axes.legend()
        return png(drawn)

    def _order(self, coarse: Row, fine: Row, kind: int) -> float | None:
        if min(coarse.errors[kind], fine.errors[kind]) <= self.noise or fine.fineness <= coarse.fineness:
            return None
        return math.log(coarse.errors[kind] / fine.errors[kind]) / math.log(fine.fineness / coarse.fineness)
