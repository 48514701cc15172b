"""A kernel's symbol, its exponentials and its inverse describe the operator that its formula states."""

import mpmath
import numpy as np
import pytest
from mpmath import besseli, coth, mpf, sqrt, tanh

from subdiffx.expressions.kernels import DistributedOrder, Fidelity, FirstOrder, Grains, Lognormal, PowerLaw

POINTS = np.array([1e-9 + 1e-9j, 0.3, 2j, 1 + 40j, 1e3j, 3e6j, 1e9 + 1e10j, 1e15])


def of_q(g, rate):
    return lambda z: z * g(sqrt(z / rate))


def lognormal(rate, spread):
    def symbol(z):
        middle = mpmath.log(abs(z) / rate) / spread
        cuts = sorted({-14, -4, 0, 4, 14 + spread, min(max(middle, -14), 14)})
        with mpmath.workdps(18):
            return mpmath.quad(lambda x: mpmath.npdf(x) / (1 / z + mpmath.exp(-spread * x) / rate), cuts)

    return symbol


def mean_power(low, high):
    return lambda z: (z**high - z**low) / ((mpf(high) - low) * mpmath.log(z))


KERNELS = [
    *(
        (
            PowerLaw(order, shift),
            lambda z, order=order, shift=shift: (z + shift) ** order - mpf(shift) ** order,
        )
        for order in (0.3, 0.9, 1)
        for shift in (0, 5)
    ),
    (FirstOrder(0.15), of_q(lambda q: 1 / (1 + q**2), 0.15)),
    (Grains(1, 0.15), of_q(lambda q: tanh(q) / q, 0.15)),
    (Grains(2, 0.15), of_q(lambda q: 2 * besseli(1, q) / (q * besseli(0, q)), 0.15)),
    (Grains(3, 0.15), of_q(lambda q: 3 * (q * coth(q) - 1) / q**2, 0.15)),
    (Grains(3, 1e-30), of_q(lambda q: 3 * (q * coth(q) - 1) / q**2, 1e-30)),
    (Grains(3, 1e30), of_q(lambda q: 3 * (q * coth(q) - 1) / q**2, 1e30)),
    (Lognormal(0.15, 0.05), lognormal(0.15, 0.05)),
    (Lognormal(0.15, 4), lognormal(0.15, 4)),
    (DistributedOrder(0.1, 0.6), mean_power(0.1, 0.6)),
    (DistributedOrder(0, 1), mean_power(0, 1)),
    (DistributedOrder(0.2, 0.9, 3), lambda z: mean_power(0.2, 0.9)(z + 3) - mean_power(0.2, 0.9)(mpf(3))),
    (PowerLaw(0.6).damped(2), lambda z: z * (z + 2) ** (mpf(0.6) - 1)),
]


@pytest.mark.parametrize(("kernel", "symbol"), KERNELS, ids=[repr(kernel) for kernel, _ in KERNELS])
def test_the_symbol_and_the_exponentials(kernel, symbol):
    with mpmath.workdps(70):
        exact = np.array([complex(symbol(mpmath.mpc(z))) for z in POINTS])
    np.testing.assert_allclose(kernel.symbol(POINTS), exact, rtol=1e-13)
    np.testing.assert_allclose(kernel.inverse(POINTS) * exact, 1, rtol=1e-13)

    for accuracy in (1e-5, 1e-11):
        fidelity = Fidelity(1e10, accuracy)
        rates = kernel.rates(fidelity)
        assert (np.diff(rates) >= 0).all()
        count = max(np.searchsorted(rates, 1e28), 1)
        weights, instant = kernel.weights(fidelity, count)
        mixed = POINTS * (1 / (POINTS[:, None] + rates[:count]) @ weights + instant)
        np.testing.assert_allclose(mixed, exact, rtol=10 * accuracy)
