"""Cells of any degree as straight pieces between their nodes, which every viewer can draw."""

from typing import Any

import numpy as np
from dolfinx import fem

from subdiffx.meshes.splitting import pieces
from subdiffx.runtime.arrays import Array, Indices

_AROUND = {"quadrilateral": [0, 1, 3, 2], "hexahedron": [0, 1, 3, 2, 4, 5, 7, 6]}
_CHUNK = 200_000


def piece_nodes(element: Any, shape: str) -> Indices:
    """The corners of each piece of the reference cell, as the element's nodes, in the order of XDMF."""
    corners = pieces(shape, element.degree)[:, _AROUND.get(shape, slice(None))]
    nearest: Indices = abs(corners[:, :, None] / element.degree - element.points).sum(axis=3).argmin(axis=2)
    return nearest


def owned_cells(V: fem.FunctionSpace) -> Indices:
    """The local nodes of each of this rank's own cells."""
    topology = V.mesh.topology
    nodes: Indices = V.dofmap.list[: topology.index_map(topology.dim).size_local]
    return nodes


def subcells(V: fem.FunctionSpace, points: Array) -> Indices:
    """The corners of each piece of this rank's cells, as local nodes."""
    shape = V.mesh.topology.cell_name()
    nearest = piece_nodes(V.element.basix_element, shape)
    cells: Indices = owned_cells(V)[:, nearest].reshape(-1, nearest.shape[1])
    if shape == "tetrahedron":  # viewers integrate signed volumes
        for chunk in np.split(cells, range(_CHUNK, len(cells), _CHUNK)):
            a, b, c = (points[chunk[:, corner]] - points[chunk[:, 0]] for corner in (1, 2, 3))
            inverted = np.einsum("ij,ij->i", np.cross(a, b), c) < 0
            chunk[inverted] = chunk[inverted][:, [1, 0, 2, 3]]
    return cells
