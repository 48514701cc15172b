"""The signals with which people and batch systems stop a run, or ask it for a checkpoint."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from types import FrameType

# Open MPI's launcher kills its ranks a moment after SIGTERM or SIGINT, but simply passes SIGUSR2 on.
STOPS = (signal.SIGTERM, signal.SIGINT, signal.SIGUSR2)


@dataclass
class Requests:
    """What has been asked of this rank."""

    save: bool = False
    stop: bool = False


@contextmanager
def deferred() -> Iterator[Requests]:
    """Within the block, signals are only noted, for the run to act on between steps."""
    requests = Requests()

    def note(number: int, frame: FrameType | None) -> None:
        requests.save = True
        requests.stop |= number in STOPS

    before = {number: signal.signal(number, note) for number in (*STOPS, signal.SIGUSR1)}
    try:
        yield requests
    finally:
        for number, handler in before.items():
            signal.signal(number, handler or signal.SIG_DFL)
