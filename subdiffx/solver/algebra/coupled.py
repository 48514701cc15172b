"""One PETSc matrix for all species."""

import numpy as np
from petsc4py import PETSc

from subdiffx.forms.general.layout import LocalMatrix, NodeLayout
from subdiffx.runtime.arrays import Mask


def coupled_matrix(
    layout: NodeLayout, like: LocalMatrix, blocks: list[tuple[int, int]], fixed: Mask
) -> PETSc.Mat:
    """With the nonzeros of `like` in each block, a pair of species. A node's species are neighbours.

    `setValuesCOO` takes this rank's entries, block after block. Collective.
    """
    species, entries = len(fixed), like.entries.tocoo()
    numbers = (layout.index_map.local_to_global(np.arange(layout.local, dtype=np.int32)) * species).astype(
        PETSc.IntType
    )
    sizes = layout.size * species, layout.index_map.size_global * species
    matrix = PETSc.Mat().create(layout.comm)
    matrix.setSizes((sizes, sizes))
    matrix.setType("aij")
    matrix.setPreallocationCOO(
        np.concatenate([numbers[entries.row] + row for row, _ in blocks]),
        np.concatenate([numbers[entries.col] + column for _, column in blocks]),
    )
    return matrix
