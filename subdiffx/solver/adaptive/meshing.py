"""The mesh on which a run takes place, and the check that the run makes of it."""

import json
from dataclasses import dataclass, replace

import numpy as np

from subdiffx.forms.discrete import Discrete
from subdiffx.meshes.domain import is_unbounded
from subdiffx.meshes.shapes.boxes import interval_through
from subdiffx.problem.problem import Problem, statement_of
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.cache import Cache
from subdiffx.runtime.errors import refusal
from subdiffx.solver.adaptive.confirmation import Confirmation, LastTrial
from subdiffx.solver.adaptive.far_end import Penetration, placed
from subdiffx.solver.adaptive.layout import Cuts, MeshLayout, MeshRecord, Settled, fitted
from subdiffx.solver.adaptive.resolution import Resolution
from subdiffx.solver.adaptive.search import ChosenMesh, MeshSearch
from subdiffx.solver.adaptive.trial import MeshRequest
from subdiffx.solver.method import Method, given
from subdiffx.solver.temporal.grid import horizon

type MeshCheck = Confirmation | Resolution

# Runs with checkpoints of format 1 took every mesh as it was given, and subdivided no cell for small data.
AS_GIVEN: MeshRecord = {"as_given": np.ones(1)}


@dataclass(frozen=True)
class Meshing:
    """A problem on its mesh, and a method with its degree. `chosen` is what a search found, if one ran."""

    problem: Problem
    method: Method
    chosen: ChosenMesh | None = None
    as_given: bool = False

    @property
    def notes(self) -> list[str]:
        return self.chosen.notes if self.chosen else []

    @property
    def summary(self) -> dict[str, object]:
        """Its part of summary.json. That of the `check` comes after it."""
        if not (chosen := self.chosen):
            return {}
        trial = chosen.trial
        errors = dict(zip(trial.names, trial.errors.tolist(), strict=True)) if trial else {}
        far = {"far_end": float(chosen.domain._bounds[0, 1])} if is_unbounded(chosen.domain) else {}
        return {
            "space_error": errors,
            "mesh_tolerance": chosen.domain.tolerance,
            "meshes": chosen.passes,
            **far,
        }

    def check(self, discrete: Discrete, frames: Array, record: MeshRecord) -> MeshCheck:
        """What looks at a run's batches. A stopped run's `record` has what it has seen so far. Collective."""
        if self.chosen and self.chosen.trial:
            return Confirmation(discrete, self.chosen.trial, record)
        return Resolution(discrete, frames, record.get("findings"))

    def record(self) -> MeshRecord:
        """What a checkpoint needs to have this mesh again, whole on rank 0. The names are a file format."""
        if not (chosen := self.chosen):
            return AS_GIVEN if self.as_given else {}
        return {
            **chosen.domain.layout.record(),
            **(chosen.trial.record() if chosen.trial else {}),
            "degree": np.array(chosen.domain.degree),
            "passes": np.array(chosen.passes),
            "notes": np.array(chosen.notes, dtype=str),
        }


def meshing_for(request: MeshRequest, cache: Cache, record: MeshRecord, refine: bool) -> Meshing:
    """The mesh of a `record`, or else one that follows the jumps and meets the tolerance. Collective.

    A mesh that an earlier run has settled is not searched again, unless it is to be `refine`d.
    """
    problem, method, domain = request.problem, request.method, request.problem.domain
    if "as_given" in record:
        return Meshing(problem, method, as_given=True)
    if "degree" in record or "verdict" in record:
        return _on(_recorded(request, record), request)
    if is_unbounded(domain):
        penetration = Penetration.in_time(problem, request.observed, request.frames, horizon(request.grid))
        request = replace(request, problem=(problem := placed(problem, penetration, cache)))
    if domain.tolerance is None:
        return Meshing(fitted(problem, method.degree, cache), method)
    if isinstance(domain, Settled):
        request = replace(request, problem=fitted(problem, domain.degree, cache))
        if not refine:
            return Meshing(request.problem, replace(method, degree=domain.degree))
    return _on(MeshSearch(request).run(), request)


def _on(chosen: ChosenMesh, request: MeshRequest) -> Meshing:
    problem = replace(request.problem, domain=chosen.domain)
    return Meshing(problem, replace(request.method, degree=chosen.domain.degree), chosen)


def _recorded(request: MeshRequest, record: MeshRecord) -> ChosenMesh:
    if "verdict" in record:  # format 2 kept a JSON text, as an array of its bytes
        degree, summary, notes = json.loads(record["verdict"].astype(np.uint8).tobytes())
        passes, errors = summary["meshes"], summary["space_error"]
        trial = LastTrial.without_readings(errors) if errors else None
    else:
        degree, passes, notes = int(record["degree"]), int(record["passes"]), record["notes"].tolist()
        trial = LastTrial.recorded(record) if "trial/names" in record else None
    asked, domain = request.method.degree, request.problem.domain
    if given(asked) and asked != degree:
        raise refusal("method.degree", asked, f"the stopped run chose {degree}. Remove this.")
    if "ticks" in record:
        ticks = domain.mesh.comm.bcast(record["ticks"])
        domain = interval_through(ticks, domain._settings, domain.mesh.comm)
    layout = MeshLayout.recorded(domain, Cuts.of(statement_of(request.problem), domain), record)
    return ChosenMesh(layout.domain(degree), trial, notes, passes)
