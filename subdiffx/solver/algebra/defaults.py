"""Which linear solver suits a matrix, by its size and dimension. The user's options go over these."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from mpi4py import MPI  # noqa: F401

from petsc4py import PETSc

from subdiffx.runtime.errors import InputError
from subdiffx.solver.algebra.failures import cause_of
from subdiffx.solver.algebra.petsc_options import OptionValue, applied

TOLERANCE = 1e-11  # of iterative solves, so that their error does not show beside that in time
# `python -m benchmarks solvers` measures what these sizes rest on: see docs/performance.md.
# The most unknowns for which a factorisation beats multigrid, by dimension: on one rank, and on several.
# In 2D it is not its time that sets the limit, but the memory of its factor.
_DIRECT_UP_TO = {1: (math.inf, math.inf), 2: (2_000_000, 1_000_000), 3: (15_000, 15_000)}
# MUMPS factorises faster than PETSc's own code, and back-substitutes more slowly. On one rank
# it takes the matrices beyond these sizes: for a few solves, and for many.
_MUMPS_FROM = {1: (math.inf, math.inf), 2: (30_000, math.inf), 3: (2_000, 5_000)}
_MULTIGRID: dict[str, OptionValue] = {
    # Aggregates follow the strong couplings of the mesh, which saves a third of the iterations.
    "pc_gamg_threshold": 0.02,
    "pc_gamg_threshold_scale": 0,
}
# Chebyshev smoothing needs a real spectrum, and Gauss–Seidel diverges where flow dominates a cell.
_UNSYMMETRIC: dict[str, OptionValue] = {
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "bjacobi",
}
_MINIMUM_FILL: dict[str, OptionValue] = {"mat_mumps_icntl_7": 2}  # in 2D, METIS costs more than it saves


@dataclass(frozen=True)
class Defaults:
    """For a matrix of `size` rows in all. `symmetric` means positive definite too."""

    tdim: int
    size: int
    parallel: bool
    symmetric: bool
    options: Mapping[str, OptionValue]

    @property
    def settings(self) -> dict[str, OptionValue]:
        """The options to hold in PETSc's database while a solver is set up."""
        tuning = _MULTIGRID | ({} if self.symmetric else _UNSYMMETRIC)
        return tuning | (_MINIMUM_FILL if self.tdim < 3 else {}) | dict(self.options)

    def package(self, many: bool) -> str | None:
        """The package that is to factorise, for a few solves or for `many`. None means multigrid."""
        if self.size > _DIRECT_UP_TO[self.tdim][self.parallel]:
            return None
        if (self.parallel or self.size > _MUMPS_FROM[self.tdim][many]) and has_mumps():
            return "mumps"
        return None if self.parallel else "petsc"

    def configure(self, ksp: PETSc.KSP, package: str | None) -> set[str]:
        """Returns the user's options that PETSc has not read so far."""
        pc, chosen = ksp.getPC(), "pc_type" in self.options
        ksp.setType("cg" if self.symmetric else "gmres")
        ksp.setTolerances(rtol=TOLERANCE, atol=0, max_it=10_000 if chosen else 1000)
        if not chosen:
            pc.setType(("cholesky" if self.symmetric else "lu") if package else "gamg")
            if package:
                pc.setFactorSolverType(package)
                pc.setFactorPivot(zeropivot=1e-100)  # a high contrast makes small pivots that are true
            elif not self.symmetric and "ksp_type" not in self.options:
                ksp.setPCSide(PETSc.PC.Side.RIGHT)  # the true residual: a cycle may amplify, and hide errors
            if package == "petsc":
                pc.setFactorOrdering("natural" if self.tdim == 1 and self.size < 10 else "nd")
        try:
            with applied(self.settings, prefix := ksp.getOptionsPrefix()):
                ksp.setFromOptions()
                return unread({name for name in self.options if not name.startswith("eps_")}, prefix)
        except PETSc.Error as error:
            raise self.rejected(error) from None

    def rejected(self, error: PETSc.Error) -> InputError:
        return InputError(
            f"method.petsc = {dict(self.options)}: PETSc rejects this ({cause_of(error)}). "
            "See `subdiffx info`.",
            key="method.petsc",
        )


def has_mumps() -> bool:
    return bool(PETSc.Sys.hasExternalPackage("mumps"))


def unread(names: set[str], prefix: str) -> set[str]:
    """The options that PETSc has not looked at since they were `applied`."""
    return {name for name in names if not PETSc.Options().used(prefix + name)}
