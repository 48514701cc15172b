"""What a command tells its user: a progress bar on a terminal, plain lines in a log."""

import math
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TextIO

from subdiffx.runtime import activity

type ProgressReport = Callable[[int, float], None]

_LEAST_SECONDS, _MOST_SECONDS = 2.0, 300.0  # between lines of a log


class Console:
    """Only one rank `speaks`. A closed pipe or a full log never stops a run."""

    def __init__(self, speaks: bool) -> None:
        self._speaks = speaks
        self._warned: set[str] = set()

    def say(self, text: str) -> None:
        if self._speaks:
            show(text, sys.stdout)

    def warn(self, *notes: str) -> None:
        """Each note appears once."""
        for note in notes:
            if self._speaks and note not in self._warned:
                show(f"warning: {note}", sys.stderr)
            self._warned.add(note)

    @contextmanager
    def progress(self, first: int, total: int | None, end: float | None = None) -> Iterator[ProgressReport]:
        """A function that takes the latest step and its time. With no `total` of steps, it shows t/`end`."""
        if not (self._speaks and on_terminal()):
            yield _Log(self.say, first, total, end)
            return
        from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn

        counts = (
            ["step {task.fields[step]:,}"] if total is None else [MofNCompleteColumn(), TimeRemainingColumn()]
        )
        with Progress("{task.description}", BarColumn(), *counts, transient=True) as bar:
            task = bar.add_task("", total=total or end, completed=first if total else 0, step=first)
            yield lambda step, t: bar.update(
                task, completed=step if total else t, step=step, description=f"t = {t:<9.4g}"
            )

    @contextmanager
    def following(self) -> Iterator[None]:
        """Within the block, show what long work reports to `activity.report`, every few seconds at most."""
        due, wait = time.monotonic() + _LEAST_SECONDS, _LEAST_SECONDS

        def listen(text: str) -> None:
            nonlocal due, wait
            if (now := time.monotonic()) >= due:
                self.say(text)
                wait = min(1.5 * wait, _MOST_SECONDS)
                due = now + wait

        with activity.heard_by(listen):
            yield


def on_terminal() -> bool:
    """Open MPI gives its ranks a terminal of its own, even when its output goes to a log."""
    return sys.stdout.isatty() and "OMPI_COMM_WORLD_SIZE" not in os.environ


def show(text: str, stream: TextIO) -> None:
    """Print users' text without the control characters that a terminal would obey."""
    plain = "".join(c if c.isprintable() or c in "\n\t" else ascii(c)[1:-1] for c in text)
    encoding = stream.encoding or "utf-8"  # a StringIO has none
    try:
        stream.write(plain.encode(encoding, "backslashreplace").decode(encoding) + "\n")
        stream.flush()
    except OSError:
        with suppress(OSError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


class _Log:
    """A line for each tenth of the run, unless that would be very often or very seldom."""

    def __init__(self, say: Callable[[str], None], first: int, total: int | None, end: float | None) -> None:
        self._say, self._first, self._total, self._end = say, first, total, end
        self._begun = self._said = time.monotonic()
        self._done: float = first if total else 0

    def __call__(self, step: int, t: float) -> None:
        now = time.monotonic()
        done, whole = (step, self._total) if self._total else (t, self._end or math.inf)
        wait = _LEAST_SECONDS if done - self._done >= whole / 10 else _MOST_SECONDS
        if now - self._said < wait or not self._done < done < whole:
            return
        if self._total:
            left = (now - self._begun) * (self._total - step) / (step - self._first)
            self._say(f"step {step:,} of {self._total:,}, t = {t:.6g}, about {left:,.0f} s left")
        else:  # such steps differ too much in length to foretell the rest
            self._say(f"step {step:,}, t = {t:.6g}" + (f" of {self._end:.6g}" if self._end else ""))
        self._said, self._done = now, done
