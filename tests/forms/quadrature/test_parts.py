"""Enclosures against dense sampling, and pieces, subdivisions and rules against exact integrals."""

import math

import numpy as np
import pytest
from dolfinx import fem

import subdiffx as sd
from subdiffx.expressions.tree import ZERO, evaluate
from subdiffx.forms.geometry import CellMap
from subdiffx.forms.quadrature import Resolver, Rule
from subdiffx.forms.quadrature.enclosure import Enclosure
from subdiffx.forms.quadrature.moving import MovingLoad
from subdiffx.forms.quadrature.parts import is_affine, skeleton
from subdiffx.forms.quadrature.subdivision import Subdivider
from subdiffx.problem.problem import statement_of

SHAPES = {1: sd.interval, 2: sd.rectangle, 3: sd.box}
FORMULAS = [
    "exp(-((x - 0.3)^2 + y^2)/0.01)",
    "x^2 - 2*x*y + y^2",
    "sin(9*x)*cos(4*y) + x",
    "tanh((x - y)/0.05)",
    "1/(0.02 + (x - 0.5)^2)",
    "sqrt(x + 0.01)*log(1.1 + y)",
    "abs(x - 0.4) + max(y, x^2) - min(x, 0.7)",
    "where(x + y < 0.9, x^5, -y)",
    "(x^2 + y^2 < 0.3)*3 + floor(4*x)",
    "erfc(5*x)*atan(20*(y - 0.5))",
    "(1 + x)^(3*y)",
]


def datum(text):
    (found,) = statement_of(sd.Problem(sd.box(cells=1), 1, source=text)).equations[0].source.values()
    return found


def boxes(seed, shares):
    """x and y at the same `shares` of 100 random boxes in the unit square, as (x, y, boxes)."""
    rng = np.random.default_rng(seed)
    widths = 10 ** rng.uniform(-3, 0, (2, 100))
    x, y = rng.uniform(0, 1 - widths)[:, None] + widths[:, None] * shares[:, None]
    return dict(zip("xy", np.broadcast_arrays(x[:, None], y[None]), strict=True)) | {"z": 0.0, "t": 0.0}


@pytest.mark.parametrize(("seed", "text"), list(enumerate(FORMULAS)))
def test_an_enclosure_holds_all_values_and_slopes(seed, text):
    node = datum(text).node
    with np.errstate(all="ignore"):
        found = Enclosure(boxes(seed, np.linspace(0, 1, 2))).of(node)
    values = evaluate(node, boxes(seed, np.linspace(0, 1, 41)))
    rounding = 1e-10 * (1 + abs(values).max())
    assert (values >= found.value[0] - rounding).all()
    assert (values <= found.value[1] + rounding).all()
    for axis in range(2):
        slopes = 40 * np.diff(values, axis=axis)
        assert (slopes >= found.slopes[0][axis] - rounding).all()
        assert (slopes <= found.slopes[1][axis] + rounding).all()
    varies = np.ptp(values, axis=(0, 1)) > rounding
    assert np.median(found.width[varies] / np.ptp(values, axis=(0, 1))[varies]) < 3  # and it is tight


@pytest.mark.parametrize(("seed", "text"), list(enumerate(FORMULAS)))
def test_six_gauss_points_miss_no_more_than_the_bound(seed, text):
    node = datum(text).node

    def means(count):
        points, weights = np.polynomial.legendre.leggauss(count)
        return np.einsum("i,j,ijb->b", weights, weights, evaluate(node, boxes(seed, (points + 1) / 2))) / 4

    with np.errstate(all="ignore"):
        bound, _ = Enclosure(boxes(seed, np.linspace(0, 1, 2))).error_bound(node)
    assert (abs(means(6) - means(60)) <= bound + 1e-10 * abs(means(60)) + 1e-11).all()
    assert np.median(bound) < 1e-3


def test_the_form_of_a_formula_shows_what_may_hide():
    assert is_affine(datum("2*x*sin(t) - y + 1").node)
    assert not is_affine(datum("x*y").node)
    assert skeleton(datum("x^3*y + exp(t)").node) == ZERO
    assert skeleton(datum("t*exp(-x^2)").node) == datum("exp(-x^2)").node


def rule_on(dim, degree=4, radial=0, cells=2):
    mesh = SHAPES[dim](cells=cells).mesh
    every = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)
    return Rule.on_cells(fem.functionspace(mesh, ("Lagrange", 2)), every, degree, radial)


def integral(patches, f):
    return sum((f(*patch.x) * patch.weights).sum() for patch in patches)


