"""Standard errors and the comparison with α = 1, against simulated noise."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sampling import seeds, some
from scipy import optimize, stats
from slab import RELEASE, TIMES, noisy, slab

pytestmark = pytest.mark.filterwarnings(
    "ignore::subdiffx.AccuracyWarning", "ignore:the mesh does not resolve"
)


MASS = slab()["mass"]
LOST = np.diff(MASS, prepend=1)
# Each kind maps independent normal numbers to the noise, so a matrix describes it.
SUMS = np.tri(MASS.size)
DRIFT = (
    np.tril(0.8 ** np.subtract.outer(*[np.arange(MASS.size)] * 2)) * np.r_[1 / 0.6, np.ones(MASS.size - 1)]
)
NOISES = {
    "constant": 0.01 * np.eye(MASS.size),
    "relative": np.diag(0.01 * MASS),
    "shares of increments": SUMS * 0.05 * LOST,
    "increments": SUMS * 0.003,
    "drift": DRIFT * 0.003,
}
JACOBIAN = (np.column_stack([slab(0.6 + 1e-6)["mass"], slab(0.6, 0.3 + 1e-6)["mass"]]) - MASS[:, None]) / 1e-6


def simulated(fit, noise, draws, **keys):
    """The errors, the standard errors, and whether correlation was found. It prints the coverage."""
    samples = [MASS + NOISES[noise] @ np.random.default_rng(seed).normal(size=MASS.size) for seed in draws]
    fits = [fit({"t": TIMES, "mass": sample} | keys) for sample in samples]
    errors = np.array([[*result.values.values()] for result in fits]) - [0.6, 0.3]
    stderr = np.array([[*result.stderr.values()] for result in fits])
    found = np.array([result.summary["residual"]["series"]["mass"]["correlated"] for result in fits])
    ratios = np.median(stderr, axis=0) / np.sqrt(np.mean(errors**2, axis=0))
    within = [f"{np.mean(abs(errors) < count * stderr):.1%}" for count in (1, 2, 3)]
    print(f"\n{noise}, {list(keys)}: stderr/scatter {ratios.round(2)}, {within=}, found {found.mean():.1%}")
    return errors, stderr, found


def assert_at_least(hits, rate):
    """Unless the sample is among the unluckiest hundredth."""
    assert hits.sum() >= stats.binom.ppf(0.01, hits.size, rate)


@pytest.mark.statistical
@pytest.mark.parametrize(
    ("noise", "stated"), some([("constant", False), ("relative", False), ("relative", True)], 2)
)
def test_standard_errors_of_independent_noise(fit, noise, stated):
    """The scatter of 40 fits is itself uncertain by 11 %, that of their linearisation is not."""
    sigma, draws = np.diagonal(NOISES[noise]), seeds(40, 400)
    scales = sigma if stated else np.ones_like(sigma)
    spread = np.linalg.pinv(JACOBIAN / scales[:, None]) * sigma / scales
    expected = np.linalg.norm(spread, axis=1)
    errors, stderr, found = simulated(fit, noise, draws, **({"sigma": sigma} if stated else {}))
    normal = np.array([np.random.default_rng(seed).normal(size=MASS.size) for seed in draws])
    assert_allclose(errors / expected, normal @ spread.T / expected, atol=0.15)
    assert_allclose(np.sqrt(np.mean(stderr[~found] ** 2, axis=0)), expected, rtol=0.12)
    assert_at_least(~found, 0.92)


def test_the_correlation_is_that_of_the_noise(fit):
    sigma = 0.01 * MASS
    covariance = np.linalg.inv((JACOBIAN / sigma[:, None]).T @ (JACOBIAN / sigma[:, None]))
    result = fit(RELEASE | {"sigma": sigma})
    assert_allclose(result.correlations * np.outer(*[[*result.stderr.values()]] * 2), covariance, rtol=0.03)


@pytest.mark.statistical
@pytest.mark.parametrize("noise", ["shares of increments", "increments", "drift"])
def test_correlated_noise_is_found_and_covered(fit, noise):
    errors, stderr, found = simulated(fit, noise, seeds(15, 400))
    assert_at_least(found, 0.85)
    assert_at_least((abs(errors) < 3 * stderr).all(axis=1), 0.9)


@pytest.mark.statistical
@pytest.mark.parametrize("noise", ["shares of increments", "increments"])
def test_running_totals_that_are_declared(fit, noise):
    errors, stderr, found = simulated(fit, noise, seeds(15, 400), cumulative=True)
    assert_at_least(~found, 0.9)
    assert_at_least((abs(errors) < 3 * stderr).all(axis=1), 0.97)


def test_declared_totals_are_fitted_by_their_rises(fit):
    measured = MASS + NOISES["increments"] @ np.random.default_rng(0).normal(size=MASS.size)
    best = optimize.least_squares(
        lambda v: np.diff(slab(*v)["mass"] - measured, prepend=0), [0.6, 0.3], gtol=1e-14
    ).x
    assert_allclose(
        [*fit({"t": TIMES, "mass": measured, "cumulative": True}).values.values()], best, rtol=3e-4
    )


def test_aic_and_the_classical_fit_are_those_of_the_exact_model(fit):
    def least(model, start):
        best = optimize.least_squares(lambda v: model(v)["mass"] - RELEASE["mass"], start, gtol=1e-12)
        deviation = np.sqrt(np.mean(best.fun**2))
        return best.x, 2 * (len(start) + 1) - 2 * stats.norm.logpdf(best.fun, scale=deviation).sum()

    summary = fit(alpha=0.9, compare=True).summary
    assert summary["aic"] == pytest.approx(least(lambda v: slab(*v), [0.6, 0.3])[1], abs=0.02)
    (diffusivity,), aic = least(lambda v: slab(1, *v), [0.3])
    assert summary["classical"]["aic"] == pytest.approx(aic, abs=0.02)
    assert summary["classical"]["values"] == {"diffusivity": pytest.approx(diffusivity, rel=0.02)}
    assert summary["classical"]["evidence"] == "strong"


def test_a_fixed_order_is_compared_too_unless_it_is_1(fit):
    fick = {"t": TIMES, "mass": noisy(slab(1)["mass"])}
    assert fit(fick, "diffusivity", alpha=0.8, compare=True).summary["classical"]["evidence"] == "against"
    assert fit(fick, "diffusivity", alpha=1, compare=True).summary["classical"] is None
    assert fit(RELEASE, "alpha", compare=True).summary["classical"]["values"] == {}


@pytest.mark.statistical
@pytest.mark.parametrize("noise", ["constant", "increments"])
def test_ordinary_diffusion_is_seldom_called_anomalous(fit, noise):
    fick, verdicts = slab(1)["mass"], []
    for seed in seeds(5, 200):
        data = {"t": TIMES, "mass": fick + NOISES[noise] @ np.random.default_rng(seed).normal(size=MASS.size)}
        verdicts.append(fit(data, alpha=0.95, compare=True).summary["classical"]["evidence"])
    print(f"\n{noise}: { ({word: verdicts.count(word) for word in set(verdicts)}) }")
    assert_at_least(np.array(verdicts) != "strong", 0.97)
