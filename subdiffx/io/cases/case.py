"""A case file, as the objects that the Python API takes."""

import copy
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, fields
from functools import cached_property
from numbers import Real
from pathlib import Path
from typing import Any

from mpi4py import MPI

import tomli_w

from subdiffx.forms.discrete import Discrete
from subdiffx.forms.functionals import located
from subdiffx.io.cases import schema
from subdiffx.io.cases.constants import Constants
from subdiffx.io.cases.geometry import domain_of, is_small, mesh_settings
from subdiffx.io.cases.mistakes import Mistakes
from subdiffx.io.cases.model import ProblemSections
from subdiffx.io.cases.output import check_labels, observed_of, output_of
from subdiffx.io.cases.syntax import Section, parsed_leniently
from subdiffx.meshes import Domain
from subdiffx.problem.problem import Problem
from subdiffx.problem.report import Report
from subdiffx.problem.statement import Statement
from subdiffx.problem.wave import Wave
from subdiffx.runtime import limits
from subdiffx.runtime.errors import InputError, refusal
from subdiffx.runtime.parallel import on_root
from subdiffx.runtime.text import read_text
from subdiffx.runtime.timings import Timings
from subdiffx.solver.adaptive.layout import with_borders
from subdiffx.solver.engines import engine_for
from subdiffx.solver.method import Method, checked_grid, series_depth
from subdiffx.solver.temporal.grid import TimeGrid, horizon

FORMAT = 1
_ANY_END = 1e30  # against which the other sections are checked, where only a frequency response is asked for


