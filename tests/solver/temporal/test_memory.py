"""Collocation's derivative is exact on polynomials, whatever the steps."""

import itertools

import mpmath
import numpy as np
import pytest
from scipy.special import gamma

from subdiffx.expressions.kernels import FirstOrder, Grains, PowerLaw
from subdiffx.solver.temporal.memory import ExponentialSum, KernelHistory
from subdiffx.solver.temporal.radau import radau

TIMES = np.array([0, 1e-9, 1e-7, 1e-3, 0.2, 0.2 + 1e-4, 0.21, 1.5, 3])


def derivatives(degree, kernel, w, order=lambda t: None, loss=0.0, accuracy=1e-11):
    """The times of all stages, and the derivative of w there."""
    rule = radau(degree)
    memory = KernelHistory(rule, ExponentialSum(rule, TIMES[-1], kernel, accuracy), w(np.zeros(1))[0], loss)
    for start, stop in itertools.pairwise(TIMES):
        times = start + (stop - start) * rule.points
        own, known = memory.derivative(stop - start, order(times))
        np.testing.assert_allclose(
            memory.recalled(stop - start, rule.points, order(times)) - known, 0, atol=1e-9
        )
        yield times, np.einsum("ij...,j...->i...", own, w(times) - memory.value) + known
        memory.push(stop - start, w(times))


@pytest.mark.parametrize("degree", [3, 6, 9])
@pytest.mark.parametrize("alpha", [1e-4, 0.05, 0.5, 0.97, 1])
def test_it_differentiates_polynomials(degree, alpha):
    powers = np.arange(1, 4)
    for t, found in derivatives(degree, PowerLaw(alpha), lambda t: t[:, None] ** powers):
        exact = gamma(powers + 1) / gamma(powers + 1 - alpha) * t[:, None] ** (powers - alpha)
        np.testing.assert_allclose(found, exact, rtol=2e-9)


def test_the_order_may_differ_at_each_time_and_place():
    def order(t):
        return np.array([0.1, 0.5, 0.8]) + 0.2 * np.sin(t[:, None]) ** 2

    for t, found in derivatives(5, PowerLaw(0.5), lambda t: t[:, None] ** 2 * np.ones(3), order):
        np.testing.assert_allclose(found, 2 * t[:, None] ** (2 - order(t)) / gamma(3 - order(t)), rtol=2e-9)


@pytest.mark.parametrize("tempering", [1e-3, 2, 500])
def test_tempering_gives_its_symbol(tempering):
    for t, found in derivatives(4, PowerLaw(0.6, tempering), lambda t: t[:, None]):
        exact = mpmath.invertlaplace(
            lambda z: ((z + tempering) ** 0.6 - mpmath.mpf(tempering) ** 0.6) / z**2, t[1]
        )
        assert found[1, 0] == pytest.approx(float(exact), rel=2e-9)


@pytest.mark.parametrize(
    ("kernel", "order", "symbol"),
    [
        (PowerLaw(0.6), None, lambda z: z**0.6),
        (PowerLaw(0.5), [0.3], lambda z: z**0.3),
        (FirstOrder(300), None, lambda z: z / (1 + z / 300)),
        (Grains(1, 0.2), None, lambda z: 0.2 * mpmath.sqrt(5 * z) * mpmath.tanh(mpmath.sqrt(5 * z))),
    ],
)
def test_a_store_that_decays(kernel, order, symbol):
    """For w = 2 + t, the term is φ(z + d) ŵ − 2 φ(z + d)/(z + d)."""
    d = 1.7

    def orders(t):
        return order and np.tile(order, (t.size, 1))

    for t, found in derivatives(4, kernel.damped(d), lambda t: 2 + t[:, None], orders, loss=d):
        exact = mpmath.invertlaplace(lambda z: symbol(z + d) * (2 / z + 1 / z**2 - 2 / (z + d)), t[1])
        assert found[1, 0] == pytest.approx(float(exact), rel=1e-7 if t[1] < 1e-7 else 2e-9)
