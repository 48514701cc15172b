"""Profiles, limits and the posterior of closed forms, against other ways to compute them."""

from dataclasses import replace

import numpy as np
import pytest
from closed_fits import ClosedFit, number, positive
from numpy.testing import assert_allclose
from sampling import some
from scipy import optimize, stats

from subdiffx.studies.fitting.statistics.bands import bands
from subdiffx.studies.fitting.statistics.comparison import score
from subdiffx.studies.fitting.statistics.posterior import sampled

# NIST's BoxBOD: the demand for oxygen over ten days.
DAYS, DEMAND = np.array([1.0, 2, 3, 5, 7, 10]), np.array([109.0, 149, 149, 191, 213, 224])
TIMES = np.linspace(1, 10, 19)
NORMAL = np.random.default_rng(0).normal(size=TIMES.size)


def uptake(values, points):
    return values[0] * (1 - np.exp(-values[1] * points.times))


def line(values, points):
    return values[0] + values[1] * points.times


def least_with_rate(rate):
    shape = 1 - np.exp(-rate * DAYS)
    return DEMAND @ DEMAND - (shape @ DEMAND) ** 2 / (shape @ shape)


def test_the_profile_is_the_f_test_for_a_value_and_for_an_event():
    """The half-time depends on the rate alone, so its interval is the image of the rate's."""
    free, data = [number("top", 100), positive("rate", 0.75)], {"t": DAYS, "mass": DEMAND}
    fit = ClosedFit(uptake, free, data, plain=True, event=lambda values: np.log(2) / values[1])
    assert_allclose(fit.values, [213.80940889, 0.54723748542], rtol=1e-5)
    assert_allclose(fit.errors.stderr, [12.354515176, 0.10455993237], rtol=1e-3)
    limit = 1168.0088766 * (1 + stats.f.ppf(0.95, 1, 4) / 4)
    ends = [optimize.brentq(lambda k: least_with_rate(k) - limit, 0.547, far) for far in (0.1, 5)]
    assert_allclose(fit.intervals()[1:], [ends, np.log(2) / ends[::-1]], rtol=2e-3)


def test_a_straight_line_has_the_textbooks_intervals_and_bands():
    measured = 2 + 0.5 * TIMES + 0.3 * NORMAL
    fit = ClosedFit(line, [number("a", 1), number("b", 1)], {"t": TIMES, "mass": measured}, plain=True)
    known, quantile = stats.linregress(TIMES, measured), stats.t.ppf(0.975, 17)
    halves = quantile * np.array([known.intercept_stderr, known.stderr])
    expected = np.array([known.intercept, known.slope])[:, None] + np.outer(halves, [-1, 1])
    for by_profile in (True, False):
        assert_allclose(fit.intervals(by_profile), expected, atol=0.01 * halves.min())
    found, along = bands(fit.objective, fit.errors), fit.data.curves().times
    variance = np.sum((measured - known.intercept - known.slope * TIMES) ** 2) / 17
    share = 1 / 19 + (along - TIMES.mean()) ** 2 / (19 * TIMES.var())
    assert_allclose(found.confidence[1] - found.fitted, quantile * np.sqrt(variance * share), rtol=1e-3)
    assert_allclose(found.fitted - found.prediction[0], quantile * np.sqrt(variance * (1 + share)), rtol=1e-3)


@pytest.mark.parametrize("by_profile", [False, True])
def test_an_event_that_hangs_on_a_value_without_effect_on_the_data(by_profile):
    free = [number("a", 1), number("b", 1), positive("unseen", 2)]
    data = {"t": TIMES, "mass": 1 + 2 * TIMES + 0.1 * NORMAL}
    fit = ClosedFit(line, free, data, event=lambda values: values[1] * values[2])
    assert fit.intervals(by_profile)[-1].tolist() == [-np.inf, np.inf]


def test_only_an_amount_of_which_nothing_is_said_is_taken_for_a_total():
    """The first walk whose residuals favour a drift, though not by 9 to 1."""
    free = [number("a", 1), number("b", 1)]

    def kind(name, seed, **said):
        walk = np.cumsum(np.random.default_rng(seed).normal(size=TIMES.size))
        fit = ClosedFit(line, free, {"t": TIMES, name: 1 + 2 * TIMES + 0.01 * walk} | said)
        return fit.errors.noise[0][1].kind

    seed = next(seed for seed in range(30) if kind("mass", seed, cumulative=False) == "drift")
    assert (kind("mass", seed), kind("b", seed)) == ("walk", "drift")


