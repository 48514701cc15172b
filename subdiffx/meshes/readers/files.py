"""Opening a mesh file of any supported format."""

import codecs
import os
import re
import stat
from pathlib import Path

from mpi4py import MPI

from subdiffx.meshes.blueprint import Blueprint, distribute
from subdiffx.meshes.domain import Domain
from subdiffx.meshes.readers.assembly import assemble
from subdiffx.meshes.readers.contents import SAVE_AGAIN, MeshContents, Unreadable, damaged
from subdiffx.meshes.readers.msh import read_msh
from subdiffx.meshes.readers.xdmf import read_xdmf
from subdiffx.meshes.settings import Axes, checked
from subdiffx.runtime.errors import InputError, refusal, shown

_OTHER_FORMATS = {
    b"\x89HDF": "it is an HDF5 file. Give the .xdmf file that describes it.",
    b"\x1f\x8b": "it is compressed. Unpack it first.",
    b"PK\x03\x04": "it is a ZIP archive. Unpack it first.",
    b"version https": "it is a Git LFS pointer. Fetch the mesh with 'git lfs pull'.",
}


def read_mesh(
    path: str | os.PathLike[str],
    *,
    coordinates: str = "cartesian",
    periodic: Axes = (),
    tolerance: float | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Domain:
    """Read a Gmsh (2.2 or 4.1) or XDMF file with its groups of cells and facets. Collective.

    Rank 0 reads and checks the file. If it cannot be used, every rank raises the same `InputError`.
    `coordinates`, `periodic` and `tolerance` are those of `Domain`.
    """
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise refusal("mesh.file", path, "give the path of a .msh or .xdmf file.")

    return distribute(comm, lambda: read_blueprint(path), checked(coordinates, periodic, tolerance))


def read_blueprint(path: str | os.PathLike[str]) -> Blueprint:
    """The whole mesh, on this rank."""
    try:
        return assemble(_contents(Path(path)))
    except Unreadable as error:
        reason = str(error)
    except OSError as error:
        reason = f"it cannot be opened ({error.strerror}). Check the path and its permissions."
    except MemoryError:
        reason = "it does not fit in the memory of one process. Use a coarser mesh."
    raise InputError(f"mesh.file = {shown(os.fspath(path), 1000)}: {reason}", key="mesh.file")


def _contents(path: Path) -> MeshContents:
    """Choose the reader by how the file starts, before reading the rest of it."""
    if "\0" in str(path) or not stat.S_ISREG(path.stat().st_mode):
        raise Unreadable("it is not a regular file. Give the path of a .msh or .xdmf file.")
    with path.open("rb") as file:
        head = file.read(4096)
    wide = head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    start = head.decode("utf-16" if wide else "utf-8-sig", errors="replace").lstrip()
    if not start:
        raise Unreadable(f"it is empty. {SAVE_AGAIN}")
    if not start.startswith(("$", "<")):
        unknown = "it is neither a Gmsh mesh nor XDMF. Export the mesh as .msh (format 4.1 or 2.2) or .xdmf."
        if path.suffix.lower() == ".geo" or re.search(r"\b(Point|SetFactory|Merge)\b", start):
            unknown = (
                "it is a Gmsh script, and scripts are never run. Mesh it with Gmsh and give the .msh file."
            )
        raise Unreadable(
            next((why for mark, why in _OTHER_FORMATS.items() if head.startswith(mark)), unknown)
        )

    data = path.read_bytes().removeprefix(codecs.BOM_UTF8)
    if wide:
        try:
            text = data.decode("utf-16").lstrip()
        except UnicodeDecodeError:
            raise damaged("it is not valid UTF-16") from None
        return read_msh(text.encode()) if start[0] == "$" else read_xdmf(text, path.parent)
    return read_msh(data) if start[0] == "$" else read_xdmf(data.lstrip(), path.parent)
