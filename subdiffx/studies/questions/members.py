"""One model for each set of values. Each run keeps what the change from the run before leaves valid."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Protocol

from mpi4py import MPI

import numpy as np

from subdiffx.io.cases import schema
from subdiffx.io.cases.case import Case
from subdiffx.io.cases.geometry import is_small
from subdiffx.io.cases.syntax import Section
from subdiffx.problem.numbers import entries, lookup, with_numbers
from subdiffx.runtime import activity
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.cache import Cache
from subdiffx.runtime.errors import InputError, SolveError, refusal
from subdiffx.runtime.parallel import on_root
from subdiffx.solutions.request import Request
from subdiffx.solver.run import Run
from subdiffx.studies.fitting.model.trials import breakdowns

_MOST_ROWS = 400  # of a member's curves
_MARK = 1.234567e-77  # a value by which to see where a name leads
_NOT_MODEL = ("data", "fit", "response", "format", "uncertain")  # sections on which a run does not depend


@dataclass(frozen=True)
class Outcome:
    """What one member gives, as plain data.

    Attributes:
        series: With "t". Long ones are thinned, and the last row is that of the end.
        failure: Why there are no results, if there are none.
        is_refused: Whether that is because the values are not valid.
        values: Those that it was solved for.
    """

    series: dict[str, list[float]] = field(default_factory=dict)
    events: dict[str, float | None] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    failure: str | None = None
    is_refused: bool = False
    values: list[float] = field(default_factory=list)


class Members(Protocol):
    """`comm` has all ranks. If `are_small`, each solves members of its own, and else all solve each."""

    comm: MPI.Comm
    are_small: bool

    def request(self, values: Sequence[float]) -> tuple[Request, Cache]:
        """What to solve, and what it may reuse."""


class CaseMembers:
    """Each is the case read anew with `--set`, so its constants and its geometry follow. Collective.

    Messages say that the `names` come from `key`.
    """

    def __init__(self, case: Case, names: Sequence[str], key: str = "--vary") -> None:
        self._case, self._names, self._key, self.comm = case, names, key, case.comm
        self.are_small = on_root(case.comm, lambda: is_small(case.mesh))
        self._domain = Cache()
        self._document([_MARK] * len(names))  # for its messages
        for name in names:
            if not _is_marked(self._document([_MARK if other == name else 1.0 for other in names])):
                reason = "a run ignores it, or another of the names replaces it. Remove it."
                raise refusal(key.lstrip("-"), name, reason)

    def request(self, values: Sequence[float]) -> tuple[Request, Cache]:
        case = Case(self._document(values), self._case.path, MPI.COMM_SELF if self.are_small else self.comm)
        # A tolerance chooses a mesh for each member's own values.
        geometry = repr((case.mesh, case.method, values if "tolerance" in case.mesh else None))
        domain, caches = self._domain.get("domain", geometry, lambda: (case.problem.domain, Cache()))
        case.problem = case.problem_on(domain)
        return Request(case, None, None), caches.get("cache", repr((case.time, case.observed)), Cache)

    def _document(self, values: Sequence[float]) -> Section:
        document = copy.deepcopy(self._case.document)
        for name, value in zip(self._names, values, strict=True):
            try:
                schema.override(document, f"{name}={value!r}")
            except InputError as error:
                raise InputError(str(error).replace("--set", self._key).replace(repr(_MARK), "…")) from None
        return document


def survives(case: Case, name: str, later: Sequence[str] = ()) -> bool:
    """Whether a run of the case would use a value for this name, after the `later` assignments."""
    document = copy.deepcopy(case.document)
    try:
        for assignment in (f"{name}={_MARK!r}", *later):
            schema.override(document, assignment)
    except InputError:
        return False
    return _is_marked(document)


def _is_marked(document: Section) -> bool:
    return repr(_MARK) in repr([value for key, value in document.items() if key not in _NOT_MODEL])


class ProblemMembers:
    """Those of a problem from Python, on its own mesh. Collective."""

    are_small = False

    def __init__(self, request: Request, names: Sequence[str], key: str = "vary") -> None:
        self._request, self._cache, self.comm = request, Cache(), request.problem.domain.mesh.comm
        self._paths = [lookup(key, name, entries(request.problem))[0].path for name in names]
        if len(set(self._paths)) < len(names):
            raise refusal(key, list(names), "two of these are one number. Remove one.")

    def request(self, values: Sequence[float]) -> tuple[Request, Cache]:
        request = copy.copy(self._request)
        request.problem = with_numbers(request.problem, zip(self._paths, values, strict=True))
        return request, self._cache if request.problem.domain.tolerance is None else Cache()


def outcome(members: Members, values: Sequence[float]) -> Outcome:
    """It is solved and checked as `run` would do it. Collective among the ranks that solve it."""
    return attempted(members, values, _as_a_run)


def attempted(
    members: Members, values: Sequence[float], solve: Callable[[Request, Cache], Outcome]
) -> Outcome:
    """A failure is an outcome too."""
    cache = Cache()
    try:
        with breakdowns(), activity.heard_by(None):
            request, cache = members.request(values)
            found = solve(request, cache)
    except (InputError, SolveError) as error:
        cache.keep_only(None)  # it may hold what is half built
        return Outcome(failure=str(error), is_refused=isinstance(error, InputError))
    if cache.notes:  # they are given only when something is built, and must not pass to another member
        cache.keep_only(None)
    return found


def table_of(run: Run) -> Array:
    """Finish a started run. The columns are t and `run.columns`."""
    return np.vstack([np.column_stack([batch.times, batch.series]) for batch in run.batches()])


def outcome_of(run: Run, table: Array) -> Outcome:
    return Outcome(dict(zip(["t", *run.columns], table.T.tolist(), strict=True)), run.events, run.notes())


def _as_a_run(request: Request, cache: Cache) -> Outcome:
    run = Run(request.problem, request.time, request.method, request.observed, request.times, cache)
    run.start(extra_only=request.output.frames_only)
    table = table_of(run)
    rows = np.unique(np.linspace(0, len(table) - 1, _MOST_ROWS).round().astype(int))
    return outcome_of(run, table[np.union1d(rows, np.flatnonzero(np.isin(table[:, 0], run.extra)))])
