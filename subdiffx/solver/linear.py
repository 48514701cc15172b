"""Solves with a M + b K, for changing a and b, on as few factorisations as possible."""

import math
from collections.abc import Mapping

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from subdiffx.arrays import Indices
from subdiffx.errors import InputError, SolveError
from subdiffx.solver.petsc_options import PREFIX, OptionValue, applied

TOLERANCE = 1e-11
# The most unknowns for which Cholesky beats multigrid, by dimension: on one rank, and on several.
_DIRECT_UP_TO = {1: (math.inf, math.inf), 2: (2_000_000, 1_000_000), 3: (15_000, 30_000)}
_SAME = 1e-10  # shifts this close are one
_FARTHEST = 3.0  # a factorisation preconditions shifts within this factor of its own
_FACTOR_COST = 100  # in back-substitutions


def configure(ksp: PETSc.KSP, tdim: int, size: int) -> None:
    """Choose Cholesky or CG with multigrid, for a matrix whose diagonal is about 1."""
    pc, parallel = ksp.getPC(), ksp.getComm().size > 1
    packages = [name for name in ("mumps",) if PETSc.Sys.hasExternalPackage(name)] if parallel else ["petsc"]
    ksp.setType("cg")
    ksp.setTolerances(rtol=TOLERANCE, atol=0, max_it=1000)
    if packages and size <= _DIRECT_UP_TO[tdim][parallel]:
        pc.setType("cholesky")
        pc.setFactorSolverType(packages[0])
        pc.setFactorPivot(zeropivot=1e-100)
        if not parallel:
            pc.setFactorOrdering("natural" if tdim == 1 and size < 10 else "nd")
    else:
        pc.setType("gamg")


def require_converged(ksp: PETSc.KSP, what: str) -> None:
    if (reason := ksp.getConvergedReason()) <= 0:
        names = {
            code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if isinstance(code, int)
        }
        raise SolveError(
            f"{what} did not converge ({names.get(reason, reason)} after {ksp.getIterationNumber()} iterations "
            f'of {ksp.getType()} with {ksp.getPC().getType()}). Check method.petsc, or try pc_type = "lu" there.'
        )


