"""Every measured point of a fit, with its weight."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from subdiffx.problem.observed import Observed
from subdiffx.runtime.arrays import Array, Indices, Mask

CURVE_POINTS, MOST_TRACES = 200, 12
_LOG_FLOOR = 1e-4  # of the least measured value. The logarithm is exact to its square above that value


@dataclass(frozen=True)
class MeasuredGroup:
    """The measurements of one series, or of one field, in one experiment.

    Attributes:
        title: The name, after that of the experiment if there are several.
        axis: What its points follow each other in: "t", a coordinate, or "" for scattered places.
        labels: The headings of its "value", of "t" and of coordinates, where they hold.
        in_logs: Whether its noise is a share of the value, so that its logarithms are fitted.
        may_be_total: Whether it is an amount of which nobody has said whether it is a running total.
    """

    experiment: int
    name: str
    title: str
    is_field: bool
    cumulative: bool
    axis: str
    labels: dict[str, str]
    in_logs: bool = False
    may_be_total: bool = False


@dataclass(frozen=True)
class Points:
    """Where and when: `series` indexes the groups, and `places` has three coordinates, 0 for a series."""

    series: Indices
    times: Array
    places: Array

    def along(self, axis: str) -> Array:
        return self.times if axis == "t" else self.places[:, "xyz".index(axis)]

    def traces(self, axis: str) -> Array:
        """The time and the place of each point, with 0 for what varies along a curve over that axis."""
        varying = [axis == name if axis else name != "t" for name in "txyz"]
        return np.where(varying, 0, np.column_stack([self.times, self.places]))

    def on(self, group: int, axis: str, trace: Array) -> Mask:
        own: Mask = (self.series == group) & (self.traces(axis) == trace).all(axis=1)
        return own


@dataclass(frozen=True)
class Observations(Points):
    """The points stand by group, then by track, then along the group's axis.

    A track is one specimen's curve or one profile, and begins where `follows` is false. A residual is
    (measured − computed) · weight / scale, taken of the increments where the data are cumulative, and of the
    logarithms for a group `in_logs`. The scale is the standard deviation of that quantity if there are
    sigmas. Otherwise it is 1 for logarithms and for `plain` least squares, and else the root mean square of
    the group. `sides` are −1 where the value is only an upper limit, +1 for a lower one, and else 0.
    """

    groups: list[MeasuredGroup]
    observed: list[Observed]  # for each experiment
    follows: Mask
    values: Array
    scales: Array
    weights: Array
    sides: Array
    has_sigmas: bool
    plain: bool
    origins: list[str]
    remarks: list[str]
    warnings: list[str]
    is_spectrum: bool = False  # then the `times` are frequencies

    def of(self, experiment: int, points: Points | None = None) -> Mask:
        """Which of its own points, or of others, belong to an experiment."""
        mine: Mask = np.array([g.experiment == experiment for g in self.groups])[(points or self).series]
        return mine

    def increments(self, values: Array) -> Array:
        """The values, with each running total replaced by its rise."""
        chained = self.follows & np.array([group.cumulative for group in self.groups])[self.series]
        return values - np.where(chained, np.roll(values, 1), 0)

    @cached_property
    def in_logs(self) -> Mask:
        mask: Mask = np.array([group.in_logs for group in self.groups])[self.series]
        return mask

    @property
    def count(self) -> int:
        """How many points are values, and not limits."""
        return int(np.sum(self.sides == 0))

    @property
    def sigmas(self) -> Array:
        """The scales in the units of the values."""
        return self.scales * np.where(self.in_logs, self.increments(self.values), 1)

    @cached_property
    def size(self) -> float:
        """The norm of the residuals of a model that is wrong by 100 %, to first order."""
        return float(np.linalg.norm(self.increments(self.values) * self.weights / self.sigmas))

    @cached_property
    def level_sizes(self) -> Array:
        """What an error of 100 % is at each point, in the units of `levels`."""
        return np.where(self.in_logs, 1, self.values) * self.weights / self.scales

    def weighted(self, values: Array) -> Array:
        return self._transformed(self.increments(values))

    def levels(self, values: Array) -> Array:
        """Like `weighted`, but running totals stay totals. A value beyond its limit counts as the limit."""
        return self._transformed(np.where(self.sides * (values - self.values) > 0, self.values, values))

    def spread(self) -> float:
        """The sum of squares that a constant for each group leaves."""
        constant = np.where(self.in_logs, 1, self.increments(np.ones(self.values.size)))
        weighted, unit, total = self.weighted(self.values), constant * self.weights / self.scales, 0.0
        for mine in self.series == np.arange(len(self.groups))[:, None]:
            level = unit[mine] @ weighted[mine] / (unit[mine] @ unit[mine])
            total += float(np.sum((weighted[mine] - level * unit[mine]) ** 2))
        return total

    def _transformed(self, values: Array) -> Array:
        """A trial may give 0 or less in a tail, so far below the data the logarithm goes over into asinh."""
        if self.in_logs.any():
            logs = np.arcsinh(values / (2 * self._floors)) + np.log(self._floors)
            values = np.where(self.in_logs, logs, values)
        return values * (self.weights / self.scales)

    @cached_property
    def _floors(self) -> Array:
        sizes = np.where(self.in_logs, self.increments(self.values), 1)
        least = [sizes[self.series == index].min() for index in range(len(self.groups))]
        floors: Array = _LOG_FLOOR * np.array(least)[self.series]
        return floors

    def curves(self) -> Points:
        """Enough points for a smooth line through each place's series, and through each profile."""
        blocks = [np.zeros((0, 5))]
        for index, group in enumerate(self.groups):
            mine = self.series == index
            if group.axis:
                column = "txyz".index(group.axis) + 1
                rows = np.column_stack([self.series, self.times, self.places])[mine]
                line, rows[:, column] = _line(self.along(group.axis)[mine], group.axis == "t"), 0
                traces = np.unique(rows, axis=0)
                for row in traces[
                    np.unique(np.linspace(0, len(traces) - 1, MOST_TRACES).round().astype(int))
                ]:
                    blocks.append(np.tile(row, (line.size, 1)))
                    blocks[-1][:, column] = line
        rows = np.vstack(blocks)
        return Points(rows[:, 0].astype(int), rows[:, 1], rows[:, 2:])


def logarithmic(times: Array) -> bool:
    """Whether a linear axis would crowd most of the points into its first tenth."""
    later = times[times > 0]
    return bool(later.size and later.max() > 30 * later.min() and np.median(later) < 0.15 * later.max())


def _line(measured: Array, in_time: bool) -> Array:
    first, last = measured.min(), measured.max()
    if not in_time or last == 0:
        return np.unique(np.linspace(first, last, CURVE_POINTS))
    early = measured[measured > 0].min() / (1 if first > 0 else 10)
    return np.unique(
        [first, *np.geomspace(early, last, CURVE_POINTS // 2), *np.linspace(early, last, CURVE_POINTS // 2)]
    )
