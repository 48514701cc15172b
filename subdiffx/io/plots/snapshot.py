"""Fields sampled for pictures, at a cost on rank 0 that does not grow with the mesh."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from dolfinx import fem

from subdiffx.forms.geometry import CellMap, bounding_box
from subdiffx.io.plots.raster import Raster
from subdiffx.io.results.regions import Regions
from subdiffx.io.results.subcells import owned_cells
from subdiffx.runtime.arrays import Array, Mask
from subdiffx.runtime.parallel import summed, worst

type Plane = tuple[int, float]  # the axis that it is normal to, and where it cuts that axis

MOST_STRETCH = 8  # a domain that is longer than this many times its width is not drawn to scale
_PIXELS, _MOST_DOTS, _FEWEST_DOTS = 360, 30_000, 400
_TOWARD_CENTRE = 1e-3  # of the way from a dot to its cell's centre: far more than rounding


@dataclass(frozen=True)
class Snapshot:
    """An image, which is NaN outside the mesh, or values at `points`.

    Attributes:
        axes: The coordinates that it shows.
        box: The least and the greatest of each coordinate, as two rows.
        plane: Where it cuts a solid.
        regions: The pixels of each region.
    """

    values: Array
    axes: tuple[int, ...]
    box: Array
    points: Array | None = None
    plane: Plane | None = None
    regions: Sequence[Mask] = field(default_factory=list)


type Shot = Mapping[str, Sequence[Snapshot]]  # of each field


class Camera:
    """Takes a curve in 1D, an image in 2D, slices in 3D, and dots of a curve or surface in space. Collective.

    Without `planes`, three slices cross where `subject` stands out.
    """

    def __init__(self, subject: fem.Function, regions: Regions | None, planes: Sequence[Plane] = ()) -> None:
        self._V = V = subject.function_space
        self._gdim, self._box = V.mesh.geometry.dim, np.array(bounding_box(V.mesh))
        self.sees_a_line = self._gdim == 1
        self._views: list[tuple[Raster, tuple[int, ...], Plane | None, list[Mask]]] = []
        if V.mesh.topology.dim == self._gdim > 1:
            cuts = [None] if self._gdim == 2 else planes or _planes(subject, self._box)
            for plane in cuts:
                axes = tuple(k for k in range(self._gdim) if plane is None or k != plane[0])
                raster = self._raster(axes, plane)
                masks = regions.masks(raster.points, raster.sample_cells) if regions else []
                self._views.append((raster, axes, plane, [mask.squeeze() for mask in masks]))

    def take(self, u: fem.Function) -> list[Snapshot]:
        images = [
            Snapshot(raster.sample(u).squeeze(), axes, self._box, None, plane, regions)
            for raster, axes, plane, regions in self._views
        ]
        return [image for image in images if not np.isnan(image.values).all()] or [self._dots(u)]

    def _raster(self, axes: tuple[int, ...], plane: Plane | None) -> Raster:
        low, spans, counts = self._box[0].copy(), np.ones(3), np.ones(3, dtype=int)
        spans[list(axes)] = np.ptp(self._box, axis=0)[list(axes)]
        ratio = spans[axes[0]] / spans[axes[1]]
        ratio = ratio if 1 / MOST_STRETCH < ratio < MOST_STRETCH else 1.3
        counts[list(axes)] = _PIXELS * np.array([ratio, 1 / ratio]) ** 0.5 * (1.4 if ratio > 2 else 1)
        low += spans / counts / 2
        if plane:
            low[plane[0]], spans[plane[0]] = plane[1], np.ptp(self._box[:, plane[0]])
        return Raster(self._V, low, spans / counts, counts)

    def _dots(self, u: fem.Function) -> Snapshot:
        V, mesh, element = self._V, self._V.mesh, self._V.element.basix_element
        cells = mesh.topology.index_map(mesh.topology.dim).size_global
        reference = element.points
        if mesh.topology.dim == 1:
            reference = np.linspace(0, 1, max(element.degree, _FEWEST_DOTS // cells) + 1)[:, None]
        own = np.arange(0, len(owned_cells(V)), 1 + cells * len(reference) // (3 * _MOST_DOTS))
        places = (cell_map := CellMap(mesh)).positions(cell_map.nodes(own), reference)[: self._gdim]
        values = element.tabulate(0, reference)[0, :, :, 0] @ u.x.array[owned_cells(V)[own]].T
        # The two ends of a jump have one x. They come in the order of their cells.
        order = places[0] + _TOWARD_CENTRE * (places[0].mean(axis=0) - places[0])
        columns = np.vstack([places, values[None], order[None]]).reshape(self._gdim + 2, -1)
        dots = np.vstack(mesh.comm.allgather(columns.T))
        dots = dots[np.argsort(dots[:, -1], kind="stable")]
        return Snapshot(dots[:, -2], tuple(range(self._gdim)), self._box, dots[:, :-2])


def through_peak(u: fem.Function) -> Plane:
    """A level plane through the node with the greatest value, or a little inside the mesh. Collective."""
    V = u.function_space
    own = zip(u.x.array[: V.dofmap.index_map.size_local], V.tabulate_dof_coordinates()[:, 2], strict=False)
    peak = worst(V.mesh.comm, own)
    assert peak is not None
    low, high = (end[2] for end in bounding_box(V.mesh))
    return 2, float(np.clip(peak[1], low + (high - low) / 20, high - (high - low) / 20))


def _planes(u: fem.Function, box: Array) -> list[Plane]:
    """Through the centre of the field's departure from its mean, rounded to a twentieth of the box."""
    V, comm = u.function_space, u.function_space.mesh.comm
    values: Any = np.nan_to_num(u.x.array[: V.dofmap.index_map.size_local])
    weights = (values - comm.allreduce(values.sum()) / V.dofmap.index_map.size_global) ** 2
    moments = summed(comm, np.append(weights @ V.tabulate_dof_coordinates()[: values.size], weights.sum()))
    low, spans = box[0], np.ptp(box, axis=0)
    shares = (moments[:3] / moments[3] - low) / spans if 0 < moments[3] < np.inf else np.full(3, 0.5)
    centre = low + spans * (20 * shares).round().clip(1, 19) / 20
    return [(axis, float(centre[axis]) * (abs(centre[axis]) > 1e-3 * spans[axis])) for axis in (2, 1, 0)]
