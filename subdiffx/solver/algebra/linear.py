"""Solves with a M + b K, for changing a and b, on as few factorisations as possible."""

import math
from collections.abc import Mapping

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from subdiffx.runtime.arrays import Array, Indices
from subdiffx.runtime.errors import InputError, SolveError
from subdiffx.solver.algebra.petsc_options import PREFIX, OptionValue, applied

TOLERANCE = 1e-11
# `python -m benchmarks solvers` measures what these sizes rest on: see docs/performance.md.
# The most unknowns for which Cholesky beats multigrid, by dimension: on one rank, and on several.
# In 2D it is not its time that sets the limit, but the memory of its factor.
_DIRECT_UP_TO = {1: (math.inf, math.inf), 2: (2_000_000, 1_000_000), 3: (15_000, 15_000)}
# MUMPS factorises faster than PETSc's own Cholesky, and back-substitutes more slowly. On one rank
# it takes the matrices beyond these sizes: for a few solves, and for many.
_MUMPS_FROM = {1: (math.inf, math.inf), 2: (30_000, math.inf), 3: (2_000, 5_000)}
_MANY_SOLVES = 100
_SAME = 1e-10  # shifts this close are one
_FARTHEST = 3.0  # a factorisation preconditions shifts within this factor of its own
_FACTOR_COST = 100  # in back-substitutions
_TUNING: dict[str, OptionValue] = {
    # Aggregates follow the strong couplings of the mesh, which saves a third of the iterations.
    "pc_gamg_threshold": 0.02,
    "pc_gamg_threshold_scale": 0,
}
_MINIMUM_FILL: dict[str, OptionValue] = {"mat_mumps_icntl_7": 2}  # in 2D, METIS costs more than it saves


def _package(tdim: int, size: int, parallel: bool, many: bool) -> str | None:
    """The package that is to factorise, or None for multigrid."""
    if size > _DIRECT_UP_TO[tdim][parallel]:
        return None
    if (parallel or size > _MUMPS_FROM[tdim][many]) and PETSc.Sys.hasExternalPackage("mumps"):
        return "mumps"
    return None if parallel else "petsc"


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


