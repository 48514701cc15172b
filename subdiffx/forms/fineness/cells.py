"""The place, the size and the slopes of each cell, as at its centre."""

from functools import cached_property

import basix
import numpy as np
from numpy.typing import NDArray

from subdiffx.forms.geometry import CellMap
from subdiffx.forms.geometry.cell_map import POWERS
from subdiffx.forms.space import Space
from subdiffx.runtime.arrays import Array

_CHUNK = 16_384  # cells at once, to limit the memory


class Cells:
    """This rank's cells. The last axis of each array runs over them.

    `arms` and `inverse` serve rough estimates. They have single precision, with the domain's extent as 1.

    Attributes:
        chunks: Runs of cells that are few enough to work on at once.
        inverse: The derivatives of the reference coordinates, shaped (reference axes, coordinates, cells).
        volumes: In proportion to the radial weight, if there is one.
        sizes: The edge of the square or cube of which the cell would be one of the usual parts.
    """

    def __init__(self, space: Space) -> None:
        mesh, tdim, gdim = space.mesh, space.tdim, space.gdim
        corners = basix.geometry(mesh.basix_cell())
        self.middle: Array = corners.mean(axis=0, keepdims=True)
        element = mesh.ufl_domain().ufl_coordinate_element().basix_element
        self._values, *slopes = element.tabulate(1, self.middle)[:, 0, :, 0]
        self._map, self._cells, self._gdim, self._corners = CellMap(mesh), space.cells, gdim, len(corners)
        self._unit = unit = np.ptp(space.domain._bounds, axis=1).max()
        count = space.cells.size
        self.chunks = [slice(first, first + _CHUNK) for first in range(0, count, _CHUNK)]
        self.inverse = np.empty((tdim, gdim, count), np.float32)
        self.sizes, self.volumes = np.empty(count), np.empty(count)
        for some in self.chunks:
            centres, offsets = self._placed(some)
            axes = np.array([slope @ offsets for slope in slopes])
            if tdim == gdim:
                self.inverse[..., some], measures = _dual(axes)
            else:
                metric, squares = _dual(np.einsum("axc,bxc->abc", axes, axes))
                self.inverse[..., some], measures = np.einsum("abc,bxc->axc", metric, axes), squares**0.5
            self.sizes[some] = unit * measures ** (1 / tdim)
            self.volumes[some] = unit**tdim * measures * abs(centres[0]) ** POWERS[space.domain.coordinates]

    @cached_property
    def centres(self) -> Array:
        """Three coordinates."""
        centres = np.empty((3, self._cells.size))
        for some in self.chunks:
            centres[:, some] = self._placed(some)[0]
        return centres

    def arms(self, some: slice) -> NDArray[np.float32]:
        """From the centre to each vertex, as (coordinates, vertices, cells). Too large to keep for all."""
        return self._placed(some)[1][:, : self._corners].astype(np.float32)

    def _placed(self, some: slice) -> tuple[Array, Array]:
        """The centres of these cells, and the offsets of their nodes from them."""
        nodes = self._map.nodes(self._cells[some])
        centres = self._values @ nodes
        return centres, (nodes[: self._gdim] - centres[: self._gdim, None]) / self._unit


def _dual(axes: Array) -> tuple[Array, Array]:
    """The dual basis of each cell's vectors, and the volume that they span. LAPACK is slow at this size."""
    if len(axes) == 1:
        normals = np.ones_like(axes)
    elif len(axes) == 2:
        normals = np.array([[axes[1, 1], -axes[1, 0]], [-axes[0, 1], axes[0, 0]]])
    else:
        a, b = axes[[1, 2, 0]], axes[[2, 0, 1]]
        normals = np.stack([a[:, i] * b[:, j] - a[:, j] * b[:, i] for i, j in ((1, 2), (2, 0), (0, 1))], 1)
    determinants = (axes[0] * normals[0]).sum(axis=0)
    return normals / determinants, abs(determinants)
