"""A step on the whole mesh, with a moving source: its time, and the memory of many steps."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import ufl
from dolfinx import fem

import subdiffx as sd
from benchmarks import cases, floor, processes
from benchmarks.clock import seconds
from benchmarks.schemes import Equations
from benchmarks.tables import at_most, table
from subdiffx.forms.space import Space
from subdiffx.solver.temporal.history import BLOCK


def measure(quick: bool, folder: Path) -> Iterator[str]:
    cells, steps = (16, 200) if quick else (256, 1000)
    step, substitution, ours, compiled = _milliseconds(cells, steps)
    evaluation = min(ours, compiled)
    ratio = step / (substitution + evaluation)
    yield table(
        [f"{cells}² cells", "ms"],
        [
            ["A step", step],
            ["A back-substitution of the floor", substitution],
            ["The source's load vector, by subdiffx", ours],
            ["The same, by a compiled DOLFINx form", compiled],
            [f"Step / (back-substitution + the faster load) ({at_most(ratio, 2)})", ratio],
            ["Step / (2 back-substitutions + the faster load)", step / (2 * substitution + evaluation)],
        ],
    )
    counts = steps // 4, 10 * (steps // 4)
    few, many = (processes.subdiffx_run(cases.case(2, cells, cases.moving(2), n)).peak_bytes for n in counts)
    yield table(
        ["Steps", "Peak MB"],
        [
            [counts[0], few / 1e6],
            [counts[1], many / 1e6],
            [f"Ratio ({at_most(many / few, 1.25)})", many / few],
        ],
    )


def _milliseconds(cells: int, steps: int) -> list[float]:
    """Medians over stretches of steps, between which the other tasks take their turns."""
    problem = sd.Problem(sd.rectangle(cells=cells), 0.5, initial=cases.INITIAL, source=cases.moving(2))
    equations, (ksp, b, x) = Equations(problem), floor.elliptic_problem(cells)
    compiled_load = _compiled_load(equations.space)
    assert np.allclose(compiled_load(0.3), equations.load(0.3), rtol=1e-9, atol=0)
    states, stretch = sd.states(problem, sd.TimeGrid(1, steps)), 2 * BLOCK
    tasks = [lambda t: next(states), lambda t: ksp.solve(b, x), equations.load, compiled_load]

    def repeated(task: Callable[[float], object], first: int) -> None:
        for step in range(first, first + stretch):
            task(step / steps)

    firsts = range(0, steps - stretch, stretch)
    _, *settled = ([seconds(partial(repeated, task, first)) for task in tasks] for first in firsts)
    return list(1e3 * np.median(settled, axis=0) / stretch)


def _compiled_load(space: Space) -> Callable[[float], np.ndarray]:
    """The moving source as a user of DOLFINx would assemble it, with the same quadrature."""
    (x, y), t = ufl.SpatialCoordinate(space.mesh), fem.Constant(space.mesh, 0.0)
    source = eval(cases.moving(2), {"x": x, "y": y, "t": t, "exp": ufl.exp, "cos": ufl.cos, "sin": ufl.sin})
    form = fem.form(source * ufl.TestFunction(space.V) * ufl.dx(degree=space.quadrature_degree))

    def load(time: float) -> np.ndarray:
        t.value = time
        return np.asarray(fem.assemble_vector(form).array)

    return load
