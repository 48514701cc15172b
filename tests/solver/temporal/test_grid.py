"""Time grids, and the step ratios that each scheme accepts."""

import numpy as np
import pytest
from exact import Rod, cosine

import subdiffx as sd


def solved(grid, method=None, **options):
    rod = Rod(0.5)
    problem = sd.Problem(sd.interval(cells=rod.cells), 0.5, source="cos(3*t)")
    solution = sd.solve(problem, grid, method, probes=rod.probes, **options)
    return solution, rod.error(solution, lambda t: rod.driven(rod.load(1), cosine(3), t))


def test_the_strongest_proved_grading_runs():
    solution, error = solved(sd.TimeGrid(2, 200, grading=1.4499))
    np.testing.assert_allclose(solution.series["t"], 2 * np.linspace(0, 1, 201) ** 1.4499, rtol=1e-14)
    assert error < 2e-5


def test_steps_may_swing_between_the_proved_ratios():
    steps = np.tile([1, 1.7319, 0.86595, 1.4, 0.7], 40)
    points = np.append(0, np.cumsum(steps)) / steps.sum()
    solution, error = solved(sd.TimeGrid(points=points))
    assert solution.series["t"].tolist() == points.tolist()
    assert error < 2e-6


def test_times_between_steps_are_as_accurate_as_the_steps():
    between = np.random.default_rng(0).uniform(0, 1, 50)
    _, on_grid = solved(sd.TimeGrid(1, 100))
    solution, everywhere = solved(sd.TimeGrid(1, 100), times=[*between, 1e-9, 0.3, 0.1 + 0.2, 0, 1])
    assert solution.series["t"].size == 101 + 51
    assert everywhere < 1.1 * on_grid


@pytest.mark.parametrize("steps", [1, 2, 3, 4])
def test_very_few_steps(steps):
    assert solved(sd.TimeGrid(0.01, steps), times=[0.001])[1] < 1e-7


@pytest.mark.parametrize(
    ("grid", "scheme", "message"),
    [
        ({"end": 1, "steps": 10, "grading": 1.46}, "bdf3-l2", r"time.grading.*1\.7319.*1\.4499.*l2"),
        ({"end": 1, "steps": 10, "grading": 0.5}, "bdf3-l2", r"time.grading.*from 0\.5"),
        ({"points": [0, 1, 2, 4]}, "bdf3-l2", r"time.points.*t = 2 is 2 times.*Add points"),
        ({"points": [0, 1, 2, 2.4]}, "bdf3-l2", r"time.points.*0\.4 times"),
        ({"points": [0, 1, 2, 2.4]}, "l2", r"time.points.*at least 0\.457"),
        ({"end": 1, "steps": 1000, "grading": 200}, "l2", "steps vanish"),
        ({"end": 1}, "l2", "no error control"),
    ],
)
def test_unproved_grids_are_refused(grid, scheme, message):
    with pytest.raises(sd.InputError, match=message):
        solved(sd.TimeGrid(**grid), sd.Method(scheme=scheme))


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({}, "time.end is missing"),
        ({"end": 0}, "time.end"),
        ({"end": np.inf}, "time.end"),
        ({"end": 1, "steps": 0}, "time.steps"),
        ({"end": 1, "steps": 2.5}, "time.steps"),
        ({"end": 1, "steps": 10**12}, "time.steps.*10,000,000"),
        ({"end": 1, "steps": 10, "tolerance": 1e-3}, "both set the grid"),
        ({"end": 1, "grading": 1.2}, "needs time.steps"),
        ({"end": 1, "tolerance": 1e-14}, "time.tolerance"),
        ({"end": 1, "tolerance": 0}, "time.tolerance"),
        ({"points": [0.1, 0.2]}, "start at 0"),
        ({"points": [0, 1, 1]}, "rise"),
        ({"points": [0, np.nan]}, "finite"),
        ({"points": np.array(1.0)}, "list"),
        ({"end": 2, "points": [0, 1]}, "ends at 1"),
    ],
)
def test_bad_grids_are_refused(grid, message):
    with pytest.raises(sd.InputError, match=message):
        sd.TimeGrid(**grid)
