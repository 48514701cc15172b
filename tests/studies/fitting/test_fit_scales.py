"""Values that start at or near 0, where their size says nothing of their scale."""

import numpy as np
import pytest
from scipy import optimize, special

import subdiffx as sd

pytestmark = pytest.mark.filterwarnings("ignore:the mesh")


def column(t, velocity, initial):
    """Ogata and Banks's solution at x = 1, for a diffusivity of 0.2 and an inlet at 1."""
    ahead, behind = (special.erfc((1 + sign * velocity * t) / np.sqrt(0.8 * t)) for sign in (-1, 1))
    return initial + (1 - initial) * (ahead + np.exp(velocity / 0.2) * behind) / 2


@pytest.mark.parametrize(
    ("time", "level", "start"),
    [(1e10, 1, 0), (1, 1e20, 0), (1, 1, 1e-13)],
    ids=["centuries in seconds", "atoms in a cubic metre", "nearly 0"],
)
def test_the_values_and_their_errors_are_those_of_a_closed_form(time, level, start):
    t = np.linspace(0.2, 2, 15)
    measured = column(t, 0.6, 0.2) + np.random.default_rng(0).normal(0, 0.003, t.size)
    best, covariance = optimize.curve_fit(column, t, measured, [0.6, 0.2])
    errors, units = np.sqrt(np.diag(covariance)), np.array([1 / time, level])

    stated = {"velocity": start, "initial": start, "diffusivity": 0.2 / time}
    ends = {"left": sd.Value(level), "right": sd.Outflow()}
    problem = sd.Problem(sd.interval((0, 4), cells=24), 1, **stated, boundary=ends)
    data, method = {"t": time * t, "well": level * measured}, sd.Method(degree=3)
    options = {"probes": {"well": 1}, "errors": "plain", "intervals": "linear", "compare": False}
    forward = {"velocity": (0, None)}
    fit = sd.fit(problem, sd.TimeGrid(2 * time), data, "velocity,initial", method, bounds=forward, **options)
    assert (abs([*fit.values.values()] / units - best) < 0.05 * errors).all()
    np.testing.assert_allclose([*fit.stderr.values()] / units, errors, rtol=0.01)
