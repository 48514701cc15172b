"""Fields for ParaView: an HDF5 file of arrays, and an XDMF file that describes them.

HDF5's own bookkeeping does not survive a kill. So the file is laid out once, with room for every
frame, and from then on only bare numbers go into that room. The XDMF file lists finished frames.
"""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Protocol

import h5py
import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from subdiffx.io.results.folder import Folder
from subdiffx.io.results.hdf5 import lay_out
from subdiffx.io.results.numbering import NodeNumbering
from subdiffx.io.results.regions import Regions
from subdiffx.io.results.subcells import owned_cells, subcells
from subdiffx.io.results.view import Fields
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.errors import InputError
from subdiffx.runtime.parallel import funnelled, on_root

TOPOLOGIES = {
    "interval": "Polyline",
    "triangle": "Triangle",
    "quadrilateral": "Quadrilateral",
    "tetrahedron": "Tetrahedron",
    "hexahedron": "Hexahedron",
}
# XInclude would spare repeating the mesh, but ParaView's three readers do not agree on it.
_FRAME = """\
      <Grid Name="frame-{frame}" GridType="Uniform">
        <Time Value="{time!r}"/>
        <Topology TopologyType="{topology}" NumberOfElements="{cells}" NodesPerElement="{corners}">
          {cell_item}
        </Topology>
        <Geometry GeometryType="XYZ">
          {point_item}
        </Geometry>
{attributes}      </Grid>
"""
_ATTRIBUTE = """\
        <Attribute Name="{name}" AttributeType="{kind}" Center="{centre}">
          {item}
        </Attribute>
"""
_ITEM = '<DataItem Dimensions="{}" NumberType="{}" Precision="{}" Format="HDF">{}:/{}</DataItem>'
_FILE = """\
<?xml version="1.0" encoding="utf-8"?>
<Xdmf Version="3.0">
  <Domain>
    <Grid Name="u" GridType="Collection" CollectionType="Temporal">
{frames}    </Grid>
  </Domain>
</Xdmf>
"""


class Source(Protocol):
    """What the files describe. See `View`."""

    @property
    def V(self) -> fem.FunctionSpace: ...
    @property
    def names(self) -> Sequence[str]: ...
    @property
    def regions(self) -> Regions | None: ...
    @property
    def velocities(self) -> Mapping[str, bool]: ...
    def velocity(self, name: str, t: float, fields: Fields) -> Array: ...


def field_path(name: str, frame: int) -> str:
    """Where the HDF5 file holds a field. Species have a group, so that no name of theirs is taken."""
    return f"u/{frame}" if name == "u" else f"species/{name}/{frame}"


def velocity_paths(velocities: Mapping[str, bool], frame: int) -> dict[str, str]:
    """A steady velocity is stored once."""
    return {name: f"{name}/{frame if varies else 0}" for name, varies in velocities.items()}


