"""Which numbers a prediction draws, and the model for each draw.

A number that the user sets is not drawn. One with stated scatter is not taken from the fit.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from subdiffx.io.cases.case import Case
from subdiffx.problem.numbers import KeyPath, with_numbers
from subdiffx.problem.statement import checked_tables
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.cache import Cache
from subdiffx.runtime.errors import InputError, refusal
from subdiffx.solutions.request import Request
from subdiffx.studies.fitting.model.parameters import free_parameters
from subdiffx.studies.fitting.statistics.importance import even_points
from subdiffx.studies.questions.ensemble import Ensemble
from subdiffx.studies.questions.fitted import Fitted
from subdiffx.studies.questions.formulas import Formulas
from subdiffx.studies.questions.members import CaseMembers, Members, ProblemMembers, survives
from subdiffx.studies.questions.scatter import Scatter

FIT = "the fit"  # among the inputs. Its values are correlated, so they count as one
_NOTABLE_CUT = 0.01  # of a distribution: it moves an end of a 95 % interval by a tenth of a deviation or more


@dataclass(frozen=True)
class Draws:
    """`values` has a row for each draw, and a column for each of the `names`.

    Attributes:
        groups: The columns of each input that is independent of the others.
        worth: How many independent draws those from the fit are worth, if there is a fit.
    """

    names: list[str]
    values: Array
    groups: dict[str, list[int]]
    worth: float | None
    notes: list[str]

    @property
    def centre(self) -> list[float]:
        return list(np.median(self.values, axis=0).tolist())


class UncertainModel:
    """The `Members` of a prediction. Creating it checks the names. Collective.

    Args:
        request: That of the `case`, if there is one.
        settings: The assignments that have been made to the case.
    """

    def __init__(
        self,
        request: Request,
        case: Case | None,
        settings: Sequence[str],
        scatter: Sequence[Scatter],
        fitted: Fitted | None,
    ) -> None:
        self._request, self._case, self._settings, self._fitted = request, case, settings, fitted
        self._notes: list[str] = []
        self._formulas = Formulas(request.problem, case)
        self._scatter = [self._bounded(each) for each in scatter if self._keeps(each)]
        numbers = [name for name in fitted.summary["parameters"] if self._takes(name)] if fitted else []
        self._table_rows = self._rows_of_tables()
        self._from_fit = [*numbers, *self._table_rows]
        if fitted and not self._from_fit:
            raise InputError(
                "none of the fit's values is left to draw in this model. Predict without the fit."
            )
        if not (fitted or self._scatter):
            advice = (
                "Give a fit, or state some scatter under [uncertain], such as "
                "alpha = { normal = [0.7, 0.05] }."
            )
            raise InputError(
                f"nothing is uncertain: {self._notes[0]}" if scatter else f"nothing is uncertain. {advice}"
            )
        names = [*(each.name for each in self._scatter), *numbers]
        self._members: Members = (
            CaseMembers(case, names, "uncertain") if case else ProblemMembers(request, names, "uncertain")
        )
        self._notes += self._of_formulas(names)
        self.comm, self.are_small = self._members.comm, self._members.are_small

    def request(self, values: Sequence[float]) -> tuple[Request, Cache]:
        count = len(values) - len(self._table_rows)
        request, cache = self._members.request(values[:count])
        if self._table_rows:
            rows = zip(self._table_rows.values(), values[count:], strict=True)
            request.problem = with_numbers(request.problem, rows)
        return request, cache

    def drawn(self, count: int, seed: int, ensemble: Ensemble) -> Draws:
        """The fit and the scatter have a stream of random numbers each, so one does not change the other."""
        of_scatter, of_fit = np.random.default_rng(seed).spawn(2)
        levels = even_points(count, max(len(self._scatter), 1), of_scatter)
        columns = {each.name: each.quantiles(own) for each, own in zip(self._scatter, levels.T, strict=False)}
        groups, worth, notes = {name: [place] for place, name in enumerate(columns)}, None, list[str]()
        if self._fitted:
            values, worth, notes = self._fitted.drawn(count, of_fit, ensemble)
            groups[FIT] = [len(columns) + place for place in range(len(self._from_fit))]
            columns |= {name: values[:, self._fitted.names.index(name)] for name in self._from_fit}
        table = self.comm.bcast(np.column_stack([*columns.values()]))
        return Draws(list(columns), table, groups, worth, self._notes + notes)

    def _is_set(self, name: str) -> bool:
        case = self._case
        return case is not None and survives(case, name) and not survives(case, name, self._settings)

    def _keeps(self, scatter: Scatter) -> bool:
        """A number that is set is still drawn if its scatter is stated in terms of itself."""
        if scatter.name.casefold().startswith("time."):
            raise refusal("uncertain", scatter.name, "all draws share their times. Use sweep to vary this.")
        if scatter.name in scatter.uses or not self._is_set(scatter.name):
            return True
        self._notes.append(
            f"{scatter.name} is set, so its scatter is not drawn. To move the scatter instead, state it in "
            'terms of a parameter, such as normal = ["p", 0.1], and set that parameter.'
        )
        return False

    def _of_formulas(self, drawn: list[str]) -> list[str]:
        """Warnings of each input that would not reach the results in the way that the model says."""
        formulas, notes = self._formulas, list[str | None]()
        parameters = self._request.problem.parameters or {}
        settings = [name for name in parameters if self._is_set(name)]
        # A scatter is computed from the case's values, so it follows a setting, but no other draw.
        follows = {each.name: set().union(*map(formulas.parameters_in, each.uses)) for each in self._scatter}
        for name in drawn:
            own = follows.get(name, set())
            notes.append(formulas.loss(name, [*drawn, *(each for each in settings if each not in own)]))
            paths = [formulas.path(other) for other in drawn if formulas.path(other) != formulas.path(name)]
            notes += [
                f"uncertain.{name} is computed from the model's {used} = {parameters[used]:g}, and not from "
                f"the draws of {used}. To join the two, give the scatter to a factor of its own."
                for used in sorted(own)
                if ("parameters", used) in paths
            ]
        return [note for note in notes if note]

    def _bounded(self, scatter: Scatter) -> Scatter:
        """Within the range that a fit would keep to, such as α ≤ 1. A reaction may have either sign."""
        try:
            (free,) = free_parameters(self._request.problem, [scatter.name], {}, {}, {})
        except (InputError, ValueError):  # a size of the mesh, say, or a table
            return scatter
        cut = scatter if free.key == "reaction" else scatter.within(free.low, free.high)
        if (lost := 1 - cut.kept / scatter.kept) > _NOTABLE_CUT:
            self._notes.append(
                f"{100 * lost:.2g} % of uncertain.{scatter.name} lies outside {cut.low:g} to {cut.high:g}, "
                "and is not drawn. To accept that, give it these bounds."
            )
        return cut

    def _takes(self, name: str) -> bool:
        """Whether this value of the fit is to be drawn. If not, a warning says why, unless it was set."""
        assert self._fitted is not None
        if (path := self._formulas.path(name)) is None:
            self._notes.append(
                f"the fit's {name} is not used, since this model has no number of that name. If it belongs "
                "to one experiment, the model keeps its own value in its place."
            )
            return False
        if self._is_set(name):
            return False
        if any(self._formulas.path(each.name) == path for each in self._scatter):
            self._notes.append(f"{name} is drawn from its stated scatter, and not from the fit.")
            return False
        entry, own = self._fitted.summary["parameters"][name], self._formulas.value(name)
        if own is not None and not any(math.isclose(own, entry[k]) for k in ("start", "value")):
            how = (
                "with --set, or by the settings of predict"
                if self._case
                else "in a case, by the settings of predict"
            )
            self._notes.append(f"{name} = {own:g} gives way to the fit's draws. To keep it, set it {how}.")
        return True

    def _rows_of_tables(self) -> dict[str, KeyPath]:
        """The path of each row of the fit's free tables, by its name among the fit's values."""
        paths: dict[str, KeyPath] = {}
        own = checked_tables(self._request.problem.tables or {})
        for name, table in self._fitted.summary["tables"].items() if self._fitted else ():
            knots = own[name].x if name in own else np.zeros(0)
            if knots.size != len(table["at"]) or not np.allclose(knots, table["at"], rtol=1e-9, atol=0):
                raise refusal("fit", name, "the model needs this table, with the same knots as in the fit.")
            paths |= {f"{name}({at:g})": ("tables", name, row) for row, at in enumerate(table["at"])}
        return paths
