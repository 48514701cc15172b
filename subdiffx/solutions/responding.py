"""The frequency response from Python."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from importlib import import_module
from typing import Any

import numpy as np

from subdiffx.expressions.exponentials import ComplexArray
from subdiffx.io.cases.case import Case
from subdiffx.io.tables import csv_rows, number_rows
from subdiffx.problem.equation import Name
from subdiffx.problem.observed import Observed, Point
from subdiffx.problem.problem import Problem
from subdiffx.problem.wave import Wave
from subdiffx.runtime import checks
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.errors import missing, refusal, suggestion
from subdiffx.solver import api
from subdiffx.solver.method import Method
from subdiffx.solver.response.refinement import Responded, respond


@dataclass(frozen=True, eq=False)
class Response:
    """What `response` returns. It is the same on all ranks.

    Attributes:
        frequencies: In cycles per unit of time, in the order given.
        series: The complex amplitudes by name. A wave cos(2π f t) in the input makes a series
            Re(amplitude · exp(2πi f t)), so a lag is a negative phase.
        summary: Sizes, counts, the error in space under `mesh.tolerance`, and the "warnings".
    """

    frequencies: Array
    series: dict[str, ComplexArray]
    summary: dict[str, Any]
    _drawn: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return f"<Response of {', '.join(self.series)} at {self.frequencies.size} frequencies>"

    def plot(self, kind: str = "bode", names: Sequence[str] | None = None) -> Any:
        """A Matplotlib figure, of the `kind` "bode" or "nyquist".

        By default it shows the response's own formulas, or else all but the mass, or else the mass.
        """
        return drawn(self, kind, names, import_module("subdiffx.io.plots.figures").own_figure())


def drawn(found: Response, kind: str, names: Sequence[str] | None = None, on: Any = None) -> Any:
    """See `Response.plot`."""
    kind = checks.keyword("kind", kind, ("bode", "nyquist"))
    names = [names] if isinstance(names, str) else names or found._drawn
    for name in (name for name in names if name not in found.series):
        raise refusal("names", name, f"there is no such series. {suggestion(str(name), found.series)}")
    draw = getattr(import_module("subdiffx.io.plots.waves"), kind)  # Matplotlib is slow to import
    return draw(found.frequencies, {name: found.series[name] for name in names}, on)


def response(
    problem: Problem | Case,
    input: str | None = None,
    frequencies: Sequence[float] | Array | Mapping[str, float] | None = None,
    method: Method | None = None,
    *,
    probes: Mapping[str, Point] | None = None,
    means: Sequence[Name] | None = None,
    fluxes: Sequence[Name] | None = None,
    integrals: Mapping[str, str] | None = None,
    series: Mapping[str, str] | None = None,
) -> Response:
    """The amplitude of each series for a unit wave in a parameter. Collective.

    What is given beside a case replaces the case's own.

    Args:
        input: The parameter. It must enter only sources, boundary conditions and point rates.
        frequencies: In cycles per unit of time: a list, or {"from": 0.01, "to": 100, "count": 41}.
        series: Named complex formulas of the other series, the parameters and s = 2πi · frequency.

    Raises:
        InputError: The model is not linear, or its coefficients vary in time.
    """
    observed, asked = Observed(), dict[str, Any](input=None)
    if isinstance(problem, Case):
        observed, method = problem.observed, method or problem.method
        asked = dict(vars(problem.response)) if problem.response else asked
        problem = problem.problem
    method = Method() if method is None else method
    api.require_types(problem=problem, method=method)
    asked |= _given(input=input, frequencies=frequencies, series=series)
    observed = replace(observed, **_given(probes=probes, means=means, fluxes=fluxes, integrals=integrals))
    found = response_of(problem, method, observed, Wave(**asked))
    api.warn(problem.domain.mesh.comm, found.summary["warnings"])
    return found


def response_of(problem: Problem, method: Method, observed: Observed, wave: Wave) -> Response:
    """Collective."""
    if not wave.frequencies.size:
        raise missing("response.frequencies", "Give a list, or { from = 0.01, to = 100, count = 41 }.")
    return packaged(respond(problem, method, observed, wave), wave)


def packaged(found: Responded, wave: Wave) -> Response:
    """Collective."""
    amplitudes = found.amplitudes
    summary = amplitudes.summary() | found.summary | {"warnings": [*amplitudes.notes(), *found.notes]}
    masses = {column.name for column in amplitudes.discrete.report.described if column.kind == "mass"}
    shown = (
        list(wave.series) or [name for name in amplitudes.series if name not in masses] or amplitudes.series
    )
    return Response(wave.frequencies, amplitudes.series, summary, tuple(shown))


def in_parts(series: Mapping[str, ComplexArray]) -> dict[str, Array]:
    """The columns NAME_real and NAME_imag."""
    parts = (
        (name, part, getattr(values, part)) for name, values in series.items() for part in ("real", "imag")
    )
    return {f"{name}_{part}": values for name, part, values in parts}


def response_text(found: Response) -> str:
    """That of response.csv."""
    columns = {"frequency": found.frequencies, **in_parts(found.series)}
    return csv_rows([columns]) + number_rows(np.column_stack(list(columns.values())))


def _given(**arguments: Any) -> dict[str, Any]:
    return {name: value for name, value in arguments.items() if value is not None}
