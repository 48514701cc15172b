"""Laying out an HDF5 file whose arrays are written later, as bare numbers."""

import os
from pathlib import Path
from typing import Any

import h5py
import numpy as np


def lay_out(
    path: Path, shapes: dict[str, tuple[tuple[int, ...], str]], frames: int, about: dict[str, Any]
) -> None:
    """Create the arrays with their room, unwritten: on most file systems it takes no space yet."""
    sparse = _Sparse()
    with h5py.File(sparse, "w") as file:
        file.attrs.update({"format": 1, **about})
        file["time"] = np.full(frames, np.nan, dtype="<f8")
        for name, (shape, kind) in shapes.items():
            settings = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            settings.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            settings.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
            file.create_dataset(name, shape, kind, dcpl=settings)
    with path.open("wb") as target:
        for start, piece in sparse.pieces:
            target.seek(start)
            target.write(piece)
        target.truncate(sparse.size)


class _Sparse:
    """A file for h5py that keeps what is written in memory, since HDF5 cannot recover from a full disk."""

    def __init__(self) -> None:
        self.pieces: list[tuple[int, bytes]] = []
        self.size = self._at = 0

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._at = offset + (0, self._at, self.size)[whence]
        return self._at

    def tell(self) -> int:
        return self._at

    def write(self, data: memoryview) -> int:
        self.pieces.append((self._at, bytes(data)))
        self.size = max(self.size, self.seek(len(data), os.SEEK_CUR))
        return len(data)

    def read(self, count: int) -> bytes:
        data = bytearray(count)
        for start, piece in self.pieces:
            low, high = max(start, self._at), min(start + len(piece), self._at + count)
            if low < high:
                data[low - self._at : high - self._at] = piece[low - start : high - start]
        self._at += count
        return bytes(data)

    def truncate(self, size: int) -> None:
        self.size = size

    def flush(self) -> None:
        pass
