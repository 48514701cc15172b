"""The projection Π_L: the lowest eigenpairs of K φ = λ M φ, from SLEPc."""

from mpi4py import MPI  # noqa: F401

import numpy as np
from petsc4py import PETSc
from scipy import linalg, sparse
from slepc4py import SLEPc

from subdiffx.runtime.arrays import Array
from subdiffx.runtime.errors import SolveError
from subdiffx.solver.algebra.basis import Basis
from subdiffx.solver.algebra.contrast import swamped
from subdiffx.solver.algebra.failures import cause_of
from subdiffx.solver.algebra.pencil import Pencil
from subdiffx.solver.algebra.petsc_options import PREFIX, applied

CLUSTER = 1e-3  # a mesh splits a multiple eigenvalue by about this much, or less
_EXTRA = 6  # pairs beyond those that are asked for, so that one solve usually sees past the last cluster
_MOST_ROUNDS = 50  # of subspace iteration: a guard
_SETTLED, _ACCEPTED = 1e-10, 1e-6  # its relative change: at which it stops, and which will do in the end
_EQUAL = 1e-9  # eigenvalues this close are equal but for the solver's error
_TARGET = -0.1  # below 0, so that K − target · M is definite, and near the lowest eigenvalue of about 1
_TOLERANCE, _MOST_RESTARTS = 1e-11, 500  # SLEPc's, which reaches that in a few restarts
_SOLVE_TOLERANCE = _TOLERANCE / 100  # its linear solves must be more exact than its answer
_BACKWARD_ERROR = 1e-8  # a pair with a larger one is wrong, whatever SLEPc says
_DENSE = 60  # with hardly more unknowns than its subspace, a Krylov method runs out of directions
_LONGEST_CLUSTER = 24  # a longer run of close eigenvalues is a dense spectrum, as on a thin strip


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
    if search and pencil.free_size <= 2 * count + _DENSE:
        new, more = search.all_beyond(vectors)
        eigenvalues, vectors = np.append(eigenvalues, new), np.vstack([vectors, more])
    while search and eigenvalues.size < pencil.free_size:
        enough = eigenvalues.size > _cut(eigenvalues, count)
        new, more = search.beyond(vectors, 1 if enough else max(count - eigenvalues.size, 0) + _EXTRA)
        cut = _cut(eigenvalues, count)
        gap = CLUSTER if cut < count + _LONGEST_CLUSTER else 0
        if enough and new.min() > (1 + gap) * eigenvalues[cut - 1]:
            break
        eigenvalues = np.append(eigenvalues, new)
        order = np.argsort(eigenvalues, kind="stable")
        eigenvalues, vectors = eigenvalues[order], np.vstack([vectors, more])[order]
    known = found.eigenvalues.size
    if eigenvalues.size > known:
        eigenvalues[known:], vectors[known:] = _polished(
            pencil, eigenvalues[known:], vectors[known:], found.vectors, count
        )
    cut = _cut(eigenvalues, count)
    return Basis.of(eigenvalues[:cut], vectors[:cut])


def _polished(
    pencil: Pencil, eigenvalues: Array, vectors: Array, known: Array, count: int
) -> tuple[Array, Array]:
    """SLEPc sees K as it was rounded. Where that shows, subspace iteration mends the pairs."""
    shift = max(eigenvalues[0], 1e-13 * pencil.softest)
    pencil.guard(shift, shift)
    for _ in range(_MOST_ROUNDS if pencil.refines else 0):
        vectors = pencil.solve_each(shift, np.array([pencil.mass(v) for v in vectors]))
        for k, vector in enumerate(vectors):  # an eigenvalue near 0 draws all of them to its own mode
            for earlier in (known, vectors[:k]) * 2:
                vector -= pencil.inner(pencil.mass(vector)[None], earlier)[0] @ earlier
            vector /= pencil.full_mass.norm(vector)
        M, K = (
            pencil.inner(np.array([A(v) for v in vectors]), vectors) for A in (pencil.mass, pencil.stiffness)
        )
        before = eigenvalues
        eigenvalues, rotation = linalg.eigh(K, M)
        vectors = rotation.T @ vectors
        change = abs(eigenvalues - before) - 1e-14 * eigenvalues.max()  # beyond the rounding in eigh
        if (change <= _SETTLED * abs(eigenvalues))[:count].all():
            break
    else:
        if pencil.refines and not (change <= _ACCEPTED * abs(eigenvalues))[:count].all():
            raise swamped()
    return np.maximum(eigenvalues, 0), vectors


