"""The series that are linear in u, as rows."""

from collections.abc import Mapping, Sequence
from functools import cache, cached_property, partial

import numpy as np
from scipy import sparse

from subdiffx.expressions.tree import ONE, Node, apply, evaluate
from subdiffx.forms.functionals.corners import corner_row
from subdiffx.forms.geometry import INSIDE, point_matrix
from subdiffx.forms.geometry.points import claimed
from subdiffx.forms.space import Space
from subdiffx.forms.values import finite_values
from subdiffx.problem.data import Datum
from subdiffx.problem.equation import DEFAULT, Equation, Name, group_name
from subdiffx.problem.observed import Observed, Point, SeriesKind
from subdiffx.problem.regions import named
from subdiffx.runtime.arrays import Array, Indices
from subdiffx.runtime.errors import refusal

OF_RESERVOIRS: tuple[SeriesKind, ...] = ("level", "withdrawn")
_ON_BORDER = 1e-9  # of a cell's diameter. A probe that is nearer to a jump may read its other side


class Functionals:
    """The series of one species that are linear functionals of u, and the facets of each flux.

    Attributes:
        rows: As (functionals, owned nodes). A row times u/partition, summed over the ranks, is the value.
        names: The kind and the part of each row, as in `SeriesColumn`. The part of an "integral" is
            the place of its row among `Integrals.rows`. The rows of the `reservoirs` are 0: the engines
            fill in their series.
    """

    def __init__(
        self, space: Space, rows: sparse.csr_array, observed: Observed, reservoirs: Sequence[str] = ()
    ) -> None:
        self._space = space
        self.names: list[tuple[SeriesKind, Name | None]] = [("mass", None)]
        self.names += [("probe", name) for name in observed.probes]
        self.names += [("mean", name) for name in observed.means]
        self.names += [("integral", place) for place in range(rows.shape[0] - len(self.names))]
        self.names += [(kind, name) for name in reservoirs for kind in OF_RESERVOIRS]
        empty = sparse.csr_array((len(self.names) - rows.shape[0], rows.shape[1]))
        self.rows = sparse.vstack([rows, empty], format="csr") if reservoirs else rows
        facets = [_facets(space, name) for name in observed.fluxes]
        self.flux_facets = [some[:0] if _is_inner(space, some) else some for some in facets]

    @classmethod
    def of(
        cls,
        spaces: Sequence[Space],
        equations: Sequence[Equation],
        observed: Observed,
        regions: Mapping[str, Datum],
        integrals: Array,
        notes: list[str],
    ) -> list["Functionals"]:
        """Those of each species, whose rows differ only by their partitions. Collective."""
        space, layers = spaces[0], spaces[0].layers
        points = [(f"output.probes.{name}", point) for name, point in observed.probes.items()]
        probes, sides = located(space, points, notes), _layers_of_probes(space, equations, points, notes)

        @cache
        def rows(partition: tuple[float, ...]) -> sparse.csr_array:
            K = layers.expression(np.array(partition))
            mass = space.on_cells().vector(lambda patch: evaluate(K, patch.variables()))
            at_points = sparse.diags_array(np.take(partition, sides)) @ probes if points else probes
            dense = np.vstack([*(_mean(space, name, regions, K) for name in observed.means), integrals])
            return sparse.vstack(
                [sparse.csr_array(mass[None]), at_points, sparse.csr_array(dense)], format="csr"
            )

        reservoirs = [reservoir.name for equation in equations for reservoir in equation.reservoirs]
        of_species = [rows(tuple(layers.partition(equation))) for equation in equations]
        return [cls(*pair, observed, reservoirs) for pair in zip(spaces, of_species, strict=True)]

    @cached_property
    def volume(self) -> float:
        """That of the body. Collective."""
        return float(self._space.comm.allreduce(self._space.on_cells().vector(lambda patch: 1.0).sum()))

    def place(self, kind: SeriesKind, part: Name | None = None) -> int:
        """That of a functional among the `rows`, and so among the columns of `Readings.functionals`."""
        return self.names.index((kind, part))

    def row(self, kind: SeriesKind, part: Name | None = None) -> Array:
        """One of the `rows`, over the owned nodes. That of the "mass" is each node's volume · partition."""
        return np.asarray(self.rows[[self.place(kind, part)]].toarray()[0])

    @cached_property
    def fixed_shares(self) -> list[Array]:
        """For each flux, how much of each fixed node's reaction belongs to it. Collective."""
        space = self._space
        rules = [space.on_nodes(np.intersect1d(facets, space.fixed_facets)) for facets in self.flux_facets]
        return [space.share * rule.vector(lambda patch: 1.0) for rule in rules]

    def facet_rows(self, equation: Equation) -> Array:
        """For each flux, what the reactions lack: −∫ k u ds, and a correction at corners. Collective."""
        space = self._space
        rows = np.zeros((len(self.flux_facets), space.size))
        for row, facets, share in zip(rows, self.flux_facets, self.fixed_shares, strict=True):
            row += corner_row(space, equation, facets, share)
            for part in equation.boundary:
                if k := part.transfer:
                    rule = space.on_facets(np.intersect1d(facets, space.facets[part.name]))
                    row -= rule.vector(partial(finite_values, k, k.node))
        return rows


