"""The size of data in time, apart from their integrable singularities. Other singularities are refused."""

import numpy as np

from subdiffx.expressions.jets import Jet
from subdiffx.expressions.tree import evaluate
from subdiffx.forms.values import pole
from subdiffx.runtime.arrays import Array
from subdiffx.solver.decomposed.forcing.expansions import Moment
from subdiffx.solver.decomposed.forcing.powers import PowerSeries
from subdiffx.solver.survey import Survey


class Envelope:
    """Made from the data's `sizes` at some `times`, and their expansions.

    Attributes:
        scale: The largest size, after weighting.
    """

    def __init__(self, survey: Survey, times: Array, sizes: Array, jets: list[tuple[Moment, Jet]]) -> None:
        self._survey, self._end = survey, survey.end
        growths = {moment.start: self._singularity(moment, jet) for moment, jet in jets}
        self._growths = {start: growth for start, growth in growths.items() if growth > 0}
        sizes = sizes * self.weight(times)
        self.scale = float(sizes.max())
        self._refuse_pole(float(times[sizes.argmax()]))

    def weight(self, times: Array) -> Array:
        """A factor that takes integrable singularities out of the data's size."""
        weight = np.ones_like(times)
        for start, growth in self._growths.items():
            weight = np.minimum(weight, np.where(times > start, abs(times - start) / self._end, 1) ** growth)
        return weight

    def overshoot(self, series: PowerSeries) -> float:
        """How many times larger than the data a series grows."""
        times = series.start + (self._end - series.start) * np.geomspace(1e-12, 1, 80)
        peak = (abs(series.integral(0, times)).max(axis=1) * self.weight(times)).max()
        return float(peak / self.scale) if self.scale else 0.0

    def _singularity(self, moment: Moment, jet: Jet) -> float:
        growth = -jet.lead if jet.order > 0 else moment.growth(self._survey.sample_points)
        if growth > 0.999:
            raise self._survey.datum.fault(
                f"it is not integrable at t = {moment.start:.6g}. Keep every power of time above −1 there."
            )
        return growth

    def _refuse_pole(self, start: float) -> None:
        survey, end = self._survey, self._end

        def size(times: Array) -> Array:
            inside = times[:, 0].clip(1e-12 * end, end)
            values = evaluate(survey.node, {**survey.sample_points, "t": inside[:, None]})
            return np.nan_to_num(abs(values), posinf=np.inf).max(axis=1) * self.weight(inside)

        if survey.node.in_time:
            peak, growth = pole(size, np.array([start]), np.array([[min(start / 2, end / 512)]]))
            if growth > 0.15:
                raise survey.datum.fault(
                    f"it grows without bound near t = {peak[0]:.6g}, and may not be integrable. "
                    "Remove the pole."
                )
