"""The global error of the field.

To first order, the error of the basic solution solves the linearised equation with all its defects as
the source. The difference of the two solutions solves the same equation, with whatever growth and fading
the model has, for the difference of their defects. The corrected one's are far smaller where the solution
is smooth. So that difference is the basic solution's error, and stands for the corrected one's.
"""

from dataclasses import dataclass

import numpy as np

from subdiffx.runtime.arrays import Array
from subdiffx.solver.collocated.norms import Norms
from subdiffx.solver.collocated.step import Step

_COVER = 2.0  # `missed` is known only roughly, and only on the mean over its step


@dataclass(frozen=True)
class GlobalError:
    """For each species, the largest L² norms of the error and of the solution at some times of a step."""

    errors: Array
    sizes: Array


def global_error(corrected: Step, basic: Step, norms: Norms, rows: Array, singularity: float) -> GlobalError:
    """At the `rows` of a step, under data whose worst singularity is t^−`singularity`. Collective."""
    differences = corrected.values - basic.at_degree(corrected.rule)
    weights = corrected.weights(with_later_stages(corrected, rows))
    errors = norms.of_combinations(weights, differences).max(axis=0)
    sizes = norms.of_combinations(weights, corrected.values).max(axis=0)
    return GlobalError((safety(corrected.rule.degree, singularity) if singularity else 1) * errors, sizes)


def with_later_stages(step: Step, rows: Array) -> Array:
    """The times at which to compare the two solutions, since their difference may pass through 0 at a row."""
    stages = step.span.start + step.span.length * step.rule.whole.nodes
    return np.append(rows, stages[stages > rows[0]])


def wider_apart(corrected: Step, basic: Step, missed: Array, scales: Array, norms: Norms) -> Array:
    """A change of the basic solution's stages that makes the difference cover an error in both.

    At a switch or a kink, the corrected solution's error `missed` is as large as the basic one's, and
    their difference may be small by chance. So a multiple of it is put into that difference, with the sign
    that widens it, as in LINPACK's estimate of a condition number. It then grows or fades as the error does.
    """
    change = _COVER * np.tensordot(corrected.rule.stages(basic.rule.points), missed, 1)
    difference = basic.values[-1] - corrected.values[-1]
    with np.errstate(over="ignore"):
        plus, minus = (norms((difference + sign * change[-1])[None]) / scales for sign in (1, -1))
        return change if (plus**2).sum() >= (minus**2).sum() else -change


def safety(degree: int, singularity: float) -> float:
    """The corrected solution's error over its difference from the basic one, or 1 if that is less.

    Near a singularity t^−g, the error at the degree p falls only as p^(2g − 2), as that of Radau's
    quadrature does. With g = 0 that also holds for the first step after a jump, at a low order.
    """
    return float(max(1 / ((degree / (degree - 1)) ** (2 - 2 * singularity) - 1), 1))
