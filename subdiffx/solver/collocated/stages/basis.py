"""The basis on which the stages of large systems are solved. It restarts when it is full."""

import numpy as np

from subdiffx.forms.general.layout import NodeLayout
from subdiffx.runtime.arrays import Array, Mask
from subdiffx.runtime.parallel import greatest, summed
from subdiffx.solver.algebra.subspace import Subspace, products

_NEW = 1e-7  # the least part of a vector, outside the basis, that is worth keeping
_RECENT = 4  # solutions that outlast a restart


class StageBasis(Subspace):
    """Rows on the local nodes, which vanish on the `fixed` ones. All collective.

    It begins with the constants, so that a projected solution conserves what the equation does.
    """

    def __init__(self, layout: NodeLayout, fixed: Mask, most: int) -> None:
        super().__init__(layout.local, most)
        self._layout, self.most = layout, most
        self._recent: list[Array] = []
        self.extend((~fixed[None]).astype(float))

    def tested(self, loads: Array, first: int = 0) -> Array:
        """The products of the rows from the `first` on with loads on the owned nodes."""
        return summed(self._layout.comm, products(self.rows[first:, : self._layout.size], loads).T)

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
            self.append(self._layout.ghosted(new))

    def remember(self, coordinates: Array) -> None:
        self._recent = [*self._recent[1 - _RECENT :], coordinates]

    def restart(self, coordinates: Array) -> None:
        """Keep the constants, the solution with these coordinates, and the best part of the recent ones."""
        rows = [np.pad(y, ((0, 0), (0, self.size - y.shape[1]))) / (abs(y).max() or 1) for y in self._recent]
        rows.append(1e3 * coordinates / (abs(coordinates).max() or 1))
        _, sizes, directions = np.linalg.svd(np.vstack(rows)[:, 1:], full_matrices=False)
        kept = directions[sizes > 1e-14 * sizes[0]][: self.most // 3]
        rotated, self._recent = kept @ self.rows[1:], []
        self.truncate(1)
        self.append(rotated)
