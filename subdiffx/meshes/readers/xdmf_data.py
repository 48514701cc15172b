"""The XML of an XDMF file, and the arrays in it or in the HDF5 files beside it."""

import math
import os
from pathlib import Path, PureWindowsPath
from typing import Any
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

import numpy as np
from numpy.typing import NDArray

from subdiffx.meshes.readers.contents import Unreadable, damaged
from subdiffx.meshes.readers.cursors import parse
from subdiffx.runtime.errors import shown

_SELF_CONTAINED = "Write the mesh as one XDMF file, with its numbers inline or in an HDF5 file beside it."
_BEST_COMPRESSION = 1100  # Deflate cannot exceed a ratio of 1032.


def parse_xml(data: bytes | str) -> Element:
    """The tree of a document. Entities are refused, and no DTD or included file is ever opened."""

    def refuse_entity(name: str, *_: object) -> None:
        raise Unreadable(f"it uses the XML entity {shown(name)}, which is not expanded. {_SELF_CONTAINED}")

    def start(tag: str, attributes: dict[str, str]) -> None:
        if tag.rpartition(":")[2] == "include" and attributes.get("href"):
            other = shown(attributes["href"])
            raise Unreadable(f"it includes {other}, and other files are not opened. {_SELF_CONTAINED}")
        builder.start(tag, attributes)

    builder, parser = TreeBuilder(), expat.ParserCreate()
    parser.buffer_text = True
    parser.StartElementHandler, parser.EndElementHandler = start, builder.end
    parser.CharacterDataHandler = builder.data
    parser.EntityDeclHandler = parser.SkippedEntityHandler = refuse_entity
    try:
        parser.Parse(data, True)
    except (expat.ExpatError, LookupError, ValueError) as error:
        raise damaged(f"its XML is invalid ({error})") from None
    return builder.close()


def array_of(parent: Element, folder: Path) -> NDArray[Any]:
    """The numbers in the DataItem of an element, in their stated shape."""
    where, item = f"<{parent.tag}>", parent.find("DataItem")
    if item is None:
        raise damaged(f"{where} has no <DataItem>")
    form, text = item.get("Format", "XML").upper(), item.text or ""
    if form not in ("XML", "HDF") or "Reference" in item.attrib or len(item):
        raise Unreadable(f"the data of {where} are raw binary, computed or referred to. {_SELF_CONTAINED}")
    shape = parse(item.get("Dimensions", "").encode(), np.int64, f"Dimensions in {where}").tolist()
    values = parse(text.encode(), np.float64, where) if form == "XML" else _dataset(text.strip(), folder)
    if not 1 <= len(shape) <= 8 or min(shape) < 0 or max(shape) > 2**40 or math.prod(shape) != values.size:
        raise damaged(f"{where} holds {values.size} numbers, but its Dimensions are {shown(shape)}")
    return values.reshape(shape if values.size else 0)


def _opened(path: Path) -> Any:
    """The HDF5 file, unlocked if possible: many file systems have no locks, and others may hold one."""
    import h5py

    try:
        return h5py.File(path, "r", locking=False)
    except OSError as error:
        if "locking" not in str(error):
            raise
    return h5py.File(path, "r")  # this process has it open already, and HDF5 wants the same settings


def _dataset(address: str, folder: Path) -> NDArray[Any]:
    import h5py

    name, _, inner = address.rpartition(":")
    # A path from another machine, or out of the folder, stands for the file of that name in the folder.
    written = PureWindowsPath(name)
    path = folder / (written.name if written.anchor or ".." in written.parts else written.as_posix())
    if not os.path.isfile(path):
        raise Unreadable(f"its data file {shown(name)} is missing. Put it in the folder of the XDMF file.")
    elsewhere = Unreadable(f"the data at {shown(address)} are a link to other data. {_SELF_CONTAINED}")
    try:
        with _opened(path) as file:
            node = file
            for part in filter(None, inner.split("/")):
                link = node.get(part, getlink=True) if isinstance(node, h5py.Group) else None
                if link is None:
                    raise damaged(f"{shown(name)} has no data at {shown(inner)}")
                if not isinstance(link, h5py.HardLink):
                    raise elsewhere
                node = node[part]
            if not isinstance(node, h5py.Dataset) or node.dtype.kind not in "iuf":
                raise damaged(f"there are no numbers at {shown(address)}")
            if node.is_virtual or node.external:
                raise elsewhere
            if node.nbytes > _BEST_COMPRESSION * min(node.id.get_storage_size(), path.stat().st_size):
                raise damaged(f"{shown(address)} holds less than it announces")
            return np.asarray(node[()])
    except (OSError, KeyError, RuntimeError, TypeError, ValueError) as error:
        if "already open for write" in str(error):
            remedy = "Close it in the program that writes it. If that crashed, run h5clear -s on it."
            raise Unreadable(f"its data file {shown(name)} is open for writing. {remedy}") from None
        raise damaged(f"HDF5 cannot read {shown(name)}: {shown(str(error), 160)}") from None
