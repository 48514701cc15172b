"""The whole model, on every kind of mesh, against solutions of the continuous problem."""

from mpi4py import MPI

import basix.ufl
import exact
import numpy as np
import pytest
import ufl
from dolfinx import mesh as dmesh
from exact import STEP, Rod, cosh_ratio, cosine, series, sinh_ratio

import subdiffx as sd

pytestmark = pytest.mark.filterwarnings("error::subdiffx.AccuracyWarning", "ignore:the mesh does not resolve")
SEALED = {"default": sd.Flux(0)}
TIMES = np.array([0.05, 0.3, 1])
CUBIC = sd.Method(degree=3)


def at_times(problem, method=CUBIC, **options):
    solution = sd.solve(problem, sd.TimeGrid(1, tolerance=1e-7), method, times=TIMES, **options)
    rows = np.searchsorted(solution.series["t"], TIMES * (1 - 1e-9))
    return {name: values[rows] for name, values in solution.series.items()}


def layered(cells=24):
    """The unit interval, with the regions sand and clay and the boundary `middle` between them."""
    mesh = dmesh.create_unit_interval(MPI.COMM_WORLD, cells)
    centres = dmesh.compute_midpoints(mesh, 1, numbers := np.arange(cells, dtype=np.int32))[:, 0]
    regions = dmesh.meshtags(mesh, 1, numbers, np.where(centres < 0.5, 1, 2).astype(np.int32))
    ends = np.concatenate([dmesh.locate_entities(mesh, 0, lambda x, a=a: x[0] == a) for a in (0, 0.5, 1)])
    parts = dmesh.meshtags(mesh, 0, np.sort(ends), np.argsort(ends).astype(np.int32) + 1)
    names = {"inlet": 1, "middle": 2, "outlet": 3}
    return sd.Domain(mesh, regions, parts, regions={"sand": 1, "clay": 2}, boundaries=names)


@pytest.mark.parametrize("alpha", [0.01, 0.4, 1])
@pytest.mark.parametrize(
    ("length", "end", "size"), [(1e-9, 1e-12, 1e25), (0.05, 3e9, 1e-30), (1e7, 1e17, 1), (1, 1, 1)]
)
def test_units_do_not_matter(length, end, size, alpha):
    diffusivity = 0.3 * length**2 / end**alpha
    problem = sd.Problem(
        sd.interval((0, length), 8),
        alpha,
        initial="U*x/L",
        source="U/T**alpha*cos(4*t/T)",
        diffusivity=f"{diffusivity}*(1 + 0*x)",
        reaction=end**-alpha,
        boundary={"left": sd.Value("U*exp(-t/T)"), "right": sd.Flux("0.3*U*L/T**alpha")},
        parameters={"U": size, "L": length, "T": end},
    )
    rod = Rod(alpha, 8, diffusivity=0.3, reaction=1, fixed=(True, False))
    probes = {name: x * length for name, x in rod.probes.items()}
    solution = sd.solve(problem, sd.TimeGrid(end, 400), probes=probes)
    t = solution.series["t"][1:] / end
    wanted = rod.released(rod.M @ rod.x, t) + rod.driven(rod.load(1), cosine(4), t)
    wanted += rod.held(0, [exact.Term(rate=-1)], t) + rod.driven(0.3 * np.eye(9)[8], STEP, t)
    np.testing.assert_allclose(rod.values(solution)[1:] / size, wanted, atol=2e-5)


@pytest.mark.parametrize("alpha", [0.1, 0.6, 1])
def test_a_long_horizon_keeps_the_slow_tail(alpha):
    rod = Rod(alpha, 40)
    times = np.geomspace(1e-3, 1e12, 16)
    problem = sd.Problem(sd.interval(cells=40), alpha, initial=1)
    solution = sd.solve(problem, sd.TimeGrid(1e12, 10), probes=rod.probes, times=times)
    wanted = rod.released(rod.load(1), solution.series["t"][1:])[:, 20]
    np.testing.assert_allclose(solution.series["node20"][1:], wanted, rtol=1e-6, atol=1e-10 * (alpha == 1))


