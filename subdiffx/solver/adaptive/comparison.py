"""How the solutions of two degrees on one mesh differ, cell by cell and series by series."""

import tempfile
from collections.abc import Iterator

from mpi4py import MPI

import basix
import numpy as np

from subdiffx.forms.fineness.cells import Cells
from subdiffx.forms.geometry.points import claimed
from subdiffx.forms.space import Space
from subdiffx.runtime.arrays import Array, Indices
from subdiffx.runtime.parallel import summed
from subdiffx.solver.adaptive.layout import Settled
from subdiffx.solver.adaptive.trial import MeshRequest, Trial

_GROUPS = 16  # of frames, each with its own indicators
_LOOKS = 12  # over the whole run at least, since an error may arise long before a frame
_IN_MEMORY = 200_000_000  # bytes of fields that wait for the second solution


class Comparison:
    """Solves with the domain's degree and with the next, on one set of steps. Collective.

    Consecutive frames form groups, and figures are the largest within a group. The last axis of those
    by cell runs over this rank's cells.

    Attributes:
        norms: The squared L² norm of each species, as (groups, species).
        gaps: The same for the difference.
        drifts: The part of that in the cells' means, which arises elsewhere than it shows.
        ripples: The rest of it, which arises where it shows, as (groups, species, cells).
        history: The ripples, and a share of those since the frame before.
        heights: The root mean square of each species, as (groups, species, cells).
        sizes: Of each series, as (groups, series).
        differences: The same for the difference. For a probe it is at least that in its cell.
    """

    def __init__(self, request: MeshRequest, domain: Settled, accuracy: float) -> None:
        frames, layout, degree = request.frames, domain.layout, domain.degree
        self.domain, self.degree, self.comm = domain, degree, layout.comm
        times = _with_looks(frames)
        with tempfile.SpooledTemporaryFile(_IN_MEMORY) as waiting:
            trial = Trial(request, domain, degree, accuracy)
            self.discrete, self.space = trial.discrete, trial.discrete.space
            rows = []
            for row, fields in trial.results(times):
                rows.append(row)
                waiting.write(fields.tobytes())
            plan, shape = trial.engine.plan, fields.shape
            del trial
            waiting.seek(0)
            # On a round shape the next degree gets a better wall too, so the wall's error counts.
            if layout.origin.order_for(degree + 1) != layout.origin.order_for(degree):
                domain = layout.domain(degree + 1)
            trial = Trial(request, domain, degree + 1, accuracy, plan)
            pairs = (
                (row, np.frombuffer(waiting.read(8 * shape[0] * shape[1])).reshape(shape), *better)
                for row, better in zip(rows, trial.results(times), strict=True)
            )
            self._measure(frames, times, trial.discrete.space, pairs)

    def _measure(
        self, frames: Array, times: Array, finer: Space, pairs: Iterator[tuple[Array, Array, Array, Array]]
    ) -> None:
        space, report = self.space, self.discrete.report
        self.cells = Cells(space)
        groups, volumes = _groups(frames.size), self.cells.volumes
        shape = groups[-1] + 1, len(self.discrete.equations)
        self.norms, self.gaps, self.drifts = np.zeros((3, *shape))
        self.ripples, self.history, self.heights = np.zeros((3, *shape, space.cells.size), dtype=float)
        self.sizes, self.differences = np.zeros((2, shape[0], len(report.columns)))
        self.probes = self._probe_cells()
        low, high = _Modes(space, finer, space), _Modes(finer, finer, space)

        earlier = np.zeros(self.ripples.shape[1:])
        for t, wait, (row, fields, better_row, better) in zip(
            times, np.diff(times, prepend=0), pairs, strict=True
        ):
            reference = high(better)
            gap = (low(fields) - reference) ** 2
            ripples, frame = gap[:, 1:].sum(axis=1) * volumes, np.searchsorted(frames, t)
            if t < frames[frame]:
                earlier += ripples * wait / frames[frame]
                continue
            squares, group = (reference**2).sum(axis=1), groups[frame]
            totals = summed(self.comm, np.array([squares, gap.sum(axis=1), gap[:, 0]]) @ volumes)
            around = np.zeros(row.size)
            for column, (species, cells) in self.probes.items():
                around[column] = np.sqrt(gap[species][:, cells].sum(axis=0).max(initial=0))
            self.comm.Allreduce(MPI.IN_PLACE, around, MPI.MAX)
            for largest, values in (
                *zip((self.norms, self.gaps, self.drifts), totals, strict=True),
                (self.ripples, ripples),
                (self.history, ripples + earlier),
                (self.heights, np.sqrt(squares)),
                (self.sizes, abs(better_row)),
                (self.differences, np.fmax(abs(better_row - row), around * (better_row != row))),
            ):
                np.fmax(largest[group], values, out=largest[group])
            earlier = (earlier + ripples * wait / t) * t / frames[min(frame + 1, frames.size - 1)]

    def _probe_cells(self) -> dict[int, tuple[int, Indices]]:
        """For the column of each probe, its species and this rank's cells that hold it."""
        probes, column = self.discrete.observed.probes, 0
        found: dict[int, tuple[int, Indices]] = {}
        points = np.reshape([self.space.position("output.probes", at) for at in probes.values()], (-1, 3))
        mine, cells, _, _ = claimed(self.space.mesh, points)
        for species, own in enumerate(self.discrete.report.own):
            found |= {column + 1 + k: (species, cells[mine == k]) for k in range(len(points))}
            column += len(own)
        return found


class _Modes:
    """Takes fields to their coefficients in each cell's orthonormal polynomials, with the mean first.

    The polynomials have the degree of `finer`, and the cells come in the order of `order`'s mesh.
    """

    def __init__(self, space: Space, finer: Space, order: Space) -> None:
        cell, degree = space.mesh.basix_cell(), finer.V.element.basix_element.degree
        points, weights = basix.make_quadrature(cell, 2 * degree)
        polynomials = basix.tabulate_polynomials(basix.PolynomialType.legendre, cell, degree, points)
        basis = space.V.element.basix_element.tabulate(0, points)[0, :, :, 0]
        self._space, self._matrix = space, (polynomials * weights) @ basis / np.sqrt(weights.sum())
        own, wanted = (numbers(each) for each in (space, order))
        rising = np.argsort(own)
        self._dofs = space.V.dofmap.list[rising[np.searchsorted(own, wanted, sorter=rising)]].T

    def __call__(self, fields: Array) -> Array:
        return np.array([self._matrix @ self._space.function(u).x.array[self._dofs] for u in fields])


def numbers(space: Space) -> Indices:
    """Those of this rank's cells in the mesh as it was drawn."""
    return np.asarray(space.mesh.topology.original_cell_index[: space.cells.size])


def _with_looks(frames: Array) -> Array:
    starts = np.append(0, frames[:-1])
    counts = np.ceil((frames - starts) * _LOOKS / frames[-1] - 1e-6).astype(int)
    between = (
        np.linspace(a, b, n + 1)[1:-1] for a, b, n in zip(starts, frames, counts, strict=True) if n > 1
    )
    return np.sort(np.concatenate([frames, *between]))


def _groups(count: int) -> Indices:
    """The group of each frame. Early frames differ most, and get the smallest groups."""
    if count <= _GROUPS:
        return np.arange(count)
    return np.unique((np.sqrt(np.arange(count) / count) * _GROUPS).astype(int), return_inverse=True)[1]
