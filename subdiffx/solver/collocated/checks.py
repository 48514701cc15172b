"""Whether rows may be reported: the global errors beside the tolerance, as they come and at the end."""

from dataclasses import dataclass

import numpy as np

from subdiffx.runtime.arrays import Array
from subdiffx.runtime.errors import SolveError
from subdiffx.solver.collocated.estimate import global_error, with_later_stages
from subdiffx.solver.collocated.march import March
from subdiffx.solver.collocated.pair import Discretisation
from subdiffx.solver.collocated.scales import Scales
from subdiffx.solver.collocated.series_errors import SeriesErrors
from subdiffx.solver.collocated.tolerances import TAIL_ERROR

_UNSEEN = 0.2  # of the local tolerance: what the solves may leave in both solutions alike
_TAIL = "the tail is too small to be right to 1 %."
_USELESS = 0.01  # an error at which a run ends even though no tolerance was given


@dataclass(frozen=True)
class Verdict:
    """On the rows of one step.

    Attributes:
        field_errors, series_errors: The absolute errors of each species and of each series.
        field, tail, series: The worst of each kind, relative to what is allowed.
    """

    field_errors: Array
    series_errors: Array
    field: float
    tail: float
    series: float


class Checks:
    """For a `tolerance`, which is `explicit` if the user has given it. All collective.

    Attributes:
        errors: Each species' largest at any row that has been reported.
        notes: What has fallen short so far.
    """

    def __init__(
        self, shared: Discretisation, series: SeriesErrors, tolerance: float, explicit: bool
    ) -> None:
        self._shared, self.series, self._tolerance, self._explicit = shared, series, tolerance, explicit
        self.errors = np.zeros(len(shared.initial))
        self.notes: list[str] = []

    def judge(self, march: March, rows: Array, requested: Array) -> Verdict:
        """The latest step at some rows. Tails and series count at those that were `requested`."""
        corrected, basic = march.solutions
        found = global_error(
            corrected.step, basic.step, self._shared.norms, rows, self._shared.timeline.singularity
        )
        scales, peaks = march.scales.at(rows[0]), march.scales.sizes
        errors = found.errors + _UNSEEN * march.tolerances.local * scales
        tail, of_series = 0.0, np.zeros(len(self.series.columns))
        if requested.size:
            allowed = TAIL_ERROR * np.maximum(found.sizes, march.scales.promised_depth * peaks)
            in_tail = found.sizes < peaks / 2
            tail = float((found.errors[in_tail] / allowed[in_tail]).max(initial=0))
        if requested.size and self.series.columns:
            times = with_later_stages(corrected.step, requested)
            of_series = self.series.differences(march.readouts, times, march.scales, corrected.solved.system)
        series = self.series.relative(of_series, scales, with_foresight=True).max(initial=0)
        return Verdict(
            errors,
            of_series,
            float((errors / scales).max()) / self._tolerance,
            tail,
            series / self._tolerance,
        )

    def record(self, verdict: Verdict, t: float) -> None:
        """Take in rows up to t that no further pass would improve. Raises an error if they are too poor."""
        cause = "and shorter steps do not help. The model amplifies errors, even those of rounding"
        self._require(verdict.field * self._tolerance, f"at t = {t:.6g}, {cause}")
        if verdict.tail > 1 and not any(_TAIL in note for note in self.notes):
            self.notes.append(f"from t = {t:.4g} on, {_TAIL}")
        self.errors = np.maximum(self.errors, verdict.field_errors)
        self.series.errors = np.maximum(self.series.errors, verdict.series_errors)

    def conclude(self, scales: Scales) -> None:
        """At the end, judge all rows by the true scales."""
        error = self.time_error(scales)
        self._require(error, "since the solution stayed far smaller than a first pass had shown")
        if error > self._tolerance:
            self.notes.append(
                f"the tolerance of {self._tolerance:g} was not met: the time error is about {error:.1e}."
            )
        self.notes += self.series.notes(scales.so_far(), self._tolerance)

    def time_error(self, scales: Scales) -> float:
        """That of the rows so far. A species that has stayed 0 has none."""
        return float((self.errors / scales.so_far())[scales.sizes > 0].max(initial=0))

    def _require(self, error: float, cause: str) -> None:
        if error > self._tolerance and (self._explicit or error > _USELESS):
            raise SolveError(
                f"time.tolerance = {self._tolerance:g} cannot be met: the time error is about {error:.1e} "
                f"{cause}. Raise the tolerance, or end sooner."
            )