def test_a_membrane_with_a_changing_ambient_value():
    boundary = {"left": sd.Flux(0), "right": sd.Transfer("2 + 3*x", "cos(4*t)")}
    found = at_times(sd.Problem(sd.interval(cells=24), 0.6, initial=2, boundary=boundary), probes={"p": 0.3})

    def transfer(q):
        return 5 * cosh_ratio(q, 0.3) / (5 + q * np.tanh(q))

    wanted = 2 + series(0.6, transfer, [*cosine(4), exact.Term(-2)], TIMES)
    np.testing.assert_allclose(found["p"], wanted, atol=1e-6)


@pytest.mark.parametrize("transfer", [1e-12, 1e12])
def test_a_membrane_between_sealed_and_open(transfer):
    problem = sd.Problem(sd.interval(cells=24), 0.5, initial=1, boundary={"default": sd.Transfer(transfer)})

    def uptake(q):
        return np.tanh(q / 2) / (q / 2) * transfer / (transfer + q * np.tanh(q / 2))

    np.testing.assert_allclose(at_times(problem)["mass"], 1 - series(0.5, uptake, STEP, TIMES), atol=1e-7)


@pytest.mark.parametrize(
    "diffusivity",
    [{"sand": 1, "clay": 0.01}, {2: 0.01, "default": [[1]]}, "where(x < 0.5, 1, 0.01)"],
    ids=["names", "numbers", "expression"],
)
def test_two_layers(diffusivity):
    boundary = {"inlet": sd.Value(1), "outlet": sd.Flux(0)}
    problem = sd.Problem(layered(96), 0.5, diffusivity=diffusivity, reaction={"clay": 2}, boundary=boundary)
    found = at_times(problem, probes={"p": 0.5}, means=["clay"])

    def interface(q):
        k = np.sqrt((q**2 + 2) / 0.01)
        return cosh_ratio(q, 0, 0.5) / (1 + 0.01 * k * np.tanh(k / 2) * np.tanh(q / 2) / q)

    def mean(q):
        k = np.sqrt((q**2 + 2) / 0.01)
        return interface(q) * np.tanh(k / 2) / (k / 2)

    np.testing.assert_allclose(found["p"], series(0.5, interface, STEP, TIMES), rtol=1e-7)
    np.testing.assert_allclose(found["mean_clay"], series(0.5, mean, STEP, TIMES), rtol=1e-6)


def test_initial_data_and_sources_by_region():
    data = {"initial": {"clay": 3}, "source": {"sand": "cos(2*t)", "default": -1}}
    rod, sand = Rod(0.3, 24), np.arange(24) < 12
    solution = sd.solve(sd.Problem(layered(), 0.3, **data), sd.TimeGrid(1, tolerance=1e-6), probes=rod.probes)

    def wanted(t):
        in_clay = rod.released(rod.load(3 * ~sand), t) - rod.driven(rod.load(~sand), STEP, t)
        return in_clay + rod.driven(rod.load(sand), cosine(2), t)

    assert rod.error(solution, wanted) < 1e-6


def test_a_value_held_inside_the_mesh():
    problem = sd.Problem(layered(), 0.5, boundary={"middle": sd.Value(1)})
    found = at_times(problem, probes={"p": 0.2}, fluxes=["middle"])
    for name, transfer in (
        ("p", lambda q: sinh_ratio(q, 0.2, 0.5)),
        ("flux_middle", lambda q: 2 * q / np.tanh(q / 2)),
    ):
        np.testing.assert_allclose(found[name], series(0.5, transfer, STEP, TIMES), rtol=1e-6)


def test_no_flux_is_reported_through_the_inside():
    with pytest.raises(sd.InputError, match="inside the mesh"):
        at_times(sd.Problem(layered(), 0.5, initial="x"), fluxes=["middle"])


def test_a_smooth_diffusivity_and_reaction():
    """With D = 1 − x², the Legendre polynomial P₃ is a mode, whose eigenvalue is 12."""
    data = {"initial": "(5*x**3 - 3*x)/2", "diffusivity": "1 - x**2", "reaction": "0.5 + 0*x"}
    found = at_times(sd.Problem(sd.interval((-1, 1), 6), 0.7, boundary=SEALED, **data), probes={"p": 1})
    np.testing.assert_allclose(found["p"], exact.decay(0.7, 12.5, TIMES), rtol=1e-9)


