"""The [mesh] section of a case file."""

import math
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from subdiffx import meshes
from subdiffx.io.cases.constants import Constants
from subdiffx.io.cases.syntax import Section
from subdiffx.meshes import Domain
from subdiffx.meshes.settings import OPEN_TOLERANCE
from subdiffx.meshes.shapes.arguments import is_infinite
from subdiffx.runtime import checks
from subdiffx.runtime.errors import InputError, missing, refusal

_BLOCK, _ROUND, _TWO_RADII = ("bounds", "cells"), ("radius", "size"), ("radii", "size")
_SHAPES: dict[str, tuple[Callable[..., Domain], tuple[str, str]]] = {
    "interval": (meshes.interval, _BLOCK),
    "rectangle": (meshes.rectangle, _BLOCK),
    "box": (meshes.box, _BLOCK),
    "disk": (meshes.disk, _ROUND),
    "ellipse": (meshes.ellipse, _TWO_RADII),
    "annulus": (meshes.annulus, _TWO_RADII),
    "ball": (meshes.ball, _ROUND),
}
_SETTINGS = ("coordinates", "periodic", "tolerance")  # those of any `Domain`
_EXAMPLES = {"cells": "64", "radius": "1", "size": "0.05", "radii": "[1, 2]"}


def mesh_settings(section: Section, number: Constants, folder: Path) -> Section:
    """The section with numbers for expressions, and a path that works from anywhere."""
    general = _general_settings(section, number)
    section = {key: value for key, value in section.items() if key not in _SETTINGS}
    if "file" in section:
        if "periodic" in general:
            reason = "only an interval, a rectangle or a box can be periodic. Remove this."
            raise refusal("mesh.periodic", general["periodic"], reason)
        if other := [key for key in section if key != "file"]:
            raise InputError(
                f"mesh.file and mesh.{other[0]} both describe the mesh: remove one of them.", key="mesh.file"
            )
        return {"file": str(located_path("mesh.file", section["file"], folder))} | general
    if "shape" not in section:
        remedy = f'give one of {", ".join(_SHAPES)}, or mesh.file = "part.msh".'
        raise missing("mesh.shape", remedy, instead=["mesh.file"])
    shape = checks.keyword("mesh.shape", section["shape"], list(_SHAPES))
    keys = _SHAPES[shape][1]
    graded = {"first": number("mesh.first", section.pop("first"))} if "first" in section else {}
    if graded and shape != "interval":
        raise refusal(
            "mesh.first", graded["first"], "only an interval is graded. Give mesh.tolerance instead."
        )
    for key, value in section.items():
        if key not in ("shape", *keys):
            raise refusal(f"mesh.{key}", value, f"the shape {shape} takes {' and '.join(keys)}. Remove this.")
    if "periodic" in general and keys != _BLOCK:
        reason = "only an interval, a rectangle or a box can be periodic. Remove this."
        raise refusal("mesh.periodic", general["periodic"], reason)
    sizes = {key: _numbers(f"mesh.{key}", section[key], number) for key in keys if key in section}
    if _is_open(sizes.get("bounds")):
        if shape != "interval":
            reason = "only an interval can be without a far end. Give finite bounds."
            raise refusal("mesh.bounds", section["bounds"], reason)
        general.setdefault("tolerance", OPEN_TOLERANCE)
    optional = ("bounds", "cells", "size") if "tolerance" in general else ("bounds",)
    for key in keys:
        if key not in section and key not in optional:
            remedy = f"the {shape} needs it, such as {key} = {_EXAMPLES[key]}."
            raise missing(
                f"mesh.{key}", remedy, instead=["mesh"]
            )  # a key that was refused may be its misnomer
    return {"shape": shape} | sizes | graded | general


def _is_open(bounds: Any) -> bool:
    return any(map(_is_open, bounds)) if isinstance(bounds, list) else is_infinite(bounds)


def _numbers(key: str, value: Any, number: Constants) -> Any:
    """An open end stays a word, which JSON can hold. A parameter may have that name, and then it is meant."""
    if isinstance(value, list):
        return [_numbers(key, item, number) for item in value]
    if key == "mesh.bounds" and is_infinite(value) and value not in number.parameters:
        return "-inf" if str(value).strip().startswith("-") else "inf"
    return number(key, value)


def _general_settings(section: Section, number: Constants) -> Section:
    """Those that are not at their defaults."""
    settings: Section = {}
    choices = ("cartesian", "cylindrical", "spherical")
    coordinates = checks.keyword("mesh.coordinates", section.get("coordinates", "cartesian"), choices)
    if coordinates != "cartesian":
        settings["coordinates"] = coordinates
    if (axes := section.get("periodic", [])) != []:
        axes = axes if isinstance(axes, list) else [axes]
        settings["periodic"] = sorted({checks.keyword("mesh.periodic", axis, list("xyz")) for axis in axes})
    if "tolerance" in section:
        settings["tolerance"] = checks.real("mesh.tolerance", number("mesh.tolerance", section["tolerance"]))
    return settings


def domain_of(settings: Section, degree: int, comm: MPI.Comm) -> Domain:
    """Curved shapes get cells of the elements' degree. Collective."""
    general = {key: settings[key] for key in _SETTINGS if key in settings}
    if "file" in settings:
        return meshes.read_mesh(settings["file"], **general, comm=comm)
    build, keys = _SHAPES[settings["shape"]]
    arguments = {key: settings[key] for key in (*keys, "first") if key in settings}
    return build(**arguments, **general, **({} if keys == _BLOCK else {"order": degree}), comm=comm)


def is_small(settings: Section) -> bool:
    """Whether the mesh is built, or refused, in a moment. One without a far end needs a run."""
    if _is_open(settings.get("bounds")):
        return False
    with suppress(OSError, TypeError, ValueError, ArithmeticError):
        if "file" in settings:
            return Path(settings["file"]).stat().st_size < 5e6 and settings["file"].lower().endswith(".msh")
        dimension = {"interval": 1, "box": 3, "ball": 3}.get(settings["shape"], 2)
        radius = np.max(settings["radii"] if "radii" in settings else settings.get("radius", 1))
        across = 2 * float(radius) / settings["size"] if "size" in settings else settings.get("cells", 1)
        return math.prod(np.broadcast_to(across, dimension).tolist()) < 1e5 / dimension
    return True


def located_path(key: str, value: Any, folder: Path) -> Path:
    """A path from a case file, which is relative to that file's `folder`."""
    if not isinstance(value, str) or not value.strip():
        raise refusal(key, value, "give a path in quotes.")
    if any(character < " " for character in value):
        raise refusal(key, value, "a backslash in it was read as a control character. Write / instead.")
    path = value.replace("\\", "/")
    return folder / (Path.home() / path[2:] if path.startswith("~/") else path)
