"""A tail that is stepped is right to 1 % of itself, or draws a warning."""

import pytest
from exact import Rod, Term

import subdiffx as sd


@pytest.mark.filterwarnings("ignore::subdiffx.AccuracyWarning")
@pytest.mark.parametrize("spelling", ["t^1.5*exp(-t)", "t^1.5*exp(-t + 1e-30*x*t)"])
@pytest.mark.parametrize(
    ("grid", "wrong"),
    [
        (sd.TimeGrid(100, 301), True),
        (sd.TimeGrid(30, 600), False),
        (sd.TimeGrid(1e6, tolerance=1e-3), True),
        (sd.TimeGrid(30, tolerance=1e-4), False),
    ],
)
def test_a_wrong_tail_is_named_and_a_right_one_is_not(spelling, grid, wrong):
    rod, problem = Rod(0.6, 6), sd.Problem(sd.interval(cells=6), 0.6, source=spelling)
    solution = sd.solve(problem, grid, sd.Method(scheme="bdf3-l2"), probes=rod.probes)
    error = rod.error(solution, lambda t: rod.driven(rod.load(1), [Term(1, 1.5, -1)], t), [-1])
    assert (error > 0.01) == wrong
    assert any("tail may be off" in note for note in solution.summary["warnings"]) == wrong
