"""Every measured point of a fit, with its weight."""

from dataclasses import dataclass

import numpy as np

from subdiffx.problem.observed import Observed
from subdiffx.runtime.arrays import Array, Indices, Mask

CURVE_POINTS, MOST_TRACES = 200, 12


@dataclass(frozen=True)
class MeasuredGroup:
    """The measurements of one series, or of one field, in one experiment.

    Attributes:
        title: The name, after that of the experiment if there are several.
        axis: What its points follow each other in: "t", a coordinate, or "" for scattered places.
        labels: The headings of its "value", of "t" and of coordinates, where they hold.
    """

    experiment: int
    name: str
    title: str
    is_field: bool
    cumulative: bool
    axis: str
    labels: dict[str, str]


@dataclass(frozen=True)
class Points:
    """Where and when: `series` indexes the groups, and `places` has three coordinates, 0 for a series."""

    series: Indices
    times: Array
    places: Array

    def along(self, axis: str) -> Array:
        return self.times if axis == "t" else self.places[:, "xyz".index(axis)]


@dataclass(frozen=True)
class Observations(Points):
    """The points stand by group, then by track, then along the group's axis.

    A track is one specimen's curve or one profile, and begins where `follows` is false. A residual is
    (measured − computed) · weight / scale, taken of the increments where the data are cumulative. The
    scale is the point's standard deviation if there are such, and else the root mean square of its group.
    """

    groups: list[MeasuredGroup]
    observed: list[Observed]  # for each experiment
    follows: Mask
    values: Array
    scales: Array
    weights: Array
    has_sigmas: bool
    origins: list[str]
    remarks: list[str]
    warnings: list[str]

    def of(self, experiment: int, points: Points | None = None) -> Mask:
        """Which of its own points, or of others, belong to an experiment."""
        mine: Mask = np.array([g.experiment == experiment for g in self.groups])[(points or self).series]
        return mine

    def increments(self, values: Array) -> Array:
        """The values, with each running total replaced by its rise."""
        chained = self.follows & np.array([group.cumulative for group in self.groups])[self.series]
        return values - np.where(chained, np.roll(values, 1), 0)

    def weighted(self, values: Array) -> Array:
        return self.increments(values) * (self.weights / self.scales)

    def spread(self) -> float:
        """The sum of squares that a constant for each group leaves."""
        weighted, unit, total = self.weighted(self.values), self.weighted(np.ones(self.values.size)), 0.0
        for mine in self.series == np.arange(len(self.groups))[:, None]:
            level = unit[mine] @ weighted[mine] / (unit[mine] @ unit[mine])
            total += float(np.sum((weighted[mine] - level * unit[mine]) ** 2))
        return total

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
