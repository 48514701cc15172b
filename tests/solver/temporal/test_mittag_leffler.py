"""The solver's Mittag-Leffler functions, and the tests' own exact answers, against mpmath."""

import exact
import mpmath as mp
import numpy as np
import pytest
from scipy.special import erfcx

from subdiffx.solver.temporal import mittag_leffler


def inverted(transform, t):
    with mp.workdps(30):
        return float(mp.invertlaplace(transform, t))


@pytest.mark.parametrize("alpha", [0.01, 0.3, 0.95, 1.0])
@pytest.mark.parametrize("beta", [None, -0.9, 0.0, 2.9])
def test_response_agrees_with_mpmath(alpha, beta):
    beta = -alpha if beta is None else beta
    eigenvalues, times = np.array([0, 1e-3, 7, 1e9]), np.array([1e-12, 0.999, 1.0, 3e8])
    found = mittag_leffler.response(alpha, beta, eigenvalues, times)
    for (i, j), value in np.ndenumerate(found):
        t, eigenvalue = times[i], eigenvalues[j]
        wanted = inverted(lambda z, c=eigenvalue: z ** (-mp.mpf(beta) - 1) / (z**alpha + c), t)
        assert abs(value - wanted) < 1e-12 * t**beta / (t**-alpha + eigenvalue)


def test_closed_forms():
    times = np.geomspace(1e-8, 1e8, 200)
    half, one = (mittag_leffler.response(a, -a, np.array([3.0]), times)[:, 0] for a in (0.5, 1.0))
    np.testing.assert_allclose(half, erfcx(3 * np.sqrt(times)), rtol=1e-12)
    np.testing.assert_allclose(one, np.exp(-3 * times), rtol=0, atol=1e-13)
    np.testing.assert_allclose(exact.decay(0.5, 3, times), erfcx(3 * np.sqrt(times)), rtol=1e-11)
    np.testing.assert_allclose(exact.decay(1, 3, times), np.exp(-3 * times), rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    ("signal", "source", "breaks"),
    [
        (exact.cosine(40, 0.3), lambda s: mp.cos(40 * s + 0.3), np.linspace(0, 1, 9)),
        (exact.cosine(5, start=0.4), lambda s: mp.cos(5 * s), [0.4, 1]),
        (exact.gaussian(0.7, 0.05, 1), lambda s: mp.exp(-(((s - 0.7) / 0.05) ** 2)), np.linspace(0, 1, 9)),
        ([exact.Term(2, 1.3, -4)], lambda s: 2 * s**1.3 * mp.exp(-4 * s), [0, 1]),
        ([exact.Term(rate=2)], lambda s: mp.exp(2 * s), [0, 1]),
    ],
)
def test_exact_answers_agree_with_duhamels_integral(signal, source, breaks):
    def integrand(root):  # the kernel for α = ½ and λ = 3, at the lag root²
        return source(1 - root**2) * 2 * (1 / mp.sqrt(mp.pi) - 3 * root * erfcx(3 * float(root)))

    wanted = mp.quad(integrand, np.sqrt(1 - np.array(breaks))[::-1].tolist())
    assert exact.mode(0.5, 3, signal, 1)[0] == pytest.approx(float(wanted), abs=1e-12)


@pytest.mark.parametrize("alpha", [0.05, 0.8])
def test_exact_answers_agree_with_mpmath_at_other_orders(alpha):
    wanted = inverted(lambda z: z / (z**2 + 4) / (z**alpha + 3), 1)
    assert exact.mode(alpha, 3, exact.cosine(2), 1)[0] == pytest.approx(wanted, abs=1e-12)
