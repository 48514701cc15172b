"""Eigenpairs from SLEPc, and the finite series on them."""

import numpy as np
import pytest
from exact import STEP, Rod, cosine, orders
from scipy.special import jn_zeros

import subdiffx as sd

BESSEL = np.sort(np.concatenate([np.repeat(jn_zeros(n, 5) ** 2, 2 if n else 1) for n in range(12)]))


def bessel_errors(degree, size):
    eigenvalues, _ = sd.modes(sd.Problem(sd.disk(1, size, order=degree), 0.5), 30, sd.Method(degree=degree))
    assert eigenvalues.size == 30
    return eigenvalues / BESSEL[:30] - 1


@pytest.mark.parametrize(("degree", "size", "most"), [(1, 1 / 18, 0.01), (2, 1 / 9, 3e-4)])
def test_eigenvalues_of_the_disk_converge_to_the_bessel_zeros(degree, size, most):
    coarse, fine = bessel_errors(degree, size), bessel_errors(degree, size / 2)
    assert 0 < fine.min() <= fine.max() < most
    assert orders([coarse.max(), fine.max()])[0] == pytest.approx(2 * degree, abs=0.15)


def test_a_multiple_eigenvalue_is_not_split():
    eigenvalues, functions = sd.modes(sd.Problem(sd.disk(1, 0.1), 0.5), 2)
    np.testing.assert_allclose(eigenvalues, BESSEL[:3], rtol=0.02)
    assert len(functions) == 3


def test_a_dense_spectrum_is_not_one_cluster():
    strip = sd.rectangle([[0, 1000], [0, 1]], [400, 2])
    eigenvalues, _ = sd.modes(sd.Problem(strip, 0.5), 3)
    assert 3 <= eigenvalues.size <= 30
    assert eigenvalues[0] == pytest.approx(12, rel=1e-4)  # of one hat function across the strip


@pytest.mark.parametrize("fixed", [True, False])
@pytest.mark.parametrize(("length", "diffusivity", "reaction"), [(1, 1, 0), (1e-8, 1e-18, 3), (1e6, 1e3, 0)])
def test_all_eigenpairs_of_a_rod(length, diffusivity, reaction, fixed):
    rod = Rod(0.5, 12, length, diffusivity, reaction, (fixed, fixed))
    boundary = {"default": sd.Value() if fixed else sd.Flux()}
    problem = sd.Problem(
        sd.interval((0, length), 12), 0.5, diffusivity=diffusivity, reaction=reaction, boundary=boundary
    )
    eigenvalues, functions = sd.modes(problem, 50)
    np.testing.assert_allclose(eigenvalues, rod.eigenvalues, rtol=1e-9)
    order = np.argsort(functions[0].function_space.tabulate_dof_coordinates()[:, 0])
    vectors = np.array([function.x.array[order] for function in functions])
    np.testing.assert_allclose(abs(vectors @ rod.M @ rod.modes.T), np.eye(len(vectors)), atol=1e-7)


def series_run(alpha, length, source="cos(2*t)", grid=None, **options):
    rod = Rod(alpha, 16, length)
    problem = sd.Problem(sd.interval((0, length), 16), alpha, initial=1, source=source)
    method = sd.Method(decomposition="series", **options)
    solution = sd.solve(problem, grid or sd.TimeGrid(1, 400), method, probes=rod.probes)
    signal = STEP if source == 1 else cosine(2)
    return rod, solution, lambda t: rod.released(rod.load(1), t) + rod.driven(rod.load(1), signal, t)


@pytest.mark.parametrize("alpha", [0.01, 0.25, 0.5, 1])
def test_slow_modes_take_the_finite_series(alpha):
    rod, solution, wanted = series_run(alpha, np.pi, source=1, modes=8)
    assert 0 < solution.summary["finite_series_modes"] < solution.summary["modes"] == 8
    assert solution.summary["depth"] == np.ceil(3 / alpha)
    assert 1e-12 < rod.error(solution, wanted) < 1e-4


def test_stiff_modes_do_not_amplify_the_error():
    rod, solution, wanted = series_run(0.25, 0.1)
    assert solution.summary["finite_series_modes"] == 0
    assert rod.error(solution, wanted) < 1e-8


@pytest.mark.parametrize("depth", [None, 3])
def test_the_series_meets_a_tolerance(depth):
    rod, solution, wanted = series_run(0.5, np.pi, grid=sd.TimeGrid(1, tolerance=1e-5), depth=depth)
    assert rod.error(solution, wanted) < 1e-5


def test_a_dropped_tail_leaves_the_projection_and_is_measured():
    with pytest.warns(sd.AccuracyWarning, match="left out"):
        rod, solution, wanted = series_run(0.5, np.pi, modes=3, tail="drop")
    projection = rod.M @ rod.modes[:3].T @ rod.modes[:3]
    assert rod.error(solution, lambda t: wanted(t) @ projection) < 1e-5
    for key, t in (("at_first_step", 1 / 400), ("at_end", 1)):
        share = rod.norms(wanted(t) - wanted(t) @ projection) / rod.norms(wanted(t))
        assert solution.summary["dropped"][key] == pytest.approx(share[0], rel=1e-4)
