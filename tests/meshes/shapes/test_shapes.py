"""Built-in shapes, and domains made from a user's own mesh."""

import itertools
import json
from math import inf, nan, pi

from mpi4py import MPI

import dolfinx
import launch
import numpy as np
import pytest
from mesh_samples import boundary_measure, cell_coordinates, fingerprint, measure

from subdiffx.meshes import Domain, annulus, ball, box, disk, ellipse, interval, rectangle
from subdiffx.meshes.cells import shape_functions
from subdiffx.meshes.shapes import arguments
from subdiffx.runtime.errors import InputError


def test_each_side_of_a_box_is_where_its_name_says():
    bounds = [[-1, 1], [2, 5], [0.1, 0.8]]
    domain = box(bounds, [2, 3, 4])
    assert measure(domain) == pytest.approx(4.2)
    assert domain.boundary_names == ("left", "right", "bottom", "top", "front", "back")
    for k, (name, area) in enumerate(zip(domain.boundary_names, [2.1, 2.1, 1.4, 1.4, 6, 6], strict=True)):
        nodes = dolfinx.mesh.entities_to_geometry(domain.mesh, 2, domain.facets(name, "key"))
        assert set(domain.mesh.geometry.x[nodes, k // 2].ravel()) == {bounds[k // 2][k % 2]}
        assert boundary_measure(domain, name) == pytest.approx(area)


@pytest.mark.parametrize(
    ("shape", "generator", "cells"),
    [
        (interval, dolfinx.mesh.create_unit_interval, [5]),
        (rectangle, dolfinx.mesh.create_unit_square, [3, 4]),
        (box, dolfinx.mesh.create_unit_cube, [2, 3, 4]),
    ],
)
def test_lattices_equal_those_of_dolfinx(shape, generator, cells):
    expected = cell_coordinates(generator(MPI.COMM_WORLD, *cells))
    assert cell_coordinates(shape(cells=cells).mesh) == pytest.approx(expected, abs=1e-15)


@pytest.mark.parametrize("unit", [1e-20, 1e-9, 1e6])
@pytest.mark.parametrize(
    "build",
    [
        lambda u: interval((7 * u, 8 * u), 3),
        lambda u: rectangle([[1000 * u, 1001 * u], [-u, u]], 3),
        lambda u: box([[0, u], [u, 3 * u], [-5 * u, -4 * u]], 2),
        lambda u: disk(u, 0.1 * u, 2),
        lambda u: ellipse((u, 3 * u), 0.37 * u),
        lambda u: annulus((0.3 * u, u), 0.2 * u),
        lambda u: ball(u, 0.5 * u),
    ],
)
def test_units_do_not_matter(build, unit):
    scaled, plain = build(unit), build(1)
    dim = plain.mesh.topology.dim
    assert measure(scaled) / unit**dim == pytest.approx(measure(plain), rel=1e-10)
    for name in plain.boundary_names:
        assert boundary_measure(scaled, name) / unit ** (dim - 1) == pytest.approx(
            boundary_measure(plain, name)
        )


@pytest.mark.parametrize(("order", "rate"), [(1, 2), (2, 4), (3, 4)])
@pytest.mark.parametrize(
    ("shape", "radii", "size", "exact"),
    [
        (disk, 2, 0.25, 4 * pi),
        (ellipse, (2, 1), 0.1, 2 * pi),
        (annulus, (1, 2), pi / 20, 3 * pi),
        (ball, 2, 0.7, 32 * pi / 3),
    ],
)
def test_the_measure_converges_with_the_order(shape, radii, size, exact, order, rate):
    coarse, fine = (abs(measure(shape(radii, h, order)) / exact - 1) for h in (size, size / 2))
    assert fine < 0.5 * (size / 2) ** rate
    # With the same step on both circles, the errors in area of a straight annulus cancel, at no steady rate.
    if (shape, order) != (annulus, 1):
        assert np.log2(coarse / fine) == pytest.approx(rate, abs=0.15)


@pytest.mark.parametrize(("shape", "size"), [(disk, 1 / 8), (ball, 1 / 3)])
def test_cubic_cells_are_smooth_enough_for_fourth_order(shape, size):
    def error(domain):
        """The largest error of the cubic interpolant of a parabola, which only curved cells have."""
        geometry, dim = domain.mesh.geometry, domain.mesh.topology.dim
        element = dolfinx.fem.functionspace(domain.mesh, ("Lagrange", 3)).element.basix_element
        x = geometry.x[geometry.dofmaps[0]]
        probe = np.array([[0.1, 0.2, 0.3][:dim]])
        nodes = shape_functions(domain.mesh.topology.cell_name(), 3, element.points) @ x
        exact = (shape_functions(domain.mesh.topology.cell_name(), 3, probe) @ x)[:, 0, 0] ** 2
        return np.abs(nodes[:, :, 0] ** 2 @ element.tabulate(0, probe)[0, 0, :, 0] - exact).max()

    assert np.log2(error(shape(1, size, 3)) / error(shape(1, size / 2, 3))) == pytest.approx(4, abs=0.3)


def test_the_circles_of_an_annulus():
    domain = annulus((0.01, 2), 0.2, order=3)
    assert boundary_measure(domain, "inner") == pytest.approx(0.02 * pi, rel=1e-4)
    assert boundary_measure(domain, "outer") == pytest.approx(4 * pi, rel=1e-6)


@pytest.mark.parametrize("radii", [(3, 1), (1, 3)])
def test_the_radii_of_an_ellipse_lie_along_x_and_y(radii):
    assert ellipse(radii, 0.3).mesh.geometry.x.max(axis=0) == pytest.approx([*radii, 0])


@pytest.mark.parametrize("shape", [disk, ball])
def test_the_centre_is_a_vertex(shape):
    assert np.abs(shape(3, 1.1).mesh.geometry.x).sum(axis=1).min() == 0


@pytest.mark.parametrize("size", [50, 0.3, 0.11])
@pytest.mark.parametrize(
    ("shape", "radii"),
    [(disk, 1), (ball, 1)]
    + [(ellipse, radii) for radii in [(1, 1), (2, 1), (1, 10), (1, 0.01)]]
    + [(annulus, radii) for radii in [(1e-9, 1), (0.5, 1), (0.99, 1)]],
)
def test_cells_are_well_shaped_and_the_named_boundaries_are_the_exterior(shape, radii, size):
    domain = shape(radii, size)
    x = cell_coordinates(domain.mesh)[:, :, : domain.mesh.topology.dim]
    normals = np.linalg.inv(x[:, 1:] - x[:, :1]).swapaxes(1, 2)
    normals = np.concatenate([normals, -normals.sum(axis=1, keepdims=True)], axis=1)
    normals /= np.linalg.norm(normals, axis=2, keepdims=True)
    pairs = itertools.combinations(range(x.shape[1]), 2)
    angles = np.degrees([np.arccos(-(normals[:, i] * normals[:, j]).sum(axis=1)) for i, j in pairs])
    assert 20 < angles.min() < angles.max() < 135
    named = np.concatenate([domain.facets(name, "key") for name in domain.boundary_names])
    assert sorted(named) == list(domain.exterior_facets())


@pytest.mark.parametrize(
    ("shape", "given", "key"),
    [(interval, ((0, 1), n), "cells") for n in (0, -1, 2.5, True, "8", nan, [2, 2], 10**12, 10**5000)]
    + [
        (interval, (b, 4), "bounds")
        for b in [(1, 0), (1, 1), (0, nan), (0, -inf), (0, True), "01", 1, (0, 1, 2)]
    ]
    + [(disk, (r, 0.1), "radius") for r in (0, -1, nan, True, "1", [1], 1e300)]
    + [(ball, (1, h), "size") for h in (0, -1, inf, None, 1e-4, 1e-100)]
    + [(annulus, (r, 0.1), "radii") for r in [(1, 1), (2, 1), (0, 1), 1, (1e-20, 1), (1 - 1e-12, 1)]]
    + [(ellipse, (r, 0.1), "radii") for r in [(1, -1), (1, 2, 3), (1, 1e-9)]]
    + [(disk, (1, 0.5, order), "order") for order in (0, 4, True)]
    + [
        (rectangle, ((0, 1), 4), "bounds"),
        (rectangle, ([[0, 1], [1e15, 1e15 + 1]], 64), "bounds"),
        (box, ([[0, 1]] * 3, [4, 4]), "cells"),
        (box, ([[0, 1]] * 3, 1000), "cells"),
        (ellipse, ((1e100, 1e100), 1e-100), "size"),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_bad_arguments_are_refused_by_their_key(shape, given, key):
    with pytest.raises(InputError, match=rf"^mesh\.{key} = "):
        shape(*given)


def test_a_mesh_past_the_memory_is_refused(monkeypatch):
    monkeypatch.setattr(arguments, "job_memory", lambda comm: 1e6)
    with pytest.raises(InputError, match=r"mesh.cells = 20: .* GB.*fewer cells"):
        box(cells=20)


def tagged_square(ghost_mode=dolfinx.mesh.GhostMode.shared_facet, **names):
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4, ghost_mode=ghost_mode)
    mesh.topology.create_connectivity(1, 2)
    cells = dolfinx.mesh.locate_entities(mesh, 2, lambda x: x[0] < 2)
    values = np.where(dolfinx.mesh.compute_midpoints(mesh, 2, cells)[:, 0] < 0.25, 1, 2).astype(np.int32)
    seam = dolfinx.mesh.locate_entities(mesh, 1, lambda x: np.isclose(x[0], 0.25))
    return Domain(
        mesh, dolfinx.mesh.meshtags(mesh, 2, cells, values), dolfinx.mesh.meshtags(mesh, 1, seam, 7), **names
    )


def test_groups_answer_to_names_and_numbers():
    domain = tagged_square(regions={"Clay": 1})
    assert (domain.region_names, domain.boundary_names) == (("Clay", "2"), ("7",))
    assert [measure(domain, name) for name in ("Clay", "CLAY", 1, "1", 2)] == pytest.approx(
        [0.25] * 4 + [0.75]
    )
    assert boundary_measure(domain, 7) == pytest.approx(1)
    cells = domain.cells(2, "key")
    assert cells.dtype == np.int32
    assert list(cells) == sorted(set(cells))


def test_an_exact_name_wins_and_an_ambiguous_one_is_refused():
    domain = tagged_square(regions={"clay": 1, "Clay": 2, "1": 2})
    assert [measure(domain, name) for name in ("clay", "Clay", "1", 1)] == pytest.approx(
        [0.25, 0.75, 0.75, 0.25]
    )
    with pytest.raises(InputError, match="could be clay or Clay"):
        domain.cells("CLAY", "key")


def test_an_unknown_name_gets_a_suggestion():
    with pytest.raises(InputError, match=r"^boundary\.lfet: .*Did you mean 'left'"):
        interval().facets("lfet", "boundary.lfet")


def test_tags_that_do_not_fit_are_refused():
    mesh, other = rectangle(cells=1).mesh, rectangle(cells=1).mesh
    tags = dolfinx.mesh.meshtags(mesh, 2, np.array([0], np.int32), 1)
    for build, message in [
        (lambda: Domain("part.msh"), "read_mesh"),
        (lambda: Domain(mesh, facet_tags=tags), "dimension 1"),
        (lambda: Domain(other, tags), "another mesh"),
        (lambda: Domain(mesh, regions={"clay": 1}), "give cell_tags"),
        (lambda: Domain(mesh, tags, regions={"clay": 2}), "regions.clay = 2"),
    ]:
        with pytest.raises(InputError, match=message):
            build()


def survey():
    shapes = [interval(cells=2), interval((1, 2), 7), rectangle(cells=1), rectangle([[0, 1], [2, 5]], [5, 4])]
    shapes += [box(cells=1), box(cells=[3, 4, 2]), disk(1, 0.3, 2), ellipse((2, 1), 0.4, 3)]
    shapes += [annulus((1, 2), 0.5), ball(1, 0.5, 3), disk(1, 1, comm=MPI.COMM_SELF)]
    own = [tagged_square(mode, regions={"clay": 1}) for mode in dolfinx.mesh.GhostMode]
    sizes = [
        [round(size, 9) for size in (measure(d, 1), boundary_measure(d, 7), boundary_measure(d))] for d in own
    ]
    return [*map(fingerprint, shapes), sizes]


def test_nothing_depends_on_the_number_of_ranks():
    """Four ranks cut a lattice along two axes, and some own no cell of the smallest meshes."""
    code = "import json, test_shapes as t; s = t.survey(); t.MPI.COMM_WORLD.rank or print(json.dumps(s))"
    assert json.loads(launch.python(code, 4, timeout=90)) == survey()
