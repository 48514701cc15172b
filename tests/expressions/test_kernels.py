"""A kernel's symbol, its exponentials and its inverse describe one operator."""

import mpmath
import numpy as np
import pytest

from subdiffx.expressions.kernels import PowerLaw

POINTS = np.array([1e-9 + 1e-9j, 0.3, 2j, -1 + 4j, 1e3j])


@pytest.mark.parametrize("tempering", [0, 5])
@pytest.mark.parametrize("order", [0.3, 0.9, 1])
def test_the_symbol_and_the_exponentials(order, tempering):
    kernel = PowerLaw(order, tempering)
    with mpmath.workdps(40):
        shift = mpmath.mpf(tempering)
        exact = np.array([complex((mpmath.mpc(z) + shift) ** order - shift**order) for z in POINTS])
    np.testing.assert_allclose(kernel.symbol(POINTS), exact, rtol=1e-13)
    np.testing.assert_allclose(kernel.inverse(POINTS) * exact, 1, rtol=1e-13)

    spacing = 0.2
    logs = np.arange(-150, 40, spacing)
    fractions = POINTS[:, None] / (POINTS[:, None] + np.exp(logs[:-1]) + tempering)
    mixed = spacing * fractions @ kernel.density(logs[:-1]) + POINTS * kernel.instant(logs[-1], spacing)
    np.testing.assert_allclose(mixed, exact, rtol=1e-10)
