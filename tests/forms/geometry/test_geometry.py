"""Radial coordinates, periodic sides, regions by condition and points, against exact answers."""

import launch
import numpy as np
import pytest
from exact import STEP, bessel_ratio, decay, series
from scipy import special

import subdiffx as sd

ALPHA, TIMES, SEALED = 0.6, [0.01, 0.3, 1], {"default": sd.Flux()}
both_engines = pytest.mark.parametrize("scheme", ["bdf3-l2", "collocation"])


def solved(domain, scheme, observed=None, **data):
    problem, method = sd.Problem(domain, ALPHA, **data), sd.Method(scheme=scheme, degree=3)
    given = {"times": TIMES, "frames_only": True, **(observed or {})}
    solution = sd.solve(problem, sd.TimeGrid(1, tolerance=1e-8), method, **given)
    assert scheme == "collocation" or solution.summary["stepping"] == "none"
    assert solution.series["t"].tolist() == [0, *TIMES]
    return {name: values[1:] for name, values in solution.series.items()}


@both_engines
@pytest.mark.parametrize(
    ("coordinates", "volume", "filled"),
    [
        ("spherical", 4 * np.pi / 3, lambda q: 3 * (q / np.tanh(q) - 1) / q**2),
        ("cylindrical", np.pi, lambda q: 2 * bessel_ratio(q, 1, 1) / q),
    ],
)
def test_a_round_body_fills(scheme, coordinates, volume, filled):
    body = sd.interval(cells=30, coordinates=coordinates)
    found = solved(body, scheme, {"fluxes": ["right"]}, boundary={"right": sd.Value(1)})
    for name in ("mass", "inflow_right"):
        assert found[name] == pytest.approx(volume * series(ALPHA, filled, STEP, TIMES), rel=1e-6)


@both_engines
def test_a_mode_of_a_short_cylinder(scheme):
    root = special.jn_zeros(0, 1)[0]
    body = sd.rectangle(cells=8, coordinates="cylindrical")
    found = solved(body, scheme, {"probes": {"p": (0, 0.5)}}, initial=f"j0({root}*x)*sin(pi*y)")
    wanted = np.ravel(decay(ALPHA, root**2 + np.pi**2, TIMES))
    assert found["p"] == pytest.approx(wanted, rel=1e-4)
    assert found["mass"] == pytest.approx(4 * special.j1(root) / root * wanted, rel=1e-5)


@both_engines
@pytest.mark.parametrize(("shape", "axes"), [(sd.interval, "x"), (sd.rectangle, "xy")])
def test_a_wave_that_crosses_periodic_sides(scheme, shape, axes):
    wave, corner = f"1 + cos(2*pi*({' + '.join(axes)}) + 1)", [0] * len(axes)
    found = solved(shape(cells=14, periodic=list(axes)), scheme, {"probes": {"p": corner}}, initial=wave)
    wanted = np.cos(1) * np.ravel(decay(ALPHA, 4 * np.pi**2 * len(axes), TIMES))
    assert found["p"] - 1 == pytest.approx(wanted, rel=2e-3)
    assert found["mass"] == pytest.approx(1, rel=1e-10)


@both_engines
def test_a_region_that_cuts_cells(scheme):
    regions, observed = {"spot": "(x - 0.4)^2 + (y - 0.5)^2 < 0.09"}, {"means": ["spot"]}
    data = {"regions": regions, "boundary": SEALED}
    heated = solved(sd.rectangle(cells=5), scheme, source={"spot": 2}, **data)
    assert heated["mass"] == pytest.approx(
        0.18 * np.pi * np.power(TIMES, ALPHA) / special.gamma(1.6), rel=1e-3
    )
    sloped = solved(
        sd.rectangle(cells=5),
        scheme,
        observed,
        regions=regions,
        initial="x",
        boundary={"default": sd.Value("x")},
    )
    assert sloped["mean_spot"] == pytest.approx(0.4, rel=1e-3)


@both_engines
def test_a_point_source_and_a_point_release(scheme):
    """Green's function of a sealed rod, for a point inside a cell."""

    def green(q):
        return (np.exp(-0.49 * q) + np.exp(-1.11 * q) + np.exp(-0.89 * q) + np.exp(-1.51 * q)) / (
            -2 * q * np.expm1(-2 * q)
        )

    points, observed = {"well": sd.PointSource(0.31, rate=2, amount=3)}, {"probes": {"p": 0.8}}
    found = solved(sd.interval(cells=40), scheme, observed, points=points, boundary=SEALED)
    assert found["p"] == pytest.approx(
        series(ALPHA, lambda q: (2 + 3 * q**2) * green(q), STEP, TIMES), rel=1e-6
    )


@both_engines
def test_integrals_and_series(scheme):
    """Far from the walls, a cloud's variance is 2 D tᵅ / Γ(1 + α)."""
    observed = {"integrals": {"spread": "x^2*u", "energy": "u^2"}, "series": {"variance": "spread/mass"}}
    data = {"points": {"drop": sd.PointSource(0, amount=5)}, "diffusivity": 0.001}
    found = solved(sd.interval([-1, 1], cells=200), scheme, observed, **data)
    assert found["variance"] == pytest.approx(0.002 * np.power(TIMES, ALPHA) / special.gamma(1.6), rel=1e-6)
    # Self-similar, so ∫u² falls as the width grows.
    assert found["energy"][1] / found["energy"][2] == pytest.approx(0.3 ** (-ALPHA / 2), rel=1e-4)


@pytest.mark.parametrize(
    ("domain", "data", "message"),
    [
        ({"coordinates": "spherical"}, {"boundary": {"left": sd.Value(1)}}, "radius 0"),
        ({"periodic": ["x"]}, {"boundary": {"left": sd.Value(1)}}, "periodic side"),
        ({}, {"points": {"well": sd.PointSource(2, rate=1)}}, "outside the mesh"),
        ({"coordinates": "spherical", "bounds": [-1, 1]}, {}, "radius"),
    ],
)
def test_what_has_no_meaning_is_refused(domain, data, message):
    with pytest.raises(sd.InputError, match=message):
        sd.solve(sd.Problem(sd.interval(cells=4, **domain), ALPHA, **data), sd.TimeGrid(1))


def test_on_three_ranks():
    code = """
import subdiffx as sd, test_geometry as t
for scheme in ("bdf3-l2", "collocation"):
    t.test_a_wave_that_crosses_periodic_sides(scheme, sd.interval, "x")
t.test_a_wave_that_crosses_periodic_sides("bdf3-l2", sd.rectangle, "xy")
t.test_a_region_that_cuts_cells("bdf3-l2"), t.test_a_point_source_and_a_point_release("bdf3-l2")
"""
    launch.python(code, ranks=3)
