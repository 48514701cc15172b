"""Writing a solution as the folder that `subdiffx run` would."""

import warnings
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from subdiffx.io.cases.syntax import Section
from subdiffx.io.results import job
from subdiffx.io.results.drawing import Drawing
from subdiffx.io.results.folder import Folder
from subdiffx.io.results.presentation import Presentation
from subdiffx.io.results.profiles import Profiles
from subdiffx.io.results.recording import PROFILES, SERIES
from subdiffx.io.results.xdmf import FieldFiles
from subdiffx.io.tables import csv_rows, number_rows
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.errors import InputError
from subdiffx.solutions.frames import Frames


def save(
    path: Path,
    frames: Frames,
    series: Mapping[str, Array],
    summary: Section,
    shown: Presentation,
    overwrite: bool,
    animation: bool,
) -> None:
    """Collective."""
    times, table = frames.times, np.column_stack(list(series.values()))
    if animation and times.size < 2:
        raise InputError("an animation needs two frames or more. Solve with frames=20, for example.")
    regions = frames.regions if times.size else None
    text = job.summary_text(summary, times.size, regions, shown)  # first, since a user may have added to it
    with Folder(
        path, frames.comm, job.FILES, replace=overwrite, options=("`directory`", "overwrite=True")
    ) as folder:
        folder.write(SERIES, lambda: csv_rows([series]) + number_rows(table))
        drawing = Drawing(shown, times, frames.read, regions)
        drawing.write_overview(folder, series)
        if times.size:
            files, lines = (
                FieldFiles(folder, "solution", frames, times),
                Profiles(frames.V, frames.names, shown.lines),
            )
            files.create()
            samples = np.zeros((times.size, lines.width))
            for frame, row in enumerate(samples):
                files.add(fields := frames.read(frame))
                row[:] = lines.sample(fields)
            files.publish()
            if lines.width:
                folder.write(PROFILES, lambda: lines.header + lines.rows(times, samples))
            drawing.write_profiles(folder, lines, times, samples)
        if animation:
            drawing.write_animation(folder)
        if summary.get("complete", True):
            folder.write(job.SUMMARY, lambda: text)
    for note in folder.notes if frames.comm.rank == 0 else ():
        warnings.warn(note, stacklevel=3)
