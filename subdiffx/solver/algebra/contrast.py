"""Products and solves that keep their digits where the coefficients span many decades.

Products take K in its `DifferenceForm`. Solves iterate on those products, with the rounded matrix as
the preconditioner.
"""

from collections import deque
from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from subdiffx.forms.general.layout import DifferenceForm
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.errors import SolveError
from subdiffx.runtime.parallel import summed

EPSILON = 1e-16  # the unit roundoff of double precision
REMEDY = "Narrow the range of the diffusivity, the transfer coefficients or the cell sizes, or end sooner."
_MOST_ITERATIONS = 200  # a guard: each conductive island costs about one
_KEPT_DIRECTIONS = 10  # each takes two vectors of memory

type Operator = Callable[[Array], Array]


class DistributedDifferences:
    """K v as the `DifferenceForm` of a PETSc matrix, plus its exact `row_sums` times v. All collective.

    Vectors hold the owned nodes. The network has those, followed by their neighbours on other ranks.
    """

    def __init__(self, K: PETSc.Mat, row_sums: Array) -> None:
        self._row_sums, self._size = row_sums, row_sums.size
        starts, columns, entries = K.getValuesCSR()
        first, stop = K.getOwnershipRange()
        foreign = (columns < first) | (columns >= stop)
        neighbours, numbers = np.unique(columns[foreign], return_inverse=True)
        columns -= first
        columns[foreign] = self._size + numbers
        shape = self._size, self._size + neighbours.size
        self._form = DifferenceForm(sparse.csr_array((entries, columns, starts), shape))
        self._own = K.createVecRight()
        self._neighbours = PETSc.Vec().createSeq(neighbours.size, comm=MPI.COMM_SELF)
        wanted = PETSc.IS().createGeneral(neighbours, comm=MPI.COMM_SELF)
        self._gather = PETSc.Scatter().create(self._own, wanted, self._neighbours, None)

    def __call__(self, v: Array) -> Array:
        (exchange,) = self._form(self._with_neighbours(v)[None])
        return np.asarray(exchange[: self._size] + self._row_sums * v)

    def gross_energy(self, v: Array, diagonal: Array) -> float:
        """This rank's share of vᵀK v if every entry were as large as its neighbours on the diagonal."""
        i, j = self._form.ends.T
        v, diagonal = self._with_neighbours(v), self._with_neighbours(diagonal)
        energies = np.minimum(diagonal[i], diagonal[j]) * (v[i] - v[j]) ** 2
        energies[j >= self._size] /= 2  # the other rank has this edge too
        return float(energies.sum())

    def _with_neighbours(self, v: Array) -> Array:
        self._own.array[:] = v
        self._gather.scatter(self._own, self._neighbours)
        return np.concatenate([v, self._neighbours.array_r])


def refined(comm: MPI.Comm, operator: Operator, rough_inverse: Operator, load: Array, rtol: float) -> Array:
    """The solution of operator(x) = load, by flexible conjugate gradients. Collective.

    See Notay, "Flexible conjugate gradients", SIAM J. Sci. Comput. 22 (2000): each direction is made
    conjugate to the last few, so the preconditioner need not be the same at each call.
    The rounded matrix errs in one direction for each conductive island, so few iterations are needed.
    """
    x = np.zeros_like(load)
    scale = comm.allreduce(abs(load).max(initial=0), MPI.MAX)  # taken out, lest squares underflow
    if scale == 0:
        return x
    residual = load / scale
    earlier: deque[tuple[Array, Array]] = deque(maxlen=_KEPT_DIRECTIONS)  # directions, and their images
    for _ in range(_MOST_ITERATIONS):
        direction = rough_inverse(residual)
        for old, image in earlier:
            direction -= comm.allreduce(direction @ image) * old
        image = operator(direction)
        local = [direction @ image, direction @ residual, direction @ direction, x @ x]
        energy, slope, length, size = summed(comm, np.array(local))
        if length == 0:
            return x * scale
        if not energy > 0:
            break
        step = slope / energy
        x += step * direction
        if max(1, abs(step)) ** 2 * length <= rtol**2 * size:
            return x * scale
        residual -= step * image
        earlier.append((direction / np.sqrt(energy), image / np.sqrt(energy)))
    raise swamped()


def swamped() -> SolveError:
    return SolveError(f"rounding swamps the slowest part of the solution. {REMEDY}")