class FieldFiles:
    """The files NAME.h5 and NAME.xdmf, with a frame for each of `times`. All collective."""

    def __init__(self, folder: Folder, name: str, source: Source, times: Array) -> None:
        self._folder, self._source, self._times = folder, source, times
        self._heavy, self._light = f"{name}.h5", f"{name}.xdmf"
        self._comm, self._numbering = source.V.mesh.comm, NodeNumbering(source.V)
        self._arrays: dict[str, tuple[int, tuple[int, ...], np.dtype[Any]]] = {}  # offset, shape, type
        self.count = self._listed = 0

    def create(self) -> None:
        source, V, numbering = self._source, self._source.V, self._numbering
        points = V.tabulate_dof_coordinates()
        integer = "<i4" if numbering.size < 2**31 else "<i8"
        cells = numbering.numbers.astype(integer)[subcells(V, points)]
        count = self._comm.allreduce(len(cells))
        shapes: dict[str, tuple[tuple[int, ...], str]]
        shapes = {"points": ((numbering.size, 3), "<f8"), "cells": ((count, cells.shape[1]), integer)}
        for frame in range(self._times.size):
            shapes |= {field_path(name, frame): ((numbering.size,), "<f8") for name in source.names}
            shapes |= dict.fromkeys(
                velocity_paths(self._source.velocities, frame).values(), ((numbering.size, 3), "<f8")
            )
        if source.regions is not None:
            shapes["region"] = (count,), "<i4"
        about = {"degree": V.element.basix_element.degree, "fields": " ".join(source.names)}
        about |= {"cell": V.mesh.topology.cell_name(), "dimension": V.mesh.geometry.dim}
        self._folder.build(self._heavy, lambda draft: lay_out(draft, shapes, self._times.size, about))
        on_root(self._comm, self._survey)
        self._store("points", numbering.ordered(points[: numbering.owned]))
        self._store("cells", funnelled(self._comm, cells))
        if source.regions is not None:
            each = len(cells) // max(len(owned_cells(V)), 1)
            self._store("region", funnelled(self._comm, np.repeat(source.regions.cells, each).astype("<i4")))

    def reopen(self, count: int) -> None:
        """Keep the first `count` frames of an earlier run."""

        def check() -> None:
            try:
                stamps = self._survey()
                whole = self._arrays["points"][1][0] == self._numbering.size
                whole &= stamps.size == self._times.size
                whole &= np.array_equal(stamps[:count], self._times[:count])
            except (OSError, KeyError, ValueError, RuntimeError):
                whole = False
            if not whole:
                raise InputError(
                    f"{self._folder.path / self._heavy} is missing or damaged, and the checkpoint needs its "
                    f"first {count} frames. Restore it, or start again with --overwrite."
                )

        on_root(self._comm, check)
        self.count, self._listed = count, -1

    def add(self, fields: Fields) -> None:
        """Write the next frame. Its entry in the array "time" marks it as complete."""
        numbering, frame = self._numbering, self.count
        for name, u in fields.items():
            self._store(field_path(name, frame), numbering.ordered(u.x.array[: numbering.owned]))
        for name, path in velocity_paths(self._source.velocities, frame).items():
            if frame == 0 or self._source.velocities[name]:
                self._store(path, numbering.ordered(self._source.velocity(name, self._times[frame], fields)))
        self._store("time", [self._times[frame : frame + 1]], skip=8 * frame)
        self.count += 1

    def read(self, frame: int) -> Fields:
        """A frame that was written."""
        fields = {name: fem.Function(self._source.V, name=name) for name in self._source.names}
        for name, u in fields.items():
            u.x.array[: self._numbering.owned] = self._numbering.scattered(self._reader(name, frame))
            u.x.scatter_forward()
        return fields

    def publish(self) -> None:
        """List the frames so far, once they are on the disk."""
        if self.count and self.count != self._listed:
            self._folder.write(self._light, self._description)
            self._listed = self.count

    def _description(self) -> str:
        with (self._folder.path / self._heavy).open("rb") as file:
            os.fsync(file.fileno())
        cells, corners = self._arrays["cells"][1]
        mesh = {"topology": TOPOLOGIES[self._source.V.mesh.topology.cell_name()], "cells": cells}
        mesh |= {"corners": corners, "cell_item": self._item("cells"), "point_item": self._item("points")}
        frames = enumerate(self._times[: self.count].tolist())
        texts = (_FRAME.format(frame=k, time=t, attributes=self._attributes(k), **mesh) for k, t in frames)
        return _FILE.format(frames="".join(texts))

    def _attributes(self, frame: int) -> str:
        names = self._source.names
        found = [(name, "Scalar", "Node", field_path(name, frame)) for name in names]
        others = [
            (name, "Vector", "Node", path)
            for name, path in velocity_paths(self._source.velocities, frame).items()
        ]
        others += [("region", "Scalar", "Cell", "region")] * ("region" in self._arrays)
        found += [(f"{name} (given)" if name in names else name, *rest) for name, *rest in others]  # type: ignore[misc]
        return "".join(
            _ATTRIBUTE.format(name=name, kind=kind, centre=centre, item=self._item(path))
            for name, kind, centre, path in found
        )

    def _item(self, path: str) -> str:
        _, shape, kind = self._arrays[path]
        number = "Int" if kind.kind == "i" else "Float"
        return _ITEM.format(" ".join(map(str, shape)), number, kind.itemsize, self._heavy, path)

    def _survey(self) -> Array:
        """Find where each array lies in the file, and return the frames' marks."""
        with h5py.File(self._folder.path / self._heavy, "r", locking=False) as file:
            paths = {"points", "cells", "time", *({"region"} & set(file))}
            for frame in range(self._times.size):
                paths |= {field_path(name, frame) for name in self._source.names}
                paths |= set(velocity_paths(self._source.velocities, frame).values())
            arrays = ((path, file[path].id) for path in paths)
            self._arrays = {path: (array.get_offset(), array.shape, array.dtype) for path, array in arrays}
            stamps: Array = file["time"][:]
            return stamps

    def _reader(self, name: str, frame: int) -> Callable[[int], Array]:
        done = 0

        def read(count: int) -> Array:
            nonlocal done
            offset, done = self._arrays[field_path(name, frame)][0] + 8 * done, done + count
            return np.fromfile(self._folder.path / self._heavy, "<f8", count, offset=offset)

        return read

    def _store(self, path: str, pieces: Iterable[NDArray[Any]], skip: int = 0) -> None:
        def write() -> None:
            with self._folder.writing(self._heavy), (self._folder.path / self._heavy).open("r+b") as file:
                file.seek(self._arrays[path][0] + skip)
                for piece in pieces:
                    file.write(np.ascontiguousarray(piece, piece.dtype.newbyteorder("<")).ravel().data)

        on_root(self._comm, write, pieces)
