"""Series over time: which to show, which share a panel, and the drawing."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from subdiffx.io.cases.output import Label
from subdiffx.io.plots import scales
from subdiffx.io.plots.figures import LEGEND
from subdiffx.io.plots.labels import caption, number, text
from subdiffx.io.plots.marks import name_verticals
from subdiffx.io.results.presentation import Presentation
from subdiffx.runtime.arrays import Array

_MOST_ENTRIES = 10  # of a legend
_QUANTITIES = {"mass": "mass", "flux": "inward flux", "inflow": "inflow"}


@dataclass(frozen=True)
class Curve:
    """`kind` is "mass", "flux", "inflow", "level", "withdrawn", "formula", or "value" of a `field`."""

    name: str
    kind: str
    field: str
    label: Label  # of the vertical axis
    legend: str
    values: Array  # in the label's unit
    labelled: bool  # by the user


def curve(shown: Presentation, name: str, values: Array) -> Curve:
    labels, (field, own) = shown.names, _owner(shown, name)
    kind, _, place = own.partition("_")
    if name in shown.formulas:
        kind, label, place = "formula", Label(name), name
    elif name in shown.reservoirs:  # a panel for each, since a donor dwarfs a receiver
        kind, field, own, place = "level", shown.reservoirs[name], name, name
        label = replace(labels[field], text=f"{labels[field].text} in {name}")
    elif (reservoir := name.removesuffix("_withdrawn")) in shown.reservoirs:
        kind, label, own, place = "withdrawn", Label(f"withdrawn from {reservoir}"), name, name
    elif own in shown.probes or kind == "mean":
        kind, label, place = "value", labels[field], own if own in shown.probes else f"mean over {place}"
    elif own == "mass" and field in shown.with_capacity:
        label = Label("∫u, without the capacity")
    elif own == "mass" or (kind in ("flux", "inflow") and place):
        label = Label(_QUANTITIES[kind])
    else:
        kind, label, place = "formula", Label(name), name
    if given := next((labels[key] for key in (name, own) if key in labels), None):
        label, place = (label, given.text) if kind == "value" and not given.unit else (given, place)
    legend = ", ".join(filter(None, [field * (own != name), place])) or name
    return Curve(
        name, kind, field, label, legend, values / label.scale, given is not None and kind != "value"
    )


def overview_panels(shown: Presentation, series: Mapping[str, Array]) -> tuple[list[list[Curve]], list[str]]:
    """The curves that are worth a look, by panel, and a remark for each mass that stays constant.

    Labels on some series select them. Below order 1 a flux is not the rate of its inflow, and
    only the inflow can be measured. With a capacity ∫u is no amount, so it shows only for want of others.
    """
    curves = [curve(shown, name, values) for name, values in series.items() if name != "t"]
    if any(c.labelled for c in curves):
        curves = [c for c in curves if c.labelled or c.kind in ("value", "level")]
    else:
        curves = [c for c in curves if c.kind != "withdrawn" or c.values.any()]
        summed = {c.field for c in curves if c.kind == "inflow" and shown.orders.get(c.field) != 1}
        curves = [c for c in curves if not (c.kind == "flux" and c.field in summed)]
        curves = [c for c in curves if not (c.kind == "mass" and c.field in shown.with_capacity)] or curves
    constant = [c for c in curves if c.kind == "mass" and scales.is_constant(c.values, 1e-7)]
    panels: dict[Label, list[Curve]] = {}
    for one in sorted(curves, key=lambda c: not (c.labelled or c.kind in ("formula", "level", "withdrawn"))):
        if not any(one is other for other in constant):
            panels.setdefault(one.label, []).append(one)
    remarks = [
        f"{text(_subject(shown, c))} stays at {number(c.values[-1])} {text(c.label.unit)}" for c in constant
    ]
    return list(panels.values()), [remark.rstrip() for remark in remarks]


def time_start(shown: Presentation, times: Array, curves: Sequence[Curve]) -> float | None:
    """Where a logarithmic time axis begins, which is before the first event. None for a linear axis."""
    start = scales.logarithmic_start(times, [c.values for c in curves], shown.log.x)
    return start and min([start, *(t / 2 for _, t in shown.events if t > 0)])


def draw_series(
    axes: Any, shown: Presentation, times: Array, curves: Sequence[Curve], start: float | None
) -> None:
    """With a `start`, time runs from there on a logarithmic scale."""
    labels, first = (
        shown.names,
        0 if start is None else max(int(np.searchsorted(times, start, "right")) - 1, 1),
    )
    along = labels.scaled("t", times[first:])
    curves = [replace(c, values=scales.levelled(c.values[first:])) for c in curves]
    mixed = len({c.label for c in curves}) > 1
    for one in curves:
        rows = scales.envelope(along if start is None else np.log(along), one.values)
        entry = caption(one.label) if mixed and one.kind != "value" and one.labelled else text(one.legend)
        axes.plot(
            along[rows], one.values[rows], label=text(one.name) if mixed and not one.labelled else entry
        )
    axes.set(xlabel=labels.axis("t"), ylabel="" if mixed else caption(curves[0].label))
    axes.grid(alpha=0.3)
    axes.set_xmargin(0)
    if start is not None:
        scales.make_logarithmic(axes, "x", min(along[0], start / labels["t"].scale), along[-1])
    if floor := scales.logarithmic_floor([c.values for c in curves], shown.log.y):
        scales.make_logarithmic(axes, "y", floor, 2 * max(np.nanmax(c.values) for c in curves))
    name_verticals(axes, [(text(name, 24), t / labels["t"].scale) for name, t in shown.events], "--")
    one = curves[0]
    named = one.labelled or one.kind in ("level", "withdrawn") or one.legend in (one.label.text, "mass")
    obvious = len(curves) == 1 and named
    if not obvious and len(curves) <= _MOST_ENTRIES:
        axes.legend(**LEGEND)


def _subject(shown: Presentation, mass: Curve) -> str:
    if mass.labelled:
        return mass.label.text
    return f"∫{mass.field}" if mass.field in shown.with_capacity else mass.name


def _owner(shown: Presentation, name: str) -> tuple[str, str]:
    """The field that a column belongs to, and the column's name without that prefix."""
    for field in sorted(shown.orders if shown.prefixed else (), key=len, reverse=True):
        if name.startswith(f"{field}_") and name not in shown.formulas:
            return field, name.removeprefix(f"{field}_")
    return "u", name