def everywhere(rule):
    return np.ones(rule.V.mesh.topology.index_map(rule.V.mesh.topology.dim).size_local, dtype=bool)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_rule_integrates_a_polynomial_against_the_test_functions(dim):
    rule = rule_on(dim)
    vector = rule.vector(lambda patch: patch.x[0] * patch.x[dim - 1])
    x = rule.V.tabulate_dof_coordinates()[:, 0]
    assert vector @ x**2 == pytest.approx(1 / 5 if dim == 1 else 1 / 8, rel=1e-12)


@pytest.mark.parametrize(("radial", "expected"), [(1, 2 * math.pi / 3), (2, math.pi)])
def test_a_radial_rule_has_the_circumference_as_its_weight(radial, expected):
    assert integral(rule_on(1, radial=radial).patches(), lambda x, y, z: x) == pytest.approx(
        expected, rel=1e-12
    )


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_facets_and_their_normals_obey_the_divergence_theorem(dim):
    domain = SHAPES[dim](cells=2)
    V, total = fem.functionspace(domain.mesh, ("Lagrange", 1)), 0.0
    domain.mesh.topology.create_connectivity(dim, dim - 1)
    for side in ("left", "right"):
        for patch in Rule.on_facets(V, domain.facets(side), 3).patches():
            total += ((patch.x[0] + 1) ** 2 * patch.normals()[0] * patch.weights).sum()
    assert total == pytest.approx(3, rel=1e-12)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_pieces_tile_their_cells_however_they_are_cut(dim):
    rule, rng = rule_on(dim, cells=1), np.random.default_rng(dim)
    whole, cell_map = rule.entities(everywhere(rule)), CellMap(rule.V.mesh)
    shares = np.where(rng.random((dim, len(whole))) < 0.8, rng.uniform(0.1, 0.9, (dim, len(whole))), np.nan)
    slope = rng.normal(size=3)

    def levels(pieces):
        return np.tensordot(slope, pieces.grid(cell_map)[0], 1)

    aligned = whole.aligned(levels(whole))
    for pieces in (whole, whole.split(shares), aligned):
        assert integral(pieces.patches(rule.V, 4, 0), lambda x, y, z: x**3) == pytest.approx(1 / 4, rel=1e-12)
    assert np.ptp(levels(aligned).reshape(2, -1, len(aligned)), axis=1).max() < 1e-12


@pytest.mark.parametrize(
    ("dim", "text", "expected", "within"),
    [
        (1, "exp(-((x - 0.37)/1e-6)^2)", math.sqrt(math.pi) * 1e-6, 1e-6),
        (1, "x > 1/pi", 1 - 1 / math.pi, 1e-9),
        (2, "x + 2*y < 0.7", 0.7**2 / 4, 1e-9),
        (2, "(x - 0.4)^2 + (y - 0.6)^2 < 1e-4", math.pi * 1e-4, 2e-3),
        (3, "x + y + z < 0.7", 0.7**3 / 6, 1e-9),
    ],
)
def test_a_subdivision_follows_a_formula(dim, text, expected, within):
    rule, node = rule_on(dim), datum(text).node
    cut = Subdivider(rule.V.mesh, 0, node)(rule.entities(everywhere(rule)), 2000)
    found = integral(
        cut.pieces.patches(rule.V, 6, 0), lambda x, y, z: evaluate(node, {"x": x, "y": y, "z": z})
    )
    assert found == pytest.approx(expected, rel=within, abs=0)
    assert cut.pieces.volumes(CellMap(rule.V.mesh), 0).sum() == pytest.approx(1, rel=1e-12)
    assert cut.error < within


def test_a_subdivision_beyond_its_budget_reports_its_error():
    rule = rule_on(1)
    cut = Subdivider(rule.V.mesh, 0, datum("sin(1e5*x) > 0").node)(rule.entities(everywhere(rule)), 2)
    assert cut.error > 1e-3


@pytest.mark.parametrize(
    ("text", "total"),
    [
        ("cos(x - 3*t)", lambda t: np.sin(1 - 3 * t) + np.sin(3 * t)),  # by interpolation in time
        ("exp(-((x - 0.2 - t/2)/1e-5)^2)/1e-5", lambda t: math.sqrt(math.pi)),  # by pieces that follow it
    ],
)
def test_a_moving_load_has_its_total_at_every_time(text, total):
    rule, source, notes = rule_on(1, degree=9, cells=500), datum(text), []
    resolver, times = Resolver(rule.V.mesh, notes), np.linspace(0.01, 1, 20)

    def values(patch, t):
        return evaluate(source.node, patch.variables(t=t))

    load = MovingLoad(source.node, values, resolver(source, source.node, rule, 1.0), resolver, 1.0)
    assert load.at(times).sum(axis=1) == pytest.approx(total(times), rel=1e-6)
    assert notes == []
