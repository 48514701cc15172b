"""What one pass allows to each step, and how the next pass tightens that."""

from dataclasses import dataclass

import numpy as np

# A step's share of the tolerance. What it leaves behind is weighted separately: see `defect`.
_LOCAL = 0.4
_LEAST_LOCAL = 3e-14  # about a hundred roundings
# A degree for each digit, and one for the correction, takes the least time within these limits. Empirical.
_LEAST_DEGREE, _MOST_DEGREE = 5, 9
TAIL_ERROR = 5e-3  # in a tail at a requested time, beside its own size: half of the 1 % that is promised
_LOCAL_TAIL = 1e-4  # the same for one step. A tail of twelve decades adds up those of some fifty
_KERNEL = 1e-3  # the sums of exponentials' share of the local tolerance. A digit costs few terms


@dataclass(frozen=True)
class Tolerances:
    """Those of one pass.

    Attributes:
        degree: That of the reported solution.
        local: The error allowed to a step, relative to the species' scale.
        tail: The same relative to its present size, once that has fallen far below its peak.
    """

    degree: int
    local: float
    tail: float = _LOCAL_TAIL

    @classmethod
    def first(cls, tolerance: float, oscillatory: bool = False) -> "Tolerances":
        """Over many cycles, the highest degree takes the fewest steps at any tolerance."""
        return cls(_MOST_DEGREE if oscillatory else _degree(tolerance), _LOCAL * tolerance)

    @property
    def kernel(self) -> float:
        """The relative accuracy of the sums of exponentials."""
        return max(_KERNEL * self.local, 1e-15)

    def for_costly_solves(self) -> "Tolerances":
        """On a basis, two more stages of a linear model cost less than the steps that they save."""
        return Tolerances(min(self.degree + 2, _MOST_DEGREE), self.local, self.tail)

    def tighter(self, excess: float, far_to_go: bool) -> "Tolerances | None":
        """For another pass, after one whose error was `excess` times too large. None at rounding.

        The global error is about proportional to the local one, and the aim is 0.3 of what is allowed.
        With `far_to_go` the error may grow further, so each such pass gains at least two digits. No pass
        gains more than three from the excess, which means little once the solution is lost.
        """
        if self.local <= _LEAST_LOCAL:
            return None
        factor = max(0.3 / excess, 1e-3) * (0.03 if far_to_go else 1)
        local = max(factor * self.local, _LEAST_LOCAL)
        return Tolerances(max(self.degree, _degree(local / _LOCAL)), local, self.tail * local / self.local)


def _degree(tolerance: float) -> int:
    return int(np.clip(1 + round(-np.log10(tolerance)), _LEAST_DEGREE, _MOST_DEGREE))
