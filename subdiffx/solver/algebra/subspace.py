"""What every growing basis needs: room for its vectors, Gram–Schmidt, and projections that follow it.

Each engine has its own rule for the next vector: see `krylov`, `transfer.reduced` and `collocated.stages`.
"""

from collections.abc import Callable
from weakref import WeakKeyDictionary

from mpi4py import MPI

import numpy as np

from subdiffx.forms.general.layout import LocalMatrix, NodeLayout
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.parallel import summed

_AT_ONCE = 16  # vectors that a matrix is applied to, which bounds the memory


class Subspace:
    """Vectors of some `length`, as rows. The `room` for them costs nothing until it is used."""

    def __init__(self, length: int, room: int) -> None:
        self._rows, self.size = np.empty((room, length)), 0
        self._cuts: list[int] = []

    @property
    def rows(self) -> Array:
        return self._rows[: self.size]

    @property
    def edition(self) -> int:
        """It changes when rows are dropped."""
        return len(self._cuts)

    def append(self, block: Array) -> None:
        grown = self.size + len(block)
        if grown > len(self._rows):
            roomier = np.empty((3 * grown, self._rows.shape[1]))
            roomier[: self.size] = self.rows
            self._rows = roomier
        self._rows[self.size : grown] = block
        self.size = grown

    def truncate(self, size: int) -> None:
        self._cuts.append(size)
        self.size = size

    def surviving(self, count: int, edition: int) -> int:
        """How many of the first `count` rows of an edition are still there."""
        return min([count, *self._cuts[edition:]])


def orthonormalised(
    comm: MPI.Comm,
    block: Array,
    old: Array,
    weighted: Callable[[Array], Array],
    dependent: float,
    rounding: float,
) -> tuple[Array, Array, Array]:
    """What the rows of `block` add to the orthonormal rows `old`, in the product u · weighted(v). Collective.

    Two passes of Gram–Schmidt are enough (Giraud, Langou and Rozložník, Comput. Math. Appl. 50, 2005). A row
    adds nothing if it shrinks to the share `dependent` in the first pass, or to `rounding` in the second.

    Returns the new rows, their images under `weighted`, and for each row of the block the length that was
    left of it, which is 0 if it adds nothing.
    """
    block, lengths = block.copy(), np.ones(len(block))
    images = np.reshape([weighted(v) for v in block], block.shape)
    for least, repeats in ((dependent, 2), (rounding, 1)):
        before = np.sqrt(abs(summed(comm, np.einsum("in,in->i", block, images))))
        block -= summed(comm, products(old, images).T) @ old
        kept = 0
        for v, size, origin in zip(block, before, np.flatnonzero(lengths), strict=True):
            for _ in range(repeats if kept else 0):
                v -= summed(comm, images[:kept] @ v) @ block[:kept]
            image = weighted(v)
            length = np.sqrt(abs(comm.allreduce(v @ image)))
            if length > least * size:
                block[kept], images[kept] = v / length, image / length
                lengths[origin] *= length
                kept += 1
            else:
                lengths[origin] = 0
        block, images = block[:kept], images[:kept]
    return block, images, lengths


class Tested:
    """The products of some loads on the owned nodes with a basis, as (loads, vectors). Collective."""

    def __init__(self, layout: NodeLayout, basis: Subspace, loads: Array) -> None:
        self._layout, self._basis, self._loads = layout, basis, loads
        self._known, self._edition = np.zeros((len(loads), 0)), basis.edition

    def __call__(self) -> Array:
        known = self._basis.surviving(self._known.shape[1], self._edition)
        self._known, self._edition = self._known[:, :known], self._basis.edition
        if known < self._basis.size:
            new = products(self._basis.rows[known:, : self._layout.size], self._loads).T
            self._known = np.hstack([self._known, summed(self._layout.comm, new)])
        return self._known


class Projections:
    """V A Wᵀ for matrices A and bases V and W on the local nodes. Only what is new is computed."""

    def __init__(self, layout: NodeLayout) -> None:
        self._comm = layout.comm
        self._known: WeakKeyDictionary[LocalMatrix, dict[tuple[Subspace, Subspace], tuple[int, int, Array]]]
        self._known = WeakKeyDictionary()

    def __call__(
        self, matrix: LocalMatrix, tests: Subspace, trials: Subspace, wanted: int | None = None
    ) -> Array:
        """All its columns, or so many as are `wanted`. Collective."""
        known, wanted = self._known.setdefault(matrix, {}), trials.size if wanted is None else wanted
        of_tests, of_trials, old = known.get((tests, trials), (0, 0, np.zeros((0, 0))))
        rows, columns = tests.surviving(old.shape[0], of_tests), trials.surviving(old.shape[1], of_trials)
        if rows == tests.size and columns >= wanted:
            return old[:rows, :wanted]
        size = max(wanted, columns)
        new = np.empty((tests.size, size))
        new[:rows, :columns] = old[:rows, :columns]
        for some in (slice(first, min(first + _AT_ONCE, size)) for first in range(columns, size, _AT_ONCE)):
            new[:, some] = summed(self._comm, products(tests.rows, matrix(trials.rows[some])))
        if tests is trials and matrix.symmetric and size == tests.size and rows == columns:
            new[rows:, :columns] = new[:columns, rows:].T
        elif columns and rows < tests.size:
            images = (matrix.entries.T @ tests.rows[rows:].T).T
            new[rows:, :columns] = summed(self._comm, products(trials.rows[:columns], images).T)
        known[tests, trials] = tests.edition, trials.edition, new
        return new[:, :wanted]


def products(rows: Array, others: Array) -> Array:
    """BLAS copies the large factor for a product of matrices, which costs as much as two with a vector."""
    if 0 < len(others) <= 2:
        return np.column_stack([rows @ other for other in others])
    return rows @ others.T
