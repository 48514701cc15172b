"""Fields for ParaView: an HDF5 file of arrays, and an XDMF file that describes them.

HDF5's own bookkeeping does not survive a kill. So the file is laid out once, with room for every
frame, and from then on only bare numbers go into that room. The XDMF file lists finished frames.
"""

import os
from collections.abc import Iterable
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from subdiffx.forms.space import Space
from subdiffx.io.results.folder import Folder
from subdiffx.io.results.hdf5 import lay_out
from subdiffx.io.results.numbering import Numbering
from subdiffx.io.results.subcells import subcells
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.errors import InputError
from subdiffx.runtime.parallel import funnelled, on_root

_TOPOLOGIES = {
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
          <DataItem Dimensions="{cells} {corners}" NumberType="Int" Precision="{bytes}" {hdf}/cells</DataItem>
        </Topology>
        <Geometry GeometryType="XYZ">
          <DataItem Dimensions="{nodes} 3" NumberType="Float" Precision="8" {hdf}/points</DataItem>
        </Geometry>
        <Attribute Name="u" AttributeType="Scalar" Center="Node">
          <DataItem Dimensions="{nodes}" NumberType="Float" Precision="8" {hdf}/u/{frame}</DataItem>
        </Attribute>
      </Grid>
"""
_FILE = """\
<?xml version="1.0" encoding="utf-8"?>
<Xdmf Version="3.0">
  <Domain>
    <Grid Name="u" GridType="Collection" CollectionType="Temporal">
{frames}    </Grid>
  </Domain>
</Xdmf>
"""


class Fields:
    """The files NAME.h5 and NAME.xdmf, with a frame for each of `times`. All collective."""

    def __init__(self, folder: Folder, name: str, space: Space, numbering: Numbering, times: Array) -> None:
        self._folder, self._space, self._numbering, self._times = folder, space, numbering, times
        self._heavy, self._light = f"{name}.h5", f"{name}.xdmf"
        self._offsets: dict[str, int] = {}
        self._layout: dict[str, Any] = {}
        self.count = self._listed = 0

    def create(self) -> None:
        space, numbering = self._space, self._numbering
        points = space.V.tabulate_dof_coordinates()
        integer = "<i4" if numbering.size < 2**31 else "<i8"
        cells = numbering.numbers.astype(integer)[subcells(space, points)]
        shapes = {
            "points": ((numbering.size, 3), "<f8"),
            "cells": ((space.comm.allreduce(len(cells)), cells.shape[1]), integer),
            **{f"u/{frame}": ((numbering.size,), "<f8") for frame in range(self._times.size)},
        }
        self._folder.build(self._heavy, lambda draft: lay_out(draft, shapes, self._times.size))
        on_root(space.comm, self._survey)
        self._store("points", numbering.ordered(points[: space.size]))
        self._store("cells", funnelled(space.comm, cells))

    def reopen(self, count: int) -> None:
        """Keep the first `count` frames of an earlier run."""

        def check() -> None:
            try:
                stamps = self._survey()
                whole = self._layout["nodes"] == self._numbering.size
                whole &= stamps.size == self._times.size and np.array_equal(
                    stamps[:count], self._times[:count]
                )
            except (OSError, KeyError, ValueError, RuntimeError):
                whole = False
            if not whole:
                raise InputError(
                    f"{self._folder.path / self._heavy} is missing or damaged, and the checkpoint needs its "
                    f"first {count} frames. Restore it, or start again with --overwrite."
                )

        on_root(self._space.comm, check)
        self.count, self._listed = count, -1

    def add(self, values: Array) -> None:
        """Write the next frame. Its entry in the array "time" marks it as complete."""
        self._store(f"u/{self.count}", self._numbering.ordered(values))
        self._store("time", [self._times[self.count : self.count + 1]], skip=8 * self.count)
        self.count += 1

    def publish(self) -> None:
        """List the frames so far, once they are on the disk."""
        if self.count and self.count != self._listed:
            self._folder.write(self._light, self._description)
            self._listed = self.count

    def _description(self) -> str:
        with (self._folder.path / self._heavy).open("rb") as file:
            os.fsync(file.fileno())
        times = enumerate(self._times[: self.count].tolist())
        return _FILE.format(frames="".join(_FRAME.format(frame=k, time=t, **self._layout) for k, t in times))

    def _survey(self) -> Array:
        """Find where each array lies in the file, and return the frames' marks."""
        with h5py.File(self._folder.path / self._heavy, "r", locking=False) as file:
            names = ["points", "cells", "time", *(f"u/{frame}" for frame in range(self._times.size))]
            self._offsets = {name: file[name].id.get_offset() for name in names}
            self._layout = {
                "topology": _TOPOLOGIES[self._space.mesh.topology.cell_name()],
                "nodes": len(file["points"]),
                "cells": file["cells"].shape[0],
                "corners": file["cells"].shape[1],
                "bytes": file["cells"].dtype.itemsize,
                "hdf": f'Format="HDF">{self._heavy}:',
            }
            stamps: Array = file["time"][:]
            return stamps

    def _store(self, name: str, pieces: Iterable[NDArray[Any]], skip: int = 0) -> None:
        def write() -> None:
            with self._folder.writing(self._heavy), (self._folder.path / self._heavy).open("r+b") as file:
                file.seek(self._offsets[name] + skip)
                for piece in pieces:
                    file.write(np.ascontiguousarray(piece, piece.dtype.newbyteorder("<")).ravel().data)

        on_root(self._space.comm, write, pieces)
