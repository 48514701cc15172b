"""A domain's settings, and every kind of mesh that DOLFINx can hand over."""

import json
import math
import warnings

from mpi4py import MPI

import basix
import basix.ufl
import dolfinx
import launch
import numpy as np
import pytest
import ufl
from dolfinx import mesh as dm
from dolfinx.mesh import CellType, GhostMode
from mesh_samples import boundary_measure, measure

import subdiffx as sd
from subdiffx.meshes.domain import side, touches_axis

WORLD = MPI.COMM_WORLD
CORNERS = np.array([[0.0, 0], [1, 0], [0, 1], [1, 1]])
HALVES = np.array([[0, 1, 3], [0, 2, 3]])


def square(**options):
    return dm.create_unit_square(WORLD, 4, 4, **options)


def part(mesh, dim, marker):
    mesh.topology.create_entities(dim)
    return dm.create_submesh(mesh, dim, dm.locate_entities(mesh, dim, marker))[0]


def refined(mesh):
    mesh.topology.create_entities(1)
    return dm.refine(mesh, dm.locate_entities(mesh, 1, lambda x: x[0] < 0.3))[0]


def evenly_refined(mesh):
    mesh.topology.create_entities(1)
    return dm.uniform_refine(mesh)


def from_arrays(cells, element, points):
    """The cells go to the ranks in turn. ParMETIS, the default of some builds, fails on a single cell."""
    mine = slice(None if WORLD.rank == 0 else 0)
    owners = dolfinx.graph.adjacencylist(np.arange(len(cells[mine]), dtype=np.int32)[:, None] % WORLD.size)
    return dm.create_mesh(WORLD, cells[mine], element, points[mine], lambda *_: owners._cpp_object)


def one_cell(shape, degree=1, variant=basix.LagrangeVariant.unset):
    element = basix.ufl.element("Lagrange", shape, degree, variant)
    points = element.basix_element.points
    domain = ufl.Mesh(basix.ufl.blocked_element(element, shape=points.shape[1:]))
    return from_arrays(np.arange(len(points))[None], domain, points)


def left_half(x):
    return x[0] < 0.51


# Each with the measures of the mesh and of its boundary.
KINDS = {
    "triangles": (square, 1, 4),
    "no ghosts": (lambda: square(ghost_mode=GhostMode.none), 1, 4),
    "crossed": (lambda: square(diagonal=dm.DiagonalType.crossed), 1, 4),
    "quadrilaterals": (lambda: square(cell_type=CellType.quadrilateral), 1, 4),
    "hexahedra": (lambda: dm.create_unit_cube(WORLD, 2, 2, 2, CellType.hexahedron), 1, 6),
    "intervals": (lambda: dm.create_unit_interval(WORLD, 5), 1, 2),
    "a plane in space": (lambda: dm.create_rectangle(WORLD, CORNERS[::3], [3, 3], gdim=3), 1, 4),
    "one for each rank": (lambda: dm.create_unit_square(MPI.COMM_SELF, 2, 2), 1, 4),
    "a submesh": (lambda: part(square(), 2, left_half), 0.5, 3),
    "a submesh, no ghosts": (lambda: part(square(ghost_mode=GhostMode.none), 2, left_half), 0.5, 3),
    "a submesh of a submesh": (
        lambda: part(part(square(), 2, left_half), 2, lambda x: x[1] < 0.3),
        1 / 8,
        1.5,
    ),
    "a side": (lambda: part(square(), 1, lambda x: x[1] == 0), 1, 2),
    "a face": (lambda: part(dm.create_unit_cube(WORLD, 3, 3, 3), 2, lambda x: x[2] == 0), 1, 4),
    "an edge": (lambda: part(dm.create_unit_cube(WORLD, 3, 3, 3), 1, lambda x: x[1] + x[2] == 0), 1, 2),
    "a network": (lambda: part(square(cell_type=CellType.quadrilateral), 1, lambda x: x[0] < 2), 10, 0),
    "refined": (lambda: refined(square()), 1, 4),
    "evenly refined": (lambda: evenly_refined(square()), 1, 4),
    "no UFL domain": (
        lambda: from_arrays(HALVES, dolfinx.fem.coordinate_element(CellType.triangle, 1), CORNERS),
        1,
        4,
    ),
    "order 4": (lambda: one_cell("quadrilateral", 4, basix.LagrangeVariant.gll_warped), 1, 4),
}


def solved(name):
    """With an inward flux of 1, the mass is the boundary's measure × t^α / Γ(1 + α), on any mesh."""
    domain = sd.Domain(KINDS[name][0]())
    boundary = {"default": sd.Flux(1)}
    problem = sd.Problem(domain, alpha=0.5, initial=1, source="cos(x*t)^2 + sin(x*t)^2", boundary=boundary)
    with warnings.catch_warnings(action="ignore", category=sd.AccuracyWarning):
        return float(sd.solve(problem, sd.TimeGrid(1, steps=8)).series["mass"][-1])


def exact(name):
    _, size, rim = KINDS[name]
    return size + (size + rim) / math.gamma(1.5)


@pytest.mark.parametrize("name", KINDS)
def test_every_kind_of_mesh_is_solved_on(name):
    assert solved(name) == pytest.approx(exact(name), rel=1e-6)