def read_case(
    path: str | os.PathLike[str],
    settings: Mapping[str, Any] | Sequence[str] = (),
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> "Case":
    """Read a case file, for `solve`, `states`, `modes` and `fit`. Collective.

    Args:
        settings: Keys to change, as `--set` does: {"model.alpha": 0.3}, or ["model.alpha=0.3"].
            Short names such as "alpha" work too, so the `values` of a `Fit` give the fitted case.

    Raises:
        InputError: With all the mistakes that were found.
    """
    if not isinstance(path, str | os.PathLike):
        raise refusal("the case file", path, "give its path.")
    path, overrides = Path(path).expanduser(), schema.assignments(settings)
    text = on_root(comm, lambda: read_text(path, "the case file", limits.CASE_BYTES))
    mistakes = Mistakes()
    document = parsed_leniently(text if "\n" in text else text + "\n", str(path), mistakes.add)
    if document is None:
        raise mistakes.error()
    for key, version in document.items():  # first, since a later format may have keys that this one lacks
        if key.casefold() == "format" and version not in (FORMAT, str(FORMAT)):
            raise refusal("format", version, f"this release reads format {FORMAT}. Upgrade subdiffx.")
    document = schema.canonical(document, mistakes.add)
    for assignment in overrides:
        try:
            schema.override(document, assignment)
        except InputError as error:
            mistakes.add(error)
    if not mistakes.messages:
        with suppress(InputError):
            return Case(document, path, comm)
    raise _with_the_others(mistakes, document, path, comm)


def _with_the_others(mistakes: Mistakes, document: Section, path: Path, comm: MPI.Comm) -> InputError:
    """One error for all that is wrong. A mesh that is sound and small is built, to check more."""
    domains: list[Domain] = []

    def check(document: Section) -> None:
        case = Case(document, path, comm)
        if not mistakes.touched("mesh") and on_root(comm, lambda: is_small(case.mesh)):
            domains[:] = domains or [domain_of(case.mesh, case.method.degree, comm)]
            case._check_on(domains[0])

    mistakes.search(document, check)
    return mistakes.error()


class Case:
    """A case file, from `read_case`. All that needs no mesh has been checked.

    Attributes:
        path: The file.
        method: Its `Method`.
        response: Its [response] section, or None.
        data: Its [data] section, or None.
    """

    def __init__(self, document: Section, path: Path, comm: MPI.Comm) -> None:
        document = schema.canonical(document)  # that of a pickled case may have a table as its file alone
        self.document, self.path, self.comm = document, path, comm
        model, output = document.get("model", {}), document.get("output", {})
        self.data = document.get("data")
        parameters, species, tables = (document.get(key, {}) for key in ("parameters", "species", "tables"))
        self.constants = number = Constants(parameters, model.get("alpha"), species, tables)
        self._model = ProblemSections(document, number, path.parent, comm)
        statement = Statement(**self._model.arguments)

        self.mesh = mesh_settings(document.get("mesh", {}), number, path.parent)
        self.response = _wave(document["response"], number) if "response" in document else None
        self._timeless = self.response is not None and "time" not in document
        time = {"end": _ANY_END} if self._timeless else document.get("time", {})
        self._grid = TimeGrid(**{key: number(f"time.{key}", value) for key, value in time.items()})
        self.method = Method(
            **{
                key: number(f"method.{key}", value) if key in ("degree", "modes", "depth") else value
                for key, value in document.get("method", {}).items()
            }
        )
        checked_grid(self._grid, self.method)
        if number.alpha is not None:
            series_depth(self.method, number.alpha)
        self.observed = observed_of(output, number)
        self.output = output_of(output, number, path, horizon(self._grid))
        check_labels(self.output, [*statement.names, *Report(statement, self.observed).columns])

    def __repr__(self) -> str:
        return f"<Case {self.path}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return Case, (self.document, self.path, self.comm)

    @property
    def time(self) -> TimeGrid:
        """Its `TimeGrid`. A case for a frequency response may have none."""
        return TimeGrid() if self._timeless else self._grid

    @cached_property
    def problem(self) -> Problem:
        """Its `Problem`. The first use builds the mesh, and is collective."""
        return self.problem_on(domain_of(self.mesh, self.method.degree, self.comm))

    def problem_on(self, domain: Domain) -> Problem:
        """Its `Problem` on a mesh that is built already."""
        return Problem(domain, **self._model.arguments)

    @contextmanager
    def reporting_all_mistakes(self) -> Iterator[None]:
        """Add the other mistakes to one that shows only on the mesh. Collective."""
        try:
            yield
        except InputError as error:
            mistakes = Mistakes()
            together = _with_the_others(mistakes, self.document, self.path, self.comm)
            if str(error) in mistakes.messages:
                raise together from None
            raise

    def _check_on(self, domain: Domain) -> None:
        problem = with_borders(self.problem_on(domain), self.method.degree)
        discrete = Discrete(problem, self.method.degree, self.observed)
        engine_for(discrete, self._grid, self.method, Timings(), None)
        for name, line in self.output.profiles.items():
            key = f"output.profiles.{name}"
            located(discrete.space, [(f"{key}.from", line.start), (f"{key}.to", line.stop)], [])

    def understood(self) -> Section:
        """The case with its defaults filled in and its constants evaluated."""
        output, lines = self.output, self.output.profiles
        labels = {name: asdict(label) for name, label in output.labels.items()}
        optional = {"labels": labels} | {k: getattr(output, k) for k in ("title", "animation", "frames_only")}
        return {
            **self._model.understood(),
            "mesh": self.mesh,
            "time": {} if self._timeless else _given(self._grid),
            "method": _given(self.method),
            "output": {
                "times": self.output.frames.tolist(),
                "checkpoint_seconds": self.output.checkpoint_seconds,
                **{key: value for key, value in _given(self.observed).items() if value or key != "events"},
                "profiles": {
                    n: {"from": at.start, "to": at.stop, "points": at.points} for n, at in lines.items()
                },
                **{key: value for key, value in optional.items() if value},
            },
        }

    def changed(self, changes: Mapping[tuple[str, ...], Any]) -> "Case":
        """The case with some values replaced. Collective."""
        return Case(self._with(changes), self.path, self.comm)

    def _with(self, changes: Mapping[tuple[str, ...], Any]) -> Section:
        document = copy.deepcopy(self.document)
        for path, value in changes.items():
            schema.assign(document, path, float(value) if isinstance(value, Real) else value)
        return document

    def text(self, changes: Mapping[tuple[str, ...], Any], directory: Path) -> str:
        """The case as TOML, with some values replaced, for a file in `directory`."""
        document = self._with(changes)
        document.get("output", {}).pop("directory", None)
        if "file" in self.mesh:
            document["mesh"]["file"] = _seen_from(directory, Path(self.mesh["file"]))
        for name, file in self._model.files.items():
            table = document["tables"][name] | {"file": _seen_from(directory, file)}
            document["tables"][name] = table if len(table) > 1 else table["file"]
        return tomli_w.dumps(document)


def _wave(section: Section, number: Constants) -> Wave:
    key, given = "response.frequencies", section.get("frequencies", [])
    if isinstance(given, dict):
        given = {name.casefold(): number(f"{key}.{name}", value) for name, value in given.items()}
    return Wave(section.get("input"), number(key, given), section.get("series", {}))  # type: ignore[arg-type]


def _seen_from(directory: Path, file: Path) -> str:
    return os.path.relpath(file.resolve(), directory.resolve())


def _given(settings: Any) -> Section:
    values = {field.name: getattr(settings, field.name) for field in fields(settings)}
    return {name: value for name, value in values.items() if value is not None}
