"""A shift-and-invert Krylov basis, grown from the data until their responses stop changing.

Its Ritz pairs are a Π_L adapted to the data. Neither the space nor its Ritz vectors depend on α or
on a scalar factor of K, so one space serves all the trials of a fit.

Each round applies (K + σ M)⁻¹ M to the newest vectors, beginning with (K + σ M)⁻¹ times the loads, and
orthonormalises the result against all others. For this approximation of a function of a matrix see van den
Eshof and Hochbruck, "Preconditioning Lanczos approximations to the matrix exponential", SIAM J. Sci.
Comput. 27 (2006). Vectors are stored as (vectors, owned nodes).
"""

import numpy as np
from scipy import linalg

from subdiffx.runtime import activity
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.errors import SolveError
from subdiffx.solver.algebra import defaults
from subdiffx.solver.algebra.basis import Basis
from subdiffx.solver.algebra.pencil import Pencil
from subdiffx.solver.algebra.responses import Inputs, shift_for
from subdiffx.solver.algebra.subspace import Subspace, orthonormalised

TOLERANCE = 1e-10  # of the responses: ten times that of the linear solves
MOST_ROUNDS, MOST_VECTORS = 400, 4000  # guards: a basis usually takes a few dozen rounds
_ROUNDS_PER_SHIFT = 40  # a shift that has not converged by then is replaced. Empirical.
_DEPENDENT = 1e-13  # a vector that shrinks to this when orthogonalised adds nothing
_SECOND_PASS = 0.1  # nor does one that shrinks to this in the second pass: it was only rounding
_SMALL, _GROWTH = 100, 1.05  # a basis beyond this size is judged only when it has grown by this factor
_ROUGHEST = 1e-3  # the loosest tolerance of a linear solve. Empirical.
_FIRST_ROOM = 128  # vectors, which is enough for most bases
_KEPT_SPECTRA = 8  # the latest rounds whose Ritz pairs are kept, for a fit's next trial


class KrylovSpace:
    """M-orthonormal vectors, beginning with some `locked` eigenvectors. All collective.

    Attributes:
        sizes: The number of vectors before the first round, and after each.
    """

    _ritz: dict[int, tuple[Array, Array]]  # eigenvalues and rotation, by the number of vectors
    _shift_floor: float  # the least shift so far
    _relaxed: bool  # whether some vectors came from rough solves

    def __init__(self, pencil: Pencil, locked: Basis) -> None:
        self._pencil, self._locked = pencil, locked
        self._seeds: Array = np.zeros((0, pencil.size))
        self._restart()

    def basis(self, inputs: Inputs, tolerance: float = TOLERANCE) -> tuple[Basis, float]:
        """A basis that reproduces the inputs' responses, with the pencil's eigenvalues, and its error."""
        pencil = self._pencil
        known = len(self._seeds)
        seeds = _extended(pencil, self._seeds, inputs.loads)
        convergence = _Convergence(self, inputs)
        if len(seeds) > known or (self._relaxed and convergence.change()[0] > tolerance):
            self._seeds = _extended(pencil, seeds[:0], inputs.loads) if known else seeds
            self._restart()
            convergence = _Convergence(self, inputs)
        judged = 0
        while True:
            rounds, size = len(self.sizes) - 1, self.sizes[-1]
            last = rounds >= MOST_ROUNDS or size > MOST_VECTORS
            # A verdict takes an eigen-decomposition, which on a large basis costs more than a round.
            if size < _SMALL or size >= _GROWTH * judged or last or self.exhausted:
                change, worst_time = convergence.change()
                judged = size
            if change <= tolerance:
                return self.ritz_pairs(size), change
            if last:
                raise SolveError(
                    f"the Krylov basis did not converge: with {size} vectors the solution still "
                    f"changes by {change:.1e} over times of {worst_time:.3g}. Ask for no result so soon "
                    'after t = 0 or a switch of the data, or use method.scheme = "collocation".'
                )
            # A new shift takes a new factorisation, which does not pay for the last few digits.
            if rounds % _ROUNDS_PER_SHIFT == 0 and (rounds == 0 or change > tolerance**0.75):
                time = worst_time if rounds else inputs.window.middle
                self._shift = shift_for(inputs.system, inputs.alpha, time)
            # Later vectors weigh less in the answer, so an iterative solve may be rougher.
            rtol = float(np.clip(0.01 * tolerance / change, defaults.TOLERANCE, _ROUGHEST))
            self._relaxed = not pencil.solver.direct
            activity.report(f"Building the basis: {size} vectors")
            self._grow(rtol if self._relaxed else defaults.TOLERANCE)

    @property
    def exhausted(self) -> bool:
        """Whether the space holds the exact responses."""
        return len(self._front) == 0 or self.sizes[-1] >= self._pencil.free_size

    def vectors(self, start: int, stop: int) -> Array:
        return self._vectors.rows[start:stop]

    def ritz_pairs(self, size: int) -> Basis:
        """The modes of the first `size` vectors."""
        if size not in self._ritz:
            locked = self.sizes[0]
            eigenvalues, rotation = _spectrum(self._stiffness[locked:size, locked:size], self._shift_floor)
            self._ritz = {
                key: value for key, value in self._ritz.items() if key in self.sizes[-_KEPT_SPECTRA:]
            }
            self._ritz[size] = (
                np.append(self._locked.eigenvalues, eigenvalues),
                linalg.block_diag(np.eye(locked), rotation),
            )
        eigenvalues, rotation = self._ritz[size]
        return Basis(eigenvalues, self._vectors.rows[:size], rotation)

    def _restart(self) -> None:
        locked = self._locked.vectors
        self.sizes = [len(locked)]
        self._vectors = Subspace(self._pencil.size, len(locked) + _FIRST_ROOM)
        self._vectors.append(locked)
        self._stiffness = np.zeros((len(locked), len(locked)))
        self._ritz = {}
        self._front = self._seeds  # the right-hand sides of the next round
        self._shift = self._shift_floor = np.inf
        self._relaxed = False

    def _grow(self, rtol: float) -> None:
        """One round. It extends Vᵀ K V too, the stiffness matrix on the vectors."""
        pencil, size = self._pencil, self.sizes[-1]
        self._shift_floor = min(self._shift_floor, self._shift)
        if self.sizes[0] and len(self.sizes) == 1:
            locked = self._locked.vectors
            self._front = self._front - np.array(
                [pencil.mass(v) for v in pencil.inner(self._front, locked) @ locked]
            )
        block = pencil.solve_each(self._shift, self._front, rtol)
        block, self._front, _ = orthonormalised(
            pencil.comm, block, self._vectors.rows, pencil.mass, _DEPENDENT, _SECOND_PASS
        )
        block = block[: pencil.free_size - size]
        self._vectors.append(block)
        self._stiffness = np.pad(self._stiffness, (0, len(block)))
        if len(block):
            rows = pencil.inner(np.array([pencil.stiffness(v) for v in block]), self._vectors.rows)
            self._stiffness[size:] = rows
            self._stiffness[:, size:] = rows.T
        self.sizes.append(self._vectors.size)


