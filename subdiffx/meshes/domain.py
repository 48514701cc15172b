"""A DOLFINx mesh together with its named regions and boundaries."""

import copy
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Self

from mpi4py import MPI

import dolfinx.la
import dolfinx.mesh
import numpy as np
from dolfinx.mesh import Mesh, MeshTags

from subdiffx.meshes.foreign import adopted
from subdiffx.meshes.groups import Group, by_value, labels, members, numbers
from subdiffx.meshes.settings import AXES, Axes, Settings, axis_width, checked
from subdiffx.runtime.arrays import Array, Indices
from subdiffx.runtime.errors import refusal, suggestion
from subdiffx.runtime.parallel import agreed


class OpenMesh(Mesh):
    """That of an interval without a far end. Beyond its last vertex, a field is what it is there: 0."""

    @classmethod
    def of(cls, mesh: Mesh) -> Self:
        return cls(mesh._cpp_object, mesh.ufl_domain())


class Domain:
    """A mesh with regions (groups of cells) and boundaries (groups of facets).

    Each value of `cell_tags` makes a region and each value of `facet_tags` a boundary; `regions` and
    `boundaries` give them names, as `{name: value}`. Construction is collective.

    Args:
        coordinates: "cartesian", or with x as the radius "cylindrical" (an interval or a plane mesh) or
            "spherical" (an interval).
        periodic: The axes along which the lowest and the highest side are joined.
        tolerance: The error in space to which a run refines this mesh.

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
        coordinates: str = "cartesian",
        periodic: Axes = (),
        tolerance: float | None = None,
    ) -> None:
        mesh = adopted(mesh)
        tdim = mesh.topology.dim
        connect_facets(mesh)
        self.mesh, self._brought = mesh, True  # by the user's program
        self.notes: tuple[str, ...] = ()
        self._regions = _tagged(mesh, tdim, cell_tags, "cell_tags", regions, "regions")
        self._boundaries = _tagged(mesh, tdim - 1, facet_tags, "facet_tags", boundaries, "boundaries")
        self._exterior: Indices | None = None
        self._bounds = _bounds(mesh)
        # The radii of the circle, ellipse or sphere about the origin that a boundary stands for.
        self._walls: Mapping[str, tuple[float, ...]] = {}
        self._settings = checked(coordinates, periodic, tolerance)
        self._settings.require_suitable(tdim, self._bounds)

    @classmethod
    def _of_groups(
        cls, mesh: Mesh, regions: Sequence[Group], boundaries: Sequence[Group], notes: Sequence[str] = ()
    ) -> Self:
        domain = cls(mesh)
        domain._brought = False
        domain._regions, domain._boundaries, domain.notes = list(regions), list(boundaries), tuple(notes)
        return domain

    def _with(self, settings: Settings) -> Self:
        """The same mesh and groups, with other settings."""
        settings.require_suitable(self.mesh.topology.dim, self._bounds)
        domain = copy.copy(self)
        domain._settings = settings
        if settings.opening:
            domain.mesh = OpenMesh.of(self.mesh)
        return domain

    def _on(self, mesh: Mesh, regions: Sequence[Group], boundaries: Sequence[Group]) -> Self:
        """Another mesh of the same body, with this domain's settings, walls and notes. Collective."""
        domain = self._of_groups(mesh, regions, boundaries, self.notes)
        domain._walls = self._walls
        return domain._with(self._settings)

    def _is_cut(self, condition: object) -> bool:
        """Whether a run has cut the cells along the border of a region by this condition."""
        return False

    def with_regions(self, regions: Mapping[str, Indices]) -> Self:
        """The same domain with further regions, each given by this rank's cells. Collective."""
        domain = copy.copy(self)
        domain._regions = list(self._regions)
        cell_map = self.mesh.topology.index_map(self.mesh.topology.dim)
        with agreed(self.mesh.comm):
            if not isinstance(regions, Mapping):
                raise refusal("regions", regions, 'give a dictionary such as {"core": cells}.')
            for name, given in regions.items():
                if not isinstance(name, str) or not name or name in self.region_names:
                    raise refusal("regions", name, "give a name that none of the mesh's regions has.")
                cells, count = np.asarray(given), cell_map.size_local + cell_map.num_ghosts
                if cells.size and (cells.dtype.kind not in "iu" or cells.min() < 0 or cells.max() >= count):
                    raise refusal(f"regions.{name}", given, "give the local indices of cells.")
                domain._regions.append(Group(name, None, cells[cells < cell_map.size_local].astype(np.int32)))
        return domain

    @property
    def coordinates(self) -> str:
        """One of "cartesian", "cylindrical" and "spherical"."""
        return self._settings.coordinates

    @property
    def periodic(self) -> tuple[str, ...]:
        """The names of the axes along which opposite sides are joined, sorted."""
        return self._settings.periodic

    @property
    def tolerance(self) -> float | None:
        """The error in space to which a run refines the mesh, if any."""
        return self._settings.tolerance

    @property
    def region_names(self) -> tuple[str, ...]:
        """The name of each region, or its number if it has none. The same on every rank."""
        return labels(self._regions)

    @property
    def region_numbers(self) -> dict[str, int]:
        """For each of `region_names`, the mesh's own number, or else the next unused positive one."""
        return numbers(self._regions)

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


