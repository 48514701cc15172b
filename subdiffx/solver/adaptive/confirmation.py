"""Whether a run gives what the last trial of the search for its mesh gave.

The estimate of the error in space belongs to that trial, whose steps are longer than the run's. If those
have passed over something, as a brief reaction, then the mesh was chosen for another solution.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from subdiffx.forms.discrete import Discrete
from subdiffx.runtime.arrays import Array
from subdiffx.solver.adaptive.estimate import error_names
from subdiffx.solver.adaptive.layout import MeshRecord
from subdiffx.solver.adaptive.resolution import Spread, picked_frames
from subdiffx.solver.seam import Batch

_SAME_TIME = 1e-9  # relative: an engine moves a frame onto its grid if it is off by rounding alone


@dataclass(frozen=True)
class LastTrial:
    """What the search found on its last mesh. The last axis of each array runs over the `names`.

    Those of the events come last, and have no readings.

    Attributes:
        errors: The estimates, relative to the `scales`.
        readings: At each of the `times`, the standard deviation of each field and the value of each series.
        allowed: By how much the errors in time can move a reading.
    """

    names: list[str]
    errors: Array
    scales: Array
    times: Array
    readings: Array
    allowed: Array

    def record(self) -> MeshRecord:
        """The names are a file format."""
        return {
            "trial/names": np.array(self.names, dtype=str),
            "trial/errors": self.errors,
            "trial/scales": self.scales,
            "trial/times": self.times,
            "trial/readings": self.readings,
            "trial/allowed": self.allowed,
        }

    @classmethod
    def recorded(cls, record: MeshRecord) -> Self:
        return cls(
            names=record["trial/names"].tolist(),
            errors=record["trial/errors"],
            scales=record["trial/scales"],
            times=record["trial/times"],
            readings=record["trial/readings"],
            allowed=record["trial/allowed"],
        )

    @classmethod
    def without_readings(cls, errors: dict[str, float]) -> Self:
        """Checkpoints of format 2 kept the estimates alone."""
        ones, values = np.ones(len(errors)), np.array(list(errors.values()))
        return cls(list(errors), values, ones, np.zeros(0), np.zeros((0, len(errors))), ones)


class Confirmation:
    """Compares the series at every frame with the trial's, and the fields at a few. All collective."""

    def __init__(self, discrete: Discrete, trial: LastTrial, record: MeshRecord) -> None:
        self._trial, self._spread, self._species = trial, Spread(discrete), len(discrete.equations)
        own = error_names(discrete)
        # A resumed run may report other series than the search saw.
        self._shared = [index for index, name in enumerate(trial.names) if name in own]
        self._own = [own.index(trial.names[index]) for index in self._shared]
        self._with_fields = picked_frames(trial.times.size)
        self._distances = record.get("distances", np.zeros(len(trial.names)))  # the largest so far

    def look(self, batch: Batch, series: Array) -> None:
        """`series` are those of the batch, as (times, columns)."""
        times = self._trial.times
        rows = np.searchsorted(batch.times, times * (1 - _SAME_TIME))
        ends = np.searchsorted(batch.times, times * (1 + _SAME_TIME))
        for frame in np.flatnonzero(rows < ends):
            row = rows[frame] + abs(batch.times[rows[frame] : ends[frame]] - times[frame]).argmin()
            deviations = np.full(self._species, np.nan)
            if frame in self._with_fields:
                deviations = self._spread.of(batch.fields(float(batch.times[row])))[1]
            readings = np.append(deviations, series[row])[self._own]
            distances = abs(readings - self._trial.readings[frame, self._shared])
            self._distances[self._shared] = np.fmax(self._distances[self._shared], distances)

    def look_at(self, t: float, fields: Array) -> None:
        """The search has covered the times of the events, so there is nothing to see."""

    def record(self) -> MeshRecord:
        """The name is a file format."""
        return {"distances": self._distances}

    def summary(self) -> dict[str, object]:
        """An estimate that the run contradicts gives way to the distance between the two."""
        errors = np.maximum(self._trial.errors, self._contradictions())
        return {"space_error": dict(zip(self._trial.names, errors.tolist(), strict=True))}

    def notes(self) -> list[str]:
        if not (contradictions := self._contradictions()).any():
            return []
        name = self._trial.names[contradictions.argmax()]
        return [
            f"mesh.tolerance is not confirmed: {name} differs by {contradictions.max():.1g} of its size from "
            "the trial for which the mesh was chosen, and which took other steps. Lower mesh.tolerance to "
            "time.tolerance, which shortens the trials' steps too, or check with `subdiffx converge --in "
            "space`."
        ]

    def _contradictions(self) -> Array:
        """The relative distances that errors in time do not explain, and else 0."""
        trial = self._trial
        distances = np.where(self._distances > trial.allowed, self._distances, 0)
        return distances / np.maximum(trial.scales, distances)
