"""Solves with an assembled matrix, by a factorisation or by multigrid."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from subdiffx.forms.petsc_objects import free_dropped
from subdiffx.runtime.arrays import Array, Indices
from subdiffx.runtime.errors import SolveError
from subdiffx.solver.algebra import failures
from subdiffx.solver.algebra.defaults import TOLERANCE, Defaults, has_mumps, unread
from subdiffx.solver.algebra.petsc_options import PREFIX, OptionValue, applied

_MANY_SOLVES = 100  # about what a factorisation costs, in back-substitutions
_BACKWARD_ERROR = 1e-9  # of ‖A‖‖x‖ + ‖b‖: a sound factorisation leaves about 1e-16
_WORKSPACES = (100, 400, 1600)  # MUMPS's percentages over its own estimate, at each new try
_NO_MEMORY = 55  # PETSc's error code


class LinearSolver:
    """Solves A x = b on the rows that are not `fixed`. There b is ignored and x is zero. All collective.

    `pattern` gives the layout and the nonzeros of every matrix to come. `symmetric` promises that they
    are positive definite too. Vectors hold this rank's own entries. Nothing is factorised, and no
    memory is taken, before it is needed.

    Attributes:
        solves: The solves so far, approximate ones included.
        factorizations: The factorisations, or set-ups of multigrid.
        iterations: Those of the latest solve. A back-substitution has none.
        notes: Warnings about the user's options.
    """

    def __init__(
        self,
        pattern: PETSc.Mat,
        fixed: Indices,
        tdim: int,
        options: Mapping[str, OptionValue],
        *,
        symmetric: bool = True,
    ) -> None:
        self.solves = self.factorizations = self.iterations = 0
        self.notes: list[str] = []
        self._comm: MPI.Comm = pattern.getComm().tompi4py()
        self.defaults = Defaults(tdim, pattern.getSize()[0], self._comm.size > 1, symmetric, options)
        self._options, self._fixed = options, fixed
        self._x, self._b = pattern.createVecs()
        self._matrix: PETSc.Mat | None = None
        self._retries = 0  # with more workspace for MUMPS
        self._outdated = False  # whether the matrix has changed since it was factorised
        self._unchecked = False  # whether no residual has confirmed the factorisation yet
        self._pivots = False  # whether the matrix has proved to need pivoting
        self._start(self.defaults.package(many=False))
        self.kind: str = self._ksp.getPC().getType()
        self.direct = self.kind in ("cholesky", "lu")
        self.iterates = self._ksp.getType() != "preonly"  # so that an old factorisation can serve
        # CG watches the preconditioned residual, which under a good preconditioner is the error.
        self._measures_error = (self.direct or self.kind == "gamg") and self._ksp.getType() == "cg"
        self._measures_error &= options.keys().isdisjoint({"ksp_rtol", "ksp_atol", "ksp_norm_type"})

    def update(self, *terms: tuple[float, PETSc.Mat], renew: bool = True) -> None:
        """Make A the sum of these factors times matrices, which are copied.

        The symbolic factorisation is kept. Unless `renew`, the numerical one is too, as a preconditioner.
        """
        (first, A), *others = terms
        if self._matrix is None:
            self._matrix = A.duplicate()
            self._matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
            if self.defaults.symmetric:
                self._matrix.setOption(PETSc.Mat.Option.SPD, True)
        A.copy(self._matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        self._matrix.scale(first)
        for factor, A in others:
            self._matrix.axpy(factor, A, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        # PETSc's thresholds are absolute, so the units of the problem must not reach it.
        self._matrix.getDiagonal(self._x)
        self._scale = self.defaults.size / (self._x.norm(PETSc.NormType.N1) or 1.0)
        self._matrix.scale(self._scale)
        self._matrix.zeroRowsColumns((self._fixed + A.getOwnershipRange()[0]).astype(PETSc.IntType))
        self._outdated = True
        self._due |= renew or not self.iterates

    def renew(self) -> None:
        """Factorise the present matrix before the next solve, unless that has been done."""
        self._due |= self._outdated

    def expect(self, solves: int) -> None:
        """Change to the package that back-substitutes faster, if so many solves repay its factorisation."""
        may_change = solves >= _MANY_SOLVES and not (self._options or self._pivots)
        if may_change and (package := self.defaults.package(many=True)) != self._package:
            self._start(package)

    @property
    def back_substitutes(self) -> bool:
        """Whether a solve is one back-substitution, with no options to honour."""
        return self.direct and not self._options and (self._due or not self._outdated)

    @property
    def profits_from_guess(self) -> bool:
        """Whether a solve would iterate, and could stop once its error is small."""
        return self._measures_error and not (self.direct and (self._due or not self._outdated))

    def solve(self, b: Array, rtol: float = TOLERANCE, guess: Array | None = None) -> Array:
        """x, or an error. With a `guess`, what that lacks is found to the accuracy asked of the whole."""
        with self._prepared():
            self._load(b)
            self.solves, self.iterations = self.solves + 1, 0
            if self.back_substitutes:
                self._ksp.getPC().apply(self._b, self._x)
            else:
                self._iterate(rtol, None if self._unchecked else guess)
        if self._unchecked and (residual := self._residual()) is not None:
            if self._package == "petsc" and not (self.defaults.symmetric or self._options) and has_mumps():
                self._pivots = True  # which PETSc's own LU does not
                self._start("mumps")
                return self.solve(b, rtol)
            raise SolveError(
                f"a linear solve with {self._ksp.getType()} and {self.kind} left a relative residual of "
                f"{residual:.1e}. Check method.petsc, or try another ksp_type there."
            )
        self._unchecked = False
        x: Array = self._x.array_r.copy()
        return x

    def solve_each(self, rows: Array, rtol: float = TOLERANCE) -> Array:
        """The solution for each row. MUMPS takes several for little more than one."""
        if len(rows) > 1 and self.back_substitutes and not (self._due or self._unchecked):
            return self.approximate(rows)
        if len(rows) > 2 and self.back_substitutes:
            return np.vstack([self.solve(rows[0], rtol), self.solve_each(rows[1:], rtol)])
        return np.reshape([self.solve(row, rtol) for row in rows], rows.shape)

    def approximate(self, b: Array) -> Array:
        """One back-substitution or one cycle of multigrid, unchecked, for a vector or for each row."""
        rows = np.atleast_2d(b)
        found = np.empty(rows.shape)
        with self._prepared():
            if len(rows) > 1 and self.direct and self._ksp.getPC().getFactorSolverType() == "mumps":
                found[:] = self._together(rows)
            else:
                for row, x in zip(rows, found, strict=True):
                    self._load(row)
                    self._ksp.getPC().apply(self._b, self._x)
                    x[:] = self._x.array_r
        self.solves += len(rows)
        found[:, self._fixed] = 0
        return found.reshape(b.shape)

    def _start(self, package: str | None) -> None:
        """Begin anew with a solver that has factorised nothing."""
        self._ksp = PETSc.KSP().create(self._comm)
        self._package = package
        self._due = True  # whether to factorise before the next solve
        free_dropped(self._comm)
        self._ksp.setOptionsPrefix(PREFIX)
        self._unread = self.defaults.configure(self._ksp, package)

    @contextmanager
    def _prepared(self) -> Iterator[None]:
        """Factorise if that is due. Multigrid reads some options as late as its first cycle."""
        self.expect(self.solves // max(self.factorizations, 1))
        if not self._due:
            yield
            return
        workspace = {"mat_mumps_icntl_14": _WORKSPACES[self._retries - 1]} if self._retries else {}
        with applied(self.defaults.settings | workspace):
            if not (code := self._factorise()):
                yield
                self._review()
                return
        if code not in failures.SHORT_OF_WORKSPACE or self._retries == len(_WORKSPACES):
            raise failures.mumps_failure(code)
        self._retries += 1
        self._start(self._package)
        with self._prepared():
            yield

    def _factorise(self) -> int:
        """Returns MUMPS's error code, if it has one."""
        assert self._matrix is not None
        pc = self._ksp.getPC()
        self.factorizations += 1
        pc.setReusePreconditioner(False)
        self._ksp.setOperators(self._matrix)
        try:
            self._ksp.setUp()
        except PETSc.Error as error:
            if error.ierr == _NO_MEMORY:
                raise failures.out_of_memory() from None
            if not self._options:
                raise
            raise self.defaults.rejected(error) from None
        pc.setReusePreconditioner(True)
        code = failures.mumps_code(pc)
        self._due = bool(code)
        self._outdated = False
        self._unchecked = self.direct or not self.iterates
        return code

    def _load(self, b: Array) -> None:
        load = np.multiply(b, self._scale, out=self._b.array)
        load[self._fixed] = 0

    def _iterate(self, rtol: float, guess: Array | None) -> None:
        assert self._matrix is not None
        ksp, b, x = self._ksp, self._b, self._x
        atol = 0.0
        if guess is not None:
            x.array[:] = -guess
            self._matrix.multAdd(x, b, b)
            atol = rtol * x.norm()
        # Squares of a load that all but underflows would be zero, which CG takes for an indefinite matrix.
        size = b.norm(PETSc.NormType.INFINITY)
        if size == 0:
            x.set(0)
        else:
            b.array[:] /= size
            mine = {"rtol": rtol, "atol": min(atol / size, 1e300)}
            ksp.setTolerances(**{name: v for name, v in mine.items() if f"ksp_{name}" not in self._options})
            ksp.solve(b, x)
            failures.require_converged(ksp, "a linear solve")
            self.iterations = ksp.getIterationNumber()
            x.scale(size)
            b.scale(size)
        if guess is not None:
            x.array[:] += guess

    def _together(self, rows: Array) -> Array:
        """One back-substitution for all rows."""
        sizes = self._b.getSizes(), (PETSc.DECIDE, len(rows))
        loads, solutions = (PETSc.Mat().createDense(sizes, comm=self._comm).setUp() for _ in range(2))
        np.multiply(rows.T, self._scale, out=loads.getDenseArray())
        loads.assemble()
        self._ksp.getPC().matApply(loads, solutions)
        found: Array = solutions.getDenseArray().T.copy()
        loads.destroy()
        solutions.destroy()
        return found

    def _residual(self) -> float | None:
        """If it is too large. A broken factorisation, or preonly with an inexact one, reports no failure."""
        assert self._matrix is not None
        residual, largest = self._b.duplicate(), PETSc.NormType.INFINITY
        self._matrix.mult(self._x, residual)
        residual.axpy(-1, self._b)
        size = self._matrix.norm(largest) * self._x.norm(largest) + self._b.norm(largest)
        left = residual.norm(largest)
        residual.destroy()
        return None if np.isfinite(size) and left <= _BACKWARD_ERROR * size + 1e-300 else left / size

    def _review(self) -> None:
        """Note the user's options that were never read, or that loosen the solves."""
        if not self._options or self.notes:
            return
        self._unread = unread(self._unread, PREFIX)
        for name in sorted(self._unread.intersection(*self._comm.allgather(self._unread))):
            self.notes.append(f"PETSc did not use method.petsc.{name}. Check its spelling.")
        rtol, atol, *_ = self._ksp.getTolerances()
        if ("ksp_rtol" in self._options and rtol > 1e-9) or ("ksp_atol" in self._options and atol > 0):
            self.notes.append(
                "method.petsc loosens the linear solves. Their error is not part of time_error."
            )
