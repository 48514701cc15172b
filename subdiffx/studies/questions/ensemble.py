"""Solving many members: shared out over the ranks, and written down as they finish."""

import hashlib
import json
import time
from collections.abc import Callable, Sequence
from dataclasses import asdict

from subdiffx.io.results.folder import Folder
from subdiffx.runtime import activity
from subdiffx.runtime.errors import InputError, SolveError
from subdiffx.runtime.parallel import on_root
from subdiffx.runtime.threads import one_thread
from subdiffx.studies.questions.members import Members, Outcome, outcome

_ROUND_SECONDS = (
    2.0  # between two exchanges of results. A kill loses this much, or one member if that is more
)

type Finished = dict[int, Outcome]  # by the member's number


def solved(
    members: Members,
    rows: Sequence[Sequence[float]],
    earlier: Finished | None = None,
    keep: Callable[[Finished], None] = lambda finished: None,
) -> list[Outcome]:
    """The outcome of each row of values, on all ranks. `keep` gets them as they come. Collective.

    Raises:
        InputError, SolveError: Every member has failed.
    """
    comm, done = members.comm, dict(earlier or {})
    while todo := [number for number in range(len(rows)) if number not in done]:
        finished: Finished = {}
        with one_thread():
            if members.are_small:  # neighbours stay on one rank, since they have the most in common
                first, stop = (rank * len(todo) // comm.size for rank in (comm.rank, comm.rank + 1))
                due = time.monotonic() + _ROUND_SECONDS
                for number in todo[first:stop]:
                    finished[number] = outcome(members, rows[number])
                    if time.monotonic() > due:
                        break
                finished = {
                    number: each for part in comm.allgather(finished) for number, each in part.items()
                }
            else:
                finished = comm.bcast({todo[0]: outcome(members, rows[todo[0]])})
        done |= finished
        if any(each.failure is None for each in done.values()):  # bad input must not cost earlier results
            keep(done)
        activity.report(f"{len(done):,} of {len(rows):,} runs")
    outcomes = [done[number] for number in range(len(rows))]
    if all(each.failure for each in outcomes):
        kind = InputError if all(each.is_refused for each in outcomes) else SolveError
        raise kind(f"no run succeeded. The first: {outcomes[0].failure}")
    return outcomes


class Journal:
    """The finished members in a file, one on each line, below a digest of the question. Collective."""

    def __init__(self, folder: Folder, name: str, question: object) -> None:
        self._folder, self._name, self._written = folder, name, set[int]()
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
        self._written = set(finished)
        return finished

    def keep(self, finished: Finished) -> None:
        new = [number for number in finished if number not in self._written]

        def lines() -> str:
            return "".join(json.dumps([number, asdict(finished[number])]) + "\n" for number in new)

        if self._written:
            self._folder.append(self._name, lines)
        else:
            self._folder.write(self._name, lambda: f"{self._heading}\n{lines()}")
        self._written |= set(new)