def test_a_side_that_the_data_leave_open():
    """All is over before the first point, so the rate has only a lower limit."""
    measured = 100 + NORMAL - np.where(TIMES == 1, NORMAL[0] - 0.5, 0)
    fit = ClosedFit(
        uptake, [number("top", 90), positive("rate", 3)], {"t": TIMES, "mass": measured}, plain=True
    )

    def cost(rate):
        return np.linalg.lstsq(1 - np.exp(-rate * TIMES[:, None]), measured)[1][0]

    limit = cost(100) * (1 + stats.f.ppf(0.95, 1, 17) / 17)
    assert_allclose(
        fit.intervals()[1], [optimize.brentq(lambda k: cost(k) - limit, 1, 100), np.inf], rtol=5e-3
    )
    assert not fit.notes


@pytest.mark.parametrize("noise", ["auto", "log"])
def test_limits_give_the_greatest_likelihood(noise):
    """Five readings are below a limit, and the first are above the instrument's range."""
    measured = 10 * np.exp(-0.4 * TIMES) * np.exp(0.1 * NORMAL)
    below, above = measured < 0.45, measured > 5
    cells = np.select([below, above], ["< 0.45", ">5"], measured.astype(str))
    data = {"t": TIMES, "mass": cells.tolist(), "noise": noise}
    fit = ClosedFit(lambda v, p: v[0] * np.exp(-v[1] * p.times), [positive("a", 5), positive("k", 1)], data)
    scale, exact = np.log if noise == "log" else np.asarray, ~(below | above)

    def deviance(x):
        model = stats.norm(scale(x[0] * np.exp(-x[1] * TIMES)), np.exp(x[2]))
        seen = model.logpdf(scale(measured)) - (np.log(measured) if noise == "log" else 0)
        limits = model.logcdf(scale(0.45))[below].sum() + model.logsf(scale(5))[above].sum()
        return -2 * (seen[exact].sum() + limits)

    best = optimize.minimize(deviance, [10, 0.4, -2], method="Nelder-Mead", options={"xatol": 1e-8})
    assert below.sum() > 3 and above.any()  # noqa: PT018
    assert_allclose(fit.values, best.x[:2], rtol=3e-4)
    assert score(fit.errors.point, fit.data).aic == pytest.approx(best.fun + 6, abs=1e-3)


def a_straight_line_is_students():
    measured = 2 + 0.5 * TIMES + 0.3 * NORMAL
    fit = ClosedFit(line, [number("a", 1), number("b", 1)], {"t": TIMES, "mass": measured}, plain=True)
    posterior, known = sampled(fit.objective, fit.errors, 16000, seed=1), stats.linregress(TIMES, measured)
    assert posterior.converged
    shares = [0.05, 0.5, 0.95]
    quantiles = (np.quantile(posterior.draws[:, 1], shares) - known.slope) / known.stderr
    assert_allclose(quantiles, stats.t.ppf(shares, 17), atol=0.25)  # four times the error of 1,200 draws
    short = sampled(fit.objective, fit.errors, 500, seed=1)
    assert short.needed > 2000
    assert_allclose(short.draws, sampled(fit.objective, fit.errors, 500, seed=1).draws)


def a_skewed_value_is_that_of_a_quadrature():
    """With the top and the variance integrated out, the density in log(rate) is S^(−(n − 1)/2)/|shape|."""
    data = {"t": DAYS, "mass": DEMAND}
    free = [number("top", 100), replace(positive("rate", 0.75), low=0.05, high=3)]
    fit = ClosedFit(uptake, free, data, plain=True)
    rates = np.geomspace(0.05, 3, 4000)
    density = [least_with_rate(k) ** -2.5 / np.linalg.norm(1 - np.exp(-k * DAYS)) for k in rates]
    draws = sampled(fit.objective, fit.errors, 16000, seed=0).draws[:, 1]
    shares = np.interp(np.quantile(draws, [0.1, 0.5, 0.9]), rates, np.cumsum(density) / np.sum(density))
    assert_allclose(shares, [0.1, 0.5, 0.9], atol=0.06)


@pytest.mark.statistical
@pytest.mark.parametrize(
    "check", some([a_skewed_value_is_that_of_a_quadrature, a_straight_line_is_students], 1)
)
def test_the_posterior(check):
    check()


def test_a_drift_widens_the_posterior_as_it_does_the_interval():
    times, noise = np.linspace(1, 10, 200), np.random.default_rng(3).normal(size=200)
    for index in range(1, noise.size):
        noise[index] = 0.7 * noise[index - 1] + np.sqrt(0.51) * noise[index]
    data = {"t": times, "mass": np.sin(times) + 0.1 * noise}
    fit = ClosedFit(lambda v, p: v[0] * np.sin(p.times), [number("a", 1)], data)
    covariance = 0.01 * 0.7 ** abs(np.subtract.outer(*[np.arange(200)] * 2))
    shape = np.sin(times)
    true = np.sqrt(shape @ covariance @ shape) / (shape @ shape)
    assert true > 2 * fit.errors.plain_stderr[0]
    assert fit.errors.stderr[0] == pytest.approx(true, rel=0.25)
    assert sampled(fit.objective, fit.errors, 2000, seed=0).draws.std() == pytest.approx(true, rel=0.3)
