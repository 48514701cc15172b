"""Checkpoints: a ZIP archive of one JSON file and arrays in NumPy's format, without pickles.

Arrays named "state/field/..." run over the mesh on their last axis, in the files' numbering of nodes.
"""

import json
import math
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from subdiffx import __version__
from subdiffx.io.cases.syntax import Table
from subdiffx.io.results.folder import Folder
from subdiffx.io.results.numbering import Numbering
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.errors import InputError
from subdiffx.runtime.parallel import on_root

NAME, FORMAT = "checkpoint.zip", 1
_HEADER, _ON_MESH = "checkpoint.json", "field/"
_ARRAYS = "times", "rows", "profiles"


@dataclass(frozen=True)
class Checkpoint:
    """A run after `step` steps, but for the stepper's state."""

    problem: Table
    step: int
    time_error: float | None
    times: Array
    rows: Array  # of series.csv
    profiles: Array  # a row for each frame so far


def save(folder: Folder, checkpoint: Checkpoint, state: dict[str, Array], numbering: Numbering) -> None:
    """Replace the earlier checkpoint, once this one is whole. Collective."""
    header = {"format": FORMAT, "subdiffx": __version__}
    header |= {name: getattr(checkpoint, name) for name in ("step", "time_error", "problem")}
    vectors = (a[row] for name, a in state.items() if name.startswith(_ON_MESH) for row in _rows(a))
    feed = (piece for vector in vectors for piece in numbering.ordered(vector))

    def fill(path: Path) -> None:
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr(_HEADER, json.dumps(header, indent=1))
            for name in _ARRAYS:
                _put(archive, name, getattr(checkpoint, name).shape, [getattr(checkpoint, name)])
            for name, array in state.items():
                slabs = islice(feed, math.prod(array.shape[:-1]) * folder.comm.size)
                pieces = slabs if name.startswith(_ON_MESH) else [array]
                _put(archive, f"state/{name}", _stored_shape(name, array, numbering), pieces)

    folder.build(NAME, fill, feed)


def load(folder: Folder) -> Checkpoint:
    """Check the whole file, and read all but the state. Collective."""

    def read() -> Checkpoint:
        with _opened(folder) as archive:
            header = json.loads(archive.read(_HEADER))
            if header["format"] != FORMAT:
                raise InputError(
                    f"{folder.path / NAME} has format {header['format']}, and this release reads format "
                    f"{FORMAT}. Upgrade subdiffx."
                )
            if damaged := archive.testzip():
                raise ValueError(f"{damaged} fails its checksum")
            arrays = [npy.read_array(archive.open(f"{name}.npy"), allow_pickle=False) for name in _ARRAYS]
            return Checkpoint(header["problem"], header["step"], header["time_error"], *arrays)

    return on_root(folder.comm, read)


def load_state(folder: Folder, numbering: Numbering, expected: dict[str, Array]) -> dict[str, Array]:
    """The stepper's state, with the names and shapes of `expected`. Collective."""

    def small_arrays() -> dict[str, Array]:
        with _opened(folder) as archive:
            members = {name: _member(archive, name, like, numbering) for name, like in expected.items()}
            return {
                name: _numbers(members[name], like.size).reshape(like.shape)
                for name, like in expected.items()
                if not name.startswith(_ON_MESH)
            }

    state = on_root(folder.comm, small_arrays)
    with zipfile.ZipFile(folder.path / NAME) if folder.comm.rank == 0 else nullcontext() as archive:
        for name in [name for name in expected if name not in state]:
            member = _member(archive, name, expected[name], numbering) if archive else None
            state[name] = np.empty_like(expected[name])
            for row in _rows(state[name]):
                state[name][row] = numbering.scattered(partial(_numbers, member))
    return state


def _rows(array: Array) -> Iterable[tuple[int, ...]]:
    return np.ndindex(array.shape[:-1])


def _stored_shape(name: str, array: Array, numbering: Numbering) -> tuple[int, ...]:
    return (*array.shape[:-1], numbering.size) if name.startswith(_ON_MESH) else array.shape


def _put(archive: zipfile.ZipFile, name: str, shape: tuple[int, ...], pieces: Iterable[Array]) -> None:
    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
        npy.write_array_header_1_0(member, {"descr": "<f8", "fortran_order": False, "shape": shape})
        for piece in pieces:
            member.write(piece.astype("<f8", copy=False).tobytes())


def _member(archive: zipfile.ZipFile, name: str, like: Array, numbering: Numbering) -> IO[bytes]:
    """An array of the state, opened at its first number."""
    member = archive.open(f"state/{name}.npy")
    npy.read_magic(member)
    if npy.read_array_header_1_0(member) != (_stored_shape(name, like, numbering), False, np.dtype("<f8")):
        raise ValueError(f"state/{name} has the wrong shape or type")
    return member


def _numbers(member: IO[bytes] | None, count: int) -> Array:
    assert member is not None
    return np.frombuffer(member.read(8 * count), "<f8", count).astype(float)


@contextmanager
def _opened(folder: Folder) -> Iterator[zipfile.ZipFile]:
    try:
        with zipfile.ZipFile(folder.path / NAME) as archive:
            yield archive
    except (InputError, MemoryError):
        raise
    except Exception as error:  # damage can surface as almost any error, and all have one remedy
        raise InputError(
            f"{folder.path / NAME} is damaged ({error}). Restore it, or remove it to start from t = 0."
        ) from None
