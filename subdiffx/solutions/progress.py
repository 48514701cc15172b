"""Progress of long calls from Python: one line that changes and then vanishes, or plain lines in a log."""

import shutil
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from mpi4py import MPI

from subdiffx.runtime import activity
from subdiffx.runtime.console import Console, on_terminal
from subdiffx.runtime.errors import refusal

DELAY, PAUSE = 1.0, 0.25  # seconds before the first line, and between lines


@contextmanager
def shown(progress: bool | None, comm: MPI.Comm) -> Iterator[None]:
    """Show what `activity.report` gets in the block. With None, only in a notebook or at a prompt."""
    if progress not in (None, True, False):
        raise refusal("progress", progress, "give True, False or None.")
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    notebook = hasattr(shell, "kernel")
    attended = notebook or (hasattr(sys, "ps1") and on_terminal())
    if comm.rank or not (attended if progress is None else progress):
        with activity.heard_by(None):
            yield
    elif notebook or on_terminal():
        with _ticking(_Cell() if notebook else _rewrite):
            yield
    else:
        with Console(speaks=True).following():
            yield


@contextmanager
def _ticking(write: Callable[[str], None]) -> Iterator[None]:
    """A thread keeps the clock running while one long factorisation reports nothing."""
    latest, begun, done = ["preparing"], time.monotonic(), threading.Event()

    def tick() -> None:
        if not done.wait(DELAY):
            while not done.is_set():
                write(f"subdiffx, {time.monotonic() - begun:.0f} s: {latest[0]}")
                done.wait(PAUSE)
            write("")

    thread = threading.Thread(target=tick, daemon=True)
    thread.start()
    try:
        with activity.heard_by(lambda text: latest.__setitem__(0, text)):
            yield
    finally:
        done.set()
        thread.join()


def _rewrite(line: str) -> None:
    width = shutil.get_terminal_size().columns - 1
    with suppress(OSError):
        print(f"\r{line[:width]:<{width}}\r", end="", flush=True)


class _Cell:
    """One output of a notebook's cell."""

    def __init__(self) -> None:
        self._handle: Any = None

    def __call__(self, line: str) -> None:
        content = {"text/plain": line}
        if self._handle is None:
            self._handle = sys.modules["IPython.display"].display(content, raw=True, display_id=True)
        else:
            self._handle.update(content, raw=True)
