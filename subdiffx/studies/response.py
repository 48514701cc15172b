"""`subdiffx response`, and the response as a function of some of a problem's numbers."""

import json
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np

from subdiffx.io.cases.case import Case
from subdiffx.io.results.drawing import write_picture
from subdiffx.io.results.folder import Folder
from subdiffx.problem.numbers import KeyPath
from subdiffx.problem.observed import Observed
from subdiffx.problem.parametric import ParametricProblem
from subdiffx.problem.problem import Problem
from subdiffx.problem.wave import Wave
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.cache import Cache
from subdiffx.runtime.console import Console
from subdiffx.runtime.errors import SolveError, missing
from subdiffx.solutions.responding import Response, drawn, in_parts, packaged, response_of, response_text
from subdiffx.solver.method import Method
from subdiffx.solver.response.amplitudes import Amplitudes
from subdiffx.solver.response.refinement import Responded, respond

FILES = ("response.csv", "response.json", "bode.png", "nyquist.png")


def write_response(case: Case, folder: Folder, console: Console) -> None:
    """Collective."""
    if case.response is None:
        raise missing("[response]", 'Add it, with input = "NAME" of a parameter, and frequencies.')
    with case.reporting_all_mistakes(), console.following():
        found = response_of(case.problem, case.method, case.observed, case.response)
    folder.write("response.csv", partial(response_text, found))
    for kind in ("bode", "nyquist"):
        write_picture(folder, f"{kind}.png", partial(_picture, found, kind))
    summary: dict[str, Any] = found.summary | {"warnings": [*found.summary["warnings"], *folder.notes]}
    folder.write("response.json", lambda: json.dumps(summary, indent=1, ensure_ascii=False) + "\n")
    console.warn(*summary["warnings"])
    if errors := summary.get("space_error"):
        console.say(f"The estimated error in space is {max(errors.values()):.1e}.")
    else:
        console.say(
            "The error in space is not measured: give mesh.tolerance, above all for high frequencies."
        )
    console.say(
        f"{found.frequencies.size:,} frequencies on {summary['unknowns']:,} unknowns. Results: {folder.path}"
    )


def _picture(found: Response, kind: str) -> bytes:
    content: bytes = import_module("subdiffx.io.plots.figures").png(drawn(found, kind))
    return content


class ResponseModel:
    """The function from the values at `paths` to a response. Its calls share one mesh. Collective.

    Attributes:
        columns: NAME_real and NAME_imag of each series.
        work: The solves and factorisations so far.
    """

    def __init__(
        self, problem: Problem, paths: Sequence[KeyPath], method: Method, observed: Observed, response: Wave
    ) -> None:
        self.parametric, self.method = ParametricProblem(problem, paths), method
        self._observed, self._wave, self._cache = observed, response, Cache()
        self.work = {"solves": 0, "factorizations": 0}
        first = self._responded(
            problem, response.frequencies[:1] if response.frequencies.size else np.ones(1), None
        )
        self.columns = list(in_parts(first.amplitudes.series))

    def __call__(self, values: Array, frequencies: Array) -> Array:
        """As (frequencies, columns), on the mesh that is kept. It is smooth in the values."""
        found = self._responded(self.problem(values), frequencies, False)
        return np.column_stack(list(in_parts(found.amplitudes.series).values()))

    def problem(self, values: Array) -> Problem:
        return self.parametric.bind(values.tolist())

    def refine(self, values: Array, frequencies: Array) -> bool:
        """Meet `mesh.tolerance` at these values, and keep that mesh. False if nothing changes."""
        problem = self.parametric.problem
        if problem.domain.tolerance is None:
            return False
        amplitudes = self._responded(self.problem(values), frequencies, True).amplitudes
        if amplitudes.problem.domain is problem.domain:
            return False
        self.parametric = replace(self.parametric, problem=replace(problem, domain=amplitudes.problem.domain))
        self.method, self._cache = amplitudes.method, Cache()
        return True

    def result(self, values: Array, frequencies: Array) -> Response:
        """What `subdiffx.response` would return, on a finer mesh if the tolerance needs one."""
        wave = replace(self._wave, frequencies=frequencies)
        return packaged(self._responded(self.problem(values), frequencies, True), wave)

    def _responded(self, problem: Problem, frequencies: Array, refine: bool | None) -> Responded:
        """With `refine` None, on the mesh as it is, even if no search has settled it."""
        wave = replace(self._wave, frequencies=frequencies)
        try:
            if refine is None:
                return Responded(Amplitudes(problem, self.method, self._observed, wave), [], {})
            found = respond(problem, self.method, self._observed, wave, self._cache, refine)
        except SolveError:
            self._cache = Cache()  # it may hold what the failure left half built
            raise
        summary = found.amplitudes.summary()
        for count in self.work:
            self.work[count] += summary[count]
        return found