def test_every_kind_of_mesh_is_solved_on_three_ranks():
    code = (
        "import json, test_domain as t; s = [*map(t.solved, t.KINDS)]; t.WORLD.rank or print(json.dumps(s))"
    )
    found = dict(zip(KINDS, json.loads(launch.python(code, 3)), strict=True))
    assert found == pytest.approx({name: exact(name) for name in KINDS}, rel=1e-6)


def mixed():
    elements = [
        dolfinx.fem.coordinate_element(kind, 1) for kind in (CellType.triangle, CellType.quadrilateral)
    ]
    cells, points = [np.array([1, 4, 3]), np.arange(4)], np.vstack([CORNERS, [2, 0]])
    made = dolfinx.cpp.mesh.create_mesh(WORLD, cells, [e._cpp_object for e in elements], points, None, 2)
    return dm.Mesh(made, None)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: square(dtype=np.float32), "float32. Create it with dtype=np.float64"),
        (lambda: dm.create_unit_cube(WORLD, 1, 1, 1, CellType.prism), "type prism .* tetrahedra"),
        (lambda: one_cell("pyramid"), "type pyramid"),
        (lambda: dm.create_point_mesh(WORLD, CORNERS), "type point"),
        (lambda: part(square(), 2, lambda x: x[0] > 2), "no cells"),
        (mixed, "mixes cells"),
    ],
)
def test_the_other_kinds_are_refused(build, words):
    with pytest.raises(sd.InputError, match=f"^mesh: .*{words}"):
        sd.Problem(build(), alpha=0.5)


def test_settings_are_read_as_users_write_them():
    domain = sd.rectangle(cells=2, coordinates="Cylindrical", periodic="Y", tolerance=np.float32(0.0625))
    assert (domain.coordinates, domain.periodic, domain.tolerance) == ("cylindrical", ("y",), 0.0625)
    assert sd.Domain(square(), periodic=["y", "x", "y"]).periodic == ("x", "y")
    assert touches_axis(domain)
    assert not touches_axis(sd.interval((1, 2), coordinates="spherical"))
    assert list(side(domain, "y", 1)) == list(domain.facets("top"))


def test_a_first_mesh_has_nearly_equal_edges():
    mesh = sd.rectangle([[0, 2], [0, 1]], tolerance=1e-3).mesh
    assert [np.unique(x).size - 1 for x in mesh.geometry.x.T[:2]] == [16, 8]


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: sd.interval((-1, 1), coordinates="spherical"), "coordinates = .*reaches x = -1"),
        (lambda: sd.Domain(sd.disk(1, 1).mesh, coordinates="cylindrical"), "coordinates = .*x ≥ 0"),
        (lambda: sd.rectangle(coordinates="spherical"), "coordinates = .*needs an interval"),
        (lambda: sd.box(coordinates="cylindrical"), "coordinates = .*plane mesh"),
        (lambda: sd.interval(coordinates="spheric"), "coordinates = .*Did you mean 'spherical'"),
        (lambda: sd.interval(coordinates="spherical", periodic=["x"]), "periodic = .*radius"),
        (lambda: sd.rectangle(periodic=["z"]), "periodic = .*only x, y"),
        (lambda: sd.rectangle(periodic=True), "periodic = True.*list of axes"),
        (
            lambda: sd.read_mesh(launch.ROOT / "tests/data/meshes/gaps/compound.msh", tolerance=0),
            "tolerance = 0",
        ),
        (lambda: sd.interval(tolerance="1e-3"), "tolerance = .*give a number"),
    ],
)
def test_settings_that_cannot_work_are_refused(build, words):
    with pytest.raises(sd.InputError, match=f"^mesh.{words}"):
        build()


def test_further_regions_leave_the_domain_as_it_was():
    mesh = square()
    tags = dm.meshtags(mesh, 2, np.array([0, 1], np.int32), np.array([1, 3], np.int32))
    first = sd.Domain(mesh, tags, regions={"clay": 3}, periodic="x")
    domain = first.with_regions({"half": dm.locate_entities(mesh, 2, left_half), "none": []})
    assert domain.region_numbers == {"1": 1, "clay": 3, "half": 2, "none": 4}
    assert (measure(domain, "half"), boundary_measure(domain)) == pytest.approx((0.5, 4))
    assert (domain.periodic, first.region_names) == (("x",), ("1", "clay"))
    for regions in ({"clay": [0]}, {"far": [32]}, {"mask": [True]}):
        with pytest.raises(sd.InputError, match=r"^regions"):
            first.with_regions(regions)


@pytest.mark.parametrize(
    ("order", "degree", "warns"), [(1, 2, True), (2, 3, True), (2, 2, False), (3, 1, False)]
)
def test_a_round_shape_of_too_low_an_order_warns(order, degree, warns):
    problem = sd.Problem(sd.disk(1, 0.5, order), alpha=0.5, source=1)
    with warnings.catch_warnings(record=True, action="always") as caught:
        sd.solve(problem, sd.TimeGrid(1, steps=8), sd.Method(degree=degree))
    assert any(f"order={degree}" in str(warning.message) for warning in caught) == warns
