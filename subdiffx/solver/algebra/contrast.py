"""Products and solves that keep their digits where the coefficients span many decades.

A row of K adds up to almost nothing, and the rounding of its entries acts like a reaction of about
ε K_ii. Where u is nearly constant and K is large, as in a very conductive layer, that can outweigh the
true terms. Written on differences of u, with the exact row sums, K has no such reaction.
"""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from subdiffx.runtime.arrays import Array
from subdiffx.runtime.errors import SolveError
from subdiffx.runtime.parallel import summed

EPSILON = 1e-16
REMEDY = "Narrow the range of the diffusivity, the transfer coefficients or the cell sizes, or end sooner."
_MOST_ITERATIONS = 200

type Operator = Callable[[Array], Array]


class DifferenceForm:
    """(K v)_i = Σ_j K_ij (v_j − v_i) + s_i v_i, where s holds the exact `row_sums`. All collective."""

    def __init__(self, K: PETSc.Mat, row_sums: Array) -> None:
        starts, columns, entries = K.getValuesCSR()
        self._row_sums, self._counts = row_sums, np.diff(starts)
        self._entries = sparse.csr_array(
            (entries, np.arange(entries.size, dtype=starts.dtype), starts), (row_sums.size, entries.size)
        )
        self._own, self._neighbours = (
            K.createVecRight(),
            PETSc.Vec().createSeq(entries.size, comm=MPI.COMM_SELF),
        )
        wanted = PETSc.IS().createGeneral(columns, comm=MPI.COMM_SELF)
        self._gather = PETSc.Scatter().create(self._own, wanted, self._neighbours, None)

    def __call__(self, v: Array) -> Array:
        product: Array = self._entries @ self._differences(v) + self._row_sums * v
        return product

    def gross_energy(self, v: Array, diagonal: Array) -> float:
        """This rank's share of vᵀK v if every entry were as large as its neighbours on the diagonal."""
        sizes = np.minimum(np.repeat(diagonal, self._counts), self._gathered(diagonal))
        return float(sizes @ self._differences(v) ** 2 / 2)

    def _differences(self, v: Array) -> Array:
        differences = np.repeat(v, self._counts)
        return np.subtract(self._gathered(v), differences, out=differences)

    def _gathered(self, v: Array) -> Array:
        self._own.array[:] = v
        self._gather.scatter(self._own, self._neighbours)
        return np.asarray(self._neighbours.array_r)


def refined(comm: MPI.Comm, operator: Operator, rough_inverse: Operator, load: Array, rtol: float) -> Array:
    """The solution of operator(x) = load, by flexible conjugate gradients. Collective.

    The rounded matrix errs in one direction for each conductive island, so few iterations are needed.
    """
    x, scale = np.zeros_like(load), comm.allreduce(abs(load).max(initial=0), MPI.MAX)
    if scale == 0:
        return x
    residual, earlier = load / scale, list[tuple[Array, Array]]()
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
        x += slope / energy * direction
        if max(1, abs(slope / energy)) ** 2 * length <= rtol**2 * size:
            return x * scale
        residual -= slope / energy * image
        earlier = [*earlier[-9:], (direction / np.sqrt(energy), image / np.sqrt(energy))]
    raise swamped()


def swamped() -> SolveError:
    return SolveError(f"rounding swamps the slowest part of the solution. {REMEDY}")
