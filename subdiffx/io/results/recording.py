"""The results of a run on their way to the output folder."""

import time
from collections.abc import Iterator

import numpy as np

from subdiffx.io.cases.output import Output
from subdiffx.io.results.checkpoint import Checkpoint
from subdiffx.io.results.folder import Folder
from subdiffx.io.results.presentation import presentation_of
from subdiffx.io.results.profiles import Profiles
from subdiffx.io.results.view import View
from subdiffx.io.results.xdmf import FieldFiles
from subdiffx.io.tables import csv_rows, number_rows
from subdiffx.runtime.arrays import Array
from subdiffx.solver.run import Results, Run

SERIES, PROFILES = "series.csv", "profiles.csv"
_LEAST_SECONDS = 1.0  # between updates of the files
_SHARE = 0.05  # of the time that those updates may take, which keeps their cost linear


class Recording:
    """Series, frames and profiles. The files are whole at every moment. All collective.

    Creating a recording checks the profiles, `begin` makes the first write.
    """

    def __init__(self, folder: Folder, run: Run, output: Output, notes: list[str]) -> None:
        self._folder, self._run, self.view = folder, run, View(run.discrete)
        self.presentation = presentation_of(run.discrete, output.profiles, output.labels, output.title, notes)
        self.profiles = Profiles(self.view.V, self.view.names, self.presentation.lines)
        self._rows: list[Array] = [np.zeros((0, 1 + len(run.columns)))]
        self._samples: list[Array] = []
        self.files: FieldFiles | None = None
        self._published = 0, 0  # how many of the rows and of the samples
        self._next = 0.0

    @property
    def rows(self) -> Array:
        """The series so far, with the time in the first column."""
        return np.vstack(self._rows)

    @property
    def samples(self) -> Array:
        """The profiles so far, with a row for each frame."""
        return np.reshape(self._samples, (len(self._samples), self.profiles.width))

    def begin(self, earlier: Checkpoint | None) -> None:
        """Write the files' beginnings, or take them back to a checkpoint."""
        frames = self._run.extra
        if earlier:
            self._rows, self._samples = [earlier.rows], list(earlier.profiles)
        if frames.size:
            self.files = FieldFiles(self._folder, "solution", self.view, frames)
            if self._samples:
                self.files.reopen(len(self._samples))
            else:
                self.files.create()
        self._folder.write(SERIES, lambda: csv_rows([["t", *self._run.columns]]) + number_rows(self.rows))
        if frames.size and self.profiles.width:
            self._folder.write(PROFILES, lambda: self.profiles.header + self._profile_rows(0))
        self._published = len(self._rows), len(self._samples)

    def add(self, batch: Results) -> Iterator[None]:
        """Record a batch, pausing after each frame."""
        rows, taken = np.column_stack([batch.times, batch.series]), 0
        for index in frames_in(batch, self._run.extra):
            assert self.files is not None
            fields = self.view.fields(batch.fields(batch.times[index]))
            self.files.add(fields)
            self._samples.append(self.profiles.sample(fields))
            self._rows.append(rows[taken : index + 1])
            taken = index + 1
            yield
        self._rows.append(rows[taken:])

    @property
    def due(self) -> bool:
        """Whether, by this rank's clock, it is time to publish."""
        return time.monotonic() >= self._next

    def publish(self) -> None:
        """Bring the files up to date."""
        begun, (rows, samples) = time.monotonic(), self._published
        if len(self._rows) > rows:
            self._folder.append(SERIES, lambda: number_rows(np.vstack(self._rows[rows:])))
        if self.files:
            self.files.publish()
        if len(self._samples) > samples and self.profiles.width:
            self._folder.append(PROFILES, lambda: self._profile_rows(samples))
        self._published = len(self._rows), len(self._samples)
        self._next = begun + max(_LEAST_SECONDS, (time.monotonic() - begun) / _SHARE)

    def _profile_rows(self, first: int) -> str:
        return self.profiles.rows(self._run.extra[first : len(self._samples)], self.samples[first:])


def frames_in(batch: Results, frames: Array) -> list[int]:
    """Which of a batch's rows are at one of the sorted times `frames`."""
    before, after = (np.searchsorted(frames, batch.times, side) for side in ("left", "right"))
    rows: list[int] = np.flatnonzero(after > before).tolist()
    return rows
