"""One model for each set of values. Each run keeps what the change from the run before leaves valid."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Protocol

from mpi4py import MPI

import numpy as np

from subdiffx.io.cases import schema
from subdiffx.io.cases.case import Case
from subdiffx.io.cases.geometry import is_small
from subdiffx.io.cases.syntax import Section
from subdiffx.meshes import Domain
from subdiffx.problem.numbers import entries, lookup, with_numbers
from subdiffx.runtime import activity
from subdiffx.runtime.cache import Cache
from subdiffx.runtime.errors import InputError, SolveError, refusal
from subdiffx.runtime.parallel import on_root
from subdiffx.solutions.request import Request
from subdiffx.solver.run import Run
from subdiffx.studies.fitting.model.trials import breakdowns

_MOST_ROWS = 400  # of a member's curves
_MARK = 1.234567e-77  # a value by which to see where a name leads
_NOT_MODEL = ("data", "fit", "response", "format")  # sections on which a run does not depend


@dataclass(frozen=True)
class Outcome:
    """What one member gives, as plain data.

    Attributes:
        series: With "t". Long ones are thinned, and the last row is that of the end.
        failure: Why there are no results, if there are none.
        is_refused: Whether that is because the values are not valid.
    """

    series: dict[str, list[float]] = field(default_factory=dict)
    events: dict[str, float | None] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    failure: str | None = None
    is_refused: bool = False


class Members(Protocol):
    """`comm` has all ranks. If `are_small`, each solves members of its own, and else all solve each."""

    comm: MPI.Comm
    are_small: bool

    def request(self, values: Sequence[float]) -> tuple[Request, Cache]:
        """What to solve, and what it may reuse."""


class CaseMembers:
    """Each is the case read anew with `--set`, so its constants and its geometry follow. Collective."""

    def __init__(self, case: Case, names: Sequence[str]) -> None:
        self._case, self._names, self.comm = case, names, case.comm
        self.are_small = on_root(case.comm, lambda: is_small(case.mesh))
        self._kept: tuple[object, Domain, Cache] | None = None
        self._document([_MARK] * len(names))  # for its messages
        for name in names:
            document = self._document([_MARK if other == name else 1.0 for other in names])
            if repr(_MARK) not in repr([value for key, value in document.items() if key not in _NOT_MODEL]):
                raise refusal(
                    "vary", name, "a run ignores it, or another of the names replaces it. Remove it."
                )

    def request(self, values: Sequence[float]) -> tuple[Request, Cache]:
        case = Case(self._document(values), self._case.path, MPI.COMM_SELF if self.are_small else self.comm)
        key = repr((case.mesh, case.method, case.time, case.observed))
        # A tolerance chooses a mesh for each member's own values.
        if self._kept is None or self._kept[0] != key or "tolerance" in case.mesh:
            self._kept = None  # first free its memory
            self._kept = key, case.problem.domain, Cache()
        _, domain, cache = self._kept
        case.problem = case.problem_on(domain)
        return Request(case, None, None), cache

    def _document(self, values: Sequence[float]) -> Section:
        document = copy.deepcopy(self._case.document)
        for name, value in zip(self._names, values, strict=True):
            try:
                schema.override(document, f"{name}={value!r}")
            except InputError as error:
                raise InputError(str(error).replace("--set", "--vary").replace(repr(_MARK), "…")) from None
        return document


class ProblemMembers:
    """Those of a problem from Python, on its own mesh. Collective."""

    are_small = False

    def __init__(self, request: Request, names: Sequence[str]) -> None:
        self._request, self._cache, self.comm = request, Cache(), request.problem.domain.mesh.comm
        self._paths = [lookup("vary", name, entries(request.problem))[0].path for name in names]
        if len(set(self._paths)) < len(names):
            raise refusal("vary", list(names), "two of these are one number. Remove one.")

    def request(self, values: Sequence[float]) -> tuple[Request, Cache]:
        request = copy.copy(self._request)
        request.problem = with_numbers(request.problem, zip(self._paths, values, strict=True))
        return request, self._cache if request.problem.domain.tolerance is None else Cache()


def outcome(members: Members, values: Sequence[float]) -> Outcome:
    """It is solved and checked as `run` would do it. Collective among the ranks that solve it."""
    cache = Cache()
    try:
        with breakdowns(), activity.heard_by(None):
            request, cache = members.request(values)
            run = Run(request.problem, request.time, request.method, request.observed, request.times, cache)
            run.start(extra_only=request.output.frames_only)
            table = np.vstack([np.column_stack([batch.times, batch.series]) for batch in run.batches()])
            warnings = run.notes()
    except (InputError, SolveError) as error:
        cache.keep_only(None)  # it may hold what is half built
        return Outcome(failure=str(error), is_refused=isinstance(error, InputError))
    if cache.notes:  # they are given only when something is built, and must not pass to another member
        cache.keep_only(None)
    rows = np.unique(np.linspace(0, len(table) - 1, _MOST_ROWS).round().astype(int))
    rows = np.union1d(rows, np.flatnonzero(np.isin(table[:, 0], run.extra)))
    return Outcome(dict(zip(["t", *run.columns], table[rows].T.tolist(), strict=True)), run.events, warnings)
