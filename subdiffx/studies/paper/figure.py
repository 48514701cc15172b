"""Figure 1: V and U at x = π/2 for u = t^0.1 sin x, as the number m of terms grows."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from subdiffx.io.plots import figures
from subdiffx.runtime.arrays import Array
from subdiffx.studies.paper.examples import FIGURE_ALPHA, FIGURE_EXAMPLE
from subdiffx.studies.paper.scheme import PublishedScheme, Setup
from subdiffx.studies.paper.sharing import shared_out

CELLS, STEPS = 100, 100  # h = π/50 and τ = 0.01
DEPTHS = (0, 4, 10, 20, 30)  # up to ⌈3/α⌉, and even, because V has the sign of (−1)ᵐ


@dataclass(frozen=True)
class DepthCurve:
    """The remainder V and the solution U at x = π/2, from t = 0 on."""

    depth: int
    times: Array
    V: Array
    U: Array

    @property
    def errors(self) -> Array:
        return abs(self.U - self.times**FIGURE_ALPHA)

    @property
    def roughness(self) -> float:
        """The largest second difference of V."""
        return float(abs(np.diff(self.V, 2)).max())


def curves(comm: MPI.Comm) -> list[DepthCurve]:
    """One for each of `DEPTHS`. Collective."""
    setups = [Setup(FIGURE_EXAMPLE, FIGURE_ALPHA, CELLS, STEPS, depth=depth) for depth in DEPTHS]
    results = shared_out(comm, _curve, setups)
    return [results[setup] for setup in setups]


def drawn(curves: list[DepthCurve]) -> bytes:
    """The picture, as a PNG."""
    picture = figures.figure(11, 3.8)
    remainder, solution, error = picture.subplots(1, 3)
    for curve in curves:
        remainder.plot(curve.times, curve.V, label=f"m = {curve.depth}")
        solution.plot(curve.times, curve.U)
        error.semilogy(curve.times[1:], curve.errors[1:])
    t = np.linspace(0, 1, 200) ** 6
    solution.plot(t, t**FIGURE_ALPHA, "k:", label="exact u")
    titles = ("Remainder V", "Solution U", "Error |U − u|")
    for axes, title in zip((remainder, solution, error), titles, strict=True):
        axes.set(title=f"{title} at x = π/2", xlabel="t")
        axes.grid(alpha=0.3)
    picture.legend(loc="outside lower center", ncols=len(curves) + 1, frameon=False)
    return figures.png(picture)


def _curve(setup: Setup) -> DepthCurve:
    run = PublishedScheme(setup)
    (node,) = np.flatnonzero(run.positions[0] == setup.cells // 4)
    V = np.array([0.0, *(remainder[node] for remainder in run.remainders())])
    return DepthCurve(run.depth, run.times, V, V + [run.known(t)[node] for t in run.times])
