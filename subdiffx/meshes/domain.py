"""A DOLFINx mesh together with its named regions and boundaries."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Self

import dolfinx.la
import dolfinx.mesh
import numpy as np
from dolfinx.mesh import Mesh, MeshTags

from subdiffx.meshes.groups import Group, by_value, labels, members
from subdiffx.runtime.arrays import Indices
from subdiffx.runtime.errors import refusal, suggestion


class Domain:
    """A mesh with regions (groups of cells) and boundaries (groups of facets).

    Each value of `cell_tags` makes a region and each value of `facet_tags` a boundary; `regions` and
    `boundaries` give them names, as `{name: value}`. Construction is collective.

    Attributes:
        mesh: The DOLFINx mesh, with the connectivity between cells and facets in both directions.
        notes: One sentence for each way in which the mesh was altered to be read.
    """

    def __init__(
        self,
        mesh: Mesh,
        cell_tags: MeshTags | None = None,
        facet_tags: MeshTags | None = None,
        *,
        regions: Mapping[str, int] | None = None,
        boundaries: Mapping[str, int] | None = None,
    ) -> None:
        if not isinstance(mesh, Mesh):
            raise refusal("mesh", mesh, "give a dolfinx.mesh.Mesh, or use a shape or read_mesh.")
        tdim = mesh.topology.dim
        connect_facets(mesh)
        self.mesh = mesh
        self.notes: tuple[str, ...] = ()
        self._regions = _tagged(mesh, tdim, cell_tags, "cell_tags", regions, "regions")
        self._boundaries = _tagged(mesh, tdim - 1, facet_tags, "facet_tags", boundaries, "boundaries")
        self._exterior: Indices | None = None

    @classmethod
    def _of_groups(
        cls, mesh: Mesh, regions: Sequence[Group], boundaries: Sequence[Group], notes: Sequence[str] = ()
    ) -> Self:
        domain = cls(mesh)
        domain._regions, domain._boundaries, domain.notes = list(regions), list(boundaries), tuple(notes)
        return domain

    @property
    def region_names(self) -> tuple[str, ...]:
        """The name of each region, or its number if it has none. The same on every rank."""
        return labels(self._regions)

    @property
    def boundary_names(self) -> tuple[str, ...]:
        """The name of each boundary, or its number if it has none. The same on every rank."""
        return labels(self._boundaries)

    def cells(self, name: str | int, key: str = "region") -> Indices:
        """This rank's own cells in a region, sorted. `key` says where an unknown name was written."""
        return members(self._regions, name, key, "region")

    def facets(self, name: str | int, key: str = "boundary") -> Indices:
        """This rank's own facets in a boundary, sorted. `key` says where an unknown name was written."""
        return members(self._boundaries, name, key, "boundary")

    def exterior_facets(self) -> Indices:
        """This rank's own facets that belong to one cell only, sorted. Collective."""
        if self._exterior is None:
            self._exterior = _exterior_facets(self.mesh)
        return self._exterior

    def __repr__(self) -> str:
        topology = self.mesh.topology
        cells = f"{topology.index_map(topology.dim).size_global} {topology.cell_name()} cells"
        return f"<Domain of {cells}, regions {self.region_names}, boundaries {self.boundary_names}>"


def connect_facets(mesh: Mesh) -> None:
    """Create the facets and their links to the cells, unless they exist. Collective."""
    tdim = mesh.topology.dim
    mesh.topology.create_connectivity(tdim - 1, tdim)
    mesh.topology.create_connectivity(tdim, tdim - 1)


def _exterior_facets(mesh: Mesh) -> Indices:
    topology = mesh.topology
    if topology.dim > 1:
        facets: Indices = dolfinx.mesh.exterior_facet_indices(topology)
        return facets
    # On intervals without ghost cells, DOLFINx takes the vertices between ranks for ends of the mesh.
    vertices, cells = topology.index_map(0), topology.index_map(1)
    uses = dolfinx.la.vector(vertices, dtype=np.float64)
    np.add.at(uses.array, topology.connectivity(1, 0).array[: 2 * cells.size_local], 1)
    uses.scatter_reverse(dolfinx.la.InsertMode.add)
    return np.flatnonzero(uses.array[: vertices.size_local] == 1).astype(np.int32)


def _tagged(
    mesh: Mesh, dim: int, tags: MeshTags | None, key: str, names: Mapping[str, int] | None, names_key: str
) -> list[Group]:
    if tags is None:
        if names:
            raise refusal(names_key, names, f"these name the values of {key}, so give {key} too.")
        return []
    if not isinstance(tags, MeshTags):
        raise refusal(key, tags, "give a dolfinx.mesh.MeshTags.")
    if tags.dim != dim:
        raise refusal(f"{key}.dim", tags.dim, f"on this mesh, give tags of dimension {dim}.")
    if tags.topology is not mesh.topology._cpp_object:
        raise refusal(key, tags.name, "these tags belong to another mesh. Create them on this one.")
    if names is not None and not isinstance(names, Mapping):
        raise refusal(names_key, names, 'give a dictionary such as {"clay": 1}.')

    owned = tags.indices < mesh.topology.index_map(dim).size_local
    entities, places = tags.indices[owned], by_value(tags.values[owned])
    numbers = sorted(set().union(*mesh.comm.allgather(set(places))))
    for name, number in (names or {}).items():
        if not isinstance(name, str) or not isinstance(number, Integral) or number not in numbers:
            known = suggestion("", map(str, numbers))
            raise refusal(f"{names_key}.{name}", number, f"map a name to a value of {key}. {known}")

    groups = []
    for number in numbers:
        own = entities[places[number]] if number in places else np.empty(0, np.int32)
        aliases: list[str | None] = [name for name, value in (names or {}).items() if value == number]
        groups += [Group(name, number, own) for name in aliases or [None]]
    return groups
