"""Meshes that users bring from DOLFINx: which of them can be solved on, and what some of them lack."""

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx.mesh import Mesh

from subdiffx.meshes.cells import DIMENSION
from subdiffx.runtime.errors import InputError, refusal

_CELLS = "Use intervals, triangles, quadrilaterals, tetrahedra or hexahedra"


def adopted(mesh: object) -> Mesh:
    """The mesh, with a UFL domain and with original numbers of its cells, or a refusal. Collective."""
    if not isinstance(mesh, Mesh):
        raise refusal("mesh", mesh, "give a dolfinx.mesh.Mesh, or use a shape or read_mesh.")
    topology, geometry = mesh.topology, mesh.geometry
    shapes = [kind.name for kind in topology.entity_types[topology.dim]]
    if len(shapes) > 1:
        raise InputError(
            f"mesh: it mixes cells of the types {' and '.join(shapes)}. {_CELLS}, of one type.", key="mesh"
        )
    if not DIMENSION.get(shapes[0]):
        raise InputError(f"mesh: cells of the type {shapes[0]} are not supported. {_CELLS}.", key="mesh")
    if geometry.x.dtype != np.float64:
        raise InputError(
            f"mesh: its coordinates are {geometry.x.dtype}. Create it with dtype=np.float64.", key="mesh"
        )
    cell_map = topology.index_map(topology.dim)
    if not cell_map.size_global:
        raise InputError(
            "mesh: it has no cells. If it is a submesh, check the cells that you chose.", key="mesh"
        )

    if mesh.ufl_domain() is None:  # it was created from a bare coordinate element
        (cmap,) = geometry.cmaps
        variant = basix.LagrangeVariant(cmap.variant)
        element = basix.ufl.element("Lagrange", shapes[0], cmap.degree, variant, shape=(geometry.dim,))
        mesh = Mesh(mesh._cpp_object, ufl.Mesh(element))
    if not topology._cpp_object.original_cell_indices:  # a submesh
        owned = np.arange(*cell_map.local_range, dtype=np.int64)
        topology._cpp_object.original_cell_index = np.concatenate([owned, cell_map.ghosts])
    return mesh
