"""The discrete problem: what an engine is handed."""

from collections.abc import Iterable

import numpy as np

from subdiffx.forms.fineness.hidden import hidden_features
from subdiffx.forms.functionals import Functionals
from subdiffx.forms.functionals.integrals import Integrals
from subdiffx.forms.functionals.rows import inner_boundaries
from subdiffx.forms.geometry import place
from subdiffx.forms.geometry.coverage import check_regions
from subdiffx.forms.layers.cells import Layers, layer_conditions, layer_regions
from subdiffx.forms.layers.continuous import ChangeOfUnknowns
from subdiffx.forms.layers.resistance import require_resistance
from subdiffx.forms.space import Space
from subdiffx.forms.values import finite_values
from subdiffx.meshes.domain import wall_notes
from subdiffx.problem.data import Datum
from subdiffx.problem.equation import Equation, key_of
from subdiffx.problem.observed import Observed
from subdiffx.problem.problem import Problem, statement_of
from subdiffx.problem.report import Report
from subdiffx.runtime.cache import Cache
from subdiffx.runtime.parallel import agreed, worst


class Discrete:
    """The equations, each with its space and the functionals of its series. Collective.

    All spaces share one `V`, and differ in their fixed nodes. Problems that differ in numbers alone
    may share a `cache`. The `equations`, and all fields below the seam and at it, are those of u/partition,
    which is continuous but for films. The `statement` has the equations in u.

    Args:
        end: The time up to which coefficients and integrands are searched for small features.
        subdivide: False keeps the quadrature with which checkpoints of format 1 go on.
    """

    def __init__(
        self,
        problem: Problem,
        degree: int,
        observed: Observed | None = None,
        cache: Cache | None = None,
        *,
        end: float = 0.0,
        subdivide: bool = True,
    ) -> None:
        self.cache = cache = cache or Cache()
        self.observed = watched = observed or Observed()
        self.statement = statement = statement_of(problem)
        borders = [datum.node for datum in layer_conditions(statement).values()]
        geometry = problem.domain, list(layer_regions(statement)), borders
        if cache.get("domain", None, lambda: geometry) != geometry:
            cache.keep_only("mesh")  # a jump has moved, and a node with it
            cache.get("domain", None, lambda: geometry)
        cache.notes += [*problem.domain.notes, *wall_notes(problem.domain, degree)]
        self.spaces = cache.get("spaces", None, lambda: self._spaces(problem, degree, subdivide))
        self.space, self.comm = (space := self.spaces[0]), space.comm

        regions = statement.regions
        space.check_coordinates(regions.values())
        conditions = [found.node for found in regions.values()]
        cache.notes += cache.get(
            "regions", conditions, lambda: check_regions(space, regions, statement.divisions)
        )
        self._unknowns = ChangeOfUnknowns(space, statement.equations)
        self.equations = self.continuous(statement.equations)
        for equation in self.equations:
            require_resistance(space, equation, end)
        varying = [datum.node for equation in self.equations for datum in equation.data()]
        key = [node for node in varying if node.in_space], end
        cache.notes += cache.get("hidden", key, lambda: hidden_features(self.spaces, self.equations, end))

        inner = cache.get("inner", None, lambda: inner_boundaries(self.spaces, self.equations, watched))
        self.report = report = Report(statement, watched, inner)
        formulas = {name: self.in_cells(found) for name, found in report.integrals.items()}
        integrands = [found.node for found in formulas.values()]
        self.integrals = integrals = cache.get(
            "integrals", (integrands, end), lambda: Integrals(space, formulas, statement.names, end)
        )
        partitions = [space.layers.partition(equation).tolist() for equation in self.equations]
        self.functionals = cache.get(
            "functionals",
            (integrals, conditions, partitions),
            lambda: Functionals.of(
                self.spaces, self.equations, watched, regions, integrals.rows, cache.notes
            ),
        )

    def continuous(self, equations: Iterable[Equation]) -> list[Equation]:
        """Equations in u as those in u/partition. Collective."""
        return list(map(self._unknowns.equation, equations))

    def in_cells(self, datum: Datum) -> Datum:
        """The same for a formula that applies in the cells."""
        return self._unknowns.in_cells(datum)

    def departure(self) -> str | None:
        """Why this is not the paper's model, if it is not, with what shows only on the mesh. Collective."""
        reaction = self.equations[0].reaction
        nodes = [datum.node for datum in reaction.values()]
        return self.statement.departure() or self.cache.get("departure", nodes, self._negative_reaction)

    def _negative_reaction(self) -> str | None:
        space, reaction = self.space, self.equations[0].reaction
        for datum, cells in space.regions(key_of(reaction), reaction):
            if not datum.node.in_space:
                continue
            deficits = []
            with agreed(self.comm):
                for patch in space.on_cells(cells).patches():
                    values = finite_values(datum, datum.node, patch)
                    cell, point = np.unravel_index(values.argmin(), values.shape)
                    deficits.append((-values[cell, point], *patch.x[:, cell, point]))
            lowest = worst(self.comm, deficits)
            if lowest is not None and lowest[0] > 0:
                return f"{datum.key} is negative at {place(lowest[1:], space.gdim)}"
        return None

    def _spaces(self, problem: Problem, degree: int, subdivide: bool) -> list[Space]:
        spaces: list[Space] = []
        layers = Layers(problem.domain, self.statement)
        for equation in self.statement.equations:
            like = spaces[0] if spaces else None
            spaces.append(Space(problem.domain, degree, equation, layers, like, self.cache.notes, subdivide))
        return spaces
