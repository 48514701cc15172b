"""The finite element space, and where on the mesh each datum applies."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from subdiffx.expressions.tree import ZERO, Node
from subdiffx.forms.geometry import CellMap, bounding_box
from subdiffx.forms.geometry.borders import Borders, Contacts
from subdiffx.forms.geometry.cell_map import POWERS, circumference
from subdiffx.forms.geometry.periodic import joined
from subdiffx.forms.geometry.points import claimed
from subdiffx.forms.layers import Layers
from subdiffx.forms.quadrature import Resolver, Rule
from subdiffx.meshes.domain import Domain, side, touches_axis
from subdiffx.problem.data import Datum
from subdiffx.problem.equation import DEFAULT, BoundaryCondition, Equation, Film, Name
from subdiffx.runtime import checks
from subdiffx.runtime.arrays import Array, Indices, Mask
from subdiffx.runtime.errors import InputError, refusal


class Space:
    """Continuous Lagrange elements on a domain. Vectors hold this rank's own entries only.

    Nodes with a boundary value stay in every vector; `fixed` marks them. The two sides of a film have
    nodes of their own. A space that is `like` another shares its `V`. Collective.

    Attributes:
        facets: Those of each boundary condition. The `axis` of radial coordinates and the `seams`,
            which are the periodic sides, have none.
        size: The number of nodes that this rank owns.
        free_size: The number of nodes without a value, on all ranks.
        radial: The power of the radius x in every measure.
    """

    def __init__(
        self,
        domain: Domain,
        degree: int,
        equation: Equation,
        layers: Layers,
        like: "Space | None" = None,
        notes: list[str] | None = None,
        subdivide: bool = True,
    ) -> None:
        self.domain, self.mesh, self.comm = domain, domain.mesh, domain.mesh.comm
        self.layers = layers
        self.notes = [] if notes is None else notes
        self.resolver = Resolver(self.mesh, self.notes, subdivide)
        self.tdim, self.gdim = self.mesh.topology.dim, self.mesh.geometry.dim
        if self.mesh.geometry.x.dtype != np.float64:
            raise refusal("domain", self.mesh.geometry.x.dtype, "create the mesh with float64 coordinates.")
        self.check_coordinates(equation.data())
        self.radial = POWERS[domain.coordinates]
        self.cells = np.arange(self.mesh.topology.index_map(self.tdim).size_local, dtype=np.int32)
        none = self.cells[:0]
        self.axis = side(domain, "x", 0) if touches_axis(domain) else none
        self.seams = np.concatenate(
            [none, *(side(domain, a, end) for a in domain.periodic for end in (0, 1))]
        )
        self.facets = self._boundary_parts(equation.boundary)

        self.V: fem.FunctionSpace
        self._contacts: Contacts | None
        self.V, self._contacts = (like.V, like._contacts) if like else self._unknowns(degree)
        self._require_one_side(equation)
        self.size: int = self.V.dofmap.index_map.size_local
        self.global_size: int = self.V.dofmap.index_map.size_global
        cell_map = CellMap(self.mesh)
        # Exact for u v on straight cells, with more for the Jacobian of other cells and for the radius.
        self.quadrature_degree = 2 * degree + 2 * (cell_map.degree - cell_map.simplex) + self.radial

        held = [self.facets[part.name] for part in equation.boundary if part.fixed]
        self.fixed_facets = np.concatenate([np.zeros(0, dtype=np.int32), *held])
        visits = self.on_nodes(self.fixed_facets).vector(lambda patch: 1.0)
        self.fixed: Mask = visits > 0.5
        # Facets that meet at a node share it equally, in its value and in the flux through it.
        self.share: Array = self.fixed / np.maximum(visits, 1)
        self.free_size: int = self.comm.allreduce(int(self.size - self.fixed.sum()))

    def on_cells(self, cells: Indices | None = None) -> Rule:
        cells = self.cells if cells is None else cells
        return Rule.on_cells(self.V, cells, self.quadrature_degree, self.radial)

    def on_facets(self, facets: Indices) -> Rule:
        return Rule.on_facets(self.V, facets, self.quadrature_degree, self.radial)

    def on_nodes(self, facets: Indices) -> Rule:
        """Each facet adds the data's value at each of its nodes."""
        return Rule.on_facets(self.V, facets, None)

    def on_film(self, film: Film) -> Rule:
        """See `Rule.across`."""
        assert self._contacts is not None
        contacts = self._contacts.between(self.layers.across(film))
        return Rule.across(self.V, contacts, self.quadrature_degree, self.radial)

    @property
    def film_nodes(self) -> Indices:
        """The nodes on both sides of this rank's facets of all films, as (facets, nodes)."""
        contacts = self._contacts
        return np.hstack([contacts.near, contacts.far]) if contacts else np.zeros((0, 0), dtype=np.int32)

    def sparsity(self, form: fem.Form) -> Any:
        """The nonzeros of every matrix: those of a form over all cells, and of the films. Collective."""
        pattern = fem.create_sparsity_pattern(form)
        for nodes in self.film_nodes:
            pattern.insert(nodes, nodes)
        pattern.finalize()
        return pattern

    def on_point(self, key: str, at: Any) -> Rule:
        """The value at a point, with the weight 1. One rank holds it. Collective."""
        _, cells, reference, distances = claimed(self.mesh, np.array([self.position(key, at)]))
        self.require_inside(key, at, distances[0])
        return Rule.on_point(self.V, cells, reference[0] if cells.size else np.zeros(self.tdim))

    def resolved(self, datum: Datum, node: Node, rule: Rule, end: float = 0.0) -> Rule:
        """The rule for `node`, which is part of `datum`, at all times up to `end`. Collective."""
        return self.resolver(datum, node, rule, end).rule

    def position(self, key: str, point: Any) -> list[float]:
        """Three coordinates. Zeros for those that the mesh lacks are allowed."""
        given = list(point) if isinstance(point, list | tuple | np.ndarray) else [point]
        values = [checks.real(key, value) for value in given]
        if not self.gdim <= len(values) <= 3 or any(values[self.gdim :]):
            comma = " If one has a decimal comma, write a point: 0.5." if len(values) > self.gdim else ""
            raise refusal(key, point, f"give {self.gdim} coordinate(s) for this mesh.{comma}")
        return [*values, 0.0, 0.0][:3]

    def require_inside(self, key: str, point: Any, distance: float) -> None:
        """Refuse a point that was found in no cell. Collective."""
        if np.isinf(distance):
            box = zip("xyz"[: self.gdim], *bounding_box(self.mesh), strict=False)
            spans = ", ".join(f"{axis} from {low:.6g} to {high:.6g}" for axis, low, high in box)
            raise refusal(key, point, f"this point is outside the mesh ({spans}). Move it into a cell.")

    def integral(self, integrand: ufl.core.expr.Expr) -> ufl.Form:
        """The integral over the body, at the points of `on_cells`."""
        if self.radial:
            integrand *= circumference(ufl.SpatialCoordinate(self.mesh)[0], self.radial)
        return integrand * ufl.dx(domain=self.mesh, metadata={"quadrature_degree": self.quadrature_degree})

    def coefficient(self, shape: tuple[int, ...] = ()) -> tuple[fem.Function, Array]:
        """A function for `integral`, and a view of its values. Collective.

        A patch's values belong at `view[function.function_space.dofmap.list[patch.cells]]`.
        """
        element = basix.ufl.quadrature_element(self.mesh.basix_cell(), shape, degree=self.quadrature_degree)
        function = fem.Function(fem.functionspace(self.mesh, element))
        return function, function.x.array.reshape(-1, *shape)

    def function(self, values: Array) -> fem.Function:
        """The function with these owned entries. Collective."""
        u = fem.Function(self.V, name="u")
        u.x.array[: self.size] = values
        u.x.scatter_forward()
        return u

    def regions[T](
        self, key: str, given: Mapping[Name, T], *, whole: bool = False
    ) -> Iterator[tuple[T, Indices]]:
        """Each datum with its cells. With `whole`, every cell needs one. Collective."""
        groups = {name: self.domain.cells(name, f"{key}.{name}") for name in given if name != DEFAULT}
        rest = self._remainder(key, groups, self.cells)
        if DEFAULT not in given and whole and (count := self.comm.allreduce(rest.size)):
            raise InputError(
                f"{key} is given for {', '.join(map(str, given))} only, which leaves {count} cells without. "
                f'Add "default" or the other regions: {", ".join(self.domain.region_names)}.',
                key=key,
            )
        return ((value, groups.get(name, rest)) for name, value in given.items())

    def lies_on(self, facets: Indices, others: Indices) -> bool:
        """Whether there are `facets`, and all are among the `others`. Collective."""
        inside, count = self.comm.allreduce(np.array([np.isin(facets, others).sum(), facets.size]))
        return bool(inside == count > 0)

    def _unknowns(self, degree: int) -> tuple[fem.FunctionSpace, Contacts | None]:
        V = fem.functionspace(self.mesh, ("Lagrange", degree))
        V = joined(V, self.domain) if self.domain.periodic else V
        return self.layers.borders(V).cut(self.layers.across_films) if self.layers.has_films else (V, None)

    def _require_one_side(self, equation: Equation) -> None:
        """A condition inside the mesh must not lie where u has two values."""
        if self.layers.count == 1:
            return
        outer = self.domain.exterior_facets()
        for part in equation.boundary:
            inner = np.setdiff1d(self.facets[part.name], outer)
            if self.comm.allreduce(inner.size):
                borders = Borders(fem.functionspace(self.mesh, ("Lagrange", 1)), self.layers.of_cells)
                if self.comm.allreduce(
                    np.intersect1d(inner, borders.facets(self.layers.jumps([equation]))).size
                ):
                    raise InputError(
                        f"{part.key} lies between two regions where {equation.name} jumps, so it has no one "
                        "side to act on. Remove it, or the partition or the interface there.",
                        key=part.key,
                    )

    def _boundary_parts(self, parts: tuple[BoundaryCondition, ...]) -> dict[Name, Indices]:
        """The facets of each condition. The default has all outer ones that are left."""
        groups = {}
        closed = np.union1d(self.axis, self.seams)
        for part in (part for part in parts if part.name != DEFAULT):
            facets = self.domain.facets(part.name, part.key)
            if self.lies_on(facets, self.seams):
                raise InputError(
                    f"{part.key} is a periodic side, which takes no condition. Remove it.", key=part.key
                )
            sealed = not (part.fixed or part.transfer) and part.data.node == ZERO
            if self.lies_on(facets, self.axis) and not sealed:
                raise InputError(
                    f"{part.key} lies at the radius 0, which takes no condition. Remove it, "
                    "or start the mesh at a radius above 0.",
                    key=part.key,
                )
            groups[part.name] = np.setdiff1d(facets, closed)
        key = parts[0].key.removesuffix(f".{DEFAULT}")
        outer = np.setdiff1d(self.domain.exterior_facets(), closed)
        return {**groups, DEFAULT: self._remainder(key, groups, outer)}

    def _remainder(self, key: str, groups: Mapping[Name, Indices], everything: Indices) -> Indices:
        """What no group holds. Groups that overlap would give one place two values."""
        if not groups:
            return everything
        members = np.concatenate(list(groups.values()))
        twice = np.flatnonzero(np.bincount(members) > 1)
        names = [f"{key}.{name}" for name, group in groups.items() if twice.size and twice[0] in group]
        if overlap := next(filter(None, self.comm.allgather(names)), None):
            raise InputError(
                f"{overlap[0]} and {overlap[1]} overlap on the mesh: remove one of them.", key=overlap[0]
            )
        return everything[~np.isin(everything, members)]

    def check_coordinates(self, data: Iterable[Datum]) -> None:
        for datum in data:
            if lacking := sorted(datum.node.names & set("xyz"[self.gdim :])):
                present = ", ".join("xyz"[: self.gdim])
                raise datum.fault(f"the mesh has no coordinate {lacking[0]}. Use only {present}.")
