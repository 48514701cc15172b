"""The solver for one assembled matrix, against SciPy's."""

from mpi4py import MPI

import numpy as np
import pytest
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.linalg import spsolve

import subdiffx as sd
from subdiffx.runtime.errors import SolveError
from subdiffx.solver.algebra import linear
from subdiffx.solver.algebra.krylov import _spectrum
from subdiffx.solver.algebra.linear import LinearSolver

FIXED = np.array([0, 5])
MUMPS = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


def cube(n, flow=0.0):
    """Central differences for diffusion and flow, with a cell Péclet number of `flow`."""
    line = sparse.diags([-1 - flow, 2.1, -1 + flow], [-1, 0, 1], shape=(n, n))
    return sparse.kronsum(sparse.kronsum(line, line), line).tocsr()


def solver_for(A, options=None, symmetric=True, factor=1.0):
    matrix = PETSc.Mat().createAIJ(A.shape, csr=(A.indptr, A.indices, A.data), comm=MPI.COMM_SELF)
    solver = LinearSolver(matrix, FIXED, 3, options or {}, symmetric=symmetric)
    solver.update((factor, matrix))
    return solver, matrix


def exact(A, b):
    free, x = np.delete(np.arange(b.size), FIXED), np.zeros(b.size)
    x[free] = spsolve(A[free][:, free], b[free])
    return x


@pytest.mark.parametrize(
    ("n", "flow", "kind"),
    [
        (4, 0, "cholesky"),
        (4, 2, "lu"),
        (13, 0, "cholesky"),
        (13, 2, "lu"),
        (25, 0, "gamg"),
        (25, 1.2, "gamg"),
    ],
)
def test_each_default_solves_and_takes_a_new_matrix(n, flow, kind):
    A = cube(n, flow)
    x = np.random.default_rng(0).uniform(size=(3, n**3))
    x[:, FIXED] = 0
    b = x @ A.T
    solver, matrix = solver_for(A, symmetric=not flow, factor=1e-20)
    assert solver.kind == kind
    np.testing.assert_allclose(solver.solve_each(1e-20 * b), x, atol=1e-8)
    rough = solver.approximate(1e-20 * b)
    assert np.linalg.norm(rough - x) < (1e-12 if solver.direct else 0.7) * np.linalg.norm(x)
    matrix.shift(0.1)
    for renew in (False, True):
        solver.update((1.0, matrix), renew=renew)
        np.testing.assert_allclose(solver.solve(b[0] + 0.1 * x[0]), x[0], atol=1e-8)
        assert solver.factorizations == 1 + renew
    assert solver.solves == 8


@pytest.mark.parametrize("size", [0, 1e-305, 1e-170, 1e200])
def test_an_iterative_solve_takes_loads_of_any_size(size):
    A, b = cube(4), np.ones(64)
    solver, _ = solver_for(A, {"pc_type": "jacobi"})
    np.testing.assert_allclose(solver.solve(size * b), size * exact(A, b), rtol=1e-8)


def test_a_matrix_that_needs_pivots_gets_them():
    A, b = cube(4, 0.3), np.ones(64)
    A.setdiag(1e-30)
    A[1, 1] = A[4, 4] = A[16, 16] = 1
    solver, _ = solver_for(A, symmetric=False)
    np.testing.assert_allclose(solver.solve(b), exact(A, b), atol=1e-7)


def test_mumps_is_given_more_workspace(monkeypatch):
    A, b = cube(14), np.ones(14**3)
    starved = MUMPS | {"mat_mumps_icntl_14": -90}
    solver, _ = solver_for(A, starved)
    np.testing.assert_allclose(solver.solve(b), exact(A, b), rtol=1e-10)
    assert (solver.factorizations, solver.notes) == (2, [])
    monkeypatch.setattr(linear, "_WORKSPACES", ())
    with pytest.raises(sd.SolveError, match=r"MUMPS ran out of workspace.*error -9"):
        solver_for(A, starved)[0].solve(b)


def test_a_limit_on_the_memory_of_mumps_is_named():
    method = sd.Method(petsc=MUMPS | {"mat_mumps_icntl_23": 1})
    with pytest.raises(sd.SolveError, match=r"MUMPS needs more memory than .*mat_mumps_icntl_23"):
        sd.solve(sd.Problem(sd.box(cells=14), 0.5, initial=1), sd.TimeGrid(1, 2), method)


def test_only_options_that_name_a_path_on_disk_are_refused():
    assert sd.Method(petsc={"pc_hypre_boomeramg_agg_num_paths": 2}).petsc
    for name in ("pc_amgx_config_path", "mat_mumps_ooc_tmpdir", "pc_hypre_boomeramg_filename"):
        with pytest.raises(sd.InputError, match="touch no file"):
            sd.Method(petsc={name: "here"})


def test_a_cycle_that_amplifies_hides_no_error():
    A, x = cube(25, flow=2), np.random.default_rng(0).uniform(size=25**3)
    x[FIXED] = 0
    np.testing.assert_allclose(solver_for(A, symmetric=False)[0].solve(A @ x), x, atol=1e-8)


def test_a_basis_that_rounding_has_spoilt_is_an_error_with_a_remedy():
    with pytest.raises(SolveError, match="rounding has spoilt the Krylov basis"):
        _spectrum(-np.eye(2), 0.5)
