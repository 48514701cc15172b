"""The projection Π_L: the lowest eigenpairs of K φ = λ M φ, from SLEPc."""

from mpi4py import MPI  # noqa: F401

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from subdiffx.arrays import Array
from subdiffx.errors import SolveError
from subdiffx.solver.basis import Basis
from subdiffx.solver.pencil import Pencil
from subdiffx.solver.petsc_options import PREFIX, applied

CLUSTER = 1e-3  # a mesh splits a multiple eigenvalue by about this much, or less
_EXTRA = 6


def kernel(pencil: Pencil) -> Basis:
    """The eigenpairs that are known exactly: the constant, on a sealed domain."""
    known = [] if pencil.constant is None else [pencil.constant]
    return Basis.of(np.zeros(len(known)), np.reshape(known, (len(known), pencil.size)))


def lowest_modes(pencil: Pencil, count: int) -> Basis:
    """At least `count` eigenpairs, and more rather than cut through a cluster. Collective.

    One Krylov solve can miss a copy of a multiple eigenvalue, so the search goes on, away from
    what it has found, until the lowest new eigenvalue lies beyond the cut.
    """
    found = kernel(pencil)
    eigenvalues, vectors = found.eigenvalues, found.vectors
    search = _Search(pencil) if pencil.free_size > eigenvalues.size else None
    while search and eigenvalues.size < pencil.free_size:
        enough = eigenvalues.size > _cut(eigenvalues, count)
        new, more = search.beyond(vectors, 1 if enough else max(count - eigenvalues.size, 0) + _EXTRA)
        if enough and new.min() > (1 + CLUSTER) * eigenvalues[_cut(eigenvalues, count) - 1]:
            break
        order = np.argsort(eigenvalues := np.append(eigenvalues, new), kind="stable")
        eigenvalues, vectors = eigenvalues[order], np.vstack([vectors, more])[order]
    cut = _cut(eigenvalues, count)
    return Basis.of(eigenvalues[:cut], vectors[:cut])


def _cut(eigenvalues: Array, count: int) -> int:
    cut = min(count, eigenvalues.size)
    while 0 < cut < eigenvalues.size and eigenvalues[cut] <= (1 + CLUSTER) * eigenvalues[cut - 1]:
        cut += 1
    return cut


class _Search:
    """Shift-and-invert Krylov–Schur on the free nodes alone: fixed rows would add false eigenvalues."""

    def __init__(self, pencil: Pencil) -> None:
        self._pencil = pencil
        self._free = np.delete(np.arange(pencil.size), pencil.fixed)
        M, K = pencil.full_mass.matrix, pencil.K
        rows = (self._free + M.getOwnershipRange()[0]).astype(PETSc.IntType)
        free = PETSc.IS().createGeneral(rows, comm=M.getComm())
        self._M, self._K = M.createSubMatrix(free, free), K.createSubMatrix(free, free)
        mean_mass, mean_stiffness = (A.getDiagonal().sum() / pencil.free_size for A in (self._M, self._K))
        # In these units K has a diagonal of about 1, and the lowest eigenvalue is about 1 too.
        self._unit = mean_stiffness / mean_mass * pencil.free_size ** (-2 / pencil.tdim)
        self._mass_scale = self._unit / mean_stiffness
        self._K.scale(1 / mean_stiffness)
        self._M.scale(self._mass_scale)
        for A in (self._M, self._K):
            A.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self._eps = self._solver()

    def beyond(self, known: Array, count: int) -> tuple[Array, Array]:
        """The lowest eigenpairs that are orthogonal to the `known` vectors."""
        pencil, eps = self._pencil, self._eps
        left = pencil.free_size - len(known)
        count = min(count, left)
        eps.setDimensions(count, min(max(2 * count, count + 15), left), SLEPc.DECIDE)
        if len(known):
            eps.setDeflationSpace([self._vector(row) for row in known])
        with applied(pencil.options):
            try:
                eps.solve()
            except PETSc.Error as error:
                raise SolveError(f"the eigen-solve failed ({str(error).splitlines()[-1]}).") from None
        if eps.getConverged() < count:
            raise SolveError(
                f"the eigen-solve did not converge: {eps.getConverged()} of {count} eigenpairs. "
                'Ask for fewer modes, check method.petsc, or use decomposition = "resummed".'
            )
        eigenvalues, vectors, x = np.empty(count), np.zeros((count, pencil.size)), self._M.createVecRight()
        for i, vector in enumerate(vectors):
            eigenvalues[i] = max(eps.getEigenpair(i, x).real, 0) * self._unit
            vector[self._free] = x.array_r
            vector /= pencil.full_mass.norm(vector)
        return eigenvalues, vectors

    def _vector(self, row: Array) -> PETSc.Vec:
        vector = self._M.createVecRight()
        vector.array[:] = row[self._free] / np.sqrt(self._mass_scale)
        return vector

    def _solver(self) -> SLEPc.EPS:
        eps = SLEPc.EPS().create(self._M.getComm())
        eps.setOptionsPrefix(PREFIX)
        eps.setOperators(self._K, self._M)
        eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
        eps.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
        eps.setTarget(-0.1)
        eps.setTolerances(1e-11, 500)
        eps.getST().setType(SLEPc.ST.Type.SINVERT)
        with applied(self._pencil.options):
            eps.setFromOptions()
        ksp = eps.getST().getKSP()
        self._pencil.solver.configure(ksp, self._pencil.tdim)
        if ksp.getPC().getType() in ("cholesky", "lu"):
            ksp.setType("preonly")
        ksp.setTolerances(rtol=1e-13)
        return eps
