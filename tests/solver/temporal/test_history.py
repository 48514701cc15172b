"""The blocked history against the direct sum."""

import numpy as np
import pytest
from scipy.special import gamma

from subdiffx.solver.temporal import exponentials, l2
from subdiffx.solver.temporal.grid import graded
from subdiffx.solver.temporal.history import History
from subdiffx.solver.temporal.steppers import STEPPERS, Diagonal

ORDERS = [0.01, 0.3, 0.5, 0.9, 0.999, 1.0]


def derivatives(history, increments):
    rows = []
    for increment in increments:
        weight, known = history.split()
        rows.append(weight * increment + known)
        history.push(increment)
    return np.array(rows)


@pytest.mark.parametrize("nu", [1e-3, 0.01, 0.5, 0.99, 0.999999])
@pytest.mark.parametrize(("shortest", "longest"), [(1e-3, 1), (1e-20, 1), (1, 1e9)])
def test_sum_of_exponentials_matches_the_kernel(nu, shortest, longest):
    rates, weights = exponentials.kernel_sum(nu, shortest, longest)
    t = np.geomspace(shortest, longest, 500)
    np.testing.assert_allclose(np.exp(-np.outer(t, rates)) @ weights, t ** (nu - 1) / gamma(nu), rtol=1e-11)


@pytest.mark.parametrize("nu", [0.0, *ORDERS])
@pytest.mark.parametrize(("end", "grading"), [(1, 1), (3e8, 1.4), (1e-6, 6)])
def test_history_equals_the_direct_sum(nu, end, grading):
    times = graded(end, 301, grading)
    increments = np.random.default_rng(1).normal(size=(301, 3))
    weights = l2.weights(times, nu)
    errors = abs(derivatives(History(times, nu, 3), increments) - weights @ increments)
    assert (errors <= 1e-11 * abs(weights) @ abs(increments)).all()


@pytest.mark.parametrize("alpha", ORDERS)
@pytest.mark.parametrize(("scheme", "grading"), [("bdf3-l2", 1), ("bdf3-l2", 1.4), ("l2", 1), ("l2", 5)])
def test_blocks_do_not_show_in_the_solution(scheme, grading, alpha):
    times, system = graded(2.0, 400, grading), Diagonal(np.array([0, 1, 1e3, 1e8]))
    sources = np.outer(np.sin(3 * times[1:]) ** 3, np.ones(4))
    blocked = STEPPERS[scheme](system, alpha, times).advance(sources)
    direct = STEPPERS[scheme](system, alpha, times, block=400).advance(sources)
    assert (abs(blocked - direct) <= 1e-10 * abs(direct).max(axis=0)).all()


def test_history_stays_small():
    def stored(steps):
        return sum(array.size for array in History(graded(1.0, steps), 0.5, 1).state().values())

    assert stored(100_000) < min(100, 1.25 * stored(10_000))


@pytest.mark.parametrize("scheme", STEPPERS)
@pytest.mark.parametrize("stop", [1, 2, 32, 45])
def test_a_restored_stepper_continues(scheme, stop):
    times, system = graded(1.0, 100, 1.2), Diagonal(np.array([2.0, 50.0]))
    sources = np.outer(times[1:] ** 3, [1, -1])
    whole, first, second = (STEPPERS[scheme](system, 0.4, times) for _ in range(3))
    first.advance(sources[:stop])
    second.restore(stop, first.state())
    np.testing.assert_allclose(second.advance(sources[stop:]), whole.advance(sources)[stop:], rtol=1e-10)
