"""Fits of linear models with a flow: a column, a logger's record as its inlet, and a large mesh."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.linalg import lapack

import subdiffx as sd
from benchmarks import cases
from benchmarks.clock import seconds
from benchmarks.tables import table

_NOISE = 0.005


def measure(quick: bool, folder: Path) -> Iterator[str]:
    rows = []
    for name, (make, truth, start, grid, method, probes) in setups(quick).items():
        times = grid.end * np.arange(1, 31) / 30 if name != "logger" else grid.end * np.arange(1, 501) / 500
        problem = make(truth)

        def solved(
            problem: sd.Problem = problem, rest: Any = (grid, method), at: Any = (probes, times)
        ) -> Any:
            return sd.solve(problem, *rest, probes=at[0], times=at[1], frames=0, frames_only=True).series

        series, noise = solved(), np.random.default_rng(0)
        data = {"t": times}
        for column in (
            column for column in series if column.endswith(tuple(probes)) and "held" not in column
        ):
            values = np.interp(times, series["t"], series[column])
            data[column] = values + _NOISE * values.max() * noise.normal(size=times.size)
        forward, fits = seconds(solved), list[sd.Fit]()
        options = {"probes": probes, "compare": False, "intervals": "linear"}
        arguments = make(start), grid, data, list(truth), method
        fitting = min(
            seconds(lambda: fits.append(sd.fit(*arguments, **options)))  # noqa: B023
            for _ in range(1 if name == "plane" else 3)
        )
        worst = max(abs(fits[-1].values[key] - truth[key]) / fits[-1].stderr[key] for key in truth)
        trials = fits[-1].summary["trials"]
        rows.append([name, len(truth), trials, worst, fitting, fitting / forward, fitting / unit()])
    header = ["Fit", "Values", "Trials", "Worst miss, in standard errors", "Seconds", "Forward runs", "Units"]
    yield table(header, rows)


def setups(quick: bool) -> dict[str, tuple[Any, ...]]:
    """For each: the problem as a function of its values, the true ones, those to start from, and the rest."""
    line, square = sd.interval((0, 1.5), cells=20 if quick else 150), sd.rectangle(cells=12 if quick else 256)
    knots = np.linspace(0, 20, 50 if quick else 5000)
    record = np.exp(-((knots - 4) ** 2)) + 0.02 * np.random.default_rng(1).normal(size=knots.size)

    def column(values: dict[str, float], inlet: str = "t < 6.494") -> sd.Problem:
        """Two regions, as in CXTFIT's example of boron in a soil column."""
        ends = {"left": sd.Value(inlet), "right": sd.Outflow()}
        exchange = "omega*(held - mobile)"
        mobile = sd.Species(
            capacity="3.9*beta", diffusivity=0.0134, velocity=1, source=exchange, boundary=ends
        )
        held = sd.Species(capacity="3.9*(1 - beta)", diffusivity=0, source=f"-{exchange}")
        species, tables = (
            {"mobile": mobile, "held": held},
            {"record": (knots, record)} if "record" in inlet else {},
        )
        return sd.Problem(line, 1, species=species, parameters=values, tables=tables)

    def plane(values: dict[str, float]) -> sd.Problem:
        rest = {"initial": cases.INITIAL, "parameters": values}
        return sd.Problem(square, "a", diffusivity="D", velocity=["v", "w"], **rest)

    in_line = {"beta": 0.58, "omega": 0.7}, {"beta": 0.75, "omega": 1.0}, sd.TimeGrid(20), sd.Method(degree=2)
    in_plane = {"a": 0.6, "D": 0.02, "v": 1.0, "w": 0.5}, {"a": 0.7, "D": 0.03, "v": 0.8, "w": 0.4}
    wells = {"near": (0.55, 0.5), "far": (0.8, 0.6), "side": (0.6, 0.15)}
    return {
        "column": (column, *in_line, {"outlet": 1}),
        "logger": (lambda values: column(values, "record(t)"), *in_line, {"outlet": 1}),
        "plane": (plane, *in_plane, sd.TimeGrid(1), sd.Method(), wells),
    }


def unit() -> float:
    """The seconds of 200 complex tridiagonal solves of 600 unknowns by LAPACK: a bare script's one curve."""
    side, diagonal, load = np.full(599, -1 + 0j), np.full(600, 2.1 + 0.3j), np.ones(600, dtype=complex)
    return min(
        seconds(lambda: [lapack.zgtsv(side, diagonal, side, load) for _ in range(200)]) for _ in range(20)
    )
