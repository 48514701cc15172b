"""The search for a mesh that meets `mesh.tolerance`: solve with two degrees, estimate, mark and refine."""

import math
from dataclasses import dataclass

import numpy as np

from subdiffx.forms.geometry import place
from subdiffx.forms.space import Space
from subdiffx.meshes.domain import is_unbounded
from subdiffx.meshes.refinement.origin import Origin
from subdiffx.problem.data import holds_ufl
from subdiffx.problem.problem import statement_of
from subdiffx.runtime import activity
from subdiffx.runtime.arrays import Array, Mask
from subdiffx.runtime.errors import InputError, SolveError, refusal
from subdiffx.runtime.memory import job_memory
from subdiffx.runtime.parallel import gathered, on_root, worst
from subdiffx.solver.adaptive import marking
from subdiffx.solver.adaptive.comparison import Comparison, cell_numbers
from subdiffx.solver.adaptive.confirmation import LastTrial
from subdiffx.solver.adaptive.estimate import SpaceEstimate
from subdiffx.solver.adaptive.events import next_moments
from subdiffx.solver.adaptive.far_end import FarEndCheck
from subdiffx.solver.adaptive.layout import Cuts, MeshLayout, Settled
from subdiffx.solver.adaptive.trial import MeshRequest
from subdiffx.solver.method import given

# The numbers that steer the search are empirical. They affect its cost, and not what it promises. They
# were set on the problems of test_the_true_error_is_within_the_tolerance. Tables are by dimension.
_AIM = 0.6  # of the tolerance, so that the last pass seldom falls short
_ROUGH = 0.02  # above this error the rates do not hold yet, so the pieces are a guess
_MOST_PIECES = {1: (16, 64), 2: (16, 64), 3: (8, 64)}  # of a cell in one pass: while it is rough, and after
_CUBIC_BELOW = {1: 1.0, 2: 3e-3, 3: 3e-4}  # the tolerance below which degree 3 costs less than degree 2
_FIRST_UNKNOWNS = {1: 1_000_000, 2: 200_000, 3: 60_000}  # a first mesh with more gets a lower degree
_BYTES = {1: 3000, 2: 4000, 3: 7000}  # measured at the search's peak, for each unknown of the higher degree
_LOOSEST_TOLERANCE = 0.1  # that users may give

# When to give up.
_MOST_PASSES = 30
_MOST_FAILURES = 2  # of the engine, each of which quarters all cells
_PATIENCE = 4  # passes in which an error has to fall to a third
_MOST_GROWTH = 500  # of the unknowns, over which any error has to halve
_UNRESOLVED = 0.5  # an error above this stays level until the cells reach a thin layer, and then falls

# Both trials take the same steps, so their errors in time cancel. They need only resemble the run.
_LOOSEST_ACCURACY = 1e-3  # the tolerance in time of a trial
_OF_ERROR = 1e-4  # the same, over the error in space of the pass before
_OF_FAINTEST = 1e-2  # the same, over the share of its peak that the faintest result has at the frames
_FOR_EVENTS = 0.1  # the same, over mesh.tolerance: the error of a time is that of a series over its slope
_AMPLIFICATION = 30  # of a tolerance in time, which is on the field's norm, in a flux or a point value


@dataclass(frozen=True)
class ChosenMesh:
    """What a search gives. Without a `trial` it has failed, and a note says so."""

    domain: Settled
    trial: LastTrial | None
    notes: list[str]
    passes: int


class Progress:
    """The errors of each name over the passes, and whether they still fall."""

    def __init__(self, tolerance: float) -> None:
        self._tolerance = tolerance
        self._unknowns: list[int] = []
        self.errors: list[Array] = []

    def add(self, unknowns: int, errors: Array) -> None:
        self._unknowns.append(unknowns)
        self.errors.append(errors)

    @property
    def latest(self) -> float:
        """The largest error of the last pass, or 1 before the first."""
        return float(self.errors[-1].max()) if self.errors else 1.0

    @property
    def stuck(self) -> bool:
        """Whether a small error has hardly fallen in the last pass. Then the marks miss its source."""
        return len(self.errors) > 1 and 0.7 * float(self.errors[-2].max()) < self.latest < _ROUGH

    def stalled(self) -> Mask:
        """The errors above the tolerance that finer cells do not lower.

        A thin layer takes many passes to reach, but few cells. Noise takes few passes and many cells.
        """
        errors, unknowns = np.array(self.errors), np.array(self._unknowns)
        recent = errors[-_PATIENCE - 1 :]
        slow = (len(recent) > _PATIENCE) & (recent[-1] > recent[0] / 3)
        slow &= (recent.min(axis=0) > self._tolerance) & (recent.max(axis=0) < _UNRESOLVED)
        far_coarser = errors[unknowns * _MOST_GROWTH <= unknowns[-1]][-1:]
        in_vain = ((far_coarser > self._tolerance) & (errors[-1] > far_coarser / 2)).any(axis=0)
        return np.asarray((slow | in_vain) & (errors[-1] > self._tolerance))

    def noisy(self, errors: Array) -> Mask:
        """Which of the next `errors` behave as those of noise do: they are large, or have not halved."""
        before = self.errors[-1] if self.errors else np.full(errors.size, np.inf)
        return np.asarray((errors > self._tolerance) & ((errors > _UNRESOLVED) | (errors > before / 2)))


