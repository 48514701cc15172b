"""Nodes and matrices as one rank sees them."""

from functools import cached_property

import numpy as np
from dolfinx import fem, la
from scipy import sparse

from subdiffx.forms.petsc_objects import lasting
from subdiffx.runtime.arrays import Array, Indices

# From this length, rows are multiplied one by one: transposing them would cost more. Empirical.
_LONG = 30_000


class NodeLayout:
    """Moves arrays between the `size` owned nodes and the `local` ones, which include ghosts. Collective.

    Attributes:
        comm: The ranks of the mesh, on the communicator that PETSc objects are to be created on.
    """

    def __init__(self, V: fem.FunctionSpace) -> None:
        self.index_map = V.dofmap.index_map
        self.comm = lasting(V.mesh.comm)
        self.size: int = self.index_map.size_local
        self.local: int = self.size + self.index_map.num_ghosts
        self._vectors: dict[int, la.Vector] = {}

    def ghosted(self, owned: Array) -> Array:
        """From (…, owned nodes) to (…, local nodes), with the owners' values at the ghosts."""
        if self.comm.size == 1:
            return owned
        vector, view = self._view(owned.shape[:-1])
        view[..., : self.size] = owned
        vector.scatter_forward()
        return view.copy()

    def owned(self, parts: Array) -> Array:
        """From each rank's contributions as (…, local nodes) to their sums as (…, owned nodes)."""
        if self.comm.size == 1:
            return parts
        vector, view = self._view(parts.shape[:-1])
        view[:] = parts
        vector.scatter_reverse(la.InsertMode.add)
        return view[..., : self.size].copy()

    def _view(self, shape: tuple[int, ...]) -> tuple[la.Vector, Array]:
        """A work vector, and its entries as (*shape, local nodes)."""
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
        """The product with each row of (rows, local nodes), in the same shape."""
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
    def skew_sums(self) -> Array:
        """Each row's sum of sizes in the skew part (A − Aᵀ)/2."""
        return np.asarray(abs(self.entries - self.entries.T).sum(axis=1)) / 2

    @cached_property
    def column_sums(self) -> Array:
        return np.bincount(self.entries.indices, self.entries.data, self.entries.shape[1])


class DifferenceForm:
    """A symmetric matrix K whose rows add up to zero, as a network of conductances gᵢⱼ = −Kᵢⱼ:

        (K v)ᵢ = Σⱼ gᵢⱼ (vᵢ − vⱼ).

    The rounding of K's entries acts like a reaction of about ε Kᵢᵢ. Where v is nearly constant and K is
    large, as in a very conductive layer, that can outweigh the true terms. On differences there is no
    such reaction. Only the entries above the diagonal are read, each of which is an edge.
    """

    def __init__(self, entries: sparse.csr_array) -> None:
        upper = sparse.triu(entries, 1, format="coo")
        self._conductances = -upper.data[:, None]
        ends = np.column_stack([upper.row, upper.col]).ravel()
        starts = np.arange(0, ends.size + 1, 2, dtype=ends.dtype)
        signs = np.tile([1.0, -1.0], upper.nnz)
        self._incidence = sparse.csr_array((signs, ends, starts), (upper.nnz, entries.shape[1]))

    @property
    def ends(self) -> Indices:
        """The nodes i < j of each edge, as (edges, 2)."""
        return np.asarray(self._incidence.indices).reshape(-1, 2)

    def __call__(self, rows: Array) -> Array:
        """The product with each row of (rows, nodes), in the same shape."""
        currents = self._incidence @ rows.T
        currents *= self._conductances
        return np.asarray(self._incidence.T @ currents).T


class Conductances(LocalMatrix):
    """A diffusion matrix whose products are taken in its `DifferenceForm`."""

    def __init__(self, entries: sparse.csr_array) -> None:
        super().__init__(entries, balanced=True)
        self._differences = DifferenceForm(entries)

    def __call__(self, rows: Array) -> Array:
        return self._differences(rows)
