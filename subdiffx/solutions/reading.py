"""Opening a folder of results, of this release or an earlier one."""

import csv
import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

import h5py
import numpy as np

from subdiffx.io.cases.syntax import Section
from subdiffx.io.results import job
from subdiffx.io.results.folder import MANIFEST
from subdiffx.io.results.presentation import Presentation, stored_presentation
from subdiffx.io.results.recording import SERIES
from subdiffx.io.results.xdmf import TOPOLOGIES, field_path, velocity_paths
from subdiffx.io.tables import from_text
from subdiffx.meshes.cells import DIMENSION
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.errors import InputError, refusal
from subdiffx.runtime.parallel import on_root
from subdiffx.solutions.solution import Solution
from subdiffx.solutions.stored import Contents, Stored
from subdiffx.solver.api import warn

_HEAVY, _LIGHT = "solution.h5", "solution.xdmf"


def read_results(directory: str | os.PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD) -> Solution:
    """Open a folder that `subdiffx run` or `Solution.save` wrote. Collective.

    A run that failed, was stopped or is still going gives what it has written, with a warning.
    Frames stay on the disk until they are used.

    Raises:
        InputError: The folder holds no results, or damaged ones.
    """
    if not isinstance(directory, str | os.PathLike):
        raise refusal("directory", directory, "give the path of a folder of results.")
    folder = Path(directory).expanduser()
    arrays: dict[str, Any] = {}

    def read() -> tuple[dict[str, Array], Section | None, Presentation, Contents]:
        if not (folder / SERIES).is_file():
            raise refusal(
                "directory", str(directory), f"it holds no {SERIES}. Give the folder that a run wrote."
            )
        summary = _summary(folder)
        with _intact(folder / job.SUMMARY):
            shown = stored_presentation(summary or {})
        contents = Contents(np.zeros(0), list(shown.orders))
        if (folder / _LIGHT).exists() or (summary and summary.get("frames")):
            with _intact(folder / _HEAVY):
                contents = replace(_contents(folder, summary, arrays), unbounded=shown.unbounded)
        return _series(folder / SERIES), summary, shown, contents

    series, summary, shown, contents = on_root(comm, read)
    if summary is None:
        reached = f"at t = {series['t'][-1]:.6g}" if series["t"].size else "before t = 0"
        summary = {
            "complete": False,
            "warnings": [f"the run in {folder} is not complete: it ends {reached}."],
        }
        shown = replace(shown, orders=dict.fromkeys(contents.names), prefixed="mass" not in series)
        warn(comm, summary["warnings"])
    return Solution(None, series, summary, Stored(contents, arrays, comm), shown)


def _summary(folder: Path) -> Section | None:
    if not (path := folder / job.SUMMARY).exists():
        return None
    with _intact(path):
        summary: Section = json.loads(path.read_bytes())
        if summary["format"] > job.FORMAT:
            raise InputError(f"{folder} was written by a newer subdiffx. Upgrade to open it.")
    return summary


def _series(path: Path) -> dict[str, Array]:
    with _intact(path), path.open(encoding="utf-8-sig", newline="") as file:
        names = [from_text(name) for name in next(csv.reader(file))]
        rows = [line for line in file if line.strip()]
        table = np.loadtxt(rows, delimiter=",", ndmin=2) if rows else np.zeros((0, len(names)))
        if names[0] != "t":
            raise ValueError("its first column is not t")
        return dict(zip(names, table.T.copy(), strict=True))


def _contents(folder: Path, summary: Section | None, arrays: dict[str, Any]) -> Contents:
    """This fills `arrays` with maps of the file, which outlast a later run that replaces it."""
    whole = np.memmap(folder / _HEAVY, np.uint8, "r")
    with (folder / _HEAVY).open("rb") as opened, h5py.File(opened, "r") as file:
        about, times = dict(file.attrs), file["time"][:]
        times, names = times[np.logical_and.accumulate(np.isfinite(times))], about.get("fields", "u").split()
        velocities = {name: len(file[name]) > 1 for name in file if name.endswith("velocity")}
        paths = {"points", "cells", *({"region"} & set(file))}
        for frame in range(times.size):
            paths |= {
                *(field_path(name, frame) for name in names),
                *velocity_paths(velocities, frame).values(),
            }
        for path in paths:
            array, start = file[path], file[path].id.get_offset()
            packed = start is None  # by a tool such as h5repack
            arrays[path] = array[:] if packed else np.ndarray(array.shape, array.dtype, whole, start)
    if "degree" not in about:  # as in folders from the time of checkpoint format 1
        settings = json.loads((folder / MANIFEST).read_bytes())["problem"]["settings"] if not summary else {}
        about["degree"] = summary["case"]["method"]["degree"] if summary else settings["method.degree"]
        kind = re.findall(r'TopologyType="(\w+)"', (folder / _LIGHT).read_text(encoding="utf-8"))[0]
        about["cell"] = next(cell for cell, name in TOPOLOGIES.items() if name == kind)
        used = np.flatnonzero(arrays["points"].any(axis=0))
        about["dimension"] = max(DIMENSION[about["cell"]], used[-1] + 1)
    regions = (summary or {}).get("regions", {}) if "region" in arrays else None
    element = str(about["cell"]), int(about["degree"]), int(about["dimension"])
    return Contents(times, names, *element, velocities, regions)


@contextmanager
def _intact(path: Path) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # damage can surface as almost any error, and all have one remedy
        raise InputError(
            f"{path} is missing or damaged ({error}). Restore it, or run the case again."
        ) from None
