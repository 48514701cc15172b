"""The facets between layers of cells, and a space whose functions may jump across some of them.

Only the map from cells to unknowns changes. Around a node on a border, the cells that can reach each
other without crossing a cut share one unknown. So a cut that ends inside the body closes at its tip.
"""

from dataclasses import dataclass

import numpy as np
from dolfinx import fem, la
from scipy import sparse
from scipy.sparse import csgraph

from subdiffx.forms.geometry.renumbering import global_numbers, rank_starts, renumbered
from subdiffx.meshes.cells import distinct_rows
from subdiffx.runtime.arrays import Indices, Mask


@dataclass(frozen=True)
class Contacts:
    """This rank's share of the facets that were cut. Each is listed once, from its near side.

    Attributes:
        cells, sides: The cell on the near side, and which of its facets this is.
        layers: Those of the near and of the far cell, as (facets, 2).
        near, far: The local unknowns of the two sides, as (facets, nodes of a facet). Both are in the order
            of `facet_functions`.
    """

    cells: Indices
    sides: Indices
    layers: Indices
    near: Indices
    far: Indices

    def between(self, pairs: Mask) -> "Contacts":
        """Those between the layers that are marked in a matrix."""
        chosen = pairs[*self.layers.T]
        return Contacts(**{name: values[chosen] for name, values in vars(self).items()})


def facet_functions(V: fem.FunctionSpace) -> Indices:
    """The basis functions of a cell that are not zero on each of its facets, as (sides, nodes of a facet)."""
    return np.array(V.element.basix_element.entity_closure_dofs[V.mesh.topology.dim - 1])