def _cut(eigenvalues: Array, count: int) -> int:
    """How many of the rising eigenvalues to keep: `count`, and the rest of its cluster."""
    cut = min(count, eigenvalues.size)
    while 0 < cut < eigenvalues.size:
        gap = CLUSTER if cut < count + _LONGEST_CLUSTER else _EQUAL
        if eigenvalues[cut] > (1 + gap) * eigenvalues[cut - 1]:
            break
        cut += 1
    return cut


def _dense_rows(A: PETSc.Mat) -> Array:
    shape = A.getLocalSize()[0], A.getSize()[1]
    rows: Array = sparse.csr_array(A.getValuesCSR()[::-1], shape=shape).toarray()
    return rows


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

    def all_beyond(self, known: Array) -> tuple[Array, Array]:
        """Every eigenpair that is orthogonal to the `known` vectors, for a small problem."""
        pencil = self._pencil
        K, M = (np.vstack(pencil.comm.allgather(_dense_rows(A))) for A in (self._K, self._M))
        against = np.hstack(pencil.comm.allgather(known[:, self._free]))
        others = linalg.null_space(against @ M) if len(known) else np.eye(len(M))
        # Inverted, so that rounding is relative to the lowest eigenvalue and not to the highest.
        inverses, rotation = linalg.eigh(others.T @ M @ others, others.T @ (K + M) @ others)
        inverses = np.maximum(inverses, 1e-16 * inverses.max())
        modes = (others @ rotation * np.sqrt(self._mass_scale / inverses)).T[::-1]
        vectors = np.zeros((len(modes), pencil.size))
        vectors[:, self._free] = modes[:, slice(*self._M.getOwnershipRange())]
        return np.maximum(1 / inverses[::-1] - 1, 0) * self._unit, vectors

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
            except (PETSc.Error, SystemError) as error:  # slepc4py wraps the first in the second
                said = cause_of(error.__cause__ or error)
                raise SolveError(f"the eigen-solve failed ({said}). Check method.petsc.") from None
        # SLEPc judges convergence by the linear solves, so it cannot see if they are wrong.
        most = max(_BACKWARD_ERROR, 100 * eps.getTolerances()[0])
        errors = [
            eps.computeError(i, SLEPc.EPS.ErrorType.BACKWARD) for i in range(min(eps.getConverged(), count))
        ]
        if (converged := sum(error <= most for error in errors)) < count:
            raise SolveError(
                f"the eigen-solve did not converge: {converged} of {count} eigenpairs. "
                'Ask for fewer modes, check method.petsc, or use decomposition = "resummed".'
            )
        eigenvalues, vectors = np.empty(count), np.zeros((count, pencil.size))
        x = self._M.createVecRight()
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
        eps.setTarget(_TARGET)
        eps.setTolerances(_TOLERANCE, _MOST_RESTARTS)
        eps.getST().setType(SLEPc.ST.Type.SINVERT)
        with applied(self._pencil.options):
            eps.setFromOptions()
        ksp = eps.getST().getKSP()
        defaults = self._pencil.solver.defaults
        defaults.configure(ksp, defaults.package(many=True))
        if ksp.getPC().getType() in ("cholesky", "lu"):
            ksp.setType("preonly")
        ksp.setTolerances(rtol=_SOLVE_TOLERANCE)
        return eps
