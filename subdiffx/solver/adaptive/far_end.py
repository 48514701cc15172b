"""The far end of an interval that has none: where to put it, and whether it is far enough.

The mesh ends at twice the distance that the solution can reach, with u = 0 there. Its cells grow in
ratio, so distance costs few of them. The search for a mesh then checks that the outer half is empty.
If that half holds a share ε of the solution, the far end's effect is about ε².
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from subdiffx.expressions.tree import Node, apply, number
from subdiffx.forms.fineness.cells import Cells
from subdiffx.forms.space import Space
from subdiffx.meshes import Domain
from subdiffx.meshes.refinement.origin import Origin
from subdiffx.meshes.shapes.boxes import interval_through
from subdiffx.meshes.shapes.grading import graded_ticks
from subdiffx.problem.data import Datum, holds_ufl
from subdiffx.problem.equation import DEFAULT, FAR_END
from subdiffx.problem.observed import Observed
from subdiffx.problem.problem import Problem, statement_of
from subdiffx.problem.regions import named
from subdiffx.problem.report import Report
from subdiffx.problem.statement import Statement
from subdiffx.problem.wave import Wave
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.cache import Cache
from subdiffx.runtime.checks import usable
from subdiffx.runtime.errors import InputError, SolveError, refusal
from subdiffx.runtime.parallel import on_root, summed
from subdiffx.solver.adaptive.layout import Cuts, MeshLayout, Settled
from subdiffx.solver.adaptive.reach import Reach

_NEGLIGIBLE = 1e-2  # of mesh.tolerance: the share of the data, and of the solution, beyond the reach
# These three are empirical, and set only the cost of the search.
_CELL_RATIO = 1.3  # from one cell to the next
_FIRST_CELL = 1 / 64  # of the shortest reach
_STRIDE = 4  # the factor by which a far end moves when the solution has come near it
_SHORTEST = 1e-9  # a first cell, over the length: rounding spoils what is refined from a shorter one
_MOST_MOVES = 10
_BOUNDED = "or give mesh.bounds a far end"


@dataclass(frozen=True)
class Penetration:
    """Distances from the left end: the `shortest` that the solution reaches, and the `longest`."""

    shortest: float
    longest: float

    @classmethod
    def in_time(cls, problem: Problem, observed: Observed, frames: Array, end: float) -> Self:
        survey = _Core(problem, observed, end)
        shortest = survey.reach.in_time(survey.left, float(frames[0]), survey.decay)
        return cls(shortest, survey.length + survey.reach.in_time(survey.end, end, survey.decay))

    @classmethod
    def of_wave(cls, problem: Problem, observed: Observed, wave: Wave) -> Self:
        """The input takes a value at which the data that it drives do not vanish."""
        parameters = dict(problem.parameters or {})
        if wave.input in parameters:
            parameters[wave.input] = parameters[wave.input] or 1.0
        survey = _Core(replace(problem, parameters=parameters), observed, 1.0)
        extremes = np.array([wave.frequencies.min(), wave.frequencies.max()])
        shortest = survey.reach.of_waves(survey.left, extremes, survey.decay).min()
        return cls(shortest, survey.length + survey.reach.of_waves(survey.end, extremes, survey.decay).max())


class _Core:
    """The stretch from `left` to `end` that holds the data and what is observed. Creating it checks them.

    Attributes:
        decay: The exponent by which the solution is to fall beyond it.
    """

    def __init__(self, problem: Problem, observed: Observed, end: float) -> None:
        domain, statement = problem.domain, statement_of(problem)
        assert domain.tolerance is not None
        self.left, self._share = float(domain._bounds[0, 0]), _NEGLIGIBLE * domain.tolerance
        self.decay = -math.log(self._share)
        self.reach = Reach(statement, self.left, domain.coordinates, end)
        integrals = Report(statement, observed).integrals.values()
        for datum in (*statement.data(), *statement.regions.values(), *integrals):
            if holds_ufl(datum.node):
                raise datum.fault(f"UFL lives on one mesh alone. Give it as text or a callable, {_BOUNDED}.")
        if FAR_END in (str(name).casefold() for name in observed.fluxes):
            raise refusal("output.fluxes", FAR_END, f"this interval has no right end. Remove it, {_BOUNDED}.")

        points = [point.at for equation in statement.equations for point in equation.points]
        places = [usable(x) for at in (*points, *observed.probes.values()) for x in _first_coordinate(at)]
        places += [*self._of_data(statement), *self._of_regions(statement, observed)]
        places += [self._extent(datum, "Make it 0 far away, where u = 0") for datum in integrals]
        self.end = max([self.left, *(x for x in places if x is not None)])
        self.length = self.end - self.left

    def _of_data(self, statement: Statement) -> list[float]:
        remedy = "Solve for the change from the level far away, as a drawdown is"
        given = (data for e in statement.equations for data in (e.initial, e.source) if DEFAULT in data)
        return [self._extent(data[DEFAULT], remedy) for data in given]

    def _of_regions(self, statement: Statement, observed: Observed) -> list[float]:
        """The last border of each, if it has a last one."""
        means, borders = {named(name, statement.regions): name for name in observed.means}, []
        for name, region in statement.regions.items():
            far_away = self.reach.far_value(region.node)
            other_side: Node = apply("add", region.node, number(-far_away))
            border = self.reach.extent(other_side, self._share)
            if name in means and (far_away or math.isinf(border)):
                reason = f"this region has no end, and so no mean. Give regions.{name} one."
                raise refusal("output.means", means[name], reason)
            borders += [border] * math.isfinite(border)
        return borders

    def _extent(self, datum: Datum, remedy: str) -> float:
        if math.isinf(extent := self.reach.extent(datum.node, self._share)):
            reason = (
                "the interval has no far end, and this does not die away along it, so its total is infinite."
            )
            raise datum.fault(f"{reason} {remedy}, {_BOUNDED}.")
        return extent


def _first_coordinate(point: object) -> Array:
    return np.ravel(np.array(point, dtype=object))[:1]


def placed(problem: Problem, penetration: Penetration, cache: Cache) -> Problem:
    """The problem on a mesh that holds this penetration. Collective.

    A mesh that a run has settled is kept, and continued if it has become too short, as it may in a fit.
    """
    domain = problem.domain
    if math.isinf(penetration.longest):
        raise InputError(
            "mesh.bounds has no far end, and with these coefficients the solution does not die away at any "
            "distance. Check the capacity and the diffusivity, or give it a far end.",
            key="mesh.bounds",
        )
    if not isinstance(domain, Settled):
        return replace(problem, domain=_first_mesh(domain, penetration))
    if (excess := penetration.longest / np.ptp(domain._bounds[0])) <= 1:
        return problem
    factor = 2 ** math.ceil(math.log2(2 * excess))  # few distinct meshes, so that the cache serves a fit
    cuts = Cuts.of(statement_of(problem), domain)

    def made() -> Settled:
        return continued(domain.layout, problem, factor).domain(domain.degree)

    return replace(problem, domain=cache.get("mesh", (domain, factor, cuts), made))


def _first_mesh(domain: Domain, penetration: Penetration) -> Domain:
    opening, left, length = domain._settings.opening, float(domain._bounds[0, 0]), 2 * penetration.longest
    assert opening is not None
    length = max(length, _STRIDE * (opening.first or 0), abs(left) * 1e-6)
    first = _FIRST_CELL * min(penetration.shortest, length)
    if domain.coordinates != "cartesian" and left > 0:  # around a well, u changes over its radius
        first = min(first, (_CELL_RATIO - 1) * left)
    first = max(opening.first or first, _SHORTEST * (length + abs(left)))
    cells = opening.cells or math.ceil(math.log1p((_CELL_RATIO - 1) * length / first) / math.log(_CELL_RATIO))
    cells = max(cells, 2)
    ticks = graded_ticks(left, left + length, cells, min(first, length / cells))
    return interval_through(ticks, domain._settings, domain.mesh.comm)


def continued(layout: MeshLayout, problem: Problem, factor: float) -> MeshLayout:
    """The same cells, and more that make the interval `factor` times as long. Collective."""
    ticks = on_root(layout.comm, partial(_sorted_vertices, layout))
    count = math.ceil(math.log(factor) / math.log(_CELL_RATIO))
    further = ticks[0] + (ticks[-1] - ticks[0]) * factor ** (np.arange(1, count + 1) / count)
    first = interval_through(np.append(ticks, further), layout.first._settings, layout.comm)
    return MeshLayout(first, Origin(first), None, Cuts.of(statement_of(problem), first))


def _sorted_vertices(layout: MeshLayout) -> Array:
    return np.sort(layout.base.points[:, 0])


class FarEndCheck:
    """Moves the far end of one search's meshes, as long as the solution comes near it."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._moves = problem, 0

    def moved(self, layout: MeshLayout, space: Space, heights: Array, noise: float) -> MeshLayout | None:
        """A longer layout, unless the outer half holds at most the share `noise` of each field. Collective.

        `heights` are the fields' magnitudes, as (fields, cells).
        """
        (left, far), cells = space.domain._bounds[0], Cells(space)
        amounts = heights * cells.volumes
        outer = cells.centres[0] > (left + far) / 2
        beyond, whole = summed(space.comm, np.array([amounts @ outer, amounts.sum(axis=1)]))
        if (beyond <= noise * whole).all():
            return None
        self._moves += 1
        if self._moves > _MOST_MOVES:
            raise SolveError(
                f"the solution has not died away by x = {far:.3g}, though mesh.bounds has no far end. Check "
                "that the sources vanish far away, or give it a far end."
            )
        return continued(layout, self._problem, _STRIDE)
