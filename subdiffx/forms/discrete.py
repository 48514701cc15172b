"""The discrete problem: what an engine is handed."""

from subdiffx.forms.functionals import Functionals, Observed
from subdiffx.forms.problem import Problem, statement_of
from subdiffx.forms.space import Space
from subdiffx.meshes.domain import wall_notes
from subdiffx.runtime.cache import Cache


class Discrete:
    """The equations, each with its space and the functionals of its series. Collective.

    All spaces share one `V`, and differ in their fixed nodes. Problems that differ in numbers alone
    may share a `cache`.
    """

    def __init__(
        self, problem: Problem, degree: int, observed: Observed | None = None, cache: Cache | None = None
    ) -> None:
        self.cache = cache = cache or Cache()
        self.observed = watched = observed or Observed()
        self.statement = statement_of(problem)
        self.equations = self.statement.equations
        cache.notes += [*problem.domain.notes, *wall_notes(problem.domain, degree)]
        self.spaces = cache.get("spaces", None, lambda: self._spaces(problem, degree))
        self.space, self.comm = self.spaces[0], self.spaces[0].comm
        for D in (D for equation in self.equations for D in equation.diffusivity.values()):
            if (
                not D[0][0].node.unknowns
                and (rule := self.space.on_cells()).resolving(D[0][0].node) is not rule
            ):
                cache.notes.append(
                    f"{D[0][0].key} jumps inside cells, which makes the error in space first order. "
                    "A mesh with faces on the jump avoids that."
                )
        self.functionals = cache.get(
            "functionals", None, lambda: [Functionals(space, watched, cache.notes) for space in self.spaces]
        )

    def _spaces(self, problem: Problem, degree: int) -> list[Space]:
        first = Space(problem.domain, degree, self.equations[0])
        return [first, *(Space(problem.domain, degree, other, first.V) for other in self.equations[1:])]
