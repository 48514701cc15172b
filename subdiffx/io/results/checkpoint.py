"""Checkpoints: a ZIP archive of one JSON file and arrays in NumPy's format, without pickles.

On their last axis, arrays named "state/field/..." run over the nodes and "state/cells/..." over the cells,
in the files' numbering. Those named "mesh/..." say how the run refined its mesh. Each engine spells out the
names in its state, and the header holds the rest of that state as "engine".

Format 2 kept that rest in the array "state/numbers", as the bytes of a JSON text. Format 1 has no such
rest, no cells and no mesh, and its scheme is the one in its problem.
"""

import json
import math
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import islice
from pathlib import Path
from typing import IO, Any

import numpy as np
from dolfinx import fem
from numpy.lib import format as npy

from subdiffx import __version__
from subdiffx.io.cases.syntax import Section
from subdiffx.io.results.folder import Folder
from subdiffx.io.results.numbering import NodeNumbering, Numbering, cell_keys
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.errors import InputError
from subdiffx.runtime.parallel import on_root
from subdiffx.solver.adaptive.layout import WHOLE_MESH
from subdiffx.solver.adaptive.meshing import AS_GIVEN
from subdiffx.solver.seam import EngineState, Plan

NAME, FORMAT = "checkpoint.zip", 3
_HEADER = "checkpoint.json"


@dataclass(frozen=True)
class Checkpoint:
    """A run after `step` steps, but for the engine's state."""

    problem: Section
    step: int
    plan: Plan
    rows: Array  # of series.csv
    profiles: Array  # a row for each frame so far
    mesh: dict[str, Array]  # `Run.record`


class StateLayout:
    """Over what each array of an engine's state runs."""

    def __init__(self, V: fem.FunctionSpace) -> None:
        self._V = V

    def of(self, name: str) -> Numbering | None:
        """None for an array that is the same on all ranks. Collective."""
        return (
            self._nodes if name.startswith("field/") else self._cells if name.startswith("cells/") else None
        )

    @cached_property
    def _nodes(self) -> Numbering:
        return NodeNumbering(self._V)

    @cached_property
    def _cells(self) -> Numbering:
        return Numbering(self._V.mesh.comm, cell_keys(self._V.mesh))


def save(folder: Folder, checkpoint: Checkpoint, saved: EngineState, layout: StateLayout) -> None:
    """Replace the earlier checkpoint, once this one is whole. Collective."""
    plan, state = checkpoint.plan, saved.arrays
    header = {"format": FORMAT, "subdiffx": __version__, "step": checkpoint.step, "scheme": plan.scheme}
    header |= {"time_error": plan.error, "problem": checkpoint.problem, "engine": saved.record}
    spread = {name: numbering for name in sorted(state) if (numbering := layout.of(name))}
    whole = {"times": plan.times, "rows": checkpoint.rows, "profiles": checkpoint.profiles}
    whole |= {f"mesh/{name}": array for name, array in checkpoint.mesh.items()}
    whole |= {f"state/{name}": array for name, array in state.items() if name not in spread}
    vectors = ((name, state[name][row]) for name in spread for row in _rows(state[name]))
    feed = (piece for name, vector in vectors for piece in spread[name].ordered(vector))

    def fill(path: Path) -> None:
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr(_HEADER, json.dumps(header, indent=1))
            for name, array in whole.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    npy.write_array(member, np.asarray(array), allow_pickle=False)
            for name, numbering in spread.items():
                rows = state[name].shape[:-1]
                described = {"descr": "<f8", "fortran_order": False, "shape": (*rows, numbering.size)}
                with archive.open(f"state/{name}.npy", "w", force_zip64=True) as member:
                    npy.write_array_header_1_0(member, described)
                    for piece in islice(feed, math.prod(rows) * folder.comm.size):
                        member.write(piece.astype("<f8", copy=False).tobytes())

    folder.build(NAME, fill, feed)


