"""Cells of any degree as straight pieces between their nodes, which every viewer can draw."""

import itertools

import numpy as np

from subdiffx.arrays import Array, Indices
from subdiffx.forms.space import Space

_AROUND = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)]
_CHUNK = 200_000


def subcells(space: Space, points: Array) -> Indices:
    """The corners of each piece of this rank's cells, as local nodes, in the order that XDMF wants."""
    pattern = _pattern(space)
    cells = space.V.dofmap.list[: space.cells.size][:, pattern].reshape(-1, pattern.shape[1])
    if space.mesh.topology.cell_name() == "tetrahedron":  # viewers integrate signed volumes
        for chunk in np.split(cells, range(_CHUNK, len(cells), _CHUNK)):
            a, b, c = (points[chunk[:, corner]] - points[chunk[:, 0]] for corner in (1, 2, 3))
            inverted = np.einsum("ij,ij->i", np.cross(a, b), c) < 0
            chunk[inverted] = chunk[inverted][:, [1, 0, 2, 3]]
    corners: Indices = cells
    return corners


def _pattern(space: Space) -> Indices:
    """The pieces of the reference cell, whose nodes lie on a lattice or close to one."""
    element, tdim = space.V.element.basix_element, space.tdim
    lattice = np.rint(element.points * element.degree).astype(int)
    if space.mesh.topology.cell_name() in ("quadrilateral", "hexahedron"):
        shapes = [np.array(_AROUND)[: 2**tdim, :tdim]]
    else:  # in cumulative coordinates, a simplex is tiled by the paths along the edges of cubes
        lattice = lattice[:, ::-1].cumsum(axis=1)
        paths = itertools.permutations(np.eye(tdim, dtype=int))
        shapes = [np.cumsum([np.zeros(tdim, dtype=int), *path], axis=0) for path in paths]
    nodes = {tuple(place): node for node, place in enumerate(lattice.tolist())}
    pieces = [
        [nodes.get(tuple(corner)) for corner in origin + shape] for origin in lattice for shape in shapes
    ]
    return np.array([piece for piece in pieces if None not in piece])
