"""An orthonormal basis that grows, and the projections of matrices on it."""

from weakref import WeakKeyDictionary

import numpy as np

from subdiffx.forms.general.layout import LocalMatrix, NodeLayout
from subdiffx.runtime.arrays import Array, Mask
from subdiffx.runtime.parallel import greatest, summed

_NEW = 1e-7  # the least part of a vector, outside the basis, that is worth keeping
_RECENT = 4  # solutions that outlast a restart


class StageBasis:
    """Rows on the local nodes, which vanish on the `fixed` ones. All collective.

    It begins with the constants, so that a projected solution conserves what the equation does.
    """

    def __init__(self, layout: NodeLayout, fixed: Mask, most: int) -> None:
        self._layout, self.most, self.size = layout, most, 0
        self._rows = np.empty((most, layout.local))
        self._recent: list[Array] = []
        self.edition = 0  # changes when the earlier rows do
        self.extend((~fixed[None]).astype(float))

    @property
    def rows(self) -> Array:
        return self._rows[: self.size]

    def tested(self, loads: Array, first: int = 0) -> Array:
        """The products of the rows from the `first` on with loads on the owned nodes."""
        return summed(self._layout.comm, _products(self.rows[first:, : self._layout.size], loads).T)

    def extend(self, vectors: Array) -> None:
        """Add what is new in these vectors on the owned nodes."""
        comm, new = self._layout.comm, np.array(vectors)
        largest = greatest(comm, abs(new).max(axis=1, initial=0))
        new = new[largest > 0] / largest[largest > 0, None]
        new /= np.sqrt(summed(comm, np.einsum("ij,ij->i", new, new)))[:, None]
        for floor in (1e-4 * _NEW, 0.1):  # twice is enough
            if self.size:
                new -= self.tested(new) @ self.rows[:, : self._layout.size]
            squares, directions = np.linalg.eigh(summed(comm, new @ new.T))
            kept = squares > max(floor**2, _NEW**2 * squares.max(initial=0))
            new = (directions[:, kept] / np.sqrt(squares[kept])).T[::-1] @ new
        new = new[: self.most - self.size]
        if len(new):
            self._rows[self.size : self.size + len(new)] = self._layout.ghosted(new)
            self.size += len(new)

    def remember(self, coordinates: Array) -> None:
        self._recent = [*self._recent[1 - _RECENT :], coordinates]

    def restart(self, coordinates: Array) -> None:
        """Keep the constants, the solution with these coordinates, and the best part of the recent ones."""
        rows = [np.pad(y, ((0, 0), (0, self.size - y.shape[1]))) / (abs(y).max() or 1) for y in self._recent]
        rows.append(1e3 * coordinates / (abs(coordinates).max() or 1))
        _, sizes, directions = np.linalg.svd(np.vstack(rows)[:, 1:], full_matrices=False)
        kept = directions[sizes > 1e-14 * sizes[0]][: self.most // 3]
        self._rows[1 : 1 + len(kept)] = kept @ self.rows[1:]
        self.size, self._recent, self.edition = 1 + len(kept), [], self.edition + 1


class Tested:
    """The products of some loads with a basis that grows. Collective."""

    def __init__(self, basis: StageBasis, loads: Array) -> None:
        self._basis, self._loads = basis, loads
        self._known, self._edition = np.zeros((len(loads), 0)), basis.edition

    def __call__(self) -> Array:
        known = self._known if self._edition == self._basis.edition else self._known[:, :0]
        self._known = np.hstack([known, self._basis.tested(self._loads, known.shape[1])])
        self._edition = self._basis.edition
        return self._known


class Projections:
    """V A Wᵀ for matrices A and bases V and W. Only what is new since the last call is computed."""

    def __init__(self, layout: NodeLayout) -> None:
        self._comm = layout.comm
        self._known: WeakKeyDictionary[LocalMatrix, dict[tuple[StageBasis, StageBasis], tuple[object, Array]]]
        self._known = WeakKeyDictionary()

    def __call__(self, matrix: LocalMatrix, tests: StageBasis, trials: StageBasis) -> Array:
        """Collective."""
        known, editions = self._known.setdefault(matrix, {}), (tests.edition, trials.edition)
        then, old = known.get((tests, trials), (None, np.zeros((0, 0))))
        rows, columns = old.shape if then == editions else (0, 0)
        if then == editions and (rows, columns) == (tests.size, trials.size):
            return old
        new = np.empty((tests.size, trials.size))
        new[:rows, :columns] = old[:rows, :columns]
        for first in range(columns, trials.size, 16):
            images = matrix(trials.rows[first : first + 16])
            new[:, first : first + 16] = summed(self._comm, _products(tests.rows, images))
        if tests is trials and matrix.symmetric:
            new[rows:, :columns] = new[:columns, rows:].T
        elif columns:
            images = (matrix.entries.T @ tests.rows[rows:].T).T
            new[rows:, :columns] = summed(self._comm, _products(trials.rows[:columns], images).T)
        known[tests, trials] = editions, new
        return new


def _products(rows: Array, others: Array) -> Array:
    """BLAS copies the large factor for a product of matrices, which costs as much as two with a vector."""
    if 0 < len(others) <= 2:
        return np.column_stack([rows @ other for other in others])
    return rows @ others.T
