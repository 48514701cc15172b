"""What is solved for each experiment."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from subdiffx.expressions.parser import constant
from subdiffx.io.cases.case import Case
from subdiffx.io.cases.output import Output
from subdiffx.measurements.section import Experiment
from subdiffx.problem.numbers import KeyPath, entries, lookup, with_numbers
from subdiffx.problem.observed import Observed
from subdiffx.problem.problem import Problem
from subdiffx.problem.wave import Wave
from subdiffx.runtime import limits
from subdiffx.runtime.arrays import Indices
from subdiffx.runtime.errors import missing, refusal
from subdiffx.solver.method import Method
from subdiffx.solver.temporal.grid import SAME_TIME, TimeGrid, horizon
from subdiffx.studies.fitting.model.parameters import Free

_MOST_GROWTH = 10  # of the number of steps, when the data outlast the grid


@dataclass(frozen=True)
class Variant:
    """`settings` are the numbers in which this experiment differs from the others.

    With a `wave` it is a frequency response, and its `time` means nothing.
    """

    problem: Problem
    time: TimeGrid
    method: Method
    observed: Observed
    output: Output
    name: str = ""
    settings: dict[KeyPath, float] = field(default_factory=dict)
    wave: Wave | None = None

    def acting(self, free: Sequence[Free]) -> Indices:
        """Which of the free values hold here. A shared one gives way to the experiment's own."""
        own = {*self.settings, *(each.path for each in free if each.experiment == self.name)}
        return np.flatnonzero(
            [
                each.path not in own if each.experiment is None else each.experiment == self.name
                for each in free
            ]
        )


def of_case(case: Case) -> Variant:
    return Variant(case.problem, grid_of(case), case.method, case.observed, case.output, wave=case.response)


def grid_of(case: Case) -> TimeGrid:
    """A case for a frequency response may have no [time]."""
    return case.time if "time" in case.document or case.response is None else TimeGrid(1)


def variant(common: Variant, experiment: Experiment, case: Case | None) -> Variant:
    """A `case` is read anew if its constants follow a setting, as a thickness may. Collective."""
    settings, key, problem = {}, f"{experiment.key}.set", common.problem
    for name, given in experiment.settings.items():
        number = constant(f"{key}.{name}", given, problem.parameters) if isinstance(given, str) else given
        settings[lookup(key, name, entries(problem))[0].path] = number
    if case and (baked := {tuple(map(str, p)): v for p, v in settings.items() if constant_using(case, p)}):
        old, new = vars(of_case(case)), vars(of_case(case.changed(baked)))
        beside = [word for word in ("time", "method", "observed") if getattr(common, word) != old[word]]
        beside += ["wave"] * (common.wave is not case.response)
        common = replace(common, **{word: value for word, value in new.items() if word not in beside})
    if settings:
        common = replace(common, problem=with_numbers(common.problem, settings.items()))
    if experiment.is_spectrum and common.wave is None:
        raise missing("[response]", f'{experiment.key} has frequencies, so add it, with input = "NAME".')
    return replace(
        common, name=experiment.name, settings=settings, wave=common.wave if experiment.is_spectrum else None
    )


def constant_using(case: Case, path: KeyPath) -> str | None:
    """The key of a number that the case has computed from this one."""
    is_named = path[0] == "parameters" or path == ("model", "alpha")
    return case.constants.uses.get(str(path[-1])) if is_named else None


def covering(grid: TimeGrid, last: float) -> TimeGrid:
    """The grid, extended to the `last` measurement with steps of the same size."""
    if last <= horizon(grid) * (1 + SAME_TIME):
        return grid
    if grid.points is not None:
        raise refusal("time.points", grid.points, f"the data go on to t = {last:g}. Add points up to there.")
    if grid.steps is None:
        return replace(grid, end=last)
    growth = min((last / horizon(grid)) ** (1 / grid.grading), _MOST_GROWTH)
    return replace(grid, end=last, steps=min(math.ceil(grid.steps * growth - 1e-9), limits.STEPS))
