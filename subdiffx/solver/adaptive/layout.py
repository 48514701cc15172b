"""A mesh made from a problem's own: refined, and then fitted to the jumps of its coefficients."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from subdiffx.expressions.tree import Node
from subdiffx.forms.fineness import jumps
from subdiffx.forms.geometry import CellMap
from subdiffx.forms.layers.cells import layer_conditions, unfollowed
from subdiffx.forms.quadrature.parts import holds_python
from subdiffx.meshes import Domain
from subdiffx.meshes.blueprint import distribute
from subdiffx.meshes.domain import is_unbounded
from subdiffx.meshes.refinement import bisection, cutting
from subdiffx.meshes.refinement.origin import Origin
from subdiffx.meshes.refinement.simplices import Simplices
from subdiffx.problem.data import holds_ufl
from subdiffx.problem.problem import Problem, statement_of
from subdiffx.problem.statement import Statement
from subdiffx.runtime.arrays import Array, Indices
from subdiffx.runtime.cache import Cache
from subdiffx.runtime.checks import usable
from subdiffx.runtime.parallel import agreed, on_root

# Limits on refining toward the jumps of coefficients, since interval bounds may allow a jump in a cell
# however small it gets: passes, cells that are refined for that reason in one pass, and cells in all.
_MOST_PASSES, _MOST_HIDING, _MOST_CELLS = 24, 20_000, 300_000
# Without a tolerance, a curved border at which u jumps is refined until its chords leave at most this share
# of a region on the wrong side. That is half of the error at which `resolution` warns.
_ROUGH_MISFIT = 0.01
# So many cells find small inclusions. Beside a sphere, bounds allow a hidden jump however fine the mesh is.
_ROUGH_ROOM = 3000

type MeshRecord = dict[str, NDArray[Any]]  # what a checkpoint keeps about the mesh, by name
WHOLE_MESH = ("points", "cells", "roots", "sides")  # the names in it that only rank 0 has


@dataclass(frozen=True)
class Cuts:
    """What a mesh is fitted to: places on an interval, and otherwise the borders of expressions."""

    places: tuple[float, ...] = ()
    switches: tuple[Node, ...] = ()

    @classmethod
    def of(cls, statement: Statement, first: Domain) -> Self:
        """Without a tolerance, any other mesh than an interval is fitted only where u itself jumps."""
        if any(holds_ufl(datum.node) for datum in statement.data()) or not CellMap(first.mesh).simplex:
            return cls()  # such data cannot leave their mesh, and only simplices can be cut
        of_layers = jumps.switches(datum.node for datum in layer_conditions(statement).values())
        switches = list(dict.fromkeys([*of_layers, *jumps.of_coefficients(statement)]))
        if first.mesh.geometry.dim > 1:
            return cls((), tuple(switches if first.tolerance else of_layers))
        places: list[float | None] = []
        for equation in statement.equations:
            # Data keep their totals on any mesh, so a program's own mesh does not change for them.
            if first.tolerance or not first._brought:
                switches += jumps.switches(
                    d.node for d in (*equation.initial.values(), *equation.source.values())
                )
                places += [
                    usable(x) for p in equation.points for x in np.ravel(np.array(p.at, dtype=object))[:1]
                ]
        low, high = first._bounds[0]
        places += [x for switch in dict.fromkeys(switches) for x in jumps.places(switch, low, high).tolist()]
        return cls(tuple(sorted({x for x in places if x is not None and low < x < high})))


class MeshLayout:
    """The three stages of a mesh. Their arrays are on rank 0 alone.

    The `first` mesh is the problem's own, and `origin` holds it gathered. Bisection refines it into
    `base`. The `cuts` then divide the cells of `base` along the jumps, which gives `fitted`. Refinement
    always goes on from `base`, so the thin cells that a cut leaves are never refined into thinner ones.
    """

    def __init__(self, first: Domain, origin: Origin, base: Simplices | None, cuts: Cuts) -> None:
        self.first, self.origin, self.cuts, self.comm = first, origin, cuts, first.mesh.comm
        self._base = base

    @property
    def base(self) -> Simplices:
        return self._base or self.origin.mesh

    @cached_property
    def fitted(self) -> tuple[Simplices, Indices]:
        """The mesh to solve on, and the cell of `base` that holds each of its cells."""
        if self.cuts.places:
            return cutting.with_nodes(self.origin, self.base, np.array(self.cuts.places))
        borders = map(jumps.border, jumps.with_creases(list(self.cuts.switches)))
        return cutting.with_facets(self.origin, self.base, list(borders))

    @cached_property
    def misfit(self) -> Array:
        """See `cutting.misfit`."""
        if not self.cuts.switches:
            return np.zeros(len(self.fitted[0].cells))
        return cutting.misfit(self.origin, self.fitted[0], list(map(jumps.border, self.cuts.switches)))

    def count(self) -> int:
        """The number of fitted cells. Collective."""
        return on_root(self.comm, lambda: len(self.fitted[0].cells))

    def refined(self, pieces: Array, reach: Array | None = None) -> "MeshLayout":
        """The arguments are those of `bisection.refined` for the fitted mesh, on rank 0. Collective."""
        base = None
        with agreed(self.comm):
            if self.comm.rank == 0:
                base = self._refined(pieces, reach)._base
        return MeshLayout(self.first, self.origin, base, self.cuts)

    def revealing(self, misfit: float, room: int = _MOST_CELLS) -> "MeshLayout":
        """A layout with facets on every jump of a coefficient, and at most this misfit. Collective.

        A cell is quartered if a jump may hide inside it, or if it has more than its share of the misfit.
        The search for hidden jumps ends once it has added `room` cells.
        """
        layout = self
        with agreed(self.comm):
            for _ in range(_MOST_PASSES if self.cuts.switches and self.comm.rank == 0 else 0):
                hiding = jumps.hiding(self.origin, layout.fitted[0], self.cuts.switches)
                searching = hiding.sum() <= _MOST_HIDING and hiding.size <= len(self.fitted[0].cells) + room
                pieces = np.where(hiding & searching, 4.0, 1.0)
                if (total := layout.misfit.sum()) > misfit:  # it falls like h²
                    surplus = layout.misfit * np.count_nonzero(layout.misfit) / misfit
                    pieces[surplus > min(1, total / misfit / 2)] = 4
                if pieces.max() == 1 or pieces.size > _MOST_CELLS:
                    break
                layout = layout._refined(pieces, None)
        return layout

    def _refined(self, pieces: Array, reach: Array | None) -> "MeshLayout":
        """Each cell of `base` gets the most pieces that any of its fitted cells asks for."""
        mesh, parents = self.fitted
        base = self.base
        wanted = np.ones(len(base.cells))
        np.maximum.at(wanted, parents, pieces)
        if reach is not None and len(mesh.points) > len(base.points):  # a cut's vertex moves with the mesh
            added = np.isfinite(reach[mesh.cells]) & (mesh.cells >= len(base.points))
            wanted[parents[added.any(axis=1)]] *= 2**base.tdim
            reach = reach[: len(base.points)]
        return MeshLayout(self.first, self.origin, bisection.refined(base, wanted, reach), self.cuts)

    def domain(self, degree: int) -> "Settled":
        """The mesh for elements of this degree. Collective."""
        order, settings = self.origin.order_for(degree), self.first._settings
        made = distribute(self.comm, lambda: self.origin.blueprint(self.fitted[0], order), settings)
        return Settled(made, self, degree)

    def record(self) -> MeshRecord:
        """With the first mesh and the problem, this gives the layout again. The names are a file format."""
        if self.comm.rank:
            return {}
        base = self.base
        record = dict(zip(WHOLE_MESH, (base.points, base.cells, base.roots, base.sides), strict=True))
        if is_unbounded(self.first):  # whose first mesh is a run's, and not the problem's
            record["ticks"] = np.sort(self.origin.mesh.points[:, 0])
        return record

    @classmethod
    def recorded(cls, first: Domain, cuts: Cuts, record: MeshRecord) -> Self:
        """The layout that gave this `record`. Collective."""
        origin, base = Origin(first), None
        if first.mesh.comm.rank == 0:
            # Format 2 stored the indices as floats.
            cells, roots, sides = (record[name].astype(np.int64) for name in ("cells", "roots", "sides"))
            base = replace(origin.mesh, points=record["points"], cells=cells, roots=roots, sides=sides)
        return cls(first, origin, base, cuts)


class Settled(Domain):
    """A domain that a run has settled. Further runs keep it, unless their jumps are elsewhere."""

    def __init__(self, made: Domain, layout: MeshLayout, degree: int) -> None:
        vars(self).update(vars(made))
        self.layout, self.degree = layout, degree

    def _is_cut(self, condition: Any) -> bool:
        borders = set(jumps.switches([condition]))
        return bool(borders) and borders <= set(self.layout.cuts.switches) and not holds_python(condition)


def fitted(problem: Problem, degree: int, cache: Cache) -> Problem:
    """The problem on a mesh that follows its jumps, without any search. Collective."""
    domain = problem.domain
    old = domain.layout if isinstance(domain, Settled) else None
    statement = statement_of(problem)
    cuts = Cuts.of(statement, old.first if old else domain)
    if old and cuts == old.cuts:
        return problem
    if not old and (not cuts.places or _has_nodes(domain, np.array(cuts.places))):
        regions = layer_conditions(statement).values() if cuts.switches else ()
        if not any(unfollowed(domain, region) for region in regions):
            return problem

    def made() -> Settled:
        if old:
            return MeshLayout(old.first, old.origin, old._base, cuts).domain(degree)
        layout = MeshLayout(domain, Origin(domain), None, cuts)
        return layout.revealing(_ROUGH_MISFIT, _ROUGH_ROOM).domain(degree)

    return replace(problem, domain=cache.get("mesh", (domain, cuts), made))


def with_borders(problem: Problem, degree: int) -> Problem:
    """For what otherwise takes a mesh as it is given: `fitted`, if u may jump inside cells. Collective."""
    return fitted(problem, degree, Cache()) if layer_conditions(statement_of(problem)) else problem


def _has_nodes(domain: Domain, places: Array) -> bool:
    """Whether an interval has a vertex at each of the places that lie in it."""
    low, high = np.sort(domain.mesh.geometry.x[domain.mesh.geometry.dofmaps[0][:, :2], 0], axis=1).T
    margins = cutting.ON_BORDER * (high - low)
    inside = np.searchsorted(places, high - margins) > np.searchsorted(places, low + margins)
    return not domain.mesh.comm.allreduce(bool(inside.any()), MPI.LOR)
