"""Importance sampling of densities whose quantiles are known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sampling import seeds
from scipy import special, stats

from subdiffx.studies.fitting.statistics.importance import weighted_points

LEVELS = [0.025, 0.5, 0.975]


@pytest.mark.statistical
@pytest.mark.parametrize("seed", seeds(2, 20))
def test_a_curved_ridge_keeps_its_ends(seed):
    """x and y − x² are standard normal, so the ends of the ridge lie four deviations off its tangent."""

    def logarithms(points):
        x, y = points.T
        return -(x**2 + (y - x**2) ** 2) / 2

    generator = np.random.default_rng(seed)
    found = weighted_points(logarithms, np.zeros((1, 2)), np.eye(2), 500, generator)
    x, y = found.resampled(1000, generator).T
    assert found.effective >= 500
    assert_allclose(np.quantile([x, y - x**2], LEVELS, axis=1).T, [stats.norm.ppf(LEVELS)] * 2, atol=0.3)


def test_two_maxima_keep_their_shares():
    def logarithms(points):
        return special.logsumexp(stats.norm.logpdf(points, [0, 40], [1, 2]), b=[0.7, 0.3], axis=1)

    generator = np.random.default_rng(0)
    found = weighted_points(logarithms, np.array([[0.0], [40]]), np.eye(1), 500, generator)
    assert np.mean(found.resampled(1000, generator) > 20) == pytest.approx(0.3, abs=0.02)