class ShiftedSolver:
    """Solves (K + σ M) x = b, with the identity in the `fixed` rows.

    A factorisation, or a multigrid hierarchy, is kept while σ drifts, as the preconditioner of CG.
    It is renewed when σ settles, or when the extra iterations have cost as much as a new one.
    """

    def __init__(
        self, M: PETSc.Mat, K: PETSc.Mat, fixed: Indices, tdim: int, options: Mapping[str, OptionValue]
    ) -> None:
        self.solves = self.factorizations = 0
        self.notes: list[str] = []
        self._M, self._K, self._options = M, K, options
        self._fixed = (fixed + M.getOwnershipRange()[0]).astype(PETSc.IntType)
        self._diagonals = [A.getDiagonal().sum() / M.getSize()[0] for A in (M, K)]
        self._matrix: PETSc.Mat | None = None
        self._held = self._factored = self._asked = math.nan
        self._repeats = self._wasted = 0
        self.ksp = PETSc.KSP().create(M.getComm())
        self.ksp.setOptionsPrefix(PREFIX)
        self.configure(self.ksp, tdim)

    def configure(self, ksp: PETSc.KSP, tdim: int) -> None:
        """Give a KSP the defaults, and over them the user's options."""
        pc = ksp.getPC()
        if "pc_type" in self._options:
            ksp.setType("cg")
            ksp.setTolerances(rtol=TOLERANCE, atol=0, max_it=10_000)
        else:
            configure(ksp, tdim, self._M.getSize()[0])
        try:
            with applied(self._defaults() | dict(self._options), ksp.getOptionsPrefix()):
                ksp.setFromOptions()
        except PETSc.Error as error:
            raise self._rejected(error) from None
        self.direct = pc.getType() in ("cholesky", "lu")

    def solve(self, shift: float, b: PETSc.Vec, x: PETSc.Vec, rtol: float = TOLERANCE) -> None:
        """Collective. Overwrites b."""
        self._repeats = self._repeats + 1 if _same(shift, self._asked) else 0
        self._asked = shift
        if not _same(shift, self._held):
            self._assemble(shift)
        b.scale(self._scale)
        if "ksp_rtol" not in self._options:
            self.ksp.setTolerances(rtol=rtol)
        if self._is_stale(shift):
            self._factorise_and_solve(b, x)
        else:
            self._apply(b, x)
        self.solves += 1

    def release(self) -> None:
        """Free the matrix and its factors."""
        self.ksp.reset()
        self._matrix, self._held, self._factored = None, math.nan, math.nan

    def _defaults(self) -> dict[str, OptionValue]:
        return {}

    def _assemble(self, shift: float) -> None:
        if self._matrix is None:
            self._matrix = self._K.duplicate()
            self._matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
            self._matrix.setOption(PETSc.Mat.Option.SPD, True)
        # PETSc's thresholds are absolute, so the units of the problem must not reach it.
        self._scale = 1 / (shift * self._diagonals[0] + self._diagonals[1])
        self._K.copy(self._matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        self._matrix.axpy(shift, self._M, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        self._matrix.scale(self._scale)
        self._matrix.zeroRowsColumns(self._fixed)
        self._held = shift

    def _is_stale(self, shift: float) -> bool:
        if _same(shift, self._factored):
            return False
        if self.ksp.getType() == "preonly" or not 1 / _FARTHEST < shift / self._factored < _FARTHEST:
            return True
        return self.direct and (self._repeats > 0 or self._wasted > _FACTOR_COST)

    def _factorise_and_solve(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        pc = self.ksp.getPC()
        self._factored, self._wasted = self._held, 0
        self.factorizations += 1
        with applied(self._defaults() | dict(self._options)) as database:
            pc.setReusePreconditioner(False)
            self.ksp.setOperators(self._matrix)
            try:
                self.ksp.setUp()
            except PETSc.Error as error:
                if not self._options:
                    raise
                raise self._rejected(error) from None
            pc.setReusePreconditioner(True)
            self._apply(b, x)
            if self.factorizations == 1:
                self._review(database)
        self._require_small_residual(b, x)

    def _apply(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        if self.direct and _same(self._held, self._factored) and not self._options:
            self.ksp.getPC().apply(b, x)
        else:
            self.ksp.solve(b, x)
            require_converged(self.ksp, "a linear solve")
            self._wasted += max(0, self.ksp.getIterationNumber() - 3)

    def _require_small_residual(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Catch what reports no failure itself: a broken factorisation, or preonly with an inexact PC."""
        if self.ksp.getType() != "preonly" and not self.direct:
            return
        assert self._matrix is not None
        residual = b.duplicate()
        self._matrix.mult(x, residual)
        residual.axpy(-1, b)
        size = self._matrix.norm(PETSc.NormType.INFINITY) * x.norm() + b.norm()
        if not (np.isfinite(size) and residual.norm() <= 1e-9 * size):
            raise SolveError(
                f"a linear solve with {self.ksp.getType()} and {self.ksp.getPC().getType()} left a relative "
                f'residual of {residual.norm() / size:.1e}. Check method.petsc, or try ksp_type = "cg" there.'
            )

    def _review(self, database: PETSc.Options) -> None:
        unused = {name for name in self._options if not name.startswith("eps_") and not database.used(name)}
        comm: MPI.Comm = self._M.getComm().tompi4py()
        for name in sorted(unused.intersection(*comm.allgather(unused))):
            self.notes.append(f"PETSc did not use method.petsc.{name}. Check its spelling.")
        rtol, atol, *_ = self.ksp.getTolerances()
        if {"ksp_rtol", "ksp_atol"} & set(self._options) and (rtol > 1e-9 or atol > 0):
            self.notes.append(
                "method.petsc loosens the linear solves. Their error is not part of time_error."
            )

    def _rejected(self, error: PETSc.Error) -> InputError:
        said = str(error).strip().splitlines()[-1].split("] ", 1)[-1]
        return InputError(
            f"method.petsc = {dict(self._options)}: PETSc rejects this ({said}). See `subdiffx info`."
        )


def _same(a: float, b: float) -> bool:
    return abs(a - b) <= _SAME * a
