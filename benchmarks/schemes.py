"""The product and its baselines, on the same matrices, loads and linear solver. For one rank.

A scheme takes a problem and a number of steps up to t = 1. After each step it yields the time, and
a function that gives the field.
"""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
from scipy.special import gamma

import subdiffx as sd
from subdiffx.expressions.tree import evaluate
from subdiffx.forms.discrete import Discrete
from subdiffx.forms.loads import terms
from subdiffx.runtime.arrays import Array
from subdiffx.solver.algebra.pencil import system_of

type Steps = Iterator[tuple[float, Callable[[], Array]]]
type Scheme = Callable[[sd.Problem, int], Steps]

BLOCK = 32


class Equations:
    """M ∂ᵅu + K u = load(t), as the product assembles it. A product's profile is assembled once."""

    def __init__(self, problem: sd.Problem) -> None:
        discrete = Discrete(problem, 1)
        self.space, self.system = discrete.space, system_of(discrete, {})
        initial, source = terms(self.space, discrete.equations[0], [])
        self.initial_load = initial.profile(initial.node)
        products, self._nonseparable = source.split(1.0)
        self._products = [(source.profile(space), time) for space, time in products]

    @cached_property
    def initial(self) -> Array:
        return self.system.pencil.full_mass.project(self.initial_load, free_only=True)

    def load(self, t: float) -> Array:
        parts = [profile * evaluate(time, {"t": t}) for profile, time in self._products]
        parts += [self._nonseparable.at(t)] if self._nonseparable else []
        return sum(parts[1:], parts[0])


def subdiffx(problem: sd.Problem, steps: int) -> Steps:
    for state in sd.states(problem, sd.TimeGrid(1, steps)):
        if state.t:
            yield state.t, lambda state=state: state.u.x.array  # type: ignore[misc]


def l1(problem: sd.Problem, steps: int, grading: float) -> Steps:
    """The L1 scheme at the times (n/N)^grading. Order 2 − α, if the grading is strong enough."""
    equations, times = Equations(problem), (np.arange(steps + 1) / steps) ** grading
    return _marched(equations, times, l1_weights(times, problem.alpha), lambda n: equations.load(times[n]))


def l1_weights(times: Array, alpha: float) -> Callable[[int], Array]:
    """For each n, the weights of the increments up to that time."""
    lengths, power = np.diff(times), 1 - alpha

    def weights(n: int) -> Array:
        since = times[n] - times[: n - 1]
        older = -(since**power) * np.expm1(power * np.log1p(-lengths[: n - 1] / since))
        return np.append(older, lengths[n - 1] ** power) / (lengths[:n] * gamma(1 + power))

    return weights


def convolution_quadrature(problem: sd.Problem, steps: int) -> Steps:
    """BDF3 convolution quadrature with the corrections of Jin, Li and Zhou (2017). Order 3 at fixed t > 0."""
    equations, times = Equations(problem), np.arange(steps + 1) / steps
    kernel = np.cumsum(_bdf3_power(problem.alpha, steps)) * steps**problem.alpha
    first, second, third = map(equations.load, times[:3])
    imbalance = first - equations.system.stiffness(equations.initial)
    slope = (4 * second - 3 * first - third) / 2
    corrected = {1: second + 11 / 12 * imbalance + slope / 12, 2: third - 5 / 12 * imbalance}

    def load(n: int) -> Array:
        return corrected[n] if n in corrected else equations.load(times[n])

    return _marched(equations, times, lambda n: kernel[n - 1 :: -1], load)


def _marched(
    equations: Equations, times: Array, weights: Callable[[int], Array], load: Callable[[int], Array]
) -> Steps:
    """Solve M Σ_j weights(n)[j] δ_j + K u_n = load(n) for the increments δ.

    The history is the direct sum, at the speed of one matrix product for each block of steps.
    """
    system, u = equations.system, equations.initial
    increments = np.empty((times.size - 1, u.size))
    system.pencil.solver.expect(len(increments))
    for first in range(0, len(increments), BLOCK):
        rows = [weights(n + 1) for n in range(first, min(first + BLOCK, len(increments)))]
        far = np.array([row[:first] for row in rows]) @ increments[:first]
        for n, (row, known) in enumerate(zip(rows, far, strict=True), first):
            known += row[first:n].copy() @ increments[first:n]
            rhs = load(n + 1) - system.stiffness(u) - system.mass(known)
            increments[n] = system.solve(row[n], 1.0, rhs, list(increments[max(n - 8, 0) : n][::-1]))
            u = u + increments[n]
            yield times[n + 1], u.view


def _bdf3_power(alpha: float, count: int) -> Array:
    """The series of BDF3's generating polynomial to the power α, by J. C. P. Miller's recurrence."""
    p = 11 / 6, -3, 3 / 2, -1 / 3
    series = [p[0] ** alpha]
    for n in range(1, count):
        parts = (((alpha + 1) * k - n) * p[k] * series[n - k] for k in range(1, min(n, 3) + 1))
        series.append(sum(parts) / (n * p[0]))
    return np.array(series)
