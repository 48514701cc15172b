"""The global error in time, from the distance between a solution and its companion."""

from dataclasses import dataclass, replace

import numpy as np

from subdiffx.runtime.arrays import Array
from subdiffx.solver.collocated.march import TAIL, TAIL_DEPTH, Aim, March
from subdiffx.solver.collocated.norms import Norms

_LOCAL = 0.4  # of the tolerance, for each step
_LEAST_LOCAL = 3e-14
_LEAST_DEGREE, _MOST_DEGREE = 4, 9
_UNSEEN = 0.2  # of the local tolerance: what the solves leave in both solutions alike


def first_aim(tolerance: float, lively: bool = False) -> Aim:
    """Over many cycles, the highest degree takes the fewest steps at any tolerance."""
    return Aim(_MOST_DEGREE if lively else _degree(tolerance), _LOCAL * tolerance)


def for_costly_solves(aim: Aim) -> Aim:
    """On a basis, further stages of a linear model cost less than the further steps that they save."""
    return replace(aim, degree=min(aim.degree + 2, _MOST_DEGREE))


def tighter(aim: Aim, excess: float, far_to_go: bool) -> Aim | None:
    """For another pass, after one whose error was `excess` times too large. None if rounding rules it out."""
    if aim.local <= _LEAST_LOCAL:
        return None
    factor = max(0.3 / excess, 1e-3) * ((0.03 if aim.caution else 0.3) if far_to_go else 1)
    local = max(factor * aim.local, _LEAST_LOCAL)
    return replace(aim, degree=max(aim.degree, _degree(local / _LOCAL)), local=local, caution=True)


def _degree(tolerance: float) -> int:
    return int(np.clip(round(-np.log10(tolerance)), _LEAST_DEGREE, _MOST_DEGREE))


@dataclass(frozen=True)
class Estimate:
    """For each species: the error and the largest norm at some rows of a step. `tail` is the error
    at the requested ones among them, beside what is allowed there.
    """

    errors: Array
    sizes: Array
    tail: float


def estimate(march: March, norms: Norms, rows: Array, requested: Array, singularity: float) -> Estimate:
    """At the `rows` of the latest step. Collective.

    Where the solution is smooth, the companion's error is much the larger. Near a singularity t^−g the
    errors fall as the degree to the power 2(g − 1) only, and their difference is a small part of them.
    """
    step, companion = march.step, march.companion
    assert step is not None
    assert companion is not None
    degree, nodes = step.rule.degree, step.span.start + step.span.length * step.rule.whole.nodes
    safety = 1 / ((degree / (degree - 1)) ** (2 * (1 - singularity)) - 1) if singularity else 1
    differences = step.values - companion.at(nodes)
    # The difference may pass through zero at a row, so the later stages count too.
    weights = step.weights(np.append(rows, nodes[nodes > rows[0]]))
    errors = max(safety, 1) * norms.of_combinations(weights, differences).max(axis=0)
    sizes = norms.of_combinations(weights, step.values).max(axis=0)
    peaks = np.maximum(march.peaks, sizes)
    allowed = 5 * TAIL * np.maximum(sizes, TAIL_DEPTH * peaks)
    tail = float((errors / np.maximum(allowed, 1e-300)).max()) if requested.size else 0.0
    return Estimate(errors + _UNSEEN * march.aim.local * peaks, sizes, tail)