class Borders:
    """The cells around the nodes at which layers meet. `layers` has that of each owned cell. Collective.

    Every rank holds all those cells, which are few beside the mesh. So the two sides of a border may be
    on any ranks, and no ghost cells are needed. A *face* is a facet as one of its cells sees it, and has
    the number cell · sides + side.

    Attributes:
        touching: The layers on the two sides of each facet among those cells, as (facets, 2).
    """

    def __init__(self, V: fem.FunctionSpace, layers: Indices) -> None:
        self._V, self._comm, self._functions = V, V.mesh.comm, facet_functions(V)
        dofs = V.dofmap.list[: layers.size]
        shared = _where_layers_meet(V, layers)[dofs]
        mine = np.flatnonzero(shared.any(axis=1))
        self._cell_map = V.mesh.topology.index_map(V.mesh.topology.dim)
        own = (
            self._cell_map.local_range[0] + mine,
            np.full(mine.size, self._comm.rank),
            layers[mine],
            global_numbers(V)[dofs[mine]],
            shared[mine],
        )
        gathered = map(np.concatenate, zip(*self._comm.allgather(own), strict=True))
        self._cells, self._ranks, self._layers, self._nodes, self._shared = gathered

        # For each face, the places of its nodes in the flat `_nodes`, in the order of their numbers.
        places = np.arange(self._nodes.size).reshape(self._nodes.shape)[:, self._functions]
        places = places.reshape(-1, self._functions.shape[1])
        self._order = np.argsort(self._nodes.take(places), axis=1, kind="stable")
        self._places = np.take_along_axis(places, self._order, axis=1)
        faces = _equal_rows(self._nodes.take(self._places))
        touching = self._layers[faces // len(self._functions)]
        rising = np.argsort(touching, axis=1)  # so that the near side does not depend on the ranks
        self._faces: Indices = np.take_along_axis(faces, rising, axis=1)
        self.touching: Indices = np.take_along_axis(touching, rising, axis=1)

    def facets(self, pairs: Mask) -> Indices:
        """The local facets between the layers that are marked in a matrix."""
        topology, count = self._V.mesh.topology, len(self._functions)
        cells, sides = np.divmod(self._faces[pairs[*self.touching.T]].ravel(), count)
        mine = self._ranks[cells] == self._comm.rank
        of_cells = topology.connectivity(topology.dim, topology.dim - 1).array.reshape(-1, count)
        return np.unique(of_cells[self._local(cells[mine]), sides[mine]])

    def cut(self, pairs: Mask) -> tuple[fem.FunctionSpace, Contacts]:
        """The space, cut between the layers that are marked in a symmetric matrix. Collective."""
        is_cut = pairs[*self.touching.T]
        numbers, of_cells, starts = self._numbered(self._faces[~is_cut])

        # Where curves or surfaces branch, a face has several neighbours. One of each layer counts.
        faces, layers = self._faces[is_cut], self.touching[is_cut]
        once = distinct_rows(np.column_stack([faces[:, 0], layers[:, 1]]))[0]
        once = once[self._ranks[faces[once, 0] // len(self._functions)] == self._comm.rank]
        near, far = faces[once].T
        twins = np.empty(self._places[far].shape, dtype=np.int64)
        np.put_along_axis(twins, self._order[near], numbers.take(self._places[far]), axis=1)

        V = renumbered(self._V, of_cells, starts, twins)
        cells, sides = np.divmod(near, len(self._functions))
        cells = self._local(cells)
        own = V.dofmap.list[cells[:, None], self._functions[sides]]
        across = V.dofmap.index_map.global_to_local(twins.ravel()).reshape(twins.shape)
        return V, Contacts(cells, sides, layers[once], own, across)

    def _numbered(self, joined: Indices) -> tuple[Indices, Indices, Indices]:
        """The new global numbers for `_nodes` and for this rank's cells, and the new `rank_starts`.

        `joined` holds the pairs of faces that are not cut. The nodes at which layers meet leave the
        numbering. Their unknowns come after each rank's other ones, on the first rank that uses them.
        """
        V, size, shared = self._V, self._nodes.size, self._shared
        a, b = (self._places[faces].ravel() for faces in joined.T)
        graph = sparse.coo_array((np.ones(a.size), (a, b)), shape=(size, size))
        groups = csgraph.connected_components(graph, directed=False)[1].reshape(shared.shape)
        _, first, unknowns = np.unique(groups[shared], return_index=True, return_inverse=True)
        owners = self._ranks[np.nonzero(shared)[0][first]]
        places = np.argsort(np.argsort(owners, kind="stable"))  # of the new unknowns, rank after rank

        dropped, starts = np.unique(self._nodes[shared]), rank_starts(V)
        kept_before = starts - np.searchsorted(dropped, starts)
        added_before = np.append(0, np.cumsum(np.bincount(owners, minlength=self._comm.size)))

        def moved(old: Indices) -> Indices:
            ranks = np.searchsorted(starts, old, side="right") - 1
            return np.asarray(old - np.searchsorted(dropped, old) + added_before[ranks])

        numbers = moved(self._nodes)
        numbers[shared] = (kept_before[owners + 1] + places)[unknowns]
        of_cells = moved(global_numbers(V))[V.dofmap.list]
        local = self._cell_map.global_to_local(self._cells)  # a program's own mesh may have ghost cells
        of_cells[local[local >= 0]] = numbers[local >= 0]
        return numbers, of_cells, kept_before + added_before

    def _local(self, cells: Indices) -> Indices:
        """The local indices of some of this rank's cells."""
        return np.asarray(self._cells[cells] - self._cell_map.local_range[0], dtype=np.int32)


def _where_layers_meet(V: fem.FunctionSpace, layers: Indices) -> Mask:
    """The local nodes around which the layers have a variance. The sums are whole numbers, and exact."""
    sums = la.vector(V.dofmap.index_map, 3, dtype=np.float64)
    moments = sums.array.reshape(-1, 3).T
    for power, moment in enumerate(moments):
        for dofs in V.dofmap.list[: layers.size].T:
            moment += np.bincount(dofs, layers.astype(float) ** power, moment.size)
    sums.scatter_reverse(la.InsertMode.add)
    sums.scatter_forward()
    return np.asarray(moments[0] * moments[2] > moments[1] ** 2)


def _equal_rows(rows: Indices) -> Indices:
    """All pairs of them, as (pairs, 2)."""
    kinds = distinct_rows(rows)[1]
    order, pairs = np.argsort(kinds, kind="stable"), [np.zeros((0, 2), dtype=np.int64)]
    for shift in range(1, np.bincount(kinds).max(initial=0)):
        candidates = np.column_stack([order[:-shift], order[shift:]])
        pairs.append(candidates[kinds[candidates[:, 0]] == kinds[candidates[:, 1]]])
    return np.vstack(pairs)
