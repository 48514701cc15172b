"""Linear solves: how many there are, who chooses them, and what happens when they fail."""

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
from exact import Rod, cosine
from petsc4py import PETSc

import subdiffx as sd
from subdiffx.forms.discrete import Discrete
from subdiffx.solver.algebra import krylov
from subdiffx.solver.algebra.pencil import system_of

MOVING = "exp(-20*((x - t)**2 + (y - 0.5)**2))"


def summary(source, steps, grading=1.0, **method):
    problem = sd.Problem(sd.rectangle(cells=16), 0.5, initial="where(x < 0.5, 1, 0)", source=source)
    return sd.solve(problem, sd.TimeGrid(1, steps, grading), sd.Method(**method)).summary


def test_constant_data_leave_nothing_to_step():
    found = summary("1 + x*t**0.3", 1000)
    assert (found["stepping"], found["factorizations"]) == ("none", 1)
    assert found["solves"] < 100


@pytest.mark.parametrize("grading", [1, 1.4])
def test_products_cost_no_solve_per_step(grading):
    found = summary("exp(x + y)*cos(5*t)", 3000, grading)
    assert found["stepping"] == "basis"
    assert found["solves"] < 120
    assert found["factorizations"] <= 2


@pytest.mark.parametrize(
    ("scheme", "grading", "most"), [("bdf3-l2", 1, 4), ("bdf3-l2", 1.4, 30), ("l2", 1, 4), ("l2", 3, 40)]
)
def test_other_sources_reuse_their_factorisations(scheme, grading, most):
    found = summary(MOVING, 400, grading, scheme=scheme)
    assert found["stepping"] == "mesh"
    assert 400 < found["solves"] < 550
    assert found["factorizations"] <= most


@pytest.mark.parametrize(
    "petsc",
    [
        {"ksp_type": "cg", "pc_type": "gamg"},
        {"ksp_type": "gmres", "pc_type": "jacobi"},
        {"ksp_type": "preonly", "pc_type": "lu"},
        {"-pc_type": "ICC"},
    ],
)
@pytest.mark.parametrize("decomposition", ["resummed", "series"])
def test_the_users_options_win(petsc, decomposition):
    rod, before = Rod(0.5, 24, 2e-6, 1e-12), PETSc.Options().getAll()
    data = {"initial": 1, "source": "cos(t + 1e-30*x*t)", "diffusivity": 1e-12}
    problem = sd.Problem(sd.interval((0, 2e-6), 24), 0.5, **data)
    method = sd.Method(decomposition=decomposition, petsc=petsc)
    solution = sd.solve(problem, sd.TimeGrid(1, 200, 1.2), method, probes=rod.probes)
    assert solution.summary["linear_solver"] == [*petsc.values()][-1].lower()
    assert PETSc.Options().getAll() == before
    error = rod.error(
        solution, lambda t: rod.released(rod.load(1), t) + rod.driven(rod.load(1), cosine(1), t)
    )
    assert error < (1e-7 if decomposition == "resummed" else 1e-3)


@pytest.mark.parametrize(
    ("petsc", "message"),
    [
        ({"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 2}, "did not converge"),
        ({"ksp_type": "preonly", "pc_type": "jacobi"}, "residual"),
        ({"ksp_type": "richardson", "pc_type": "jacobi", "ksp_max_it": 3}, "did not converge"),
        (
            {"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 2, "ksp_norm_type": "none"},
            "converge|residual",
        ),
    ],
)
def test_a_linear_solve_that_fails_is_an_error(petsc, message):
    with pytest.raises(sd.SolveError, match=message):
        summary(MOVING, 100, petsc=petsc)


@pytest.mark.parametrize(
    "petsc",
    [
        {"eps_max_it": 1, "eps_tol": 1e-300},
        {"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 2},
        {"ksp_type": "preonly", "pc_type": "jacobi"},
    ],
)
def test_an_eigen_solve_that_fails_is_an_error(petsc):
    with pytest.raises(sd.SolveError, match="eigen-solve"):
        sd.modes(sd.Problem(sd.rectangle(cells=16), 0.5), 20, sd.Method(petsc=petsc))


def test_a_krylov_basis_that_does_not_converge_is_an_error(monkeypatch):
    monkeypatch.setattr(krylov, "MOST_ROUNDS", 5)
    with pytest.raises(sd.SolveError, match="Krylov basis did not converge"):
        summary(1, 100)


@pytest.mark.parametrize(
    ("petsc", "message"), [({"ksp_tpye": "cg"}, "did not use.*ksp_tpye"), ({"ksp_rtol": 1e-4}, "loosens")]
)
def test_doubtful_options_are_reported(petsc, message):
    with pytest.warns(sd.AccuracyWarning, match=message):
        summary(1, 10, petsc=petsc)


@pytest.mark.parametrize("petsc", [{"pc_type": "nonesuch"}, {"ksp_type": "python"}, {"log_view": True}, "cg"])
def test_unusable_options_are_refused(petsc):
    with pytest.raises(sd.InputError, match=r"method\.petsc"):
        summary(1, 10, petsc=petsc)


@pytest.mark.parametrize("alpha", [0.01, 0.5, 0.99, 1])
def test_the_krylov_basis_is_accurate_over_many_decades(alpha):
    rod = Rod(alpha, 200)
    problem = sd.Problem(sd.interval(cells=200), alpha, initial="where(x < 0.3, 1, 0)")
    solution = sd.solve(problem, sd.TimeGrid(100), probes=rod.probes, times=np.geomspace(1e-6, 100, 30))
    error = rod.error(solution, lambda t: rod.released(rod.load(np.arange(200) < 60), t))
    assert error <= solution.summary["time_error"] < 1e-9
    assert solution.summary["basis_size"] < 199


@pytest.mark.parametrize("condition", [sd.Value(), sd.Flux()], ids=["held", "sealed"])
@pytest.mark.parametrize("cells", [4, 13], ids=["petsc", "mumps"])
def test_loads_solved_together_satisfy_their_equations(cells, condition):
    problem = sd.Problem(sd.box(cells=cells), 0.5, boundary={"default": condition})
    pencil = system_of(Discrete(problem, 1), {}).pencil
    loads = np.array([pencil.mass(v) for v in np.random.default_rng(0).uniform(size=(3, pencil.size))])
    for _ in ("while factorising", "afterwards"):
        found = pencil.solve_each(7.0, loads, 1e-11)
        images = [7 * pencil.mass(v) + pencil.stiffness(v) for v in found]
        np.testing.assert_allclose(images, loads, rtol=0, atol=1e-11 * loads.max())
