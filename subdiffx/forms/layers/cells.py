"""The layers of a mesh: the sets of cells between which u may jump.

A jump needs facets. So a region that a partition or an interface names consists of whole cells, and one
that is given by a condition gets those whose centres it holds. `solver.adaptive.layout` has cut the mesh
along its border beforehand.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem

from subdiffx.expressions.bounds import Interval
from subdiffx.expressions.tree import Node, Values, Variables, evaluate, number
from subdiffx.forms.geometry import CellMap, place
from subdiffx.forms.geometry.borders import Borders
from subdiffx.forms.geometry.points import claimed
from subdiffx.forms.quadrature.patch import PATCH_POINTS, Patch
from subdiffx.meshes.cells import distinct_rows
from subdiffx.meshes.domain import Domain
from subdiffx.problem.data import Datum
from subdiffx.problem.equation import DEFAULT, Equation, Film, Name
from subdiffx.problem.regions import named
from subdiffx.problem.statement import Statement
from subdiffx.runtime.arrays import Array, Indices, Mask
from subdiffx.runtime.errors import InputError, refusal, suggestion
from subdiffx.runtime.parallel import agreed, greatest, worst

_INSET = 1e-7  # of the way from a corner to the centre: a border that is this near to a facet lies on it


def layer_conditions(statement: Statement) -> dict[str, Datum]:
    """The regions by condition at whose borders u may jump."""
    found = (named(name, statement.regions) for name in layer_regions(statement))
    return {name: statement.regions[name] for name in found if name is not None}


def layer_regions(statement: Statement) -> dict[Name, str]:
    """The regions that partitions and films name, each with a key that does."""
    found: dict[Name, str] = {}
    for equation in statement.equations:
        found |= {name: datum.key for name, datum in equation.partition.items() if name != DEFAULT}
        found |= {name: f"{film.key}.between" for film in equation.films for name in film.between}
    return found


def unfollowed(domain: Domain, condition: Datum) -> str | None:
    """Why the cells do not make up a region by condition, if they do not. Collective."""
    corners = basix.geometry(domain.mesh.basix_cell())
    centre = corners.mean(axis=0)
    cuts, is_held = [], False
    with agreed(domain.mesh.comm):
        for patch in _patches(domain, np.vstack([centre, corners + _INSET * (centre - corners)])):
            inside = _holds(condition, patch)
            cut = (inside != inside[:, :1]).any(axis=1)
            cuts += [(1.0, *patch.x[:, cut.argmax(), 0])] if cut.any() else []
            is_held |= bool(inside.any())
    if (found := worst(domain.mesh.comm, cuts)) is not None:
        return f"its border runs through a cell near {place(found[1:], domain.mesh.geometry.dim, 4)}"
    return None if domain.mesh.comm.allreduce(is_held, MPI.LOR) else "it holds no cell of the mesh"


@dataclass(frozen=True)
class ByLayer:
    """The leaf of an expression that has one of the `values` in each layer.

    Searches for the features of data look at bare coordinates, without cells. They get `without_cells`.
    """

    layers: "Layers"
    values: tuple[float, ...]
    without_cells: Node
    constant_in_cells = True  # so no quadrature has to look for features in it

    @property
    def bounds(self) -> Interval:
        return np.float64(min(self.values)), np.float64(max(self.values))

    def evaluate(self, variables: Variables) -> Values:
        if "place" not in variables:
            return evaluate(self.without_cells, variables)
        return np.array(self.values)[self.layers.of_cells[variables["place"].cells], None]


class Layers:
    """Cells are in one layer if they are in the same of the named regions. Collective.

    Only the regions matter here, so this serves any values of the partitions and the transfers.

    Attributes:
        count: The number of layers on all ranks. It is 1 in most problems.
        of_cells: The layer of each of this rank's cells.
    """

    def __init__(self, domain: Domain, statement: Statement) -> None:
        self._domain, self._comm, self._stated = domain, domain.mesh.comm, statement.regions
        mentions = layer_regions(statement)
        topology = domain.mesh.topology
        members = np.zeros((topology.index_map(topology.dim).size_local, len(mentions)), dtype=np.int8)
        for column, (name, key) in zip(members.T, mentions.items(), strict=True):
            column[self._cells(name, key)] = 1
        first, kinds = distinct_rows(members) if mentions else (slice(1), np.zeros(len(members), np.int32))
        mine = list(map(tuple, members[first].tolist()))
        everyone = sorted(set().union(*self._comm.allgather(mine)))
        self.count = len(everyone)
        self.of_cells: Indices = np.array([everyone.index(row) for row in mine], dtype=np.int32)[kinds]
        self._inside: Mapping[Name, Mask] = dict(zip(mentions, np.array(everyone, dtype=bool).T, strict=True))
        self._films = {film.key: film for equation in statement.equations for film in equation.films}
        for equation in statement.equations:
            self._check_films(equation)

    def names(self, layer: int) -> tuple[Name, ...]:
        """The named regions that hold a layer. They tell it on another mesh of the same problem."""
        return tuple(name for name, inside in self._inside.items() if inside[layer])

    def partition(self, equation: Equation) -> Array:
        """A species' coefficient in each layer. As for all data, regions by condition take precedence."""
        given = equation.partition
        values = np.full(self.count, given[DEFAULT].node.value if given else 1.0)
        of_mesh = np.full(self.count, "", dtype=object)
        for name in (name for name in given if name != DEFAULT and not named(name, self._stated)):
            if other := max(of_mesh[self._inside[name]], default=""):
                raise InputError(
                    f"{other} and {given[name].key} overlap on the mesh: remove one of them.", key=other
                )
            values[self._inside[name]], of_mesh[self._inside[name]] = given[name].node.value, given[name].key
        for name in (name for name in given if named(name, self._stated)):
            values[self._inside[name]] = given[name].node.value
        return values

    def expression(self, values: Array, without_cells: Node | None = None) -> Node:
        """That with one of the `values` in each layer."""
        if np.ptp(values) == 0:
            return number(values[0])
        leaf = ByLayer(self, tuple(values.tolist()), without_cells or number(values.max()))
        return Node("python", value=leaf, names=frozenset({"place"}))

    @cached_property
    def indicators(self) -> dict[Node, Node]:
        """For the condition of each named region, the expression that is 1 in its cells and 0 elsewhere."""
        return {
            self._stated[found].node: self.expression(inside.astype(float), self._stated[found].node)
            for name, inside in self._inside.items()
            if (found := named(name, self._stated))
        }

    def across(self, film: Film) -> Mask:
        """Which two layers it separates, as a symmetric matrix."""
        a, b = (self._inside[name] for name in film.between)
        return np.asarray(np.outer(a, b) | np.outer(b, a))

    @property
    def has_films(self) -> bool:
        return bool(self._films)

    @property
    def across_films(self) -> Mask:
        """The same for all films."""
        return np.any([np.zeros((self.count,) * 2), *map(self.across, self._films.values())], axis=0)

    def jumps(self, equations: Iterable[Equation]) -> Mask:
        """The same for all that lets any of these species jump."""
        partitions = map(self.partition, equations)
        return np.any([self.across_films, *(values != values[:, None] for values in partitions)], axis=0)

    def at(self, points: Array) -> Indices:
        """The layer in which the value at each of the points (count, 3) is taken. Collective."""
        layers = np.zeros(len(points))
        if self.count > 1:
            mine, cells, _, _ = claimed(self._domain.mesh, points)
            layers[mine] = self.of_cells[cells]
            layers = greatest(self._comm, layers)
        return layers.astype(np.int32)

    def borders(self, V: fem.FunctionSpace) -> Borders:
        """Those in a space on the mesh. Every film must lie on one. Collective."""
        borders = Borders(V, self.of_cells)
        for film in self._films.values():
            if not self.across(film)[*borders.touching.T].any():
                a, b = film.between
                reason = (
                    f"{a} and {b} do not touch: no cell of one shares a facet with a cell of the other. "
                    "Name two regions with a common border. In a mesh file, they must share its nodes."
                )
                raise refusal(f"{film.key}.between", list(film.between), reason)
        return borders

    def _cells(self, name: Name, key: str) -> Indices:
        domain = self._domain
        if (found := named(name, self._stated)) is None:
            try:
                return domain.cells(name, key)
            except InputError:
                if not self._stated:
                    raise
                advice = suggestion(str(name), [*domain.region_names, *self._stated])
                raise refusal(key, name, f"there is no such region. {advice}") from None
        condition = self._stated[found]
        centre = basix.geometry(domain.mesh.basix_cell()).mean(axis=0, keepdims=True)
        with agreed(self._comm):
            held = [patch.cells[_holds(condition, patch)[:, 0]] for patch in _patches(domain, centre)]
        cells = np.concatenate([np.zeros(0, dtype=np.int32), *held])
        if not self._comm.allreduce(cells.size):
            raise condition.fault(
                f"it holds no cell of the mesh, and {key} names it. Move it, or make the cells there smaller."
            )
        # The facets of a mesh that was cut along a curved border are its chords.
        if not domain._is_cut(condition.node) and (reason := unfollowed(domain, condition)):
            raise condition.fault(
                f"{reason}, and {key} lets u jump there. Use a mesh with facets on that border, or "
                "triangles or tetrahedra and data without UFL or callables, so that it can be cut there."
            )
        return cells

    def _check_films(self, equation: Equation) -> None:
        taken: list[Film] = []
        for film in equation.films:
            key, (a, b) = f"{film.key}.between", film.between
            if (self._inside[a] & self._inside[b]).any():
                raise refusal(key, [a, b], f"{a} and {b} overlap. Narrow one, so that they only touch.")
            for other in (other for other in taken if (self.across(other) & self.across(film)).any()):
                raise refusal(key, [a, b], f"{other.key} lies between the same cells. Remove one of them.")
            taken.append(film)
        # All species share their unknowns. Where those are doubled, only a film joins the two sides.
        crossed = np.any([np.zeros((self.count,) * 2), *map(self.across, taken)], axis=0)
        for film in () if equation.immobile else self._films.values():
            if (self.across(film) & ~crossed).any():
                raise InputError(
                    f"{film.key} is not for {equation.name}, which moves too. Add an interface between "
                    f'the same regions with species = "{equation.name}". If that crosses freely, give it a '
                    "transfer a million times its diffusivity over the regions' thickness.",
                    key=f"{film.key}.species",
                )


def _patches(domain: Domain, reference: Array) -> Iterator[Patch]:
    """The same points in each of this rank's cells. They serve to evaluate data, and have no basis."""
    mesh, cell_map = domain.mesh, CellMap(domain.mesh)
    count, stride = mesh.topology.index_map(mesh.topology.dim).size_local, PATCH_POINTS // len(reference)
    for first in range(0, count, stride):
        cells = np.arange(first, min(first + stride, count), dtype=np.int32)
        x = cell_map.positions(cell_map.nodes(cells), reference).swapaxes(1, 2)
        yield Patch(mesh, cells, reference, x, np.ones(x.shape[1:]), reference[:, :0], cells[:, None][:, :0])


def _holds(condition: Datum, patch: Patch) -> Mask:
    """As (cells, points)."""
    return np.broadcast_to(evaluate(condition.node, patch.variables()) == 1, patch.weights.shape)
