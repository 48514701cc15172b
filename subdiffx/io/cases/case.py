"""A case file, as the objects that the Python API takes."""

import copy
import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict, fields
from functools import cached_property
from pathlib import Path
from typing import Any

from mpi4py import MPI

import tomli_w

from subdiffx.forms.equation import group_name
from subdiffx.forms.ingredients import Condition, Flux, Transfer, Value
from subdiffx.forms.problem import Problem
from subdiffx.forms.statement import Statement
from subdiffx.io.cases import schema
from subdiffx.io.cases.constants import Constants
from subdiffx.io.cases.geometry import domain_of, mesh_settings
from subdiffx.io.cases.output import observed_of, output_of
from subdiffx.io.cases.syntax import Table, parsed
from subdiffx.io.text import read_text
from subdiffx.runtime import limits
from subdiffx.runtime.errors import InputError, refusal, shown
from subdiffx.runtime.parallel import on_root
from subdiffx.solver.method import Method, checked_grid, series_depth
from subdiffx.solver.temporal.grid import TimeGrid, horizon

FORMAT = 1
_DEFAULTS = {"initial": 0, "source": 0, "diffusivity": 1, "reaction": 0}


def read_case(path: Path, overrides: Sequence[str] = (), comm: MPI.Comm = MPI.COMM_WORLD) -> "Case":
    """Read a case file and apply each `--set`. Collective."""
    text = on_root(comm, lambda: read_text(path, "the case file", limits.CASE_BYTES))
    document = parsed(text if "\n" in text else text + "\n", str(path))
    for key, version in document.items():  # first, since a later format may have keys that this one lacks
        if key.casefold() == "format" and version not in (FORMAT, str(FORMAT)):
            raise refusal("format", version, f"this release reads format {FORMAT}. Upgrade subdiffx.")
    document = schema.canonical(document)
    for assignment in overrides:
        schema.override(document, assignment)
    return Case(document, path, comm)


class Case:
    """Creating a case checks all that needs no mesh. The first use of `problem` builds the mesh."""

    def __init__(self, document: Table, path: Path, comm: MPI.Comm) -> None:
        self.document, self.path, self.comm = document, path, comm
        model, output = document.get("model", {}), document.get("output", {})
        if "alpha" not in model:
            raise InputError("model.alpha is missing: give the order under [model], such as alpha = 0.5.")
        self.constants = number = Constants(document.get("parameters", {}), model["alpha"])
        self._model = _DEFAULTS | model | {"alpha": number.alpha}
        self._boundary = _conditions(document.get("boundary", {}))
        Statement(**self._model, boundary=self._boundary, parameters=number.parameters)

        self.mesh = mesh_settings(document.get("mesh", {}), number, path.parent)
        self.time = TimeGrid(**{key: number(f"time.{key}", v) for key, v in document.get("time", {}).items()})
        self.method = Method(
            **{
                key: number(f"method.{key}", value) if key in ("degree", "modes", "depth") else value
                for key, value in document.get("method", {}).items()
            }
        )
        checked_grid(self.time, self.method)
        series_depth(self.method, number.alpha)
        self.observed = observed_of(output, number)
        self.output = output_of(output, number, path, horizon(self.time))

    @cached_property
    def problem(self) -> Problem:
        """Collective."""
        domain = domain_of(self.mesh, self.method.degree, self.comm)
        return Problem(domain, **self._model, boundary=self._boundary, parameters=self.constants.parameters)

    def understood(self) -> Table:
        """The case with its defaults filled in and its constants evaluated."""
        conditions = {"default": Value()} | self._boundary
        lines = self.output.profiles
        return {
            "parameters": self.constants.parameters,
            "model": self._model,
            "mesh": self.mesh,
            "boundary": {name: asdict(condition) for name, condition in conditions.items()},
            "time": _given(self.time),
            "method": _given(self.method),
            "output": {
                "times": self.output.frames.tolist(),
                "checkpoint_seconds": self.output.checkpoint_seconds,
                **_given(self.observed),
                "profiles": {
                    n: {"from": at.start, "to": at.stop, "points": at.points} for n, at in lines.items()
                },
            },
        }

    def text(self, changes: Mapping[tuple[str, ...], float], directory: Path) -> str:
        """The case as TOML, with some values replaced, for a file in `directory`."""
        document = copy.deepcopy(self.document)
        for path, value in changes.items():
            schema.assign(document, path, float(value))
        document.get("output", {}).pop("directory", None)
        if "file" in self.mesh:
            document["mesh"]["file"] = os.path.relpath(Path(self.mesh["file"]).resolve(), directory.resolve())
        return tomli_w.dumps(document)


def _given(settings: Any) -> Table:
    values = {field.name: getattr(settings, field.name) for field in fields(settings)}
    return {name: value for name, value in values.items() if value is not None}


def _conditions(section: Table) -> dict[str, Condition]:
    conditions: dict[str, Condition] = {}
    for name, given in section.items():
        key, kinds = f"boundary.{name}", [kind for kind in ("value", "flux", "transfer") if kind in given]
        if len(kinds) > 1:
            raise InputError(f"{key}.{kinds[0]} and {key}.{kinds[1]} are two conditions: remove one of them.")
        if "ambient" in given and kinds != ["transfer"]:
            raise refusal(
                f"{key}.ambient", given["ambient"], f"this needs {key}.transfer. Add it, or remove this."
            )
        if not kinds:
            raise InputError(f"[{key}] is empty: give a value, a flux, or a transfer with an ambient value.")
        name = str(group_name(name))
        if name in conditions:
            raise InputError(f"the boundary {shown(name)} is given twice: remove one of the two.")
        conditions[name] = {"value": Value, "flux": Flux, "transfer": Transfer}[kinds[0]](**given)
    return conditions
