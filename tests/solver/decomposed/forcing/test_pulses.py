"""Pulses that travel through a sealed rod, at random times and speeds, and in many spellings."""

import numpy as np
import pytest
from exact import Term, mode
from sampling import seeds
from scipy import special

import subdiffx as sd

BELL, WINDOW = (lambda s: np.exp(-(s**2))), (lambda s: 1.0 * (abs(s) < 1))
# In s = (t − arrival − slowness·x)/w, with the shape in s.
SPELLINGS = [
    ("exp(-((t - {a} - {k}*x)/{w})^2)", BELL),
    ("{a} - {w} < t - {k}*x < {a} + {w}", WINDOW),
    ("exp(-(x - (t - {a})/{k})^2*({k}/{w})^2)", BELL),
    ("1/cosh(({a} + {k}*x - t)/{w})^2", lambda s: np.cosh(s) ** -2.0),
    ("heaviside(t - {k}*x - {a} + {w}) - heaviside(t - {k}*x - {a} - {w})", WINDOW),
    ("max(0, 1 - abs(t/{w} - {k}/{w}*x - {a}/{w}))", lambda s: np.maximum(0, 1 - abs(s))),
    ("2^(-(t - {a} - x*{k})*(t - {a} - x*{k})/({w}*{w}*log(2)))", BELL),
    (
        "(tanh((t - {a} - {k}*x)/{w} + 1) - tanh((t - {a} - {k}*x)/{w} - 1))/2",
        lambda s: (np.tanh(s + 1) - np.tanh(s - 1)) / 2,
    ),
    ("where((t - {a} - {k}*x)^2 > {w}^2, 0, 1)", WINDOW),
]


@pytest.mark.statistical
@pytest.mark.parametrize("seed", seeds(2, 12 * len(SPELLINGS)))
def test_a_travelling_pulse_leaves_its_mass(seed):
    random, (spelling, shape) = np.random.default_rng(seed), SPELLINGS[seed % len(SPELLINGS)]
    alpha, arrival, width = random.uniform(0.3, 1), random.uniform(5, 90), 10 ** random.uniform(-5, -1.5)
    slowness, end = random.choice([-1, 1]) * width * 10 ** random.uniform(-1, 0.7), 100
    text = spelling.format(a=arrival, k=f"({slowness})", w=width)
    problem = sd.Problem(
        sd.interval(cells=8), alpha, source=text, reaction=0.1, boundary={"default": sd.Flux()}
    )
    times = arrival + width * np.array([30, 100])
    tolerance = 1e-2 if shape is WINDOW else 1e-4
    solution = sd.solve(
        problem, sd.TimeGrid(end, tolerance=tolerance), sd.Method(scheme="bdf3-l2"), times=times
    )

    nodes, weights = special.roots_sh_legendre(8)
    s = (np.arange(-12, 12)[:, None] + nodes).ravel()
    delays = arrival + np.add.outer(slowness * nodes, width * s)
    kernels = [
        mode(alpha, 0.1, [Term(power=-1.0)], (t - delays).ravel()).reshape(delays.shape) for t in times
    ]
    wanted = width * weights @ kernels @ (shape(s) * np.tile(weights, 24))
    found = np.interp(times, solution.series["t"], solution.series["mass"])
    assert abs(found - wanted).max() < tolerance * solution.series["mass"].max()
    np.testing.assert_allclose(found, wanted, rtol=0.03)


@pytest.mark.filterwarnings("error::subdiffx.AccuracyWarning")
def test_a_source_that_underflows_outside_draws_no_warning():
    source, boundary = "exp(-((x + 1.2 - t)/0.06)^2)", {"default": sd.Flux()}
    problem = sd.Problem(sd.interval(cells=40), 1, source=source, boundary=boundary)
    solution = sd.solve(problem, sd.TimeGrid(3, tolerance=1e-4), sd.Method(scheme="bdf3-l2"))
    assert solution.series["mass"][-1] == pytest.approx(0.06 * np.sqrt(np.pi), rel=1e-4)
