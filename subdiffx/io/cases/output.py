"""The [output] section of a case file."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from subdiffx.forms.functionals import Observed, Point
from subdiffx.io.cases.constants import Constants
from subdiffx.io.cases.geometry import located_path
from subdiffx.io.cases.syntax import Table
from subdiffx.runtime import checks, limits
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.errors import InputError, refusal
from subdiffx.solver.temporal.grid import checked_times

LINE_POINTS = 201


@dataclass(frozen=True)
class Line:
    """Evenly spaced points along which to report the field."""

    start: Point
    stop: Point
    points: int = LINE_POINTS


@dataclass(frozen=True)
class Output:
    """Where to write, and when to write fields and checkpoints."""

    directory: Path
    frames: Array
    checkpoint_seconds: float
    profiles: dict[str, Line]


def output_of(section: Table, number: Constants, case: Path, end: float) -> Output:
    directory = case.with_name(f"{case.stem}-results")
    if "directory" in section:
        directory = located_path("output.directory", section["directory"], case.parent)
    key = "output.checkpoint_seconds"
    seconds = checks.real(key, number(key, section.get("checkpoint_seconds", 600)))
    if seconds < 0:
        raise refusal(key, seconds, "give the seconds between checkpoints, 0 or more.")
    lines = {name: _line(name, given, number) for name, given in section.get("profiles", {}).items()}
    frames = _frames(section, number, end)
    if lines and not frames.size:
        raise InputError(
            "output.profiles are taken at the frame times, and there are none. Give output.frames."
        )
    return Output(directory, frames, seconds, lines)


def observed_of(section: Table, number: Constants) -> Observed:
    probes = {name: number(f"output.probes.{name}", at) for name, at in section.get("probes", {}).items()}
    return Observed(probes, _names(section.get("means", [])), _names(section.get("fluxes", [])))


def _names(given: Any) -> Any:
    return [given] if isinstance(given, str | int) else given


def _frames(section: Table, number: Constants, end: float) -> Array:
    if "times" not in section:
        count = number("output.frames", section.get("frames", 20))
        count = checks.whole("output.frames", count, 0, limits.FRAMES)
        return end * (np.arange(count + 1) / count) if count else np.zeros(0)
    if "frames" in section:
        raise InputError("output.frames and output.times both set the frames: remove one of them.")
    times = section["times"] if isinstance(section["times"], list) else [section["times"]]
    if len(times) > limits.FRAMES:
        raise refusal("output.times", times, f"give at most {limits.FRAMES:,} times.")
    return checked_times("output.times", number("output.times", times), end)


def _line(name: str, given: Table, number: Constants) -> Line:
    key = f"output.profiles.{name}"
    if not {"from", "to"} <= set(given):
        raise refusal(key, given, "give both ends, such as { from = [0, 0], to = [1, 0] }.")
    start, stop = (number(f"{key}.{end}", given[end]) for end in ("from", "to"))
    if start == stop:
        raise refusal(key, given, "the two ends are one point. Move one of them, or use a probe.")
    points = number(f"{key}.points", given.get("points", LINE_POINTS))
    return Line(start, stop, checks.whole(f"{key}.points", points, 2, limits.PROFILE_POINTS))
