"""Intervals, rectangles and boxes, cut into simplices."""

import math
from collections.abc import Sequence
from dataclasses import replace

from mpi4py import MPI

import dolfinx.mesh
import numpy as np

from subdiffx.meshes.domain import Domain, connect_facets
from subdiffx.meshes.groups import Group
from subdiffx.meshes.settings import OPEN_TOLERANCE, Axes, Opening, Settings, checked
from subdiffx.meshes.shapes import arguments
from subdiffx.meshes.shapes.grading import graded_ticks
from subdiffx.meshes.shapes.lattice import lattice
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.checks import usable
from subdiffx.runtime.errors import refusal

type Extents = Sequence[Sequence[float]]
type Counts = int | Sequence[int]

_SIDES = (("left", "right"), ("bottom", "top"), ("front", "back"))
_UNIT = ((0, 1), (0, 1), (0, 1))
_FINEST = 1e-13  # the shortest cell, over the largest coordinate


def interval(
    bounds: Sequence[float | str] | Extents = (0, 1),
    cells: Counts | None = None,
    *,
    first: float | None = None,
    coordinates: str = "cartesian",
    periodic: Axes = (),
    tolerance: float | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Domain:
    """An interval with the boundaries left and right, and 64 cells by default. Collective.

    `coordinates`, `periodic` and `tolerance` are those of `Domain`.

    Args:
        bounds: With "inf" or `math.inf` on the right it has no far end. Each run then places one, and
            refines the cells to the `tolerance`, which is 1e-4 by default.
        first: The length of the cell at the left end. The others follow it in an even ratio.
    """
    settings = checked(coordinates, periodic, tolerance)
    first = None if first is None else arguments.length("mesh.first", first)
    items = arguments.listed(bounds) or []
    ends = (arguments.listed(items[0]) or []) if len(items) == 1 else items
    if not any(map(arguments.is_infinite, ends)):
        return _block(1, bounds, cells, settings, comm, first)
    left = usable(ends[0])
    if left is None or len(ends) != 2 or str(ends[1]).strip().startswith("-"):
        reason = 'only the right end can be open, as in [0, "inf"]. Mirror the problem, or use its symmetry.'
        raise refusal("mesh.bounds", bounds, reason)
    if settings.periodic:
        raise refusal("mesh.periodic", periodic, "an interval without a far end cannot repeat. Remove this.")
    count = None if cells is None else _counts(1, cells)[0]
    arguments.require_room(comm, count or 1, 1, "mesh.cells", cells, "Use fewer cells.")
    settings = replace(
        settings, tolerance=settings.tolerance or OPEN_TOLERANCE, opening=Opening(count, first)
    )
    # These cells only stand in until a run knows how far its solution goes.
    return interval_through(left + (abs(left) or 1) * np.linspace(0, 1, 5), settings, comm)


def interval_through(ticks: Array, settings: Settings, comm: MPI.Comm) -> Domain:
    """The interval with these rising vertices. Collective."""
    return _with_sides([ticks], settings, comm)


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


def _block(
    dim: int, bounds: object, cells: object, settings: Settings, comm: MPI.Comm, first: float | None = None
) -> Domain:
    ranges = _ranges(dim, bounds)
    settings.require_suitable(dim, np.array(ranges))
    counts = _default_counts(ranges, settings) if cells is None else _counts(dim, cells)
    total = math.factorial(dim) * math.prod(counts)
    arguments.require_room(comm, total, dim, "mesh.cells", cells, "Use fewer cells.")
    for (low, high), count in zip(ranges, counts, strict=True):
        if (high - low) / count < _FINEST * max(abs(low), abs(high)):
            reason = "round-off would swallow cells this small so far from 0. Move the shape nearer to 0."
            raise refusal("mesh.bounds", bounds, reason)
    if first is not None:
        return _with_sides([_graded(*ranges[0], counts[0], first)], settings, comm)
    ticks = [np.linspace(*ends, count + 1) for ends, count in zip(ranges, counts, strict=True)]
    return _with_sides(ticks, settings, comm)


def _graded(low: float, high: float, cells: int, first: float) -> Array:
    if first >= high - low or cells < 2:
        reason = f"give less than the interval's length, {high - low:g}, and two cells or more."
        raise refusal("mesh.first", first, reason)
    ticks = graded_ticks(low, high, cells, first)
    if np.diff(ticks).min() < _FINEST * max(abs(low), abs(high)):
        reason = (
            f"round-off would swallow the shortest cell. Bring this nearer to {(high - low) / cells:.3g}."
        )
        raise refusal("mesh.first", first, reason)
    return ticks


def _with_sides(ticks: list[Array], settings: Settings, comm: MPI.Comm) -> Domain:
    dim, mesh = len(ticks), lattice(comm, ticks)
    connect_facets(mesh)
    facets = dolfinx.mesh.exterior_facet_indices(mesh.topology)
    corners = mesh.geometry.x[dolfinx.mesh.entities_to_geometry(mesh, dim - 1, facets)]
    sides = [
        Group(name, None, facets[(corners[:, :, axis] == end).all(axis=1)])
        for axis in range(dim)
        for name, end in zip(_SIDES[axis], ticks[axis][[0, -1]], strict=True)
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
