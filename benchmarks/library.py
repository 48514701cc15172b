"""pycaputo as a scheme, on the product's matrices made dense. For small meshes."""

from functools import partial

import numpy as np
from pycaputo.controller import make_graded_controller
from pycaputo.derivatives import CaputoDerivative
from pycaputo.events import StepCompleted
from pycaputo.fode.caputo import Trapezoidal
from pycaputo.stepping import evolve

import subdiffx as sd
from benchmarks.schemes import Equations, Steps
from subdiffx.runtime.arrays import Array


def pycaputo(problem: sd.Problem, steps: int, grading: float) -> Steps:
    """Its implicit trapezoidal rule, with one linear solve in place of its root finder."""
    equations = Equations(problem)
    free, identity = ~equations.space.fixed, np.eye(equations.space.size)
    M, K = (
        np.array([product(unit)[free] for unit in identity[free]])
        for product in (equations.system.mass, equations.system.stiffness)
    )
    inverse = np.linalg.inv(M)

    class Linear(Trapezoidal):  # type: ignore[type-arg]
        def solve(self, t: float, y0: Array, c: Array, r: Array) -> Array:
            return np.linalg.solve(M + c[0] * K, M @ r + c[0] * equations.load(t)[free])

    method = Linear(
        ds=(CaputoDerivative(problem.alpha),) * len(M),
        control=make_graded_controller(0.0, 1.0, nsteps=steps, r=grading),
        source=lambda t, y: inverse @ (equations.load(t)[free] - K @ y),
        source_jac=None,
        y0=(equations.initial[free],),
    )
    for event in evolve(method, dtinit=steps**-grading):
        if isinstance(event, StepCompleted) and event.t:
            yield float(event.t), partial(np.matmul, identity[:, free], event.y)
