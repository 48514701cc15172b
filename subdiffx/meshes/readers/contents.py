"""What a reader finds in a mesh file, before it is checked."""

from dataclasses import dataclass, field

import dolfinx.io.gmsh
import dolfinx.io.utils
import numpy as np
from dolfinx.mesh import CellType

from subdiffx.meshes.cells import DIMENSION, lagrange
from subdiffx.meshes.groups import Group
from subdiffx.runtime.arrays import Array, Indices

SAVE_AGAIN = "Save the mesh again, or copy the whole file."
SUPPORTED = "Use lines, triangles, quadrilaterals, tetrahedra or hexahedra, of order 1, 2 or 3."

# The number of nodes at order 1, 2 and 3.
NODES = {
    "point": (1,),
    "interval": (2, 3, 4),
    "triangle": (3, 6, 10),
    "quadrilateral": (4, 9, 16),
    "tetrahedron": (4, 10, 20),
    "hexahedron": (8, 27, 64),
}
# Cells of order 2 with nodes on their edges only, and the number of nodes in the complete cell.
SERENDIPITY = {("quadrilateral", 8): 9, ("hexahedron", 20): 27}


class Unreadable(Exception):
    """Why a file cannot be used, and the remedy. `read_mesh` adds the name of the file."""


def damaged(symptom: str) -> Unreadable:
    return Unreadable(f"the file is damaged or cut short: {symptom}. {SAVE_AGAIN}")


@dataclass(frozen=True)
class Block:
    """Elements of one kind. Their nodes are in Basix's order, and members of groups are rows of `nodes`."""

    shape: str
    nodes: Indices
    groups: list[Group] = field(default_factory=list)

    @property
    def dim(self) -> int:
        return DIMENSION[self.shape]

    @property
    def order(self) -> int:
        count = self.nodes.shape[1]
        return 1 + NODES[self.shape].index(SERENDIPITY.get((self.shape, count), count))


@dataclass(frozen=True)
class MeshContents:
    """Points with up to three coordinates, and elements of any dimension whose nodes are rows of them."""

    points: Array
    blocks: list[Block]
    notes: list[str]


def from_vtk_order(shape: str, nodes: Indices) -> Indices:
    if shape == "point":
        return nodes
    count = nodes.shape[1]
    order = dolfinx.io.utils.cell_perm_vtk(CellType[shape], SERENDIPITY.get((shape, count), count))
    return nodes[:, order[:count]]


def from_gmsh_order(shape: str, nodes: Indices) -> Indices:
    if shape == "point":
        return nodes
    count = nodes.shape[1]
    if count == 64:
        return nodes[:, _cubic_hexahedron()]
    order = dolfinx.io.gmsh.cell_perm_array(CellType[shape], SERENDIPITY.get((shape, count), count))
    return nodes[:, order[:count]]


def _cubic_hexahedron() -> Indices:
    """The one permutation that DOLFINx lacks.

    Gmsh goes through the vertices, edges, faces and interior, and lists in each the node nearest to
    each of its corners.
    """
    corners = lagrange("hexahedron", 1).points[[0, 1, 3, 2, 4, 5, 7, 6]]
    entities = "0 1 2 3 4 5 6 7  01 03 04 12 15 23 26 37 45 47 56 67  0321 0154 0473 1265 2376 4567  01234567"
    spans = [corners[list(map(int, entity))] for entity in entities.split()]
    places = np.concatenate([(span + 2 * span.mean(axis=0)) / 3 for span in spans])
    order: Indices = np.abs(lagrange("hexahedron", 3).points[:, None] - places).sum(axis=2).argmin(axis=1)
    return order
