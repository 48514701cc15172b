"""What a command tells its user: a progress bar on a terminal, plain lines in a log."""

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TextIO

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
    def progress(self, first: int, steps: int) -> Iterator[Callable[[int, float], None]]:
        """A function that takes the latest step and its time."""
        if not (self._speaks and sys.stdout.isatty()):
            yield _Log(self.say, first, steps)
            return
        from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn

        columns = "{task.description}", BarColumn(), MofNCompleteColumn(), TimeRemainingColumn()
        with Progress(*columns, transient=True) as bar:
            task = bar.add_task("", total=steps, completed=first)
            yield lambda step, t: bar.update(task, completed=step, description=f"t = {t:<9.4g}")


def show(text: str, stream: TextIO) -> None:
    """Print users' text without the control characters that a terminal would obey."""
    plain = "".join(c if c.isprintable() or c in "\n\t" else ascii(c)[1:-1] for c in text)
    try:
        stream.write(plain.encode(stream.encoding, "backslashreplace").decode(stream.encoding) + "\n")
        stream.flush()
    except OSError:
        with suppress(OSError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


class _Log:
    """A line for each tenth of the run, unless that would be very often or very seldom."""

    def __init__(self, say: Callable[[str], None], first: int, steps: int) -> None:
        self._say, self._first, self._steps = say, first, steps
        self._begun = self._said = time.monotonic()
        self._step = first

    def __call__(self, step: int, t: float) -> None:
        now = time.monotonic()
        wait = _LEAST_SECONDS if step - self._step >= self._steps / 10 else _MOST_SECONDS
        if now - self._said >= wait and self._step < step < self._steps:
            left = (now - self._begun) * (self._steps - step) / (step - self._first)
            self._say(f"step {step:,} of {self._steps:,}, t = {t:.6g}, about {left:,.0f} s left")
            self._said, self._step = now, step
