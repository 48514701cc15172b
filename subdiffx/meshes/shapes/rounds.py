"""Disks, ellipses, annuli and balls, centred at the origin.

`size` is the typical length of an edge, and `order` the degree of the geometry: elements of degree p
keep their order of convergence on a mesh with `order=p`. `tolerance` is that of `Domain`. With it, `size`
may be left out, and the run raises the order to its degree. Radial `coordinates` are refused, with the
reason: x is negative in half of each shape.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from mpi4py import MPI

import numpy as np

from subdiffx.meshes.blueprint import Blueprint, distribute
from subdiffx.meshes.cells import facets_within
from subdiffx.meshes.domain import Domain
from subdiffx.meshes.groups import Group
from subdiffx.meshes.settings import checked
from subdiffx.meshes.shapes import layouts
from subdiffx.meshes.shapes.arguments import geometry_order, length, require_room, two_radii
from subdiffx.meshes.shapes.curving import curved
from subdiffx.runtime.arrays import Array, Indices, Mask
from subdiffx.runtime.errors import refusal

_COARSEN = "Use a larger size."
_ARC = math.pi / 8  # The widest angle that an edge of an annulus spans.


def disk(
    radius: float,
    size: float | None = None,
    order: int = 1,
    *,
    coordinates: str = "cartesian",
    tolerance: float | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Domain:
    """A disk of triangles with the boundary outer and a vertex at the centre. Collective."""
    radius, order = length("mesh.radius", radius), geometry_order(order)
    layers = _divisions(radius, _size(size, tolerance, radius / 6))
    require_room(comm, 6 * layers**2, 2, "mesh.size", size, _COARSEN)

    def draw() -> Blueprint:
        counts = np.maximum(6 * np.arange(layers + 1), 1)
        points, cells = layouts.rings(np.linspace(0, 1, layers + 1), counts)
        outer = np.arange(len(points)) >= len(points) - counts[-1]
        return _finished(points, cells, order, radius, {"outer": (outer, 1)})

    return distribute(comm, draw, checked(coordinates, (), tolerance))


def ellipse(
    radii: Sequence[float],
    size: float | None = None,
    order: int = 1,
    *,
    coordinates: str = "cartesian",
    tolerance: float | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Domain:
    """An ellipse of triangles with `radii` along x and y, and the boundary outer. Collective."""
    (a, b), order = two_radii(radii, "along x and y, such as [2, 1]"), geometry_order(order)
    minor, aspect = min(a, b), max(a, b) / min(a, b)
    step = min(_size(size, tolerance, minor / 4) / minor, 0.6)
    if aspect > 1000:
        raise refusal("mesh.radii", radii, "one radius is over 1000 times the other. Use a mesh file.")
    require_room(comm, 7.3 * aspect / step / step, 2, "mesh.size", size, _COARSEN)

    def draw() -> Blueprint:
        points, cells, on_rim = layouts.oval(aspect, step)
        points = (points / (aspect, 1))[:, :: 1 if a >= b else -1]
        return _finished(points, cells, order, (a, b), {"outer": (np.arange(len(points)) < on_rim, 1)})

    return distribute(comm, draw, checked(coordinates, (), tolerance))


def annulus(
    radii: Sequence[float],
    size: float | None = None,
    order: int = 1,
    *,
    coordinates: str = "cartesian",
    tolerance: float | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Domain:
    """A ring of triangles between two `radii`, with the boundaries inner and outer. Collective."""
    (inner, outer), order = two_radii(radii, "inner and outer, such as [0.5, 1]"), geometry_order(order)
    hole = inner / outer
    if hole >= 1:
        raise refusal("mesh.radii", radii, "give the inner radius and then a larger outer one.")
    if hole < 1e-12:
        raise refusal("mesh.radii", radii, "the hole is below 1e-12 of the whole. Use a disk.")
    wanted = _size(size, tolerance, outer / 6) / outer
    step = min(wanted, 1.5 * (1 - hole), _ARC)
    cells = 7.3 * (1 - hole**2) / step / step
    if step < wanted:
        require_room(comm, cells, 2, "mesh.radii", radii, "Use a wider ring.")
    else:
        require_room(comm, cells, 2, "mesh.size", size, _COARSEN)

    def draw() -> Blueprint:
        circles = _circles(hole, step)
        counts = 4 * np.ceil(np.pi / 2 / np.minimum(step / circles, _ARC) - 1e-9).astype(int)
        points, cells = layouts.rings(circles, counts)
        circle = np.repeat(circles, counts)
        rims = {"inner": (circle == circles[0], hole), "outer": (circle == circles[-1], 1)}
        return _finished(points, cells, order, outer, rims)

    return distribute(comm, draw, checked(coordinates, (), tolerance))


def ball(
    radius: float,
    size: float | None = None,
    order: int = 1,
    *,
    coordinates: str = "cartesian",
    tolerance: float | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Domain:
    """A ball of tetrahedra with the boundary outer and a vertex at the centre. Collective."""
    radius, order = length("mesh.radius", radius), geometry_order(order)
    layers = _divisions(radius, _size(size, tolerance, radius / 3))
    require_room(comm, 20 * layers**3, 3, "mesh.size", size, _COARSEN)

    def draw() -> Blueprint:
        points, cells, sphere = layouts.shells(layers)
        return _finished(points, cells, order, radius, {"outer": (sphere == layers, 1)})

    return distribute(comm, draw, checked(coordinates, (), tolerance))


def _size(size: float | None, tolerance: float | None, first: float) -> float:
    """`first` is the size of a mesh that is going to be refined."""
    return first if size is None and tolerance is not None else length("mesh.size", size)


def _divisions(span: float, size: float) -> int:
    """How many steps of at most `size` cover `span`, whatever the round-off in their ratio."""
    return max(1, math.ceil(span / size * (1 - 1e-12)))


def _circles(hole: float, step: float) -> Array:
    """Radii from `hole` to 1: in geometric progression where a circle is too small for `step`, then even."""
    knee = max(hole, step / _ARC)
    graded = math.log(knee / hole) / _ARC
    total = graded + (1 - knee) / step
    progress = np.linspace(0, total, _divisions(total, 1) + 1)
    circles = hole * np.exp(_ARC * np.minimum(progress, graded)) + step * np.maximum(progress - graded, 0)
    circles[-1] = 1
    return circles


def _finished(
    points: Array,
    cells: Indices,
    order: int,
    scale: float | tuple[float, float],
    rims: Mapping[str, tuple[Mask, float]],
) -> Blueprint:
    """Name and curve the boundaries of a shape of radius 1, each given by its vertices and radius."""

    def onto(radius: float) -> Callable[[Array], Array]:
        return lambda x: x * (radius / np.linalg.norm(x, axis=1, keepdims=True))

    shape = "triangle" if points.shape[1] == 2 else "tetrahedron"
    boundaries = [Group(name, None, facets_within(shape, cells, on)) for name, (on, _) in rims.items()]
    plan = Blueprint(shape, 1, points, cells, boundaries=boundaries)
    plan = curved(plan, order, [onto(radius) for _, radius in rims.values()])
    axes = np.broadcast_to(scale, points.shape[1])
    walls = {name: tuple((radius * axes).tolist()) for name, (_, radius) in rims.items()}
    return replace(plan, points=plan.points * scale, walls=walls)
