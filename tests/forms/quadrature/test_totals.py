"""Data smaller than a cell keep their totals, under BDF3–L2 and collocation, and on any ranks."""

import math
import warnings

import launch
import numpy as np
import pytest

import subdiffx as sd

pytestmark = pytest.mark.filterwarnings("error::subdiffx.AccuracyWarning", "ignore:the mesh does not resolve")

SHAPES = {1: sd.interval, 2: sd.rectangle, 3: sd.box}
SCHEMES = ["bdf3-l2", "collocation"]


def mass(dim, scheme="bdf3-l2", top=0, grid=None, **data):
    """What a sealed body holds at t = 1, when α = 1: all that it was given."""
    boundary = {"default": sd.Flux()} | ({"top": sd.Flux(top)} if top else {})
    problem = sd.Problem(SHAPES[dim](cells=3), 1, boundary=boundary, **data)
    return sd.solve(problem, grid or sd.TimeGrid(1), sd.Method(scheme=scheme)).series["mass"][-1]


def radius(centre):
    return " + ".join(f"({axis} - {at})^2" for axis, at in zip("xyz", centre, strict=False))


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("seed", range(3))
def test_a_narrow_gaussian(dim, seed):
    rng = np.random.default_rng(seed)
    width, centre = 10 ** rng.uniform(-5, -2), rng.uniform(0.1, 0.9, dim)
    found = mass(dim, SCHEMES[seed % 2], initial=f"exp(-({radius(centre)})/{width}^2)")
    assert found == pytest.approx((math.sqrt(math.pi) * width) ** dim, rel=1e-4)


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_small_heater(dim, scheme):
    inside = "*".join(f"(abs({axis} - 0.4{k}7) < 0.001)" for k, axis in enumerate("xyz"[:dim]))
    assert mass(dim, scheme, source=f"2*t*{inside}") == pytest.approx(0.002**dim, rel=1e-6)


@pytest.mark.parametrize(("dim", "volume"), [(2, math.pi * 1e-6), (3, 4 / 3 * math.pi * 1e-9)])
def test_a_small_ball(dim, volume):
    assert mass(dim, initial=f"{radius([0.41, 0.52, 0.27][:dim])} < 1e-6") == pytest.approx(volume, rel=5e-3)


def test_a_thin_slanted_layer():
    assert mass(2, initial="abs(y - 0.3*x - 0.2) < 1e-5") == pytest.approx(2e-5, rel=1e-6)


def test_a_small_feature_beside_a_large_one():
    assert mass(2, initial="1 + 1e3*(abs(x - 0.42) < 0.004)") == pytest.approx(9, rel=1e-6)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_narrow_inlet(scheme):
    assert mass(2, scheme, top="abs(x - 0.45) < 1e-4") == pytest.approx(2e-4, rel=1e-6)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_narrow_source_that_moves(scheme):
    grid = sd.TimeGrid(1, tolerance=1e-4)
    found = mass(1, scheme, grid=grid, source="exp(-1e6*(x - 0.45 - t/10)^2)")
    assert found == pytest.approx(math.sqrt(math.pi) / 1e3, rel=1e-4)


@pytest.mark.parametrize("cells", [3, 4, 7, 20])
@pytest.mark.parametrize("width", [0.04, 0.01])
def test_a_callable_is_right_to_two_percent_or_named(cells, width):
    source, sealed = lambda x: abs(x[0] - 0.45) < width / 2, {"default": sd.Flux()}
    with warnings.catch_warnings(action="ignore"):
        found = sd.solve(
            sd.Problem(sd.rectangle(cells=cells), 1, source=source, boundary=sealed), sd.TimeGrid(1)
        )
    named = any("model.source" in note for note in found.summary["warnings"])
    error = abs(found.series["mass"][-1] / width - 1)
    assert error > 0.01 if named else error < 0.02


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_membrane_thinner_than_a_cell(scheme):
    """Resistances in series: 0.999/1 + 0.001/1e-3."""
    wall = {"diffusivity": "where(abs(x - 0.437) < 5e-4, 1e-3, 1)", "boundary": {"left": sd.Value(1)}}
    problem = sd.Problem(sd.interval(cells=10), 1, **wall)
    found = sd.solve(problem, sd.TimeGrid(100), sd.Method(scheme=scheme), fluxes=["left"])
    assert found.series["flux_left"][-1] == pytest.approx(1 / 1.999, rel=1e-6)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(
    "given",
    [
        {"diffusivity": "where(abs(x - 0.437) < 5e-4, 1e-3, 1)"},
        {"diffusivity": "1 - 0.999*exp(-1e6*(x - 0.437)^2)"},
        {"reaction": "1e4*((x - 0.437)^2 + (y - 0.21)^2 < 1e-4)"},
    ],
    ids=str,
)
def test_a_coefficient_that_hides_in_a_plane_cell_is_named(given, scheme):
    problem = sd.Problem(sd.rectangle(cells=10), 1, boundary={"left": sd.Value(1)}, **given)
    with pytest.warns(sd.AccuracyWarning, match=f"model.{min(given)} .*x = 0.4[2-5]"):
        sd.solve(problem, sd.TimeGrid(1), sd.Method(scheme=scheme))


def test_on_three_ranks():
    code = """
import test_totals as t
t.test_a_narrow_gaussian(1, 0), t.test_a_small_heater(2, "collocation"), t.test_a_narrow_inlet("bdf3-l2")
t.test_a_narrow_source_that_moves("collocation"), t.test_a_membrane_thinner_than_a_cell("collocation")
"""
    launch.python(code, ranks=3)
