"""The L2 weights against mpmath, and the BDF3 coefficients against polynomials."""

import mpmath as mp
import numpy as np
import pytest

from subdiffx.solver.temporal import bdf3, l2
from subdiffx.solver.temporal.grid import graded


def reference_weight(times, nu, j):
    """The weight of increment j at the last time: the L2 formula applied to a unit step there."""
    k, nu = len(times) - 1, mp.mpf(nu)
    total = 0
    for i in range(max(j - 2, 1), min(j + 1, k) + 1):
        nodes = [i - 1, i, i + 1] if i < k else [i - 2, i - 1, i]
        a, b, c = (mp.mpf(times[n]) - mp.mpf(times[k]) for n in nodes)
        u, v, w = (int(n >= j) for n in nodes)
        bend = ((w - v) / (c - b) - (v - u) / (b - a)) / (c - a)
        slope = (v - u) / (b - a) - bend * (a + b)  # at the last time
        far, near = (mp.mpf(times[k]) - mp.mpf(times[n]) for n in (i - 1, i))
        total += slope * (far**nu - near**nu) / nu - 2 * bend * (far ** (nu + 1) - near ** (nu + 1)) / (
            nu + 1
        )
    return total / mp.gamma(nu)


def worst_error(steps, grading, nu):
    times = graded(1.0, steps, grading)
    (weights,) = l2.weights(times, nu, first=steps)
    near_ends = [*range(1, 8), *range(steps - 8, steps + 1)]
    with mp.workdps(150):
        chosen = {*near_ends, *np.geomspace(1, steps, 25).astype(int).tolist()}
        return max(float(abs(weights[j - 1] / reference_weight(times, nu, j) - 1)) for j in chosen)


@pytest.mark.parametrize("nu", [0.01, 0.25, 0.5, 0.95, 0.99])
@pytest.mark.parametrize(
    ("steps", "grading"), [(100_000, 1), (100_000, 1.4), (4096, 3), (100_000, 5), (500, 11)]
)
def test_l2_weights_agree_with_mpmath(steps, grading, nu):
    assert worst_error(steps, grading, nu) < 1e-12


@pytest.mark.parametrize("nu", [0.1, 0.5, 0.9])
def test_l2_formula_is_exact_for_quadratics(nu):
    times = np.append(0, np.cumsum(np.random.default_rng(0).uniform(0.6, 1, 40)))
    derivative = l2.weights(times, nu, first=2) @ np.diff(times**2 - 3 * times)
    t = times[2:]
    exact = 2 * t ** (1 + nu) / float(mp.gamma(2 + nu)) - 3 * t**nu / float(mp.gamma(1 + nu))
    np.testing.assert_allclose(derivative, exact, rtol=1e-12, atol=1e-12)


def test_l2_formula_at_the_ends_of_the_range():
    times = graded(2.0, 12, 1.3)
    np.testing.assert_allclose(l2.weights(times, 1.0), np.tri(12), atol=1e-14)
    np.testing.assert_allclose(l2.weights(times, 0.0, first=2) @ np.diff(times**2), 2 * times[2:], rtol=1e-13)


@pytest.mark.parametrize("grading", [1, 1.4])
@pytest.mark.parametrize("power", [1, 2, 3])
def test_bdf3_differentiates_cubics(grading, power):
    times = graded(3.0, 20, grading)
    increments = np.diff(times**power)
    latest = np.column_stack([increments[2:], increments[1:-1], increments[:-2]])
    table = bdf3.coefficients(times)
    np.testing.assert_allclose((table[2:] * latest).sum(axis=1), power * times[3:] ** (power - 1), rtol=1e-12)
    np.testing.assert_allclose(table[:2] * np.diff(times)[:2, None], [[1, 0, 0]] * 2)
