"""What one solve keeps for the next, when only some numbers of the problem change."""

from collections.abc import Callable, Hashable
from typing import Any


class Cache:
    """One result for each role. It is built again when the role's key has changed."""

    def __init__(self) -> None:
        self._entries: dict[Hashable, tuple[object, Any]] = {}
        self.notes: list[str] = []

    def keep_only(self, role: Hashable) -> None:
        """Forget all other results, and the notes."""
        self._entries = {key: entry for key, entry in self._entries.items() if key == role}
        self.notes.clear()

    def get[T](self, role: Hashable, key: object, build: Callable[[], T]) -> T:
        if role not in self._entries or self._entries[role][0] != key:
            self._entries.pop(role, None)  # first free its memory
            self._entries[role] = key, build()
        value: T = self._entries[role][1]
        return value