class MeshSearch:
    """All collective."""

    def __init__(self, request: MeshRequest) -> None:
        domain, statement = request.problem.domain, statement_of(request.problem)
        assert domain.tolerance is not None
        self._request, self._tolerance = request, domain.tolerance
        self._comm, self._tdim = domain.mesh.comm, domain.mesh.topology.dim
        self._species = len(statement.equations)
        if domain.mesh.topology.cell_name() in ("quadrilateral", "hexahedron"):
            reason = "only triangles and tetrahedra can be refined. Mesh with those, or remove this."
            raise refusal("mesh.tolerance", self._tolerance, reason)
        for datum in statement.data():
            if holds_ufl(datum.node):
                reason = (
                    f"{datum.key} lives on this mesh alone. Give it as text or a callable, or remove this."
                )
                raise refusal("mesh.tolerance", self._tolerance, reason)

        self._progress = Progress(self._tolerance)
        self._far_end = FarEndCheck(request.problem) if is_unbounded(domain) else None
        self._best_degree = 3 if self._tolerance < _CUBIC_BELOW[self._tdim] else 2
        if given(request.method.degree):
            self._best_degree = int(request.method.degree)
        self._settled = domain if isinstance(domain, Settled) else None
        if self._settled:
            self._layout, self._degree = self._settled.layout, self._settled.degree
        else:
            layout = MeshLayout(domain, Origin(domain), None, Cuts.of(statement, domain))
            self._layout = layout.revealing(_AIM * self._tolerance / 2)
            self._degree = self._first_degree()

    def run(self) -> ChosenMesh:
        self._require_room(self._layout.count(), None)
        stalled = written_off = np.zeros(1, dtype=bool)  # by name, once the first pass has shown the names
        needed, failures = _LOOSEST_ACCURACY, 0
        moments = np.full(len(self._request.observed.events), np.nan)  # at which fields matter to events
        for passes in range(1, _MOST_PASSES + 1):
            accuracy = min(max(self._tolerance, _OF_ERROR * self._progress.latest), needed)
            try:
                domain = self._settled if self._settled and passes == 1 else self._layout.domain(self._degree)
                found = Comparison(self._request, domain, accuracy, moments)
            except SolveError as error:  # a nonlinear model may fail for want of cells
                failures += 1
                if failures > _MOST_FAILURES:
                    note = f"the error in space is unknown, since the search for a mesh failed: {error}"
                    return ChosenMesh(self._layout.domain(self._degree), None, [note], passes)
                self._layout = self._layout.refined(np.full(self._layout.count(), 4.0))
                continue
            estimate = self._estimate(found)
            unknowns = found.space.global_size * self._species

            needed = self._accuracy_needed(estimate)
            too_loose = self._request.adapts_steps and accuracy > 3 * needed
            misled = too_loose and (estimate.faded.any() or estimate.pursued.max() <= self._tolerance)
            moments = next_moments(*found.events, moments, float(found.frames[0]))
            if misled or (np.isnan(found.moments) & ~np.isnan(moments)).any():
                # Once more on this mesh: with shorter steps, or with a look at an event that is new.
                del found, estimate
                continue

            written_off = estimate.faded & (written_off | self._progress.noisy(estimate.pursued.max(axis=0)))
            estimate.write_off(written_off)
            pursued = np.where(stalled, 0, estimate.pursued)
            self._progress.add(unknowns, errors := pursued.max(axis=0))
            activity.report(f"Mesh {passes}: {unknowns:,} unknowns, error in space {errors.max():.1e}")
            stalled = stalled | self._progress.stalled()
            done = (stalled | (errors <= self._tolerance)).all() or stalled[: self._species].any()
            if self._far_end_moved(found.space, found.heights, 0 if done else errors[: self._species].max()):
                self._progress, stalled = Progress(self._tolerance), np.zeros(1, dtype=bool)
            elif (
                done
                or passes == _MOST_PASSES
                or not self._refine(found, estimate, np.where(stalled, 0, pursued))
            ):
                return self._concluded(found, estimate, written_off, passes)
            del found, estimate  # before the next, larger ones are made
        note = f"the error in space is unknown, since the search did not settle in {_MOST_PASSES} passes."
        return ChosenMesh(self._layout.domain(self._degree), None, [note], _MOST_PASSES)

    def _far_end_moved(self, space: Space, heights: Array, error: float) -> bool:
        """While the fields have this `error`, ten times as much near the far end may be the mesh's doing."""
        noise = max(self._tolerance, 10 * error)
        longer = self._far_end.moved(self._layout, space, heights, noise) if self._far_end else None
        self._layout = longer or self._layout
        return longer is not None

    def _first_degree(self) -> int:
        degree, cells = self._best_degree, self._layout.count()
        if not given(self._request.method.degree):
            while degree > 1 and self._unknowns(cells, degree + 1) > _FIRST_UNKNOWNS[self._tdim]:
                degree -= 1
        return degree

    def _accuracy_needed(self, estimate: SpaceEstimate) -> float:
        """The tolerance in time with which trials show even the faintest result, if the run itself does."""
        faintest = (estimate.pursued_scales / estimate.peaks).min()
        needed = min(_OF_FAINTEST * faintest, _LOOSEST_ACCURACY)
        if self._request.observed.events:
            needed = min(needed, _FOR_EVENTS * self._tolerance)
        return float(min(max(needed, self._request.time_tolerance), _LOOSEST_ACCURACY))

    def _estimate(self, found: Comparison) -> SpaceEstimate:
        estimate = SpaceEstimate(found, self._request, self._tolerance)
        energies = marking.gradient_squares(found, found.local.max(axis=0)) / estimate.squared_norms[:, None]
        whole = self._gathered(found.space, energies.sum(axis=0))

        def unseen() -> tuple[float, float]:
            """At a strong singularity the next degree gains little. No degree sees a border's misfit.

            So the estimate is up to tripled, by the share of the error that sits at singular vertices.
            """
            mesh, share = self._layout.fitted[0], 0.0
            if self._tdim > 1 and whole.any():
                near = marking.singular(mesh, whole, self._degree)[mesh.cells].any(axis=1)
                share = whole[near].sum() / whole.sum()
            return 1 + 2 * share, float(self._layout.misfit.sum())

        estimate.allow_for(*on_root(self._comm, unseen))
        return estimate

    def _refine(self, found: Comparison, estimate: SpaceEstimate, pursued: Array) -> bool:
        """Returns whether the mesh or the degree has changed."""
        aim, error, layout = _AIM * self._tolerance, float(pursued.max()), self._layout
        marks = marking.marks_for(found, estimate, aim, pursued)
        wanted, cells = self._comm.allreduce(marks.pieces.sum()), layout.count()
        if (
            self._degree < self._best_degree
            and wanted > 1.5 * cells
            and cells <= self._room(self._degree + 1)
        ):
            self._degree += 1
            return True
        # Once the rates hold, the marks foretell the last mesh to about a factor of 2.
        if error < _ROUGH and wanted / 2 > self._room(self._degree):
            self._require_room(wanted, error)
        self._cut(found.space, marks, error, self._progress.stuck)
        return self._layout.count() != cells

    def _cut(self, space: Space, marks: marking.Marks, error: float, stuck: bool) -> None:
        """Refine the layout by the marks on this space, whose error was `error`."""
        layout = self._layout
        least, most = 2 if stuck else 1, _MOST_PIECES[self._tdim][error < _ROUGH]
        pieces = self._gathered(space, marks.pieces.clip(least, most))
        excess = self._gathered(space, marks.excess)
        self._require_room(on_root(self._comm, pieces.sum), error)
        reach = marking.reaches(layout.fitted[0], excess, self._degree) if self._comm.rank == 0 else None
        self._layout = layout.refined(pieces, reach).revealing(_AIM * self._tolerance / 2)
        self._require_room(self._layout.count(), error)

    def _concluded(
        self, found: Comparison, estimate: SpaceEstimate, written_off: Mask, passes: int
    ) -> ChosenMesh:
        errors, pursued = estimate.errors.max(axis=0), estimate.pursued.max(axis=0)
        if errors[: self._species].max() > self._tolerance:
            raise self._unmet(found, estimate)
        notes = []
        if written_off.any():
            names = ", ".join(name for name, off in zip(estimate.names, written_off, strict=True) if off)
            notes.append(
                f"{names}: less than time.tolerance of the earlier size is left at the frames, and that is "
                "noise. So mesh.tolerance holds relative to the earlier size. Add an earlier frame."
            )
        for index in np.flatnonzero(errors > self._tolerance):
            cause = (
                "It is zero, or tiny beside the field."
                if pursued[index] <= self._tolerance
                else "Finer cells do not help, as for a probe on a point source or a flux through a "
                "corner where the boundary value jumps."
            )
            if index >= self._species + len(found.discrete.report.columns):
                cause = "Its series passes the limit too slowly, or too soon. Move the limit."
            notes.append(
                f"{estimate.names[index]} does not meet mesh.tolerance: its error in space may be "
                f"{errors[index]:.1g} of its size. {cause}"
            )
        allowed = self._allowed(found, estimate)
        trial = LastTrial(estimate.names, errors, estimate.scales, found.frames, found.readings, allowed)
        return ChosenMesh(found.domain, trial, notes, passes)

    def _allowed(self, found: Comparison, estimate: SpaceEstimate) -> Array:
        """For each name, by how much the run may differ from this trial, given their tolerances in time."""
        in_time = _AMPLIFICATION * (found.accuracy + self._request.time_tolerance) * estimate.peaks
        allowed = np.maximum(in_time, self._tolerance * estimate.pursued_scales)
        # A formula may amplify by any factor, and the series in it are compared themselves.
        for index, column in enumerate(found.discrete.report.described, self._species):
            if column.kind == "formula":
                allowed[index] = np.inf
        return np.asarray(allowed)

    def _unmet(self, found: Comparison, estimate: SpaceEstimate) -> SolveError:
        """For a field whose error has stopped falling."""
        errors = estimate.errors.max(axis=0)[: self._species]
        species = int(errors.argmax())
        local = found.local[:, species].max(axis=0)
        cells = np.argsort(local)[-1:]
        at = worst(self._comm, [(local[cell], *found.cells.centres[:, cell]) for cell in cells])
        assert at is not None
        remedy = (
            "No tolerance is within reach. Remove it and give the cells yourself, or smooth the data there. "
            "If they have fine detail everywhere, start from enough cells to show it."
        )
        if (within := _rounded_up(2 * errors[species])) <= _LOOSEST_TOLERANCE:
            remedy = f"Give mesh.tolerance = {within:g}, or smooth the data there."
        return SolveError(
            f"mesh.tolerance = {self._tolerance:g} cannot be met: the error in space of "
            f"{estimate.names[species]} is {errors[species]:.1e}, most of all near "
            f"{place(at[1:], found.space.gdim, 3)}, and finer cells do not lower it. {remedy}"
        )

    def _gathered(self, space: Space, values: Array) -> Array:
        """On rank 0, the values of all cells in the layout's order. Elsewhere, none."""
        parts = gathered(self._comm, (cell_numbers(space), values)) or [(np.zeros(0, int), np.zeros(0))]
        order, whole = (np.concatenate(each) for each in zip(*parts, strict=True))
        return np.asarray(whole[np.argsort(order)])

    def _unknowns(self, cells: float, degree: int) -> float:
        """A large mesh of simplices has about pᵈ/d! nodes for each cell."""
        return float(cells * self._species * degree**self._tdim / math.factorial(self._tdim))

    def _room(self, degree: int) -> float:
        """The most cells on which a comparison fits into the memory of the job."""
        return float(job_memory(self._comm) / _BYTES[self._tdim] / self._unknowns(1, degree + 1))

    def _require_room(self, cells: float, error: float | None) -> None:
        """`error` is that of the last mesh, from which one of so many `cells` is to meet the tolerance."""
        if cells > (room := self._room(self._degree)):
            raise self._too_large(cells, room, error)

    def _too_large(self, cells: float, room: float, error: float | None) -> InputError:
        need = (
            f"it needs {cells:.1e} cells of degree {self._degree} or more, and the memory holds {room:.1e}."
        )
        if error is None:
            return refusal("mesh.tolerance", self._tolerance, f"{need} Start from a coarser mesh.")
        within = error
        if error < _ROUGH:  # then it falls like cells^(−(p + 1)/d)
            within = min(error, 2 * self._tolerance * (cells / room) ** ((self._degree + 1) / self._tdim))
        higher = ", a higher method.degree" if self._degree < 3 and given(self._request.method.degree) else ""
        start = "No tolerance is within reach. Give the cells yourself"
        if (within := _rounded_up(within)) <= _LOOSEST_TOLERANCE:
            start = f"About {within:.0e} is within reach. Give that"
        remedy = f"{start}{higher}, a later first frame, or more memory."
        return refusal("mesh.tolerance", self._tolerance, f"{need} {remedy}")


def _rounded_up(value: float) -> float:
    """To one digit."""
    unit = 10.0 ** math.floor(math.log10(value))
    return float(f"{math.ceil(value / unit) * unit:.0e}")
