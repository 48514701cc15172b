"""The sections of a case file that state the problem, as the arguments of `Problem`."""

import hashlib
from dataclasses import asdict
from functools import partial
from pathlib import Path

from mpi4py import MPI

import numpy as np

from subdiffx.io.cases.constants import Constants
from subdiffx.io.cases.geometry import located_path
from subdiffx.io.cases.syntax import Section, flag
from subdiffx.measurements import read_table
from subdiffx.problem.equation import group_name
from subdiffx.problem.ingredients import (
    Condition,
    Flux,
    Interface,
    Memory,
    Outflow,
    PointSource,
    Reservoir,
    Species,
    Transfer,
    Value,
)
from subdiffx.runtime.errors import InputError, missing, refusal, shown
from subdiffx.runtime.parallel import on_root

_DEFAULTS = {"initial": 0, "source": 0, "diffusivity": 1, "reaction": 0}
# A stored run may not know these keys, so at their defaults they stay out of its record.
_UNRECORDED: dict[str, list[object]] = {
    "capacity": [1],
    "tempering": [0],
    "velocity": [0, [0], [0, 0], [0, 0, 0]],
    "memory": [{}],
    "decay": [0],
    "partition": [1],
}
_KINDS = {"value": Value, "flux": Flux, "transfer": Transfer, "outflow": Outflow}


class ProblemSections:
    """Creating them reads the tables, and is collective.

    Attributes:
        arguments: Those of `Problem`, but for the domain.
        files: The file of each table.
    """

    def __init__(self, document: Section, number: Constants, folder: Path, comm: MPI.Comm) -> None:
        self._document = document
        order = {} if number.alpha is None else {"alpha": number.alpha}
        self._model = _DEFAULTS | document.get("model", {}) | order
        tables = document.get("tables", {})
        self.files = {name: _file(f"tables.{name}", given, folder) for name, given in tables.items()}
        named = {
            "species": {
                name: Species(**_terms(f"species.{name}", given))
                for name, given in document.get("species", {}).items()
            },
            "regions": document.get("regions", {}),
            "points": {
                name: _point(name, given, number) for name, given in document.get("points", {}).items()
            },
            "reservoirs": {
                name: _reservoir(name, given) for name, given in document.get("reservoirs", {}).items()
            },
            "interfaces": {
                name: _interface(name, given) for name, given in document.get("interfaces", {}).items()
            },
            "tables": {
                name: on_root(comm, partial(read_table, f"tables.{name}", tables[name] | {"file": file}))
                for name, file in self.files.items()
            },
        }
        self.arguments: Section = {
            **_terms("model", self._model),
            "boundary": _conditions("boundary", document.get("boundary", {})),
            "parameters": number.parameters,
            **{key: items for key, items in named.items() if items},
        }

    def understood(self) -> Section:
        """The problem in plain data. A table stands as its file and a digest of its numbers."""
        given = self.arguments
        named = {
            "species": self._document.get("species"),
            "regions": given.get("regions"),
            "points": {name: asdict(point) for name, point in given.get("points", {}).items()},
            "reservoirs": {name: _stated(item) for name, item in given.get("reservoirs", {}).items()},
            "interfaces": {name: _stated(item) for name, item in given.get("interfaces", {}).items()},
            "tables": {
                name: {"file": str(self.files[name]), "digest": _digest(np.array(columns, dtype="<f8"))}
                for name, columns in given.get("tables", {}).items()
            },
        }
        return {
            "parameters": given["parameters"],
            "model": {
                key: value for key, value in self._model.items() if value not in _UNRECORDED.get(key, [])
            },
            "boundary": {
                name: _stated(condition) or {"outflow": True}
                for name, condition in ({"default": Value()} | given["boundary"]).items()
            },
            **{key: items for key, items in named.items() if items},
        }


def _stated(part: Condition | Reservoir | Interface) -> Section:
    return {key: value for key, value in asdict(part).items() if value is not None}


def _file(key: str, table: Section, folder: Path) -> Path:
    if "file" not in table:
        raise missing(f"{key}.file", 'give the path of the table, such as file = "logger.csv".')
    return located_path(key if len(table) == 1 else f"{key}.file", table["file"], folder)


def _digest(numbers: np.ndarray) -> str:
    return hashlib.sha256(numbers.tobytes()).hexdigest()[:16]


def _terms(key: str, section: Section) -> Section:
    """[model] or a species, with objects for its subsections."""
    terms = dict(section)
    if "memory" in section:
        terms["memory"] = {name: Memory(**term) for name, term in terms["memory"].items()}
    if "boundary" in section:
        terms["boundary"] = _conditions(f"{key}.boundary", section["boundary"])
    return terms


def _reservoir(name: str, given: Section) -> Reservoir:
    if "volume" not in given:
        raise missing(f"reservoirs.{name}.volume", "give its volume, such as volume = 1.5.")
    return Reservoir(**given)


def _interface(name: str, given: Section) -> Interface:
    for word, example in (("between", '["patch", "skin"]'), ("transfer", "0.4")):
        if word not in given:
            raise missing(f"interfaces.{name}.{word}", f"a film needs it, such as {word} = {example}.")
    return Interface(**given)


def _point(name: str, given: Section, number: Constants) -> PointSource:
    key = f"points.{name}"
    if "at" not in given:
        raise missing(f"{key}.at", "give the point, such as at = [0, 0].")
    if not {"rate", "amount"} & set(given):
        raise missing(f"{key}.rate", "give a rate, or the amount that is there at t = 0.", [f"{key}.amount"])
    return PointSource(**given | {"at": number(f"{key}.at", given["at"])})


def _conditions(key: str, section: Section) -> dict[str, Condition]:
    conditions: dict[str, Condition] = {}
    for given, entries in section.items():
        if (name := str(group_name(given))) in conditions:
            raise InputError(
                f"the boundary {shown(name)} is given twice: remove one of the two.", key=f"{key}.{given}"
            )
        conditions[name] = _condition(f"{key}.{given}", entries)
    return conditions


def _condition(key: str, entries: Section) -> Condition:
    given = {word: value for word, value in entries.items() if word != "outflow"}
    kinds = [kind for kind in _KINDS if kind in given]
    kinds += ["outflow"] * flag(f"{key}.outflow", entries.get("outflow", False))
    if "reservoir" in given and kinds != ["transfer"]:
        kinds.append("reservoir")
    if len(kinds) > 1:
        raise InputError(
            f"{key}.{kinds[0]} and {key}.{kinds[1]} are two conditions: remove one of them.",
            key=f"{key}.{kinds[0]}",
        )
    if "ambient" in given and kinds != ["transfer"]:
        reason = f"this needs {key}.transfer. Add it, or remove this."
        raise refusal(f"{key}.ambient", given["ambient"], reason, needs=[f"{key}.transfer"])
    if not kinds:
        raise InputError(
            f"[{key}] is empty: give a value, a flux, a transfer with an ambient value, a reservoir, "
            "or outflow = true.",
            key=key,
            needs=[key],
        )
    condition: Condition = _KINDS.get(kinds[0], Value)(**given)
    return condition
