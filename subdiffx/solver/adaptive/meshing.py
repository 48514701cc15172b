"""The mesh on which a run takes place."""

import json
from dataclasses import dataclass, field, replace

import numpy as np

from subdiffx.problem.problem import Problem, statement_of
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.cache import Cache
from subdiffx.runtime.errors import refusal
from subdiffx.solver.adaptive.layout import Cuts, MeshLayout, Settled, fitted
from subdiffx.solver.adaptive.search import MeshSearch
from subdiffx.solver.adaptive.trial import MeshRequest
from subdiffx.solver.method import Method, given

type Record = dict[str, Array]

# Release 0.1.0 took every mesh as it was given, and subdivided no cell for the sake of small data.
AS_GIVEN: Record = {"as_given": np.ones(1)}


@dataclass(frozen=True)
class Meshing:
    """A problem on its mesh, and a method with its degree.

    Attributes:
        summary: What a search found, for summary.json.
    """

    problem: Problem
    method: Method
    summary: dict[str, object] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    as_given: bool = False

    def record(self) -> Record:
        """What a checkpoint needs to have this mesh again. It is whole on rank 0."""
        if not (self.summary and isinstance(domain := self.problem.domain, Settled)):
            return AS_GIVEN if self.as_given else {}
        verdict = json.dumps([domain.degree, self.summary, self.notes]).encode()
        return domain.layout.record() | {"verdict": np.frombuffer(verdict, np.uint8).astype(float)}


def meshing_for(request: MeshRequest, cache: Cache, record: Record, refine: bool) -> Meshing:
    """The mesh of a `record`, or else one that follows the jumps and meets the tolerance. Collective.

    A mesh that an earlier run has settled is not searched again, unless it is to be `refine`d.
    """
    problem, method, domain = request.problem, request.method, request.problem.domain
    if "as_given" in record:
        return Meshing(problem, method, as_given=True)
    if "verdict" in record:
        degree, summary, notes = json.loads(record["verdict"].astype(np.uint8).tobytes())
        if given(method.degree) and method.degree != degree:
            raise refusal("method.degree", method.degree, f"the stopped run chose {degree}. Remove this.")
        layout = MeshLayout.recorded(domain, Cuts.of(statement_of(problem), domain), record)
        return _on(layout.domain(degree), request, summary, notes)
    if domain.tolerance is None:
        return Meshing(fitted(problem, method.degree, cache), method)
    if isinstance(domain, Settled):
        request = replace(request, problem=fitted(problem, domain.degree, cache))
        if not refine:
            return Meshing(request.problem, replace(method, degree=domain.degree))
    found = MeshSearch(request).run()
    summary = {"space_error": found.errors, "mesh_tolerance": domain.tolerance, "meshes": found.passes}
    return _on(found.domain, request, summary, found.notes)


def _on(domain: Settled, request: MeshRequest, summary: dict[str, object], notes: list[str]) -> Meshing:
    problem, method = replace(request.problem, domain=domain), replace(request.method, degree=domain.degree)
    return Meshing(problem, method, summary, notes)
