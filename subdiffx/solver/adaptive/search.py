"""The search for a mesh that meets `mesh.tolerance`: solve with two degrees, refine, and repeat."""

import math
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from subdiffx.meshes.refinement.origin import Origin
from subdiffx.meshes.shapes.arguments import physical_memory
from subdiffx.problem.data import holds_ufl
from subdiffx.problem.problem import statement_of
from subdiffx.runtime import activity
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.errors import InputError, SolveError, refusal
from subdiffx.runtime.parallel import on_root
from subdiffx.solver.adaptive import marking
from subdiffx.solver.adaptive.comparison import Comparison, numbers
from subdiffx.solver.adaptive.estimate import SpaceEstimate
from subdiffx.solver.adaptive.layout import Cuts, MeshLayout, Settled
from subdiffx.solver.adaptive.trial import MeshRequest
from subdiffx.solver.method import given
from subdiffx.solver.temporal.grid import horizon

_AIM = 0.6  # of the tolerance, so that the last pass seldom falls short
_MOST_PASSES, _MOST_FAILURES = 30, 2
_PATIENCE = 4  # passes in which an error has to fall to a third
_ROUGH = 0.02  # above this error the pieces are a guess, so a pass makes fewer
_MOST_PIECES = {1: (16, 64), 2: (16, 64), 3: (8, 64)}  # while it is rough, and after
_BYTES = {1: 3000, 2: 4000, 3: 7000}  # at the search's peak, for each unknown of the higher degree
_FIRST_UNKNOWNS = {1: 1_000_000, 2: 200_000, 3: 60_000}  # a first mesh with more gets a lower degree


@dataclass(frozen=True)
class ChosenMesh:
    """A mesh, with the estimated error of each species and series on it."""

    domain: Settled
    errors: dict[str, float]
    notes: list[str]
    passes: int


