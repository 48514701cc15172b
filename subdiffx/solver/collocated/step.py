"""One step of the solution, as a polynomial in time."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from subdiffx.runtime.arrays import Array
from subdiffx.solver.temporal.radau import Radau


@dataclass(frozen=True)
class Span:
    """The times of a step. A `fresh` one follows t = 0 or a switch, where the solution may jump."""

    start: float
    stop: float
    fresh: bool

    @property
    def length(self) -> float:
        return self.stop - self.start

    def times(self, rule: Radau) -> Array:
        """Those of the stages. Data are taken from within the step, whichever way they switch at its ends."""
        margin = min(4 * np.spacing(self.stop), self.length / 8)
        return np.clip(self.start + self.length * rule.points, None, self.stop - margin)

    def fractions(self, times: Array) -> Array:
        return (times - self.start) / self.length


@dataclass(frozen=True)
class Step:
    """`values` holds the solution at the start and at each stage, as (1 + stages, species, owned nodes)."""

    span: Span
    rule: Radau
    values: Array

    def weights(self, times: Array) -> Array:
        """The rows that take `values` to the solution at these times."""
        return _weights(self.rule, self.span.fresh, self.span.fractions(times))

    def at(self, times: Array) -> Array:
        return np.tensordot(self.weights(times), self.values, 1)

    def at_degree(self, rule: Radau) -> Array:
        """The solution at the start and at the stages of another rule."""
        return np.tensordot(_change_of_degree(self.rule, self.span.fresh, rule), self.values, 1)


def _weights(rule: Radau, fresh: bool, fractions: Array) -> Array:
    """After a jump, the value before it says nothing about the solution, so only the stages count."""
    return np.pad(rule.stages(fractions), ((0, 0), (1, 0))) if fresh else rule.whole(fractions)


@cache
def _change_of_degree(rule: Radau, fresh: bool, other: Radau) -> Array:
    return _weights(rule, fresh, other.whole.nodes)