def is_unbounded(domain: Domain) -> bool:
    """Whether it is an interval without a far end. Its mesh is then the part that a run has needed."""
    return domain._settings.opening is not None


def side(domain: Domain, axis: str, end: int) -> Indices:
    """This rank's own exterior facets at the lowest (`end` 0) or highest (1) value of `axis`. Collective."""
    mesh, facets, k = domain.mesh, domain.exterior_facets(), AXES.index(axis)
    mesh.topology.create_connectivity(mesh.topology.dim, 0)
    places = mesh.geometry.x[dolfinx.mesh.entities_to_geometry(mesh, mesh.topology.dim - 1, facets), k]
    low, high = domain._bounds[k]
    noise = 1e-12 * (high - low) + 4 * np.spacing(max(abs(low), abs(high)))
    return facets[(abs(places - (low, high)[end]) <= noise).all(axis=1)]


def touches_axis(domain: Domain) -> bool:
    """Whether the coordinates are radial and the mesh reaches the radius 0."""
    return domain.coordinates != "cartesian" and domain._bounds[0, 0] <= axis_width(domain._bounds)


def wall_notes(domain: Domain, degree: int) -> list[str]:
    """A warning if the cells follow a round wall less closely than elements of this degree need."""
    order = domain.mesh.ufl_domain().ufl_coordinate_element().degree
    if not domain._walls or degree <= order:
        return []
    return [
        f"the round shape has order = {order}, so its wall limits the accuracy of elements of degree "
        f"{degree}. Give the shape order={degree}."
    ]


def _bounds(mesh: Mesh) -> Array:
    """The lowest and the highest value of each coordinate, on all ranks together."""
    columns = mesh.geometry.x.T[: mesh.geometry.dim]
    least = np.array([[x.min(initial=np.inf), -x.max(initial=-np.inf)] for x in columns], dtype=float)
    mesh.comm.Allreduce(MPI.IN_PLACE, least, MPI.MIN)
    return least * (1, -1)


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
    values = sorted(set().union(*mesh.comm.allgather(set(places))))
    for name, number in (names or {}).items():
        if not isinstance(name, str) or not isinstance(number, Integral) or number not in values:
            known = suggestion("", map(str, values))
            raise refusal(f"{names_key}.{name}", number, f"map a name to a value of {key}. {known}")

    groups = []
    for number in values:
        own = entities[places[number]] if number in places else np.empty(0, np.int32)
        aliases: list[str | None] = [name for name, value in (names or {}).items() if value == number]
        groups += [Group(name, number, own) for name in aliases or [None]]
    return groups
