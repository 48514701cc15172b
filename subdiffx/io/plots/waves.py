"""The pictures of a frequency response. Each is drawn `on` an empty figure if one is given."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from subdiffx.expressions.exponentials import ComplexArray
from subdiffx.io.plots.figures import Panel, label, laid_out
from subdiffx.io.plots.labels import number
from subdiffx.runtime.arrays import Array

_MOST_SERIES = 6  # more panels would not be read
_FEW = 30  # frequencies, up to which each gets a mark


def bode(frequencies: Array, series: Mapping[str, ComplexArray], on: Any = None) -> Any:
    """The size and the phase of each series against the frequency."""
    names, order = list(series)[:_MOST_SERIES], np.argsort(frequencies)
    drawn, axes = laid_out([Panel()] * (2 * len(names)), on=on)
    for name, size, phase in zip(names, axes[::2], axes[1::2], strict=True):
        values = series[name][order]
        size.plot(frequencies[order], abs(values), **_style(order.size))
        size.set(ylabel=f"|{label(name)}|", yscale="log" if (abs(values) > 0).any() else "linear")
        angles = np.angle(values)
        angles[np.isfinite(angles)] = np.unwrap(angles[np.isfinite(angles)])
        phase.plot(frequencies[order], np.degrees(angles), **_style(order.size))
        phase.set(ylabel=f"Phase of {label(name)} (degrees)")
        for each in (size, phase):
            each.set(xscale="log", xlabel="Frequency")
    return drawn


def nyquist(frequencies: Array, series: Mapping[str, ComplexArray], on: Any = None) -> Any:
    """Each series in the complex plane, with −Im upwards as for an impedance, and its end frequencies."""
    names, order = list(series)[:_MOST_SERIES], np.argsort(frequencies)
    drawn, axes = laid_out([Panel()] * len(names), on=on)
    for name, plane in zip(names, axes, strict=True):
        values = series[name]
        plane.plot(values.real[order], -values.imag[order], **_style(order.size))
        for end in (end for end in order[[0, -1]] if np.isfinite(values[end])):
            place = values[end].real, -values[end].imag
            text = f"f = {number(frequencies[end])}"
            plane.annotate(text, place, (-5, 5), textcoords="offset points", size="small", ha="right")
        plane.set(xlabel=f"Re {label(name)}", ylabel=f"−Im {label(name)}")
        plane.margins(0.08)
        plane.set_aspect("equal", adjustable="datalim")
    return drawn


def _style(count: int) -> dict[str, Any]:
    return {"marker": "o", "markersize": 3.5} if count <= _FEW else {}