def load(folder: Folder) -> Checkpoint:
    """Check the whole file, and read all but the state. Only rank 0 gets a refined mesh. Collective."""
    on_root_alone: dict[str, Array] = {}

    def read() -> Checkpoint:
        with _opened(folder) as archive:
            header = json.loads(archive.read(_HEADER))
            if header["format"] not in range(1, FORMAT + 1):
                raise InputError(
                    f"{folder.path / NAME} has format {header['format']}, and this release reads formats "
                    f"up to {FORMAT}. Upgrade subdiffx."
                )
            if faulty := archive.testzip():
                raise ValueError(f"{faulty} fails its checksum")
            problem = header["problem"]
            scheme = header["scheme"] if header["format"] > 1 else problem["settings"]["method.scheme"]
            times, rows, profiles = (_array(archive, name) for name in ("times", "rows", "profiles"))
            mesh = {name: _array(archive, f"mesh/{name}") for name in _names(archive, "mesh/")}
            on_root_alone.update({name: mesh.pop(name) for name in WHOLE_MESH if name in mesh})
            plan = Plan(times, header["time_error"], scheme)
            return Checkpoint(
                problem, header["step"], plan, rows, profiles, mesh if header["format"] > 1 else AS_GIVEN
            )

    checkpoint = on_root(folder.comm, read)
    return replace(checkpoint, mesh=checkpoint.mesh | on_root_alone)


def load_state(folder: Folder, layout: StateLayout) -> EngineState:
    """The engine's state, whatever it holds. Collective."""

    def listed() -> list[str]:
        with _opened(folder) as archive:
            return _names(archive, "state/")

    def surveyed() -> tuple[dict[str, Array], dict[str, tuple[int, ...]]]:
        with _opened(folder) as archive:
            whole = {name: _array(archive, f"state/{name}") for name in names if name not in spread}
            return whole, {name: _member(archive, name, spread[name])[1] for name in spread}

    def recorded() -> dict[str, Any]:
        with _opened(folder) as archive:
            header = json.loads(archive.read(_HEADER))
            if "numbers" in state:  # format 2 kept the record as an array of its text's bytes
                header["engine"] = json.loads(state["numbers"].astype(np.uint8).tobytes())
            record: dict[str, Any] = header.get("engine", {})
            return record

    names = on_root(folder.comm, listed)
    spread = {name: numbering for name in names if (numbering := layout.of(name))}
    state, rows = on_root(folder.comm, surveyed)
    with zipfile.ZipFile(folder.path / NAME) if folder.comm.rank == 0 else nullcontext() as archive:
        for name, numbering in spread.items():
            member = _member(archive, name, numbering)[0] if archive else None
            state[name] = np.empty((*rows[name], numbering.owned))
            for row in _rows(state[name]):
                state[name][row] = numbering.scattered(partial(_numbers, member))
    return EngineState(state, on_root(folder.comm, recorded))


def damaged(folder: Folder, error: Exception) -> InputError:
    return InputError(
        f"{folder.path / NAME} is damaged ({error}). Restore it, or remove it to start from t = 0."
    )


def _rows(array: Array) -> Iterable[tuple[int, ...]]:
    return np.ndindex(array.shape[:-1])


def _names(archive: zipfile.ZipFile, prefix: str) -> list[str]:
    return [name[len(prefix) : -len(".npy")] for name in archive.namelist() if name.startswith(prefix)]


def _array(archive: zipfile.ZipFile, name: str) -> Array:
    array: Array = npy.read_array(archive.open(f"{name}.npy"), allow_pickle=False)
    return array


def _member(archive: zipfile.ZipFile, name: str, numbering: Numbering) -> tuple[IO[bytes], tuple[int, ...]]:
    """An array over the mesh, opened at its first number, and its shape without the last axis."""
    member = archive.open(f"state/{name}.npy")
    npy.read_magic(member)
    shape, *form = npy.read_array_header_1_0(member)
    length = archive.getinfo(f"state/{name}.npy").file_size - member.tell()
    if (shape[-1:], *form, length) != ((numbering.size,), False, np.dtype("<f8"), 8 * math.prod(shape)):
        raise ValueError(f"state/{name} has the wrong shape or type")
    return member, shape[:-1]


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
        raise damaged(folder, error) from None
