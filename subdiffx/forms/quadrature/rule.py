"""Rules that turn data into vectors."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import basix
import numpy as np
from dolfinx import fem, la

from subdiffx.expressions.tree import JUMPS, Node, Values, branch
from subdiffx.forms.geometry import CellMap
from subdiffx.forms.geometry.borders import Contacts, facet_functions
from subdiffx.forms.geometry.cell_map import circumference
from subdiffx.forms.quadrature.patch import PATCH_POINTS, Patch
from subdiffx.forms.quadrature.pieces import Pieces
from subdiffx.runtime.arrays import Array, Indices, Mask
from subdiffx.runtime.parallel import agreed

_DENSE_POINTS = {1: 1000, 2: 20, 3: 7}  # per direction, in a cell that a jump cuts through
_DENSE_BUDGET = 20_000_000  # points in all such cells. Beyond it each gets fewer


@dataclass(frozen=True)
class _Group:
    """One entity of each of the `cells`, which has the reference `corners`, and a rule on it."""

    cells: Indices
    shape: basix.CellType
    corners: Array
    points: Array
    weights: Array | None  # None samples the points instead of integrating

    @property
    def axes(self) -> Array:
        return (
            self.corners[[1, 2, 4 if len(self.corners) == 8 else 3][: self.points.shape[1]]] - self.corners[0]
        )


class Rule:
    """A way to turn data into a vector: by integrating them, or by summing their values at points.

    `radial` is the power of the radius x in the measure: 1 in a cylinder, and 2 in a sphere.
    The rule is exact up to its `degree`.
    """

    def __init__(self, V: fem.FunctionSpace, groups: list[_Group], radial: int = 0, degree: int = 0) -> None:
        self.V, self.comm, self._groups, self.radial, self.degree = V, V.mesh.comm, groups, radial, degree
        self.dimension: int = groups[0].points.shape[1]
        self.integrates = self.dimension > 0 and groups[0].weights is not None
        self._kept: list[Patch] | None = None

    @classmethod
    def on_cells(cls, V: fem.FunctionSpace, cells: Indices, degree: int, radial: int = 0) -> "Rule":
        shape = V.mesh.basix_cell()
        group = _Group(cells, shape, basix.geometry(shape), *basix.make_quadrature(shape, degree))
        return cls(V, [group], radial, degree)

    @classmethod
    def on_facets(cls, V: fem.FunctionSpace, facets: Indices, degree: int | None, radial: int = 0) -> "Rule":
        """Without a `degree`, each facet adds the data's value at each of its nodes."""
        topology, tdim = V.mesh.topology, V.mesh.topology.dim
        up, down = topology.connectivity(tdim - 1, tdim), topology.connectivity(tdim, tdim - 1)
        cells, count = up.array[up.offsets[facets]], len(basix.topology(V.mesh.basix_cell())[tdim - 1])
        sides = (down.array.reshape(-1, count)[cells] == facets[:, None]).argmax(axis=1)
        return cls._on_sides(V, cells, sides, degree, radial)

    @classmethod
    def across(cls, V: fem.FunctionSpace, contacts: Contacts, degree: int, radial: int = 0) -> "Rule":
        """On facets at which V is cut. Its basis functions are the jumps [φ], from the far side to the near.

        So the `blocks` of its patches are ∫ f [φᵢ] [φⱼ] ds.
        """
        rule, patches = cls._on_sides(V, contacts.cells, contacts.sides, degree, radial), []
        dofs = np.hstack([contacts.near, contacts.far])
        for side, (group, functions) in enumerate(zip(rule._groups, facet_functions(V), strict=True)):
            left = dofs[contacts.sides == side]
            for patch in rule._patches(group):
                (own, left), basis = np.split(left, [patch.cells.size]), patch.basis[:, functions]
                patches.append(replace(patch, dofs=own, basis=np.hstack([basis, -basis])))
        rule._kept = patches
        return rule

    @classmethod
    def _on_sides(
        cls, V: fem.FunctionSpace, cells: Indices, sides: Indices, degree: int | None, radial: int
    ) -> "Rule":
        """On one facet of each of the cells, with a group for each side of the reference cell."""
        cell, tdim, element = V.mesh.basix_cell(), V.mesh.topology.dim, V.element.basix_element
        vertices, groups = basix.topology(cell)[tdim - 1], []
        for side, shape in enumerate(basix.cell.subentity_types(cell)[tdim - 1]):
            corners = basix.geometry(cell)[vertices[side]]
            if tdim == 1:
                points, weights = np.zeros((1, 0)), np.ones(1)
            elif degree is None:
                nodes = element.points[element.entity_closure_dofs[tdim - 1][side]]
                points = (nodes - corners[0]) @ np.linalg.pinv(corners[1:tdim] - corners[0])
                points, weights = points.round(14), None
            else:
                points, weights = basix.make_quadrature(shape, degree)
            groups.append(_Group(cells[sides == side], shape, corners, points, weights))
        return cls(V, groups, radial, degree or 0)

    @classmethod
    def on_point(cls, V: fem.FunctionSpace, cells: Indices, reference: Array) -> "Rule":
        """The value at a point of the `cells`, which are one on one rank and none on the others."""
        return cls(V, [_Group(cells, basix.CellType.point, reference[None], np.zeros((1, 0)), np.ones(1))])

    @cached_property
    def size(self) -> int:
        """The number of points on all ranks. Collective."""
        return int(self.comm.allreduce(sum(p.cells.size * len(p.points) for p in self._groups)))

    def patches(self) -> Iterator[Patch]:
        return self._made() if self._kept is None else iter(self._kept)

    def keep(self) -> None:
        """Store the points, for data that are evaluated at every step."""
        self._kept = list(self.patches())

    def where(self, chosen: Callable[[Indices], Mask]) -> "Rule":
        """The same rule on some of its cells, without any pieces."""
        groups = [replace(group, cells=group.cells[chosen(group.cells)]) for group in self._groups]
        return Rule(self.V, groups, self.radial, self.degree)

    def covered(self, count: int) -> Mask:
        """Which of this rank's `count` cells it has points in."""
        covered = np.zeros(count, dtype=bool)
        for group in self._groups:
            covered[group.cells] = True
        return covered

    def entities(self, cells: Mask) -> Pieces:
        """Its whole cells or facets, among those of the marked cells."""
        whole = (Pieces.whole(g.cells[cells[g.cells]], g.corners, self.dimension) for g in self._groups)
        return Pieces.joined(list(whole))

    def finer(self, cells: Mask, degree: int) -> "Rule":
        """With at least this degree in the marked cells."""
        groups, degree = [], max(degree, self.degree + 2)
        for group in self._groups:
            marked, (points, weights) = cells[group.cells], basix.make_quadrature(group.shape, degree)
            groups.append(replace(group, cells=group.cells[~marked]))
            groups.append(replace(group, cells=group.cells[marked], points=points, weights=weights))
        return Rule(self.V, groups, self.radial, self.degree)

    def overlaid(self, cells: Mask, pieces: list[tuple[Pieces, int]]) -> "Rule":
        """With pieces in place of the marked cells, each with its number of Gauss points along an axis."""
        return _Overlaid(self, cells, pieces)

    def vectors(self, values: Callable[[Patch], dict[float, Values]]) -> dict[float, Array]:
        """The owned entries of ∫ f φ, for each f that `values` gives on any patch. Collective."""
        index_map = self.V.dofmap.index_map
        totals: dict[float, Array] = {}
        with agreed(self.comm):
            for patch in self.patches():
                for key, f in values(patch).items():
                    if key not in totals:
                        totals[key] = np.zeros(index_map.size_local + index_map.num_ghosts)
                    np.add.at(totals[key], patch.dofs.T.ravel(), patch.tested(f).T.ravel())
        keys = sorted({key for keys in self.comm.allgather(list(totals)) for key in keys})
        return {key: self._owned(totals.get(key)) for key in keys}

    def vector(self, values: Callable[[Patch], Values]) -> Array:
        """The owned entries of ∫ f φ. Collective."""
        empty = np.zeros(self.V.dofmap.index_map.size_local)
        return self.vectors(lambda patch: {0: values(patch)}).get(0, empty)

    def at_times(self, values: Callable[[Patch, float], Values], times: Array) -> Array:
        """A row of ∫ f φ for each time. Each patch serves them all while it is in the cache. Collective."""
        index_map = self.V.dofmap.index_map
        totals = np.zeros((times.size, index_map.size_local + index_map.num_ghosts))
        with agreed(self.comm):
            for patch in self.patches():
                dofs = patch.dofs.T.ravel()
                for total, t in zip(totals, times.tolist(), strict=True):
                    np.add.at(total, dofs, patch.tested(values(patch, t)).T.ravel())
        if self.comm.size == 1:
            return totals
        return np.reshape([self._owned(total) for total in totals], (times.size, index_map.size_local))

    def _cut_by(self, node: Node) -> list[Mask]:
        """For each group, the cells in whose inside the expression jumps."""
        jumps = {n for n in node.walk() if n.op in JUMPS and not n.in_time}
        cuts = [np.zeros(group.cells.size, dtype=bool) for group in self._groups]
        for group, cut in zip(self._groups, cuts, strict=True):
            if jumps and group.weights is not None and self.dimension:
                corners = basix.geometry(group.shape)
                inside = corners + 1e-6 * (corners.mean(axis=0) - corners)
                scouts = replace(group, points=np.vstack([inside, group.points]), weights=None)
                done = 0
                for patch in self._patches(scouts):
                    for jump in jumps:
                        sides = branch(jump, patch.variables())
                        cut[done : done + patch.cells.size] |= (sides != sides[:, :1]).any(axis=1)
                    done += patch.cells.size
        return cuts

    def crowded_at_jumps(self, node: Node) -> "Rule":
        """This rule, with many more points in the cells that the expression's jumps cut. Collective."""
        with agreed(self.comm):
            cuts = self._cut_by(node)
        count = self.comm.allreduce(sum(int(cut.sum()) for cut in cuts))
        if count == 0:
            return self
        groups = []
        for group, cut in zip(self._groups, cuts, strict=True):
            dim = self.dimension
            across = int(np.clip((_DENSE_BUDGET / count) ** (1 / dim), 4, _DENSE_POINTS[dim]))
            points, weights = _dense_rule(group.shape, across)
            groups.append(replace(group, cells=group.cells[~cut]))
            groups.append(replace(group, cells=group.cells[cut], points=points, weights=weights))
        return Rule(self.V, groups, self.radial, self.degree)

    def _made(self) -> Iterator[Patch]:
        return (patch for group in self._groups for patch in self._patches(group))

    def _patches(self, group: _Group) -> Iterator[Patch]:
        if group.cells.size == 0:
            return
        reference = np.ascontiguousarray(group.corners[0] + group.points @ group.axes)
        basis = self.V.element.basix_element.tabulate(0, reference)[0, :, :, 0]
        basis[abs(basis) < 1e-12] = 0
        cell_map = CellMap(self.V.mesh)
        stride = max(1, PATCH_POINTS // len(reference))
        for first in range(0, group.cells.size, stride):
            cells = group.cells[first : first + stride]
            nodes = cell_map.nodes(cells)
            x = cell_map.positions(nodes, reference)
            if cell_map.degree == 1 and self.dimension < self.V.mesh.topology.dim:  # rounding stays inside
                x = x.clip(nodes.min(axis=1, keepdims=True), nodes.max(axis=1, keepdims=True))
            if group.weights is None:
                weights = np.ones(x.shape[1:])
            else:
                weights = cell_map.measures(nodes, reference, group.axes) * group.weights[:, None]
                weights = weights * circumference(x[0], self.radial) if self.radial else weights
            dofs = np.asfortranarray(self.V.dofmap.list.take(cells, axis=0))
            yield Patch(self.V.mesh, cells, reference, x.swapaxes(1, 2), weights.T, basis, dofs)

    @cached_property
    def _ghosted(self) -> la.Vector:
        return la.vector(self.V.dofmap.index_map)

    def _owned(self, local: Array | None) -> Array:
        self._ghosted.array[:] = 0 if local is None else local
        self._ghosted.scatter_reverse(la.InsertMode.add)
        owned: Array = self._ghosted.array[: self.V.dofmap.index_map.size_local].copy()
        return owned


class _Overlaid(Rule):
    def __init__(self, under: Rule, cells: Mask, pieces: list[tuple[Pieces, int]]) -> None:
        super().__init__(under.V, under._groups, under.radial, under.degree)
        self._under, self._cells, self._pieces = under, cells, pieces

    def _made(self) -> Iterator[Patch]:
        for patch in self._under.patches():
            if not (hidden := self._cells[patch.cells]).all():
                yield patch.rows(~hidden) if hidden.any() else patch
        for pieces, count in self._pieces:
            yield from pieces.patches(self.V, count, self.radial)

    def _owned(self, local: Array | None) -> Array:
        return self._under._owned(local)


def _dense_rule(shape: basix.CellType, across: int) -> tuple[Array, Array]:
    if shape == basix.CellType.interval:  # two Gauss points in each of many equal parts
        points, weights = basix.make_quadrature(shape, 3)
        return (np.arange(across)[:, None] + points.T).reshape(-1, 1) / across, np.tile(
            weights, across
        ) / across
    points, weights = basix.make_quadrature(shape, 2 * across - 1, basix.QuadratureType.gauss_jacobi)
    return points, weights
