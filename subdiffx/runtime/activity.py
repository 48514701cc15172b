"""How long work in any layer says what it is doing, without knowing who listens."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_listener: ContextVar[Callable[[str], None] | None] = ContextVar("listener", default=None)


def report(text: str) -> None:
    """Offer a line of progress. It is cheap and not collective, and most lines are never shown."""
    if listener := _listener.get():
        listener(text)


@contextmanager
def heard_by(listener: Callable[[str], None] | None) -> Iterator[None]:
    """Within the block, reports go to `listener`, or nowhere."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)
