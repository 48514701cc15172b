"""`mesh.tolerance` beside even meshes, the cost of its search, and that of the look at a given mesh."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

import subdiffx as sd
from benchmarks import cases
from benchmarks.clock import seconds
from benchmarks.tables import table
from subdiffx.forms.quadrature import Rule
from subdiffx.runtime.arrays import Array

_LAYER, _ALPHA, _GRID = 0.002, 0.6, sd.TimeGrid(1)
_MOST_UNKNOWNS = 150_000

type Build = Callable[[int, float | None], sd.Problem]


def measure(quick: bool, folder: Path) -> Iterator[str]:
    tolerance, most = (1e-2, 2000) if quick else (1e-5, _MOST_UNKNOWNS)
    with warnings.catch_warnings(action="ignore", category=sd.AccuracyWarning):
        rows = [
            ["L-shape", *_compared(_l_shape, _corner, tolerance, most)],
            ["Wall layer", *_compared(_square, _wall, 10 * tolerance, most)],
        ]
        header = [
            "Tolerance",
            "Degree",
            "Error",
            "Unknowns",
            "Even mesh",
            "Ratio",
            "Meshes",
            "Runs on the last",
        ]
        yield table(["Problem", *header], rows)
        looks = [[f"{n}²", 100 * _share_of_the_look(n)] for n in ((8,) if quick else (16, 128, 512))]
        yield table(["Cells", "The look, in % of a solve with nothing to step"], looks)


def _corner(x: Array) -> Array:
    return np.asarray((-(x[0] + 1j * x[1]) * np.exp(-0.25j * np.pi)) ** (2 / 3)).real


def _wall(x: Array) -> Array:
    return np.exp(-x[0] / _LAYER)


def _growing(domain: sd.Domain, steady: str, **data: float) -> sd.Problem:
    """The solution is (1 + tᵅ) times that of the steady problem."""
    source, value = f"gamma(1 + alpha)*{steady}", sd.Value(f"(1 + t^alpha)*{steady}")
    return sd.Problem(domain, _ALPHA, initial=steady, source=source, boundary={"default": value}, **data)


def _l_shape(cells: int, tolerance: float | None) -> sd.Problem:
    square = mesh.create_rectangle(MPI.COMM_SELF, [[-1, -1], [1, 1]], [cells, cells])
    kept = mesh.locate_entities(square, 2, lambda x: np.minimum(x[0], x[1]) < 1e-9)
    domain = sd.Domain(mesh.create_submesh(square, 2, kept)[0], tolerance=tolerance)
    return _growing(domain, "(x^2 + y^2)^(1/3)*cos(2/3*atan2(x - y, -x - y))")


def _square(cells: int, tolerance: float | None) -> sd.Problem:
    domain = sd.rectangle(cells=cells, tolerance=tolerance)
    return _growing(domain, f"exp(-x/{_LAYER})", diffusivity=_LAYER**2, reaction=1)


def _compared(build: Build, steady: Callable[[Array], Array], tolerance: float, most: int) -> list[object]:
    """The even meshes have the same degree. Beyond `most` unknowns they are extrapolated, and marked ~."""
    problem, found = build(4, tolerance), list[sd.Solution]()
    sd.solve(problem, _GRID)  # compiles the forms
    search = seconds(lambda: found.append(sd.solve(problem, _GRID)))
    summary, error = found[0].summary, _error(found[0], steady)
    method, last = sd.Method(degree=summary["degree"]), sd.Domain(found[0].u.function_space.mesh)
    run = min(seconds(lambda: sd.solve(replace(problem, domain=last), _GRID, method)) for _ in range(3))

    ladder: list[tuple[int, float]] = []
    while len(ladder) < 2 or (ladder[-1][1] > error and 4 * ladder[-1][0] < most):
        even = sd.solve(build(8 * 2 ** len(ladder), None), _GRID, method)
        ladder.append((even.summary["unknowns"], _error(even, steady)))
    (few, coarse), (many, fine) = ladder[-2:]
    # Within a layer that it has yet to resolve, an even mesh is granted its full order.
    rate = np.log(coarse / fine) / np.log(many / few) if steady is _corner else (method.degree + 1) / 2
    needed, mark = many * (fine / error) ** (1 / rate), "~" * bool(fine > error)
    sizes = summary["unknowns"], f"{mark}{needed:,.0f}", f"{mark}{needed / summary['unknowns']:.0f}"
    return [tolerance, summary["degree"], error, *sizes, summary["meshes"], search / run]


def _error(solution: sd.Solution, steady: Callable[[Array], Array]) -> float:
    V, squares = solution.u.function_space, np.zeros(2)
    for patch in Rule.on_cells(V, np.arange(len(V.dofmap.list), dtype=np.int32), 14).patches():
        exact = 2 * steady(patch.x)
        squares += [
            (u**2 * patch.weights).sum() for u in (patch.interpolated(solution.u.x.array) - exact, exact)
        ]
    return float(np.sqrt(squares[0] / squares[1]))


def _share_of_the_look(cells: int) -> float:
    problem = sd.Problem(sd.rectangle(cells=cells), _ALPHA, initial=cases.INITIAL)
    timings = sd.solve(problem, _GRID, frames=4).summary["timings"]
    return float(timings["resolution"] / sum(spent for phase, spent in timings.items() if phase != "total"))