def test_a_full_tensor():
    """A plane wave across the axes, with its own values on the boundary."""
    problem = sd.Problem(
        sd.rectangle(cells=8),
        0.5,
        initial="sin(x + 2*y)",
        source="sin(x + 2*y)*(t**0.5/gamma(1.5) + (2 - 4*0.7 + 4*0.5)*(1 + t))",
        diffusivity=[[2, -0.7], ["-0.7", 0.5]],
        boundary={"default": sd.Value("(1 + t)*sin(x + 2*y)")},
    )
    found = at_times(problem, probes={"p": (0.3, 0.6)}, fluxes=["left"])
    np.testing.assert_allclose(found["p"], (1 + TIMES) * np.sin(1.5), rtol=2e-5)
    np.testing.assert_allclose(found["flux_left"], -(1 + TIMES) * 0.6 * np.sin(2) / 2, rtol=2e-3)


@pytest.mark.parametrize(
    ("cell", "degree", "error"),
    [
        ("quadrilateral", 1, 0.02),
        ("quadrilateral", 3, 1e-5),
        ("hexahedron", 2, 2e-3),
        ("tetrahedron", 2, 5e-3),
    ],
)
def test_a_users_mesh_of_any_cell(cell, degree, error):
    kind = getattr(dmesh.CellType, cell)
    if flat := cell == "quadrilateral":
        mesh = dmesh.create_unit_square(MPI.COMM_SELF, 12, 12, kind)
    else:
        mesh = dmesh.create_unit_cube(MPI.COMM_SELF, 5, 5, 5, kind)
    x = mesh.geometry.x
    x[:, 0] += 0.3 * x[:, 0] * (1 - x[:, 0]) * (x[:, 1] - 0.3)  # the cells are no parallelograms
    tdim = mesh.topology.dim
    mesh.topology.create_entities(tdim - 1)
    near, far = (dmesh.locate_entities_boundary(mesh, tdim - 1, lambda x, a=a: x[0] == a) for a in (0, 1))
    facets = np.union1d(near, far)
    tags = dmesh.meshtags(mesh, tdim - 1, facets, np.where(np.isin(facets, near), 7, 8).astype(np.int32))
    boundary = {7: sd.Value("cos(2*t)"), 8: sd.Transfer(3), **SEALED}
    problem = sd.Problem(sd.Domain(mesh, facet_tags=tags), 0.5, boundary=boundary)
    point = (0.37, 0.61) if flat else (0.37, 0.61, 0.2)
    found = at_times(problem, sd.Method(degree=degree), probes={"p": point}, fluxes=[8])

    def transfer(q, x):
        return (q * np.cosh(q * (1 - x)) + 3 * np.sinh(q * (1 - x))) / (q * np.cosh(q) + 3 * np.sinh(q))

    for name, wanted in ("p", lambda q: transfer(q, 0.37)), ("flux_8", lambda q: -3 * transfer(q, 1)):
        np.testing.assert_allclose(found[name], series(0.5, wanted, cosine(2), TIMES), atol=error / 10)


def manifold(points, cells, shape):
    element = ufl.Mesh(basix.ufl.element("Lagrange", shape, 1, shape=(points.shape[1],)))
    return dmesh.create_mesh(MPI.COMM_WORLD, np.array(cells, dtype=np.int64), element, points)


def test_a_closed_curve():
    count = 40
    angles = 2 * np.pi * np.arange(count) / count
    points = np.column_stack([np.cos(angles), 0.6 * np.sin(angles), 0.8 * np.sin(angles)])
    ring = manifold(points, [[i, (i + 1) % count] for i in range(count)], "interval")
    found = at_times(sd.Problem(ring, 0.5, initial="2 + x"), sd.Method(), probes={"p": (1, 0, 0)})
    np.testing.assert_allclose(found["p"], 2 + exact.decay(0.5, 1, TIMES), rtol=1e-3)
    np.testing.assert_allclose(found["mass"], 2 * count * 2 * np.sin(np.pi / count), rtol=1e-12)


def test_a_folded_sheet():
    flat = dmesh.create_unit_square(MPI.COMM_SELF, 8, 8)
    s, y, _ = flat.geometry.x.T
    points = np.column_stack([np.minimum(s, 0.5), y, np.maximum(s - 0.5, 0)])
    sheet = manifold(points, flat.geometry.dofmaps[0], "triangle")
    found = at_times(
        sd.Problem(sheet, 0.5, initial="sin(pi*(x + z))*sin(pi*y)"), probes={"p": (0.5, 0.5, 0.2)}
    )
    np.testing.assert_allclose(
        found["p"], np.sin(0.7 * np.pi) * exact.decay(0.5, 2 * np.pi**2, TIMES), rtol=1e-4
    )


