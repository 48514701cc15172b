"""The place, the size and the slopes of each cell, as at its centre."""

import basix
import numpy as np

from subdiffx.forms.geometry import CellMap
from subdiffx.forms.geometry.cell_map import POWERS
from subdiffx.forms.space import Space
from subdiffx.runtime.arrays import Array

_CHUNK = 16_384  # cells at once, to limit the memory


class Cells:
    """This rank's cells. The last axis of each array runs over them.

    `arms` and `inverse` serve rough estimates. They have single precision, with the domain's extent as 1.

    Attributes:
        centres: Three coordinates.
        arms: From the centre to each vertex, shaped (coordinates, vertices, cells).
        inverse: The derivatives of the reference coordinates, shaped (reference axes, coordinates, cells).
        volumes: In proportion to the radial weight, if there is one.
        sizes: The edge of the square or cube of which the cell would be one of the usual parts.
    """

    def __init__(self, space: Space) -> None:
        mesh, tdim, gdim = space.mesh, space.tdim, space.gdim
        corners = basix.geometry(mesh.basix_cell())
        self.middle: Array = corners.mean(axis=0, keepdims=True)
        element = mesh.ufl_domain().ufl_coordinate_element().basix_element
        values, *slopes = element.tabulate(1, self.middle)[:, 0, :, 0]
        cell_map, count, unit = CellMap(mesh), space.cells.size, np.ptp(space.domain._bounds, axis=1).max()
        self.centres, measures = np.empty((3, count)), np.empty(count)
        self.arms = np.empty((gdim, len(corners), count), np.float32)
        self.inverse = np.empty((tdim, gdim, count), np.float32)
        for some in (slice(first, first + _CHUNK) for first in range(0, count, _CHUNK)):
            nodes = cell_map.nodes(space.cells[some])
            self.centres[:, some] = values @ nodes
            offsets = (nodes[:gdim] - self.centres[:gdim, None, some]) / unit
            self.arms[..., some] = offsets[:, : len(corners)]
            axes = np.array([slope @ offsets for slope in slopes])
            if tdim == gdim:
                self.inverse[..., some], measures[some] = _dual(axes)
            else:
                metric, squares = _dual(np.einsum("axc,bxc->abc", axes, axes))
                self.inverse[..., some], measures[some] = (
                    np.einsum("abc,bxc->axc", metric, axes),
                    squares**0.5,
                )
        self.sizes: Array = unit * measures ** (1 / tdim)
        self.volumes: Array = unit**tdim * measures * abs(self.centres[0]) ** POWERS[space.domain.coordinates]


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
