"""Nodes and matrices as one rank sees them."""

from functools import cached_property

import numpy as np
from dolfinx import fem, la
from scipy import sparse

from subdiffx.runtime.arrays import Array

_LONG = 30_000  # from this length, rows are multiplied one by one: transposing them would cost more


class NodeLayout:
    """Moves arrays between the `size` owned nodes and the `local` ones, which include ghosts. Collective."""

    def __init__(self, V: fem.FunctionSpace) -> None:
        self.index_map, self.comm = V.dofmap.index_map, V.mesh.comm
        self.size: int = self.index_map.size_local
        self.local: int = self.size + self.index_map.num_ghosts
        self._vectors: dict[int, la.Vector] = {}

    def ghosted(self, owned: Array) -> Array:
        """With the ghosts' values, on the last axis."""
        if self.comm.size == 1:
            return owned
        vector, view = self._view(owned.shape[:-1])
        view[..., : self.size] = owned
        vector.scatter_forward()
        return view.copy()

    def owned(self, parts: Array) -> Array:
        """The sums of all ranks' contributions to each node."""
        if self.comm.size == 1:
            return parts
        vector, view = self._view(parts.shape[:-1])
        view[:] = parts
        vector.scatter_reverse(la.InsertMode.add)
        return view[..., : self.size].copy()

    def _view(self, shape: tuple[int, ...]) -> tuple[la.Vector, Array]:
        count = int(np.prod(shape))
        if count not in self._vectors:
            self._vectors[count] = la.vector(self.index_map, count)
        vector = self._vectors[count]
        return vector, np.moveaxis(vector.array.reshape(self.local, *shape), 0, -1)


class LocalMatrix:
    """What this rank's cells contribute to a matrix on the local nodes. All have the same nonzeros.

    Attributes:
        balanced: It tests with gradients, so that its columns add up to zero.
        symmetric: Whether it is.
    """

    def __init__(self, entries: sparse.csr_array, *, balanced: bool = False, symmetric: bool = True) -> None:
        self.entries, self.balanced, self.symmetric = entries, balanced, symmetric

    def __call__(self, rows: Array) -> Array:
        """The product with each row."""
        if rows.shape[-1] < _LONG:
            return np.asarray(self.entries @ rows.T).T
        products = np.empty(rows.shape)
        for product, row in zip(products, rows, strict=True):
            product[:] = self.entries @ row
        return products

    @cached_property
    def diagonal(self) -> Array:
        return np.asarray(self.entries.diagonal())

    @cached_property
    def column_sums(self) -> Array:
        return np.asarray(self.entries.sum(axis=0))


class Conductances(LocalMatrix):
    """A diffusion matrix that acts on the differences between nodes.

    Where the diffusivity spans many decades, rounding in the plain product would act as a reaction.
    """

    def __init__(self, entries: sparse.csr_array) -> None:
        super().__init__(entries, balanced=True)
        upper = sparse.triu(entries, 1, format="coo")
        ends = np.column_stack([upper.row, upper.col]).ravel()
        self._conductances = -upper.data[:, None]
        self._differences = sparse.csr_array(
            (np.tile([1.0, -1.0], upper.nnz), ends, 2 * np.arange(upper.nnz + 1)),
            (upper.nnz, entries.shape[0]),
        )

    def __call__(self, rows: Array) -> Array:
        return np.asarray(self._differences.T @ (self._conductances * (self._differences @ rows.T))).T
