"""Small nonlinear models, where the cost is Python's own: a front beside SciPy's Radau, and three ODEs."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp

import subdiffx as sd
from benchmarks.clock import seconds
from benchmarks.tables import table
from subdiffx.runtime.arrays import Array

_DIFFUSIVITY, _RATE, _END, _TOLERANCE = 1e-3, 10.0, 3.0, 1e-6  # the front crosses about half of the interval


def measure(quick: bool, folder: Path) -> Iterator[str]:
    cells, steps, repeats = (20, 50, 1) if quick else (400, 10_000, 5)
    rivals = partial(front, cells), partial(front_by_scipy, cells)
    ours, theirs = np.min([[seconds(task) for task in rivals] for _ in range(repeats)], axis=0)
    yield table(
        ["Fisher's front", "subdiffx, CPU s", "SciPy's Radau", "Ratio"],
        [[f"{cells} cells", ours, theirs, ours / theirs]],
    )
    run = _lorenz(steps)
    yield table(["Lorenz's equations of order 0.95", "ms a step"], [[steps, 1e3 * seconds(run) / steps]])


def front(cells: int) -> Array:
    """u′ = D u″ + r u (1 − u) between sealed walls, at the end, from left to right."""
    problem = sd.Problem(
        sd.interval(cells=cells),
        1,
        diffusivity=_DIFFUSIVITY,
        source=f"{_RATE}*u*(1 - u)",
        initial="1/(1 + exp(100*(x - 0.1)))",
        boundary={"default": sd.Flux()},
    )
    u = sd.solve(problem, sd.TimeGrid(_END, tolerance=_TOLERANCE)).u
    return np.asarray(u.x.array[np.argsort(u.function_space.tabulate_dof_coordinates()[:, 0])])


def front_by_scipy(cells: int) -> Array:
    """The same by central differences on the same nodes, with the exact sparse Jacobian."""
    x = np.linspace(0, 1, cells + 1)
    above = np.append(2, np.ones(cells - 1))  # a sealed wall mirrors its neighbour
    second = sparse.diags([above[::-1], np.full(cells + 1, -2.0), above], [-1, 0, 1], format="csc")
    diffusion = _DIFFUSIVITY * cells**2 * second
    found = solve_ivp(
        lambda t, u: diffusion @ u + _RATE * u * (1 - u),
        (0, _END),
        1 / (1 + np.exp(100 * (x - 0.1))),
        "Radau",
        jac=lambda t, u: diffusion + sparse.diags(_RATE * (1 - 2 * u)),
        rtol=_TOLERANCE,
        atol=_TOLERANCE,
    )
    return np.asarray(found.y[:, -1])


def _lorenz(steps: int) -> Callable[[], object]:
    """In a stirred vessel, which is one sealed cell."""
    rates = {"a": "10*(b - a)", "b": "a*(28 - c) - b", "c": "a*b - 8/3*c"}
    species = {
        name: sd.Species(initial=1, source=rate, boundary={"default": sd.Flux()})
        for name, rate in rates.items()
    }
    problem = sd.Problem(sd.interval(cells=1), 0.95, species=species)
    return partial(sd.solve, problem, sd.TimeGrid(10, steps))