class ShiftedSolver:
    """Solves (K + σ M) x = b, with the identity in the `fixed` rows.

    A factorisation, or a multigrid hierarchy, is kept while σ drifts, as the preconditioner of CG.
    It is renewed when σ settles, or when the extra iterations have cost as much as a new one. If two
    values of σ take turns, as when two grids are compared, each keeps a factorisation.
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
        self._held = self._asked = self._displaced = math.nan
        self._repeats = self._wasted = 0
        self._tdim = tdim
        self._settings = _TUNING | (_MINIMUM_FILL if tdim < 3 else {}) | dict(options)
        self._unused = {name for name in options if not name.startswith("eps_")}
        self._start(many=False)
        kind = self.ksp.getPC().getType()
        self.direct = kind in ("cholesky", "lu")
        # CG watches the preconditioned residual, which under a good preconditioner is the error.
        self._measures_error = (self.direct or kind == "gamg") and self.ksp.getType() == "cg"
        self._measures_error &= options.keys().isdisjoint({"ksp_rtol", "ksp_atol", "ksp_norm_type"})

    def configure(self, ksp: PETSc.KSP, many: bool = True) -> None:
        """Give a KSP the defaults for few solves or for `many`, and over them the user's options."""
        pc, size, tdim = ksp.getPC(), self._M.getSize()[0], self._tdim
        chosen = "pc_type" in self._options
        ksp.setType("cg")
        ksp.setTolerances(rtol=TOLERANCE, atol=0, max_it=10_000 if chosen else 1000)
        if not chosen:
            package = _package(tdim, size, ksp.getComm().size > 1, many)
            pc.setType("cholesky" if package else "gamg")
            if package:
                pc.setFactorSolverType(package)
                pc.setFactorPivot(zeropivot=1e-100)
            if package == "petsc":
                pc.setFactorOrdering("natural" if tdim == 1 and size < 10 else "nd")
        try:
            with applied(self._settings, ksp.getOptionsPrefix()):
                ksp.setFromOptions()
                self._unused = _unread(self._unused, ksp.getOptionsPrefix())
        except PETSc.Error as error:
            raise self._rejected(error) from None

    def expect(self, solves: int) -> None:
        """Change to the package that back-substitutes faster, if so many solves repay its factorisation."""
        if solves >= _MANY_SOLVES and self._suits_few_solves_only:
            self._start(many=True)

    def profits_from_guess(self, shift: float) -> bool:
        """Whether a solve with this shift would iterate, and could stop once its error is small."""
        return self._measures_error and not (self.direct and _same(shift, self._factored))

    def back_substitutes(self, shift: float) -> bool:
        """Whether a solve with this shift is one back-substitution, with no options to honour."""
        return self.direct and not self._options and _same(shift, self._held) and _same(shift, self._factored)

    def back_substituted(self, rows: Array) -> Array:
        """The solutions for several loads, which cost MUMPS little more than one. Collective."""
        sizes = self._M.getSizes()[0], (PETSc.DECIDE, len(rows))
        loads, solutions = (PETSc.Mat().createDense(sizes, comm=self._M.getComm()).setUp() for _ in range(2))
        loads.getDenseArray()[:] = self._scale * rows.T
        loads.assemble()
        self.ksp.getPC().matApply(loads, solutions)
        self.solves += len(rows)
        found: Array = solutions.getDenseArray().T.copy()
        loads.destroy()
        solutions.destroy()
        return found

    def solve(
        self, shift: float, b: PETSc.Vec, x: PETSc.Vec, rtol: float = TOLERANCE, guess: Array | None = None
    ) -> None:
        """Collective. Overwrites b."""
        self.expect(self.solves)
        if self.direct and not _same(shift, self._factored):
            self._take_turns(shift)
        self._repeats = self._repeats + 1 if _same(shift, self._asked) else 0
        self._asked = shift
        if not _same(shift, self._held):
            self._assemble(shift)
        b.scale(self._scale)
        if "ksp_rtol" not in self._options:
            self.ksp.setTolerances(rtol=rtol)
        if self._is_stale(shift):
            self._factorise_and_solve(b, x)
        elif guess is None:
            self._apply(b, x)
        else:
            self._correct(guess, b, x, rtol)
        self.solves += 1

    def _start(self, many: bool) -> None:
        """Make two solvers. The spare one takes no memory until it is used."""
        self.ksp, self._spare = (PETSc.KSP().create(self._M.getComm()) for _ in range(2))
        self._factored = self._spared = math.nan  # the shifts that they hold
        for ksp in (self.ksp, self._spare):
            ksp.setOptionsPrefix(PREFIX)
            self.configure(ksp, many)
        problem = self._tdim, self._M.getSize()[0], self._M.getComm().size > 1
        best = _package(*problem, many=True)
        self._suits_few_solves_only = not self._options and best != _package(*problem, many)

    def _take_turns(self, shift: float) -> None:
        if _same(shift, self._spared) or _same(shift, self._displaced):
            self.ksp, self._spare = self._spare, self.ksp
            self._factored, self._spared, self._displaced = self._spared, self._factored, math.nan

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
        self._displaced, self._factored, self._wasted = self._factored, self._held, 0
        self.factorizations += 1
        with applied(self._settings):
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
                self._review()
        self._require_small_residual(b, x)

    def _apply(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        if self.back_substitutes(self._held):
            self.ksp.getPC().apply(b, x)
        else:
            self.ksp.solve(b, x)
            require_converged(self.ksp, "a linear solve")
            self._wasted += max(0, self.ksp.getIterationNumber() - 2)

    def _correct(self, guess: Array, b: PETSc.Vec, x: PETSc.Vec, rtol: float) -> None:
        """Solve for what the guess lacks, to the accuracy asked of the whole."""
        assert self._matrix is not None
        x.array[:] = -guess
        self._matrix.multAdd(x, b, b)
        self.ksp.setTolerances(atol=rtol * x.norm())
        self._apply(b, x)
        self.ksp.setTolerances(atol=0)
        x.array[:] += guess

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

    def _review(self) -> None:
        unused = _unread(self._unused, PREFIX)
        comm: MPI.Comm = self._M.getComm().tompi4py()
        for name in sorted(unused.intersection(*comm.allgather(unused))):
            self.notes.append(f"PETSc did not use method.petsc.{name}. Check its spelling.")
        rtol, atol, *_ = self.ksp.getTolerances()
        if {"ksp_rtol", "ksp_atol"} & set(self._options) and (rtol > 1e-9 or atol > 0):
            self.notes.append(
                "method.petsc loosens the linear solves. Their error is not part of time_error."
            )

    def _rejected(self, error: PETSc.Error) -> InputError:
        return InputError(
            f"method.petsc = {dict(self._options)}: PETSc rejects this ({cause_of(error)}). "
            "See `subdiffx info`."
        )


def _unread(names: set[str], prefix: str) -> set[str]:
    """The options that PETSc has not looked at since they were `applied`."""
    return {name for name in names if not PETSc.Options().used(prefix + name)}


def _same(a: float, b: float) -> bool:
    return abs(a - b) <= _SAME * a
