"""The search for a mesh on which each amplitude meets `mesh.tolerance` at each frequency.

As in `adaptive.search`, the difference from the next degree stands for the error. An amplitude errs like
the square of the error in the gradient, wherever that is, so the cells share that out evenly.
"""

from dataclasses import dataclass, replace

import numpy as np

from subdiffx.forms.fineness.cells import Cells
from subdiffx.meshes.domain import is_unbounded
from subdiffx.problem.observed import Observed
from subdiffx.problem.problem import Problem
from subdiffx.problem.wave import Wave
from subdiffx.runtime import activity
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.cache import Cache
from subdiffx.runtime.parallel import greatest
from subdiffx.solver.adaptive import marking
from subdiffx.solver.adaptive.comparison import CellModes
from subdiffx.solver.adaptive.far_end import Penetration, placed
from subdiffx.solver.adaptive.layout import Settled, fitted
from subdiffx.solver.adaptive.search import MeshSearch, Progress
from subdiffx.solver.adaptive.trial import MeshRequest
from subdiffx.solver.method import Method
from subdiffx.solver.response.amplitudes import Amplitudes
from subdiffx.solver.temporal.grid import TimeGrid

_MARGIN = 2.0  # of the difference between two degrees: the higher one has an error too
_AIM = 0.5  # of the tolerance, so that the last pass seldom falls short
_MOST_PASSES = 30
_FAINTEST = 1e-9  # of its largest value: where a field is smaller still, it is noise


@dataclass(frozen=True)
class Responded:
    """The `amplitudes`, with the notes and the summary of the search for their mesh."""

    amplitudes: Amplitudes
    notes: list[str]
    summary: dict[str, object]


def respond(
    problem: Problem,
    method: Method,
    observed: Observed,
    wave: Wave,
    cache: Cache | None = None,
    refine: bool = True,
) -> Responded:
    """A mesh that an earlier call has settled is searched again only if it is to be `refine`d. Collective."""
    domain, cache = problem.domain, cache or Cache()
    if is_unbounded(domain):
        problem = placed(problem, Penetration.of_wave(problem, observed, wave), cache)
    if isinstance(domain, Settled):
        method = replace(method, degree=domain.degree)
    if domain.tolerance is None or isinstance(domain, Settled):
        problem = fitted(problem, method.degree, cache)
    if domain.tolerance is None or (isinstance(domain, Settled) and not refine):
        return Responded(Amplitudes(problem, method, observed, wave, cache), [], {})
    return _ResponseSearch(MeshRequest(problem, TimeGrid(1), method, observed, np.zeros(0))).responded(wave)


class _ResponseSearch(MeshSearch):
    """It has the first mesh, the degree and the limits on memory of a search in time."""

    def responded(self, wave: Wave) -> Responded:
        request, tolerance, progress = self._request, self._tolerance, Progress(self._tolerance)
        self._require_room(self._layout.count(), None)
        stalled = np.zeros(1, dtype=bool)
        for passes in range(1, _MOST_PASSES + 1):
            layout, degree = self._layout, self._degree
            domain = self._settled if self._settled and passes == 1 else layout.domain(degree)
            method = replace(request.method, degree=degree)
            same_wall = layout.origin.order_for(degree + 1) == layout.origin.order_for(degree)
            lower, higher = (
                Amplitudes(replace(request.problem, domain=on), method, request.observed, wave, degree=p)
                for on, p in (
                    (domain, degree),
                    (domain if same_wall else layout.domain(degree + 1), degree + 1),
                )
            )
            errors = _errors(lower, higher, tolerance)
            worst = np.where(stalled, 0, errors.max(axis=0))
            progress.add(unknowns := lower.discrete.space.global_size * self._species, worst)
            activity.report(f"Mesh {passes}: {unknowns:,} unknowns, error in space {worst.max():.1e}")
            stalled = stalled | progress.stalled()
            done = (stalled | (worst <= tolerance)).all() or passes == _MOST_PASSES
            if done and self._far_end and self._far_end_moved(lower.discrete.space, _heights(lower), 0):
                progress, stalled = Progress(tolerance), np.zeros(1, dtype=bool)
                continue
            if done:
                break
            marks = _marks(lower, higher, np.where(stalled, 0, errors) / (_AIM * tolerance))
            self._cut(lower.discrete.space, marks, float(worst.max()), progress.stuck)
        by_name = dict(zip(lower.series, errors.max(axis=0).tolist(), strict=True))
        notes = [
            f"{name} does not meet mesh.tolerance: its error in space may be {error:.1g} of its size at the "
            f"frequency {wave.frequencies[errors[:, k].argmax()]:g}, and finer cells do not help."
            for k, (name, error) in enumerate(by_name.items())
            if error > tolerance
        ]
        return Responded(
            lower, notes, {"space_error": by_name, "mesh_tolerance": tolerance, "meshes": passes}
        )


def _errors(lower: Amplitudes, higher: Amplitudes, tolerance: float) -> Array:
    """The relative errors as (frequencies, series). One that is all but rounding is held to that only."""
    errors = []
    for name, better in higher.series.items():
        sizes = np.maximum(abs(better), np.maximum(higher.floors.get(name, 0) / tolerance, 1e-300))
        errors.append(_MARGIN * abs(lower.series[name] - better) / sizes)
    return np.nan_to_num(np.transpose(errors))


def _heights(found: Amplitudes) -> Array:
    """The magnitude of each species' mean in each cell at the lowest frequency, which reaches furthest."""
    space, fields = found.discrete.space, found.fields(int(found.frequencies.argmin()))
    modes = CellModes(found.discrete, space, space)
    return np.hypot(modes(fields.real.astype(float))[:, 0], modes(fields.imag.astype(float))[:, 0])


def _marks(lower: Amplitudes, higher: Amplitudes, surplus: Array) -> marking.Marks:
    """`surplus` is the factor by which each error has to fall, as (frequencies, series).

    A faint amplitude reads what has come through places where the field is faint too. So the error counts
    against the field's own height in each cell.
    """
    space, finer = lower.discrete.space, higher.discrete.space
    cells, count = Cells(space), space.cells.size
    coarse, fine = (CellModes(of.discrete, finer, space) for of in (lower, higher))
    marks = marking.Marks(np.ones(count), np.zeros(count))
    probes = [column for column in higher.discrete.report.described if column.kind in ("probe", "mean")]
    for index in np.flatnonzero(surplus.max(axis=1) > 1).tolist():
        modes, better = (
            of(fields.real.astype(float)) + 1j * of(fields.imag.astype(float))
            for of, fields in ((coarse, lower.fields(index)), (fine, higher.fields(index)))
        )
        heights = np.linalg.norm(better, axis=1)
        tops = greatest(space.comm, heights.max(axis=1, initial=1e-140))
        unmet = dict(zip(higher.series, surplus[index] > 1, strict=True))
        level = min(
            [1.0, *(abs(higher.series[c.name][index]) / tops[c.species] for c in probes if unmet[c.name])]
        )
        if any(unmet[c.name] for c in higher.discrete.report.described if c.kind in ("flux", "inflow")):
            level = min(level, -greatest(space.comm, -(heights / tops[:, None]).min(axis=1, initial=1)).max())
        heights = np.maximum(heights, max(level, _FAINTEST) * tops[:, None])
        squares = (abs(modes - better)[:, 1:] ** 2).sum(axis=1) / heights**2
        parts = squares.sum(axis=0) * cells.volumes / cells.sizes**2
        if total := space.comm.allreduce(parts.sum()):
            marking.share_out(
                space, marks, parts * surplus[index].max() / total, space.V.element.basix_element.degree
            )
    return marks
