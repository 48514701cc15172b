"""Noticing that a run cannot go on, and naming the cause from what it has done so far."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from subdiffx.forms.general.integrals import OutOfRange
from subdiffx.runtime import limits
from subdiffx.runtime.arrays import Array, Mask
from subdiffx.runtime.errors import SolveError

_MOST_FORCED = 20  # steps in a row that were too short to be shortened, and were taken with their errors
_SOON = 1e-8  # of the time: leaps so close together count as being in a row
# The pace is judged over so many steps. A run has stuck if a quarter of them could not be solved at first,
# they got no further than twice those before, and at that pace it would need more than _HOPELESS steps.
_WINDOW, _HOPELESS = 20, 20_000
_DECADES = 100.0  # the ratio between the distances from a blow-up at which the solution is compared


@dataclass
class PassRecord:
    """The record of a pass.

    Attributes:
        names: Those of the species.
        bounded: Whether each has been proved to stay finite.
        jumping: The keys of the formulas that jump with the solution.
        times, heights: The end of each step, and each species' largest absolute value there.
    """

    names: Sequence[str]
    bounded: Mask
    jumping: Sequence[str]
    end: float
    times: list[float] = field(default_factory=list)
    heights: list[Array] = field(default_factory=list)
    _unsolved: list[bool] = field(default_factory=list)
    _leaps: list[float] = field(default_factory=list)
    _forced: int = 0

    def add(self, t: float, heights: Array, forced: bool, unsolved: bool) -> None:
        """Take in a step, and raise the cause if the run is going nowhere.

        Args:
            forced: Whether it was taken with too large an error.
            unsolved: Whether a longer try at it could not be solved.
        """
        self.times.append(t)
        self.heights.append(heights)
        self._unsolved.append(unsolved)
        self._forced = self._forced + 1 if forced else 0
        if not heights.max() < limits.NUMBER_SIZE:
            raise self._unbounded(int(np.nan_to_num(heights, nan=np.inf).argmax()))
        if self._forced > _MOST_FORCED or len(self.times) > limits.STEPS:
            raise self.diagnosis(None)
        if self.jumping and self._has_stuck():
            raise SolveError(
                f"the solution sticks at a jump of {' or '.join(self.jumping)} from about t = {t:.6g} on: "
                "both sides drive it back there. Smooth the jump, as with a narrow tanh or u/(K + u)."
            )

    def may_leap(self) -> bool:
        """Whether a leap to another branch is worth a try. If a few have not helped, more will not."""
        self._leaps = [t for t in self._leaps if t > (1 - _SOON) * self.times[-1]] + self.times[-1:]
        return 0 < len(self._leaps) <= _MOST_FORCED

    def diagnosis(self, cause: SolveError | None) -> SolveError:
        """Why no step is short enough. `cause` is why the last try failed, unless that was its error."""
        t = self.times[-1] if self.times else 0.0
        if (exploding := np.flatnonzero(self._explodes() & ~self.bounded)).size:
            return self._unbounded(int(exploding[self.heights[-1][exploding].argmax()]))
        if isinstance(cause, OutOfRange):
            return SolveError(f"the solution leaves the range of a formula at t = {t:.6g}: {cause}.")
        reason = cause or "it changes faster than any step can follow"
        return SolveError(
            f"the solution cannot be continued beyond t = {t:.6g}: {reason}. Look for a formula that is "
            "singular there or jumps with the solution, and smooth it."
        )

    def _explodes(self) -> Mask:
        """Whether each species' rise does not fade as the last time is approached.

        Like (T − t)^−p or −log(T − t), a solution that blows up at T gains at least as much in each decade
        of T − t as in the one before. One that stays finite gains ever less.
        """
        none = np.zeros(len(self.names), dtype=bool)
        if len(self.times) < 3:
            return none
        times, heights = np.array(self.times), np.array(self.heights)
        distances = _DECADES ** np.arange(1, 4) * (times[-1] - times[-2])
        if distances[-1] > times[-1] - times[0]:
            return none
        logs = np.log(times[-1] - times[:-1])[::-1]
        near, middle, far = np.transpose([np.interp(np.log(distances), logs, h[-2::-1]) for h in heights.T])
        # Steps sample the rise coarsely, and rounding alone must not count as one.
        return np.asarray((near - middle > 0.7 * (middle - far)) & (middle - far > 1e-3 * middle))

    def _has_stuck(self) -> bool:
        if len(self.times) <= 2 * _WINDOW or len(self.times) % _WINDOW:
            return False
        before, latest = np.diff(self.times[-1 - 2 * _WINDOW :: _WINDOW])
        hopeless = _WINDOW * (self.end - self.times[-1]) > _HOPELESS * latest
        return bool(hopeless and latest < 2 * before and sum(self._unsolved[-_WINDOW:]) >= _WINDOW / 4)

    def _unbounded(self, species: int) -> SolveError:
        return SolveError(
            f"{self.names[species]} grows without bound near t = {self.times[-1]:.6g}, where it has reached "
            f"{self.heights[-1][species]:.2g}. End the run before that, or limit the growth in the model."
        )