@pytest.mark.parametrize("decomposition", ["resummed", "series"])
def test_sealed_pieces_that_do_not_touch(decomposition):
    x = np.append(np.linspace(0, 1, 41), np.linspace(2, 3, 41))[:, None]
    pieces = manifold(x, [[i, i + 1] for i in range(81) if i != 40], "interval")
    problem = sd.Problem(pieces, 0.5, initial="x", boundary=SEALED)
    method = sd.Method(decomposition=decomposition, modes=3 if decomposition == "series" else None)
    found = sd.solve(problem, sd.TimeGrid(1e12, 10), method, probes={"a": 0.5, "b": 2.5}).series
    np.testing.assert_allclose([found["a"], found["b"]], [[0.5] * 11, [2.5] * 11], rtol=1e-5)


def test_a_mesh_with_cells_of_very_different_sizes():
    x = np.append(0, np.geomspace(1e-9, 1, 120))[:, None]
    problem = sd.Problem(manifold(x, [[i, i + 1] for i in range(120)], "interval"), 0.8, initial=1)
    times = np.geomspace(1e-16, 1e-4, 7)
    found = sd.solve(problem, sd.TimeGrid(1, 1), CUBIC, probes={"p": 1e-6}, times=times).series["p"][1:-1]
    np.testing.assert_allclose(found, 1 - series(0.8, lambda q: np.exp(-1e-6 * q), STEP, times), atol=2e-5)


def inclusion(contrast):
    data = {"diffusivity": f"where(abs(x - 0.5) < 0.25, {contrast}, 1)", "boundary": {"left": sd.Value(1)}}
    problem = sd.Problem(sd.interval(cells=20), 1, **data)
    return sd.solve(problem, sd.TimeGrid(100, 1), probes={"p": 0.5}).series["p"][-1]


@pytest.mark.parametrize("contrast", [1e8, 1e12, 1e18])
def test_an_inclusion_of_any_contrast(contrast):
    assert inclusion(contrast) == pytest.approx(0.5, rel=1e-10)


def test_a_flux_that_is_lost_in_rounding_is_reported():
    def flux(transfer):
        problem = sd.Problem(sd.interval(cells=20), 1, boundary={"left": sd.Transfer(transfer, 1)})
        return sd.solve(problem, sd.TimeGrid(50, 1), fluxes=["left"]).series["flux_left"][-1]

    assert flux(1e8) == pytest.approx(1, rel=1e-5)
    with pytest.warns(sd.AccuracyWarning) as caught:
        flux(1e14)
    assert any("left is lost in rounding" in str(warning.message) for warning in caught)


def test_a_ball():
    found = at_times(sd.Problem(sd.ball(1, 0.2, order=2), 0.5, initial=1), sd.Method(degree=2))
    left = 1 - series(0.5, lambda q: 3 * (q / np.tanh(q) - 1) / q**2, STEP, TIMES)
    np.testing.assert_allclose(found["mass"], 4 * np.pi / 3 * left, rtol=1e-3)


def test_a_disk_with_values_that_travel_round_it():
    boundary = {"outer": sd.Value("cos(atan2(y, x) - 3*t)")}
    found = at_times(sd.Problem(sd.disk(1, 0.15, order=3), 0.5, boundary=boundary), probes={"p": (0.3, 0.4)})

    def transfer(q):
        return exact.bessel_ratio(q, 0.5, 1) / exact.bessel_ratio(q, 1, 1)

    wanted = series(0.5, transfer, cosine(3, -np.arctan2(0.4, 0.3)), TIMES)
    np.testing.assert_allclose(found["p"], wanted, atol=1e-5)


def test_a_mesh_with_no_free_node():
    problem = sd.Problem(sd.interval(cells=1), 0.5, source=1, boundary={"left": sd.Value("cos(t)")})
    np.testing.assert_allclose(at_times(problem, sd.Method())["mass"], np.cos(TIMES) / 2, rtol=1e-6)
