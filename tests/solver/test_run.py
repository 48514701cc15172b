"""What a run says about the model itself."""

import warnings

import pytest

import subdiffx as sd

LAYERS, SEALED = "where(x < 0.5, 1, 0.5)", {"default": sd.Flux()}


def solved(alpha, boundary, model=None, **output):
    problem = sd.Problem(sd.interval(cells=8), alpha, initial="2*(x < 0.5)", boundary=boundary, **model or {})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sd.AccuracyWarning)
        solution = sd.solve(problem, sd.TimeGrid(10, tolerance=1e-3), **output)
    return solution, any("does not conserve" in note for note in solution.summary["warnings"])


def test_orders_that_differ_lose_mass_and_say_so():
    solution, warned = solved(LAYERS, SEALED)
    assert solution.series["mass"].max() > 1.1 > 0.9 > solution.series["mass"][-1]
    assert warned


@pytest.mark.parametrize(("output", "expected"), [({}, False), ({"series": {"out": "1 - mass"}}, True)])
def test_a_body_that_is_held_warns_only_if_its_mass_is_used(output, expected):
    assert solved(LAYERS, {}, **output)[1] == expected


def test_a_memory_term_keeps_the_inflow_an_amount():
    memory = {"memory": {"traps": sd.Memory("where(x < 0.5, 0.8, 0.5)", capacity=1)}}
    solution, warned = solved(1, {"left": sd.Flux(0.1), "right": sd.Flux()}, memory, fluxes=["left"])
    assert solution.series["inflow_left"][-1] == pytest.approx(1, rel=1e-3)
    assert not warned
