"""What a prediction gives: bands of the series, and the distribution of each event."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from subdiffx.io.cases.output import Label
from subdiffx.runtime.arrays import Array, Mask
from subdiffx.runtime.errors import InputError
from subdiffx.solutions.display import Card
from subdiffx.studies.display import ShownAsCard
from subdiffx.studies.fitting.statistics.uncertainty import LEVEL
from subdiffx.studies.questions.ensemble import warnings_of
from subdiffx.studies.questions.inputs import Draws
from subdiffx.studies.questions.members import Outcome
from subdiffx.studies.questions.variance import VarianceShares

_LEVELS = np.array([0.5, (1 - LEVEL) / 2, (1 + LEVEL) / 2])
_SUFFIXES = ("", "_low", "_high")  # of the columns for those levels
_FEW_DRAWS = 200  # with fewer, under five lie beyond each end of an interval


@dataclass(frozen=True, repr=False)
class Forecast(ShownAsCard):
    """The result of `predict`. It is the same on all ranks.

    Attributes:
        table: "t"; each series' median, with its 95 % band as NAME_low and NAME_high; and for each event
            the chance that it has come.
        draws: A row for each draw: its values, each event, and each series at the end. NaN stands for an
            event that does not come, and for all results of a draw that failed.
        summary: What predict.json holds.
    """

    table: dict[str, Array]
    draws: dict[str, Array]
    summary: dict[str, Any]
    labels: dict[str, Label]

    @property
    def events(self) -> dict[str, dict[str, Any]]:
        """Each event's "median", "interval", "chance" by the end, and the "shares" of its variance.

        None stands for a time after the end.
        """
        return dict(self.summary["events"])

    @property
    def warnings(self) -> list[str]:
        return list(self.summary["warnings"])

    def plot(self) -> Any:
        """Draw the chance of each event and the bands, in a new figure. Returns its axes."""
        from subdiffx.io.plots.figures import own_figure  # Matplotlib is slow to load
        from subdiffx.studies.questions.plot import bands

        return list(bands(self, own_figure()).axes)

    def _card(self) -> Card:
        summary, end, rows, notes = self.summary, float(self.table["t"][-1]), [], []
        for name, entry in summary["events"].items():
            rows.append([name, *self._cells("t", entry, f"> {self._with_unit('t', end)}")])
            if entry["chance"] < 1:
                notes.append(
                    f"The chance of {name} by {self._with_unit('t', end)} is {100 * entry['chance']:.3g} %."
                )
        for name, entry in summary["series"].items():
            rows.append([f"{name} at the end", *self._cells(name, entry, "–")])
        failed = f", of which {summary['failed']:,} failed" if summary["failed"] else ""
        title = f"{summary['draws']:,} draws of {', '.join(summary['inputs'])}{failed}"
        header = ["", "median", "95 % from", "to", "most variance from"]
        width = len(header) - (len(summary["independent_inputs"]) == 1)
        return Card(title, [row[:width] for row in rows], header[:width], notes)

    def _cells(self, quantity: str, entry: dict[str, Any], unknown: str) -> list[str]:
        numbers = [entry["median"], *entry["interval"]]
        largest = [f"{name}, {100 * share:.0f} %" for name, share in (entry["shares"] or {}).items()]
        digits = 4 if None in numbers else _digits(*numbers)
        return [
            *(unknown if n is None else self._with_unit(quantity, n, digits) for n in numbers),
            (*largest, "")[0],
        ]

    def _with_unit(self, quantity: str, value: float, digits: int = 4) -> str:
        label = self.labels.get(quantity, Label(quantity))
        return f"{value / label.scale:.{digits}g} {label.unit}".rstrip()


def _digits(median: float, low: float, high: float) -> int:
    """Enough to show two digits of the interval's width."""
    ratio = abs(median) / (high - low) if high > low else 100.0
    return int(np.clip(np.ceil(np.log10(max(ratio, 1))) + 2, 3, 6))


