"""Numbering the nodes of an interval, or of another small mesh, for LAPACK's banded solvers."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from subdiffx.forms.general.layout import LocalMatrix, NodeLayout
from subdiffx.runtime.arrays import Indices

_MOST_NODES, _MOST_ENTRIES = 100_000, 30_000_000
_INTERVAL = 8  # the most nodes across the band of an interval, up to the degree 4
_MOST_WIDTH, _MOST_OPERATIONS = 110, 1e8  # a narrow band is worth it at any length, a wide one if it is short


class Band:
    """An order of all ranks' nodes that keeps the matrices near their diagonal. Collective."""

    def __init__(self, layout: NodeLayout, pattern: LocalMatrix) -> None:
        self.layout, self.size = layout, layout.index_map.size_global
        numbers = layout.index_map.local_to_global(np.arange(layout.local, dtype=np.int32))
        entries = pattern.entries.tocoo()
        rows, columns = (self.gathered(numbers[ends]) for ends in (entries.row, entries.col))
        graph = sparse.csr_matrix((np.ones(rows.size), (rows, columns)), (self.size,) * 2)
        self.order: Indices = csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True)
        self.place = np.argsort(self.order)
        self.rows, self.columns = self.place[rows], self.place[columns]
        self.width = int(abs(self.rows - self.columns).max())

    @staticmethod
    def may_suit(layout: NodeLayout, tdim: int) -> bool:
        return bool(layout.index_map.size_global <= (_MOST_NODES if tdim == 1 else _MOST_NODES // 20))

    def suits(self, per_node: int) -> bool:
        size, width = self.size * per_node, (self.width + 1) * per_node
        cheap = width <= _MOST_WIDTH or self.width <= _INTERVAL or 4 * size * width**2 <= _MOST_OPERATIONS
        return cheap and 3 * size * width <= _MOST_ENTRIES

    def gathered(self, part: Any) -> Any:
        comm = self.layout.comm
        return part if comm.size == 1 else np.concatenate(comm.allgather(part), axis=-1)
