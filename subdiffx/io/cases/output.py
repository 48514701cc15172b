"""The [output] section of a case file."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from subdiffx.io.cases.constants import Constants
from subdiffx.io.cases.geometry import located_path
from subdiffx.io.cases.syntax import Section, flag
from subdiffx.problem.observed import Observed, Point
from subdiffx.runtime import checks, limits
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.errors import InputError, refusal, suggestion
from subdiffx.solver.temporal.grid import checked_times

LINE_POINTS = 201


@dataclass(frozen=True)
class Line:
    """Evenly spaced points along which to report the field."""

    start: Point
    stop: Point
    points: int = LINE_POINTS


@dataclass(frozen=True)
class Label:
    """How pictures name a quantity. They show it divided by `scale`, the size of one `unit`."""

    text: str
    unit: str = ""
    scale: float = 1.0


@dataclass(frozen=True)
class Output:
    """Where to write, when to write fields and checkpoints, and how to draw."""

    directory: Path
    frames: Array
    checkpoint_seconds: float
    profiles: dict[str, Line]
    labels: dict[str, Label] = field(default_factory=dict)
    title: str = ""
    animation: bool = False
    frames_only: bool = False


def output_of(section: Section, number: Constants, case: Path, end: float) -> Output:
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
            "output.profiles are taken at the frame times, and there are none. Give output.frames.",
            key="output.profiles",
        )
    labels = {name: _label(name, given, number) for name, given in section.get("labels", {}).items()}
    title = _text("output.title", section.get("title", ""))
    animation = flag("output.animation", section.get("animation", False))
    frames_only = flag("output.frames_only", section.get("frames_only", False))
    return Output(directory, frames, seconds, lines, labels, title, animation, frames_only)


def observed_of(section: Section, number: Constants) -> Observed:
    probes = {name: number(f"output.probes.{name}", at) for name, at in section.get("probes", {}).items()}
    formulas = {key: section[key] for key in ("integrals", "series", "events") if section.get(key)}
    return Observed(probes, _names(section.get("means", [])), _names(section.get("fluxes", [])), **formulas)


def check_labels(output: Output, quantities: list[str]) -> None:
    """Refuse a label that names nothing."""
    known = ["t", "x", "y", "z", "distance", *quantities]
    for name in output.labels:
        if name not in known:
            raise InputError(
                f"output.labels.{name} names no axis, field or series. {suggestion(name, known)}",
                key=f"output.labels.{name}",
            )


def _label(name: str, given: Section, number: Constants) -> Label:
    key = f"output.labels.{name}"
    scale = checks.positive(f"{key}.scale", number(f"{key}.scale", given.get("scale", 1)))
    if scale != 1 and "unit" not in given:
        reason = 'name the unit of this size too, such as unit = "mm".'
        raise refusal(f"{key}.scale", given["scale"], reason, needs=[f"{key}.unit"])
    text, unit = given.get("text", name), given.get("unit", "")
    return Label(_text(f"{key}.text", text), _text(f"{key}.unit", unit), scale)


def _text(key: str, given: Any) -> str:
    if not isinstance(given, str):
        raise refusal(key, given, "give text in quotes.")
    return given


def _names(given: Any) -> Any:
    return [given] if isinstance(given, str | int) else given


def _frames(section: Section, number: Constants, end: float) -> Array:
    if "times" not in section:
        count = number("output.frames", section.get("frames", 20))
        count = checks.whole("output.frames", count, 0, limits.FRAMES)
        return end * (np.arange(count + 1) / count) if count else np.zeros(0)
    if "frames" in section:
        raise InputError(
            "output.frames and output.times both set the frames: remove one of them.", key="output.frames"
        )
    times = section["times"] if isinstance(section["times"], list) else [section["times"]]
    if len(times) > limits.FRAMES:
        raise refusal("output.times", times, f"give at most {limits.FRAMES:,} times.")
    return checked_times("output.times", number("output.times", times), end)


def _line(name: str, given: Section, number: Constants) -> Line:
    key = f"output.profiles.{name}"
    if not {"from", "to"} <= set(given):
        raise refusal(key, given, "give both ends, such as { from = [0, 0], to = [1, 0] }.", needs=[key])
    start, stop = (number(f"{key}.{end}", given[end]) for end in ("from", "to"))
    if start == stop:
        raise refusal(key, given, "the two ends are one point. Move one of them, or use a probe.")
    points = number(f"{key}.points", given.get("points", LINE_POINTS))
    return Line(start, stop, checks.whole(f"{key}.points", points, 2, limits.PROFILE_POINTS))
