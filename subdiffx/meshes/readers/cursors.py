"""Reading numbers from text or bytes without trusting any count that the file states."""

import re
import warnings
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from subdiffx.meshes.readers.contents import damaged
from subdiffx.runtime.errors import shown

type NumberKind = Literal["int", "size", "real"]


def parse(text: bytes, dtype: type[np.generic], where: str) -> NDArray[Any]:
    """All the numbers of a text, which white space separates."""
    if not text or text.isspace():
        return np.empty(0, dtype)
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # Before NumPy 2.3, a malformed number is only a warning.
        try:
            return np.fromstring(text, dtype, sep=" ")
        except (ValueError, DeprecationWarning):
            whole = np.issubdtype(dtype, np.integer)
    number = rb"[-+]?\d++" if whole else rb"[-+]?(?:\d++\.?\d*+|\.\d++)(?:[eE][-+]?\d++)?"
    stray = re.search(rb"(?<!\S)(?!" + number + rb"(?!\S))\S{1,40}", text)
    word = shown(stray[0].decode(errors="replace")) if stray else "text"
    raise damaged(f"{where} has {word} in place of a {'whole ' if whole else ''}number")


def integers(values: NDArray[Any], where: str) -> NDArray[np.int64]:
    if values.dtype.kind == "f" and not all_whole(values):
        raise damaged(f"{where} has a fraction in place of a whole number")
    return values.astype(np.int64, copy=False)


def all_whole(values: NDArray[Any]) -> bool:
    return bool((np.abs(values) < 2.0**53).all() and (values == np.rint(values)).all())


class Numbers:
    """A cursor in a section of a file. This class reads text, and `PackedNumbers` binary data."""

    def __init__(self, values: NDArray[Any], where: str) -> None:
        self.values, self.where, self.position = values, where, 0

    def take(self, kind: NumberKind, count: int) -> NDArray[Any]:
        values = self.advance(count)
        return values if kind == "real" else integers(values, self.where)

    def one(self, kind: NumberKind) -> int:
        return int(self.take(kind, 1)[0])

    def counted(self) -> list[int]:
        """A list of integers that follows its length."""
        return list(self.take("int", self.one("size")).tolist())

    def remaining_ints(self) -> NDArray[Any]:
        """Everything ahead as integers, without moving the cursor."""
        return self.values[self.position :]

    def advance(self, count: int) -> NDArray[Any]:
        if not 0 <= count <= len(self.values) - self.position:
            raise damaged(f"{self.where} holds less than it announces")
        self.position += count
        return self.values[self.position - count : self.position]


class PackedNumbers(Numbers):
    def __init__(self, data: memoryview, where: str, byte_order: str, size_bytes: int) -> None:
        super().__init__(np.frombuffer(data, np.uint8), where)
        codes = {"int": "i4", "size": f"i{size_bytes}", "real": "f8"}
        self.types = {kind: np.dtype(byte_order + code) for kind, code in codes.items()}

    def take(self, kind: NumberKind, count: int) -> NDArray[Any]:
        values = self.advance(count * self.types[kind].itemsize).view(self.types[kind])
        return values.astype(np.float64 if kind == "real" else np.int64)

    def remaining_ints(self) -> NDArray[Any]:
        ahead = self.values[self.position :]
        return ahead[: len(ahead) // 4 * 4].view(self.types["int"]).astype(np.int32)
