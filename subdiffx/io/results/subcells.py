"""Cells of any degree as straight pieces between their nodes, which every viewer can draw."""

import numpy as np

from subdiffx.forms.space import Space
from subdiffx.meshes.splitting import pieces
from subdiffx.runtime.arrays import Array, Indices

_AROUND = {"quadrilateral": [0, 1, 3, 2], "hexahedron": [0, 1, 3, 2, 4, 5, 7, 6]}
_CHUNK = 200_000


def subcells(space: Space, points: Array) -> Indices:
    """The corners of each piece of this rank's cells, as local nodes, in the order that XDMF wants."""
    element, shape = space.V.element.basix_element, space.mesh.topology.cell_name()
    corners = pieces(shape, element.degree)[:, _AROUND.get(shape, slice(None))]
    nearest = abs(corners[:, :, None] / element.degree - element.points).sum(axis=3).argmin(axis=2)
    cells: Indices = space.V.dofmap.list[: space.cells.size][:, nearest].reshape(-1, nearest.shape[1])
    if shape == "tetrahedron":  # viewers integrate signed volumes
        for chunk in np.split(cells, range(_CHUNK, len(cells), _CHUNK)):
            a, b, c = (points[chunk[:, corner]] - points[chunk[:, 0]] for corner in (1, 2, 3))
            inverted = np.einsum("ij,ij->i", np.cross(a, b), c) < 0
            chunk[inverted] = chunk[inverted][:, [1, 0, 2, 3]]
    return cells
