"""The arguments of `solve` and `states`, which may come from a case or stand beside one."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from subdiffx.io.cases import schema
from subdiffx.io.cases.case import Case
from subdiffx.io.cases.constants import Constants
from subdiffx.io.cases.output import check_labels, output_of
from subdiffx.problem.observed import Observed
from subdiffx.problem.problem import Problem, statement_of
from subdiffx.problem.report import Report
from subdiffx.runtime import limits
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.errors import refusal
from subdiffx.solver.api import require_types
from subdiffx.solver.method import Method
from subdiffx.solver.run import Run
from subdiffx.solver.temporal.grid import TimeGrid, checked_times, horizon, snapped

_OBSERVED = ("probes", "means", "fluxes", "integrals", "series", "events")
_MOST_FRAMES, _MOST_BYTES = 1000, 250e6  # that are kept for `times` alone


class Request:
    """`given` has the keys of [output]. Those that are not None replace a case's. Collective.

    Attributes:
        case: The case as understood, if that is exactly what is solved.
    """

    def __init__(self, problem: Any, time: Any, method: Any, **given: Any) -> None:
        given = {key: value for key, value in given.items() if value is not None}
        case, observed, section = problem if isinstance(problem, Case) else None, Observed(), {}
        self.case = case.understood() if case and not given and time is method is None else None
        if case:
            with case.reporting_all_mistakes():
                problem, observed, section = case.problem, case.observed, case.document.get("output", {})
            time, method = case.time if time is None else time, case.method if method is None else method
        self.problem: Problem = problem
        self.time: TimeGrid = time
        self.method: Method = Method() if method is None else method
        require_types(problem=problem, time=time, method=self.method)
        self.observed = replace(observed, **{key: given.pop(key) for key in _OBSERVED if key in given})

        end, section = horizon(time), dict(section)
        times, frames = checked_times("times", given.pop("times", ()), end), given.pop("frames", None)
        if isinstance(frames, list | tuple | np.ndarray):
            frames = checked_times("frames", frames, end)
            if frames.size > limits.FRAMES:
                raise refusal("frames", frames, f"give at most {limits.FRAMES:,} times.")
        self._by_choice = frames is not None or (case is not None and not times.size)
        if frames is not None or not self._by_choice:
            section.pop("times", None)
            section["frames"] = frames if isinstance(frames, Real | str) else 1
        if isinstance(lines := given.get("profiles"), Mapping):
            given["profiles"] = {name: _ends(line) for name, line in lines.items()}
        section |= schema.canonical({"output": _plain(given)})["output"]
        alpha = problem.alpha if isinstance(problem.alpha, Real) else None
        number = case.constants if case else Constants(dict(problem.parameters), alpha)
        output = output_of(section, number, case.path if case else Path("case"), end)
        if isinstance(frames, np.ndarray) or not self._by_choice:
            output = replace(output, frames=times if frames is None else frames)
        elif not isinstance(frames, Real | str | None):
            raise refusal("frames", frames, "give their number, or a list of times.")
        if output.labels:
            statement = statement_of(problem)
            check_labels(output, [*statement.names, *Report(statement, self.observed).columns])
        self.output, self.times = output, np.union1d(times, output.frames)

    def frames(self, run: Run) -> Array:
        """The times of a started run whose fields are kept. Many `times` are taken to be for the series."""
        frames = self.output.frames
        size = 8 * frames.size * len(run.discrete.spaces) * run.space.global_size / run.comm.size
        if not frames.size or not (self._by_choice or (frames.size <= _MOST_FRAMES and size <= _MOST_BYTES)):
            return np.zeros(0)
        return snapped(frames, run.extra)


def _ends(line: Any) -> Any:
    """A line may be the pair of its ends."""
    is_pair = isinstance(line, list | tuple | np.ndarray) and len(line) == 2
    return dict(zip(("from", "to"), line, strict=True)) if is_pair else line


def _plain(value: Any) -> Any:
    """As a case file would hold it."""
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return [_plain(item) for item in value] if isinstance(value, list | tuple) else value
