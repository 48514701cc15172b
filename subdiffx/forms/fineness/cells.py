"""The place, the size and the slopes of each cell, as at its centre."""

import basix
import numpy as np

from subdiffx.forms.geometry import CellMap
from subdiffx.forms.geometry.radial import POWERS
from subdiffx.forms.space import Space
from subdiffx.runtime.arrays import Array


class Cells:
    """This rank's cells. The last axis of each array runs over them.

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
        nodes = CellMap(mesh).nodes(space.cells)
        self.centres: Array = values @ nodes
        offsets = nodes[:gdim] - self.centres[:gdim, None]
        self.arms: Array = offsets[:, : len(corners)]
        axes = np.array([slope @ offsets for slope in slopes])
        if tdim == gdim:
            self.inverse, measures = _dual(axes)
        else:
            metric, squares = _dual(np.einsum("axc,bxc->abc", axes, axes))
            self.inverse, measures = np.einsum("abc,bxc->axc", metric, axes), np.sqrt(squares)
        self.sizes: Array = measures ** (1 / tdim)
        self.volumes: Array = measures * abs(self.centres[0]) ** POWERS[space.domain.coordinates]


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


def written(place: Array, gdim: int) -> str:
    """A point, as messages give it."""
    return ", ".join(f"{axis} = {value:.4g}" for axis, value in zip("xyz"[:gdim], place, strict=False))