class MeshSearch:
    """All collective."""

    def __init__(self, request: MeshRequest) -> None:
        self._request, domain, statement = request, request.problem.domain, statement_of(request.problem)
        assert domain.tolerance is not None
        self._tolerance, self._comm, self._tdim = domain.tolerance, domain.mesh.comm, domain.mesh.topology.dim
        self._species = len(statement.equations)
        if domain.mesh.topology.cell_name() in ("quadrilateral", "hexahedron"):
            reason = "only triangles and tetrahedra can be refined. Mesh with those, or remove this."
            raise refusal("mesh.tolerance", self._tolerance, reason)
        for datum in (datum for datum in statement.data() if holds_ufl(datum.node)):
            reason = f"{datum.key} lives on this mesh alone. Give it as text or a callable, or remove this."
            raise refusal("mesh.tolerance", self._tolerance, reason)

        self._best = 3 if self._tolerance < {1: 1, 2: 3e-3, 3: 3e-4}[self._tdim] else 2
        self._best = int(request.method.degree) if given(request.method.degree) else self._best
        self._settled = domain if isinstance(domain, Settled) else None
        if isinstance(domain, Settled):
            self._layout, self._degree = domain.layout, domain.degree
            return
        self._layout = MeshLayout(domain, Origin(domain), None, Cuts.of(statement, domain))
        self._layout = self._layout.revealing(_AIM * self._tolerance / 2)
        cells, self._degree = self._layout.count(), self._best
        while not given(request.method.degree) and self._degree > 1:
            if self._unknowns(cells, self._degree + 1) <= _FIRST_UNKNOWNS[self._tdim]:
                break
            self._degree -= 1

    def run(self) -> ChosenMesh:
        history: list[Array] = []
        abandoned, failures = np.zeros(1, dtype=bool), 0
        self._require_room(self._layout.count(), None)
        for passes in range(1, _MOST_PASSES + 1):
            worst = float(history[-1].max()) if history else 1.0
            accuracy = min(max(self._tolerance, 1e-4 * worst), 1e-3)
            try:
                domain = (passes == 1 and self._settled) or self._layout.domain(self._degree)
                found = Comparison(self._request, domain, accuracy)
            except SolveError as error:  # a nonlinear model may fail for want of cells
                if (failures := failures + 1) > _MOST_FAILURES:
                    note = f"the error in space is unknown, since the search for a mesh failed: {error}"
                    return ChosenMesh(self._layout.domain(self._degree), {}, [note], passes)
                self._layout = self._layout.refined(np.full(self._layout.count(), 4.0))
                continue
            estimate = self._estimate(found)
            pursued = np.where(abandoned, 0, estimate.pursued)
            history.append(errors := pursued.max(axis=0))
            unknowns = found.space.global_size * self._species
            activity.report(f"Mesh {passes}: {unknowns:,} unknowns, error in space {errors.max():.1e}")
            abandoned = abandoned | _stalled(history, self._tolerance)
            done = (abandoned | (errors <= self._tolerance)).all() or abandoned[: self._species].any()
            stuck = len(history) > 1 and 0.7 * worst < errors.max() < _ROUGH
            if done or not self._refine(found, estimate, np.where(abandoned, 0, pursued), stuck):
                return self._concluded(found, estimate, passes)
            del found
        raise self._unmet(history[-1].max(), f"after {_MOST_PASSES} meshes")

    def _estimate(self, found: Comparison) -> SpaceEstimate:
        estimate = SpaceEstimate(found, horizon(self._request.grid), self._tolerance)
        energies = (found.ripples.max(axis=0) / estimate.norms[:, None]).sum(axis=0) / found.cells.sizes**2
        whole = self._gathered(found, energies)

        def unseen() -> tuple[float, float]:
            """At a strong singularity the next degree gains little. No degree sees a border's misfit."""
            mesh = self._layout.fitted[0]
            near = marking.singular(mesh, whole, self._degree)[mesh.cells].any(axis=1)
            share = whole[near].sum() / max(whole.sum(), 1e-300) * (self._tdim > 1)
            return 1 + 2 * share, float(self._layout.misfit.sum())

        estimate.scale(*on_root(self._comm, unseen))
        return estimate

    def _refine(self, found: Comparison, estimate: SpaceEstimate, pursued: Array, stuck: bool) -> bool:
        """Returns whether the mesh or the degree has changed."""
        aim, error, layout = _AIM * self._tolerance, float(pursued.max()), self._layout
        marks = marking.marks_for(found, estimate, aim, pursued)
        wanted, cells = self._comm.allreduce(marks.pieces.sum()), layout.count()
        if self._degree < self._best and wanted > 1.5 * cells and self._fits(cells, self._degree + 1):
            self._degree += 1
            return True
        if error < _ROUGH and not self._fits(wanted / 2, self._degree):
            self._require_room(wanted, error)
        most = _MOST_PIECES[self._tdim][error < _ROUGH]
        pieces = self._gathered(found, marks.pieces.clip(2 if stuck else 1, most))
        excess = self._gathered(found, marks.excess)
        self._require_room(on_root(self._comm, pieces.sum), error)
        reach = marking.reaches(layout.fitted[0], excess, self._degree) if self._comm.rank == 0 else None
        self._layout = layout.refined(pieces, reach).revealing(aim / 2)
        self._require_room(self._layout.count(), error)
        return self._layout.count() != cells

    def _concluded(self, found: Comparison, estimate: SpaceEstimate, passes: int) -> ChosenMesh:
        errors = dict(zip(estimate.names, estimate.errors.max(axis=0).tolist(), strict=True))
        if (worst := estimate.errors[:, : self._species].max()) > self._tolerance:
            raise self._unmet(worst, "and finer cells do not lower it")
        notes = []
        for name, pursued in zip(estimate.names, estimate.pursued.max(axis=0), strict=True):
            if errors[name] > self._tolerance:
                cause = (
                    "It is zero, or tiny beside the field."
                    if pursued <= self._tolerance
                    else "Finer cells do not help, as for a probe on a point source or a flux through a "
                    "corner where the boundary value jumps."
                )
                notes.append(
                    f"{name} does not meet mesh.tolerance: its error in space may be {errors[name]:.1g} of "
                    f"its size. {cause}"
                )
        return ChosenMesh(found.domain, errors, notes, passes)

    def _unmet(self, error: float, reason: str) -> SolveError:
        return SolveError(
            f"mesh.tolerance = {self._tolerance:g} cannot be met: the error in space is {error:.1e} "
            f"{reason}. Raise the tolerance, or smooth the data."
        )

    def _gathered(self, found: Comparison, values: Array) -> Array:
        """On rank 0, the values of all cells in the layout's order."""
        parts = self._comm.gather((numbers(found.space), values)) or [(np.zeros(0), np.zeros(0))]
        order, whole = (np.concatenate(each) for each in zip(*parts, strict=True))
        return np.asarray(whole[np.argsort(order)])

    def _unknowns(self, cells: float, degree: int) -> float:
        return float(cells * self._species * degree**self._tdim / math.factorial(self._tdim))

    def _room(self, degree: int) -> float:
        """The most cells on which a comparison fits into the memory of all the machines."""
        memory = sum(dict(self._comm.allgather((MPI.Get_processor_name(), physical_memory()))).values())
        return float(memory / _BYTES[self._tdim] / self._unknowns(1, degree + 1))

    def _fits(self, cells: float, degree: int) -> bool:
        return cells <= self._room(degree)

    def _require_room(self, cells: float, error: float | None) -> None:
        """`error` is that of the last mesh, from which one of so many `cells` is to meet the tolerance."""
        if cells <= (room := self._room(self._degree)):
            return
        raise self._too_large(cells, room, error)

    def _too_large(self, cells: float, room: float, error: float | None) -> InputError:
        need = (
            f"it needs {cells:.1e} cells of degree {self._degree} or more, and the memory holds {room:.1e}."
        )
        if error is None:
            return refusal("mesh.tolerance", self._tolerance, f"{need} Start from a coarser mesh.")
        rate = (self._degree + 1) / self._tdim
        within = min(error, 2 * self._tolerance * (cells / room) ** rate) if error < _ROUGH else error
        higher = ", a higher method.degree" if self._degree < 3 and given(self._request.method.degree) else ""
        remedy = (
            f"About {within:.0e} is within reach. Give that{higher}, a later first frame, or more memory."
        )
        return refusal("mesh.tolerance", self._tolerance, f"{need} {remedy}")


def _stalled(history: list[Array], tolerance: float) -> Array:
    """Which errors have stopped falling. One near 1 may yet fall, once a thin layer is reached."""
    recent = np.array(history[-_PATIENCE - 1 :])
    slow = (recent[-1] > recent[0] / 3) & (recent.min(axis=0) > tolerance) & (recent.max(axis=0) < 0.5)
    return np.asarray(slow & (len(recent) > _PATIENCE))
