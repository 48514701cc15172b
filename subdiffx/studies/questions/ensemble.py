"""Solving many members: shared out over the ranks, and written down as they finish."""

import hashlib
import json
import re
import time
from collections.abc import Callable, Sequence
from dataclasses import replace

from mpi4py import MPI

import numpy as np

from subdiffx.io.cases.case import Case
from subdiffx.io.cases.identity import identity
from subdiffx.io.results.folder import Folder
from subdiffx.runtime import activity
from subdiffx.runtime.errors import InputError, SolveError
from subdiffx.runtime.parallel import on_root
from subdiffx.runtime.threads import one_thread
from subdiffx.studies.questions.members import Outcome

MOST_MEMBERS = 10_000  # every rank holds the series of all
_ROUND_SECONDS = 2.0  # between two exchanges of results. A kill loses this much, or one member
_SAME_VALUE = 1e-6  # relative. A draw from a fit repeats only as closely as the fit's minimum does
_MOST_WARNINGS = 10

type Finished = dict[int, Outcome]  # by the member's number
type Rows = Sequence[Sequence[float]]  # the values of each member


class Ensemble:
    """The members of one question, numbered through all calls of `solved`. Collective."""

    def __init__(self, comm: MPI.Comm, journal: "Journal | None" = None, resume: bool = False) -> None:
        self.comm, self._journal, self._count = comm, journal, 0
        self.earlier: Finished = journal.resumed() if journal and resume else {}
        self._unwritten: Finished = {}

    def solved(
        self, task: Callable[[Sequence[float]], Outcome], rows: Rows, apart: bool, noun: str = "runs"
    ) -> list[Outcome]:
        """The outcome of the `task` for each row, on all ranks.

        If `apart`, each rank takes rows of its own, and else all ranks solve each row together.
        """
        members = dict(enumerate(rows, self._count))
        self._count += len(rows)
        done = {number: self.earlier[number] for number in members if self._is_known(number, members[number])}
        while todo := [number for number in members if number not in done]:
            with one_thread():
                finished = self._round(lambda n: replace(task(members[n]), values=[*members[n]]), todo, apart)
            done |= finished
            self._unwritten |= finished
            # Bad input, with which every member fails, must not cost the folder its earlier results.
            if self._journal and any(each.failure is None for each in done.values()):
                self._journal.add(self._unwritten)
                self._unwritten = {}
            activity.report(f"{len(done):,} of {len(rows):,} {noun}")
        return [done[number] for number in members]

    def _is_known(self, number: int, values: Sequence[float]) -> bool:
        if number not in self.earlier:
            return False
        then = self.earlier[number].values or values  # a sweep's file may lack them
        return len(then) == len(values) and np.allclose(then, values, rtol=_SAME_VALUE, atol=0)

    def _round(self, task: Callable[[int], Outcome], todo: list[int], apart: bool) -> Finished:
        """Neighbours stay on one rank, since they have the most in common."""
        comm, due, own = self.comm, time.monotonic() + _ROUND_SECONDS, dict[int, Outcome]()
        first, stop = (rank * len(todo) // comm.size for rank in (comm.rank, comm.rank + 1))
        for number in todo[first:stop] if apart else todo:
            own[number] = task(number)
            is_late = time.monotonic() > due
            if is_late if apart else comm.bcast(is_late):
                break
        parts = comm.allgather(own) if apart else [comm.bcast(own)]
        return {number: each for part in parts for number, each in part.items()}


def require_success(outcomes: Sequence[Outcome]) -> None:
    """Of one member at least."""
    if all(each.failure for each in outcomes):
        kind = InputError if all(each.is_refused for each in outcomes) else SolveError
        raise kind(f"no run succeeded. The first: {outcomes[0].failure}")


def described(names: Sequence[str], values: Sequence[float]) -> str:
    return ", ".join(f"{name} = {value:g}" for name, value in zip(names, values, strict=True))


def warnings_of(names: Sequence[str], rows: Rows, outcomes: Sequence[Outcome]) -> list[str]:
    """The failures first. Texts that differ only in their numbers stand once, with the first member."""
    texts = [(row, f"the run failed: {each.failure}") for row, each in enumerate(outcomes) if each.failure]
    failures = len(texts)
    texts += [(row, note) for row, each in enumerate(outcomes) for note in each.warnings]
    kinds: dict[str, dict[int, str]] = {}
    for row, text in texts:
        kinds.setdefault(re.sub(r"-?\b\d[\d.,e+-]*", "", text), {})[row] = text
    notes = []
    for own in kinds.values():
        row, others = min(own), f" and in {len(own) - 1} more" if len(own) > 1 else ""
        notes.append(f"at {described(names, rows[row])}{others}: {own[row]}")
    if (more := len(notes) - _MOST_WARNINGS) > 0:
        rest = f"there are {more} more warnings. In all, {failures} of {len(rows)} runs failed."
        return [*notes[:_MOST_WARNINGS], rest]
    return notes


def case_in_brief(case: Case) -> list[object]:
    """What a `Journal` must know of a case. The sums over its mesh depend on rounding. Collective."""
    with case.reporting_all_mistakes():
        known = identity(case)
    return [known["settings"], {part: numbers[0] for part, numbers in known["mesh"].items()}]


class Journal:
    """The finished members in a file, one on each line, below a digest of the question. Collective."""

    def __init__(self, folder: Folder, name: str, question: object) -> None:
        self._folder, self._name, self._is_begun = folder, name, False
        digest = hashlib.sha256(json.dumps(question, sort_keys=True).encode()).hexdigest()
        self._heading = json.dumps({"format": 1, "question": digest})

    def resumed(self) -> Finished:
        """Those that an earlier call has finished, if there was one."""
        folder = self._folder
        if self._name not in folder.earlier:
            return {}

        def read() -> Finished:
            try:
                heading, *lines = (folder.path / self._name).read_text(encoding="utf-8").splitlines()
                found = {number: Outcome(**entry) for number, entry in map(json.loads, lines)}
            except (OSError, ValueError, TypeError):
                raise InputError(
                    f"{folder.path / self._name} is damaged. Start again with --overwrite."
                ) from None
            if heading != self._heading:
                raise InputError(
                    f"{folder.path} belongs to another case, or to other values. Restore those, or start "
                    "again with --overwrite."
                )
            return found

        finished = on_root(folder.comm, read)
        folder.keep()
        self._is_begun = True
        return finished

    def add(self, finished: Finished) -> None:
        """A later line replaces an earlier one of the same number."""

        def lines() -> str:
            return "".join(json.dumps([number, vars(each)]) + "\n" for number, each in finished.items())

        if self._is_begun:
            self._folder.append(self._name, lines)
        else:
            self._folder.write(self._name, lambda: f"{self._heading}\n{lines()}")
        self._is_begun = True
