"""Intervals, rectangles and boxes, cut into simplices."""

import math
from collections.abc import Sequence

from mpi4py import MPI

import dolfinx.mesh
import numpy as np

from subdiffx.meshes.domain import Domain, connect_facets
from subdiffx.meshes.groups import Group
from subdiffx.meshes.settings import Axes, Settings, checked
from subdiffx.meshes.shapes import arguments
from subdiffx.meshes.shapes.lattice import lattice
from subdiffx.runtime.errors import refusal

type Extents = Sequence[Sequence[float]]
type Counts = int | Sequence[int]

_SIDES = (("left", "right"), ("bottom", "top"), ("front", "back"))
_UNIT = ((0, 1), (0, 1), (0, 1))


def interval(
    bounds: Sequence[float] | Extents = (0, 1),
    cells: Counts | None = None,
    *,
    coordinates: str = "cartesian",
    periodic: Axes = (),
    tolerance: float | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Domain:
    """An interval with the boundaries left and right, and 64 cells by default. Collective.

    `coordinates`, `periodic` and `tolerance` are those of `Domain`.
    """
    return _block(1, bounds, cells, checked(coordinates, periodic, tolerance), comm)


def rectangle(
    bounds: Extents = _UNIT[:2],
    cells: Counts | None = None,
    *,
    coordinates: str = "cartesian",
    periodic: Axes = (),
    tolerance: float | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Domain:
    """A rectangle of triangles with the boundaries left, right (x), bottom and top (y). Collective.

    `bounds` is `[[x0, x1], [y0, y1]]`. `cells` counts the divisions of every axis, or of each: 32 by default.
    `coordinates`, `periodic` and `tolerance` are those of `Domain`.
    """
    return _block(2, bounds, cells, checked(coordinates, periodic, tolerance), comm)


def box(
    bounds: Extents = _UNIT,
    cells: Counts | None = None,
    *,
    coordinates: str = "cartesian",
    periodic: Axes = (),
    tolerance: float | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Domain:
    """A box of tetrahedra with the boundaries of a rectangle, and front and back (z). Collective.

    The arguments are those of `rectangle`, with 16 divisions by default.
    """
    return _block(3, bounds, cells, checked(coordinates, periodic, tolerance), comm)


def _block(dim: int, bounds: object, cells: object, settings: Settings, comm: MPI.Comm) -> Domain:
    ranges = _ranges(dim, bounds)
    settings.require_suitable(dim, np.array(ranges))
    counts = _default_counts(ranges, settings) if cells is None else _counts(dim, cells)
    total = math.factorial(dim) * math.prod(counts)
    arguments.require_room(comm, total, dim, "mesh.cells", cells, "Use fewer cells.")
    for (low, high), count in zip(ranges, counts, strict=True):
        if (high - low) / count < 1e-13 * max(abs(low), abs(high)):
            reason = "round-off would swallow cells this small so far from 0. Move the shape nearer to 0."
            raise refusal("mesh.bounds", bounds, reason)

    mesh = lattice(comm, [np.linspace(*ends, count + 1) for ends, count in zip(ranges, counts, strict=True)])
    connect_facets(mesh)
    facets = dolfinx.mesh.exterior_facet_indices(mesh.topology)
    corners = mesh.geometry.x[dolfinx.mesh.entities_to_geometry(mesh, dim - 1, facets)]
    sides = [
        Group(name, None, facets[(corners[:, :, axis] == end).all(axis=1)])
        for axis in range(dim)
        for name, end in zip(_SIDES[axis], ranges[axis], strict=True)
    ]
    return Domain._of_groups(mesh, [], sides)._with(settings)


def _ranges(dim: int, bounds: object) -> list[tuple[float, float]]:
    items = [bounds] if dim == 1 and arguments.pair(bounds) else arguments.listed(bounds) or []
    ranges = [ends for ends in map(arguments.pair, items) if ends]
    if not len(items) == len(ranges) == dim:
        example = [0, 1] if dim == 1 else [[0, 1]] * dim
        raise refusal("mesh.bounds", bounds, f"give two finite numbers for each axis, such as {example}.")
    for axis, (low, high) in zip("xyz", ranges, strict=False):
        if high - low < arguments.SMALLEST:
            raise refusal("mesh.bounds", bounds, f"in {axis}, give the lower end and then a higher one.")
    return ranges


def _default_counts(ranges: list[tuple[float, float]], settings: Settings) -> list[int]:
    """A mesh that is going to be refined starts with half as many divisions, and with nearly equal edges."""
    count, lengths = 128 >> len(ranges), [high - low for low, high in ranges]
    if settings.tolerance is None:
        return [count] * len(ranges)
    return [max(4, round(count / 2 * length / max(lengths))) for length in lengths]


def _counts(dim: int, cells: object) -> list[int]:
    items = arguments.listed(cells)
    items = [cells] * dim if items is None else items
    counts = [count for count in map(arguments.whole, items) if count is not None and count > 0]
    if not len(items) == len(counts) == dim:
        each = f", or a list of {dim}, one for each axis" if dim > 1 else ""
        raise refusal("mesh.cells", cells, f"give a positive whole number{each}.")
    return counts
