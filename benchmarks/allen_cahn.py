"""The Allen–Cahn equation as it is usually solved: graded L1 steps, and Newton's method in DOLFINx."""

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc

import subdiffx as sd
from benchmarks.schemes import BLOCK, Steps, l1_weights
from subdiffx.runtime.arrays import Array

DIFFUSIVITY, SOURCE = 0.01, "u - u^3"
_SETTLED = 1e-7  # the last correction; what is left after it is far smaller


class Tight:
    """There is no exact answer, so a run to 1e-9 is the judge. L1 converges to it."""

    def __init__(self, problem: sd.Problem) -> None:
        self._final = sd.solve(problem, sd.TimeGrid(1, tolerance=1e-9)).u.x.array

    def error(self, t: float, field: Array) -> float:
        assert t == 1
        return float(np.linalg.norm(field - self._final) / np.linalg.norm(self._final))


def newton_l1(problem: sd.Problem, steps: int, grading: float) -> Steps:
    """With subdiffx's quadrature, one factorisation a step, and the history by blocked matrix products."""
    u = next(sd.states(sd.Problem(problem.domain, 1, initial=problem.initial), sd.TimeGrid(1, 1))).u
    V, square = u.function_space, u.function_space.mesh
    wall = fem.dirichletbc(
        0.0, fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(square.topology)), V
    )
    known, weight, v = fem.Function(V), fem.Constant(square, 1.0), ufl.TestFunction(V)
    positive = ufl.max_value(u, 0)  # as in subdiffx, an undershoot does not grow
    F = (
        (weight * u + known - positive + positive**3) * v + DIFFUSIVITY * ufl.inner(ufl.grad(u), ufl.grad(v))
    ) * ufl.dx(degree=2)
    residual, jacobian = fem.form(F), fem.form(ufl.derivative(F, u))
    A, ksp = assemble_matrix(jacobian, bcs=[wall]), PETSc.KSP().create(square.comm)
    A.assemble()
    ksp.setOperators(A)
    ksp.setType("preonly")
    ksp.getPC().setType("cholesky")
    ksp.getPC().setFactorOrdering("nd")
    change, load = A.createVecs()

    times, values = (np.arange(steps + 1) / steps) ** grading, u.x.array
    weights, increments = l1_weights(times, problem.alpha), np.empty((steps, values.size))
    for first in range(0, steps, BLOCK):
        rows = [weights(n + 1) for n in range(first, min(first + BLOCK, steps))]
        far = np.array([row[:first] for row in rows]) @ increments[:first]
        for n, (row, past) in enumerate(zip(rows, far, strict=True), first):
            before, weight.value = values.copy(), row[n]
            known.x.array[:] = past + row[first:n].copy() @ increments[first:n] - row[n] * before
            if n > 1:
                values += increments[n - 1] * (times[n + 1] - times[n]) / (times[n] - times[n - 1])
            wall.set(values)
            A.zeroEntries()
            assemble_matrix(A, jacobian, bcs=[wall]).assemble()
            for _ in range(20):
                load.array[:] = fem.assemble_vector(residual).array
                wall.set(load.array)
                ksp.solve(load, change)
                values -= change.array
                if change.norm(PETSc.NormType.INFINITY) < _SETTLED:
                    break
            increments[n] = values - before
            yield times[n + 1], values.view
