"""Why a linear solve failed, in words."""

from mpi4py import MPI  # noqa: F401

from petsc4py import PETSc

from subdiffx.runtime.errors import SolveError

# MUMPS's values of INFOG(1) for a work array or a buffer that it had estimated too small.
SHORT_OF_WORKSPACE = frozenset({-8, -9, -11, -12, -14, -15, -17, -20})
_LESS_MEMORY = 'Give the job more memory or more ranks, or set pc_type = "gamg" in method.petsc.'
_SINGULAR = "found the matrix singular", "Check the coefficients, and the mesh for flat cells."
_MUMPS_ERRORS = {
    **dict.fromkeys(SHORT_OF_WORKSPACE, ("ran out of workspace, even with more of it", _LESS_MEMORY)),
    **dict.fromkeys((-5, -7, -13), ("ran out of memory", _LESS_MEMORY)),
    **dict.fromkeys((-6, -10, -40), _SINGULAR),
    -19: ("needs more memory than method.petsc.mat_mumps_icntl_23 allows", "Raise that limit, or remove it."),
}


def mumps_code(pc: PETSc.PC) -> int:
    """The error of the latest factorisation by MUMPS, or 0. It is the same on all ranks."""
    if pc.getType() not in ("cholesky", "lu") or pc.getFactorSolverType() != "mumps":
        return 0
    return min(int(pc.getFactorMatrix().getMumpsInfog(1)), 0)


def mumps_failure(code: int) -> SolveError:
    cause, remedy = _MUMPS_ERRORS.get(code, ("failed", "Its manual explains the code. Check method.petsc."))
    return SolveError(f"the direct solver MUMPS {cause} (its error {code}). {remedy}")


def out_of_memory() -> SolveError:
    return SolveError(f"the linear solver ran out of memory. {_LESS_MEMORY}")


def require_converged(ksp: PETSc.KSP, what: str) -> None:
    if (reason := ksp.getConvergedReason()) <= 0:
        names = {
            code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if isinstance(code, int)
        }
        raise SolveError(
            f"{what} did not converge ({names.get(reason, reason)} after {ksp.getIterationNumber()} "
            f"iterations of {ksp.getType()} with {ksp.getPC().getType()}). "
            'Check method.petsc, or try pc_type = "lu" there.'
        )


def cause_of(error: BaseException) -> str:
    """The last line of a PETSc error, without its rank."""
    return str(error).strip().splitlines()[-1].split("] ", 1)[-1]