class _Convergence:
    """Watches the Galerkin responses to some inputs while a space grows."""

    def __init__(self, space: KrylovSpace, inputs: Inputs) -> None:
        self._space, self._inputs = space, inputs
        self._coordinates = np.zeros((len(inputs.loads), 0))
        self._responses: dict[int, Array] = {}

    def change(self) -> tuple[float, float]:
        """The largest relative change over the last few rounds, and the time scale of it."""
        sizes, scales = self._space.sizes, self._inputs.scales
        lag = max(2, len(sizes) // 10)  # the slower the convergence, the less one round shows
        if self._space.exhausted:
            return 0.0, scales[0]
        if len(sizes) <= lag + 1:
            return 1.0, scales[0]
        self._responses = {size: kept for size, kept in self._responses.items() if size >= sizes[-1 - lag]}
        new, old = self._with(sizes[-1]), self._with(sizes[-1 - lag])
        relative = self._inputs.relative_change(new, old, self._coordinates)
        return float(relative.max()), float(scales[relative.argmax()])

    def _with(self, size: int) -> Array:
        """The responses on the first `size` vectors."""
        if size not in self._responses:
            inputs, fresh = self._inputs, self._space.vectors(self._coordinates.shape[1], size)
            self._coordinates = np.hstack(
                [self._coordinates, inputs.system.pencil.inner(inputs.loads, fresh)]
            )
            self._responses[size] = inputs.responses(
                self._space.ritz_pairs(size), self._coordinates[:, :size]
            )
        return self._responses[size]


def _extended(pencil: Pencil, seeds: Array, loads: Array) -> Array:
    """Orthonormal seeds that span the loads too."""
    for load in loads:
        size = np.sqrt(pencil.inner(load, load))
        for _ in range(2):
            load = load - pencil.inner(load, seeds) @ seeds
        if (left := np.sqrt(pencil.inner(load, load))) > 10 * _DEPENDENT * size:
            seeds = np.vstack([seeds, load / left])
    return seeds


def _spectrum(stiffness: Array, shift: float) -> tuple[Array, Array]:
    """Eigenpairs by way of a Cholesky factor, so that stiff modes do not blur the slow ones."""
    if stiffness.size == 0:
        return np.zeros(0), stiffness
    try:
        factor = linalg.cholesky(stiffness + shift * np.eye(len(stiffness)))
        _, roots, rotation = linalg.svd(factor, lapack_driver="gesvd")
    except (linalg.LinAlgError, ValueError):  # the latter for entries that have overflowed
        raise SolveError(
            "rounding has spoilt the Krylov basis: the diffusivity is too large beside the transfer and the "
            'time. Lower it, since the body is well mixed long before, or use method.scheme = "collocation".'
        ) from None
    return np.maximum(roots[::-1] ** 2 - shift, 0), rotation[::-1].T