def inner_boundaries(
    spaces: Sequence[Space], equations: Sequence[Equation], observed: Observed
) -> set[tuple[str, Name]]:
    """The species with the boundaries through which they have no flux. One must have it. Collective."""
    inner = set()
    for name in observed.fluxes:
        without = [e.name for e, s in zip(equations, spaces, strict=True) if _is_inner(s, _facets(s, name))]
        if len(without) == len(spaces):
            reason = "it lies inside the mesh, where no flux is reported. Name a part of the boundary."
            raise refusal("output.fluxes", name, reason)
        inner |= {(species, name) for species in without}
    return inner


def _facets(space: Space, name: Name) -> Indices:
    if group_name(name) == DEFAULT:
        return space.facets[DEFAULT]
    facets = space.domain.facets(name, "output.fluxes")
    if space.lies_on(facets, space.seams):
        raise refusal("output.fluxes", name, "it is a periodic side, where no flux is reported. Remove it.")
    return np.setdiff1d(facets, np.union1d(space.seams, space.axis))


def _is_inner(space: Space, facets: Indices) -> bool:
    return bool(
        space.comm.allreduce(int(not np.isin(facets, np.concatenate([*space.facets.values()])).all()))
    )


def _mean(space: Space, name: Name, regions: Mapping[str, Datum], partition: Node) -> Array:
    if found := named(name, regions):
        region = regions[found]
        inside = space.layers.indicators.get(region.node, region.node)
        rule = space.resolved(region, inside, space.on_cells())
    else:
        region = Datum("output.means", name, inside := ONE)
        rule = space.on_cells(space.domain.cells(name, "output.means"))
    row = rule.vector(partial(finite_values, region, inside))
    if (size := space.comm.allreduce(row.sum())) == 0:
        raise refusal("output.means", name, "this region holds nowhere on the mesh. Move it, or remove it.")
    if partition != ONE:
        row = rule.vector(partial(finite_values, region, apply("mul", inside, partition)))
    return np.asarray(row / size)


def _layers_of_probes(
    space: Space, equations: Sequence[Equation], points: Sequence[tuple[str, Point]], notes: list[str]
) -> Indices:
    """The layer that each reads, with a note where that is one side of a jump. Collective."""
    layers = space.layers
    places = np.array([position(space, key, point) for key, point in points]).reshape(-1, 3)
    read, jumps = layers.at(places), layers.jumps(equations)
    for layer in (layer for layer in np.unique(read).tolist() if jumps[layer].any()):
        distances = claimed(space.mesh, places, reach=_ON_BORDER, among=jumps[layer, layers.of_cells])[3]
        side = " and ".join(map(str, layers.names(layer))) or "the cells of no named region"
        notes += [
            f"{points[index][0]} lies on a border at which the solution jumps, and reads the side of {side}. "
            "Move it a little into the region that is meant."
            for index in np.flatnonzero((read == layer) & np.isfinite(distances)).tolist()
        ]
    return read


def located(space: Space, points: Sequence[tuple[str, Point]], notes: list[str]) -> sparse.csr_array:
    """The rows that evaluate at points, each given with its key. Collective."""
    coordinates = np.array([position(space, key, point) for key, point in points]).reshape(-1, 3)
    rows, distances = point_matrix(space.V, coordinates)
    for (key, point), distance in zip(points, distances, strict=True):
        space.require_inside(key, point, distance)
        if distance > INSIDE:
            notes.append(f"{key} is just outside the mesh, and takes the value at the boundary next to it.")
    return rows


def position(space: Space, key: str, point: Point) -> list[float]:
    """Three coordinates. Zeros for those that the mesh lacks are allowed."""
    return space.position(key, point)