def require_own_columns(series: list[str], events: list[str]) -> None:
    columns = ["t", *(name + suffix for name in series for suffix in _SUFFIXES), *events]
    if twice := [name for name in columns if columns.count(name) > 1]:
        raise InputError(f"{twice[0]} is also the name of an edge of a band in a prediction. Rename it.")


def forecast(
    draws: Draws, outcomes: list[Outcome], times: Array, labels: dict[str, Label], facts: dict[str, Any]
) -> Forecast:
    """The statistics of the draws that did not fail. The summary begins with the `facts`."""
    solved = np.array([each.failure is None for each in outcomes])
    kept = [each for each in outcomes if each.failure is None]
    shares = VarianceShares(draws.values[solved], draws.groups)
    table, results, series, events = {"t": times}, dict[str, Array](), {}, {}
    for name in [name for name in kept[0].series if name != "t" and all(name in e.series for e in kept)]:
        curves = np.array([each.series[name] for each in kept])
        edges = _quantiles(curves, _LEVELS)
        table |= {name + suffix: edge for suffix, edge in zip(_SUFFIXES, edges, strict=True)}
        results[name] = curves[:, -1]
        series[name] = _entry(edges[:, -1]) | {"shares": shares.of(curves[:, -1])}
    for name in kept[0].events:
        results[name] = np.array([each.events[name] for each in kept], dtype=float)
        when = np.where(np.isnan(results[name]), np.inf, results[name])
        table[name] = np.searchsorted(np.sort(when), times, side="right") / when.size
        events[name] = _entry(_quantiles(when, _LEVELS)) | {
            "chance": float(np.isfinite(when).mean()),
            "shares": shares.of(np.minimum(when, times[-1])),
        }
    notes = _of_failures(solved) + draws.notes + warnings_of(draws.names, draws.values.tolist(), outcomes)
    if solved.size < _FEW_DRAWS:
        notes.append(f"{solved.size} draws place the ends of a 95 % interval only roughly. Take 1000.")
    inputs = dict(zip(draws.names, draws.values.T, strict=True))
    summary = facts | {
        "draws": solved.size,
        "failed": solved.size - len(kept),
        "effective_draws_from_fit": draws.worth and round(draws.worth),
        "inputs": {name: _entry(_quantiles(values, _LEVELS)) for name, values in inputs.items()},
        "independent_inputs": list(draws.groups),
        "events": events,
        "series": series,
        "warnings": notes,
    }
    listed = {f"{name} (drawn)" if name in results else name: values for name, values in inputs.items()}
    for name in [*events, *series]:
        listed[name] = np.full(solved.size, np.nan)
        listed[name][solved] = results[name]
    if not solved.all():
        listed["failure"] = np.array([each.failure or "" for each in outcomes])
    return Forecast(table, listed, summary, labels)


def _quantiles(values: Array, levels: Array) -> Array:
    """Over the first axis. Hazen's rule suits evenly spread draws. NaN beside a draw that is not finite."""
    with np.errstate(invalid="ignore"):
        found: Array = np.quantile(values, levels, axis=0, method="hazen")
    return found


def _entry(quantiles: Array) -> dict[str, Any]:
    median, low, high = (float(each) if np.isfinite(each) else None for each in quantiles)
    return {"median": median, "interval": [low, high]}


def _of_failures(solved: Mask) -> list[str]:
    """Draws seldom fail at random. At worst, all that did would have lain outside an interval."""
    if solved.all():
        return []
    share = solved.mean()
    return [
        f"{np.sum(~solved)} of {solved.size} draws failed and are left out, which may bias every result: a "
        f"95 % interval may hold as little as {100 * LEVEL * share:.1f} %, and a chance may be off by "
        f"{100 * (1 - share):.2g} percentage points. If their values are impossible, exclude them by bounds."
    ]
