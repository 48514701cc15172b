"""How the solutions of two degrees on one mesh differ, cell by cell and series by series.

The difference e = uₚ − uₚ₊₁ stands for the error of uₚ, as in a hierarchical estimator (Bank and Smith,
SIAM J. Numer. Anal. 30, 1993). In each cell it is split into two orthogonal parts. Its mean is the
*pollution*: it arises elsewhere, so refining that cell does not remove it. The rest is the *local* error.
"""

import tempfile
from collections.abc import Iterator
from dataclasses import dataclass

import basix
import numpy as np

from subdiffx.forms.discrete import Discrete
from subdiffx.forms.fineness.cells import Cells
from subdiffx.forms.geometry.points import claimed
from subdiffx.forms.space import Space
from subdiffx.runtime.arrays import Array, Indices
from subdiffx.runtime.parallel import greatest, summed, worst
from subdiffx.solver.adaptive.layout import Settled
from subdiffx.solver.adaptive.resolution import Spread
from subdiffx.solver.adaptive.trial import MeshRequest, Trial

_GROUPS = 16  # of frames. Each keeps its own indicators for every cell, so this bounds the memory
_LOOKS = 12  # over the whole run at least, since an error may arise long before a frame
_NEAR = 1e-3  # relative: fields at times so close together have the same errors
_IN_MEMORY = 200_000_000  # bytes of fields that wait for the second solution. More go to a file


@dataclass(frozen=True)
class _Pair:
    """Both solutions at one time: the series, and the fields' modes as (species, modes, cells)."""

    row: Array
    better_row: Array
    modes: Array
    better_modes: Array


class Comparison:
    """Solves with the domain's degree and with the next, on one set of steps. Collective.

    Consecutive frames form groups, and figures are the largest within a group. After those, each event
    has a group for its one of the `moments`, which holds only the figures by cell. "Cells" are this
    rank's. Sizes are those of the higher degree. Integrals use `cells.volumes`.

    Attributes:
        gaps: ∫e² for each species, as (groups, species).
        pollution: The part of that in the cells' means.
        local: The rest of it in each cell, as (groups, species, cells).
        history: `local`, plus its mean over the time before the frame.
        departures: The root mean square of u − b, as (groups, species, cells). The background b is the
            initial value that is nearest to 0, so that an offset does not count.
        magnitudes: The largest root mean square of u itself at the frames, as (species, cells).
        heights: The largest magnitude of each cell's mean at any time that was looked at, in that shape.
        norms: The largest ∫u² at the frames, for each species.
        variations: The same for ∫(u − c)², where c is the constant that makes this about least.
        swings: By how much each species varies over the whole run, t = 0 included, in its own units.
        differences: Of each series, as (groups, series). For a probe it is at least e in its cell.
        changes: The same, but for a mass without the difference that it had at t = 0.
        sizes: The largest magnitude of each series at the frames.
        ranges: The width of its range over the whole run.
        readings: What the lower degree gave at the frames, as (frames, species + series): the
            standard deviation of each field, and then the series.
        events: What the lower and the higher degree found.
        at_events: The differences of the series at the `moments`, as (events, series).
        changed_by_events: How far the series have moved by then since t = 0, in the same shape.
        probe_cells: For the column of each probe, the cells that hold it.
    """

    def __init__(self, request: MeshRequest, domain: Settled, accuracy: float, moments: Array) -> None:
        layout, degree = domain.layout, domain.degree
        self.domain, self.degree, self.comm, self.accuracy = domain, degree, layout.comm, accuracy
        self.frames, self.moments = request.frames, moments
        times, self._at_moments = _with_moments(_with_looks(self.frames), moments)
        with tempfile.SpooledTemporaryFile(_IN_MEMORY) as waiting:
            trial = Trial(request, domain, degree, accuracy)
            self.discrete, self.space = trial.discrete, trial.discrete.space
            spread, rows, deviations = Spread(self.discrete), [], []
            for row, fields in trial.results(times):
                rows.append(row)
                deviations.append(spread.of(fields)[1])
                waiting.write(fields.tobytes())
            at_frames = 1 + np.searchsorted(times, self.frames)
            self.readings: Array = np.hstack([deviations, rows])[at_frames]
            plan, shape, length = trial.engine.plan, fields.shape, fields.nbytes
            lower_events = trial.events
            del trial  # its factors, before the larger ones are made
            waiting.seek(0)

            # On a round shape the next degree gets a better wall too, so the wall's error counts.
            if layout.origin.order_for(degree + 1) != layout.origin.order_for(degree):
                domain = layout.domain(degree + 1)
            trial = Trial(request, domain, degree + 1, accuracy, plan)
            finer = trial.discrete.space
            lower, higher = (CellModes(of, finer, self.space) for of in (self.discrete, trial.discrete))

            def pairs() -> Iterator[_Pair]:
                for row, (better_row, better) in zip(rows, trial.results(times), strict=True):
                    fields = np.frombuffer(waiting.read(length)).reshape(shape)
                    yield _Pair(row, better_row, lower(fields), higher(better))

            self._measure(times, pairs())
            self.events = lower_events, trial.events

    def _measure(self, times: Array, pairs: Iterator[_Pair]) -> None:
        """The first of the `pairs` is at t = 0, and the others are at the `times`."""
        self._allocate()
        frames, volumes = self.frames, self.cells.volumes
        groups = _groups(frames.size)
        initial = next(pairs)
        self._backgrounds = np.array([self._nearest_to_zero(modes[0]) for modes in initial.better_modes])
        is_mass = np.array([column.kind == "mass" for column in self.discrete.report.described])
        self._initial_differences = np.where(is_mass, initial.better_row - initial.row, 0)
        means, rows = [self._follow_swings(initial)], [initial.better_row]
        frame_means = []

        earlier = np.zeros(self.local.shape[1:])  # ∫ local dt so far, over the time of the next frame
        for t, wait, pair in zip(times, np.diff(times, prepend=0), pairs, strict=True):
            means.append(self._follow_swings(pair))
            rows.append(pair.better_row)
            squares = (pair.modes - pair.better_modes) ** 2
            local = squares[:, 1:].sum(axis=1) * volumes
            frame = min(int(np.searchsorted(frames, t)), frames.size - 1)  # events may come after the last
            for event in np.flatnonzero(self._at_moments == t):
                group = groups[-1] + 1 + event
                self.history[group] = local + earlier * frames[frame] / t
                self.departures[group] = np.sqrt(_mean_squares(pair.better_modes, self._backgrounds))
                self.at_events[event] = np.nan_to_num(self._series_differences(pair, squares))
                self.changed_by_events[event] = abs(pair.better_row - np.nan_to_num(initial.better_row))
            if t == frames[frame]:
                frame_means.append(means[-1])
                _keep_largest(self.local[groups[frame]], local)
                _keep_largest(self.history[groups[frame]], local + earlier)
                self._measure_fields(groups[frame], pair.better_modes, squares, means[-1])
                self._measure_series(groups[frame], pair, squares)
                next_frame = frames[min(frame + 1, frames.size - 1)]
                earlier = (earlier * t + local * wait) / next_frame
            else:
                earlier += local * wait / frames[frame]

        # No one constant is nearer to all the frames' means than half their range.
        _keep_largest(self.variations, self.volume * (np.ptp(frame_means, axis=0) / 2) ** 2)
        _keep_largest(self.swings, np.ptp(means, axis=0))
        self.ranges: Array = np.nan_to_num(np.fmax.reduce(rows) - np.fmin.reduce(rows))

    def _allocate(self) -> None:
        self.cells = Cells(self.space)
        self.volume: float = self.comm.allreduce(self.cells.volumes.sum())
        self.probe_cells = self._cells_of_probes()
        groups, cells = _groups(self.frames.size)[-1] + 1 + self.moments.size, self.space.cells.size
        species, series = len(self.discrete.equations), len(self.discrete.report.columns)
        self.gaps, self.pollution = np.zeros((2, groups, species))
        self.local, self.history, self.departures = np.zeros((3, groups, species, cells))
        self.magnitudes, self.heights = np.zeros((2, species, cells))
        self.norms, self.variations, self.swings = np.zeros((3, species))
        self.differences, self.changes = np.zeros((2, groups, series))
        self.sizes = np.zeros(series)
        self.at_events, self.changed_by_events = np.zeros((2, self.moments.size, series))

    def _integrals(self, values: Array) -> Array:
        """Over the last axis, which runs over the cells."""
        return summed(self.comm, values @ self.cells.volumes)

    def _nearest_to_zero(self, values: Array) -> float:
        candidates = [(-abs(value), value) for value in values[np.argsort(abs(values))[:1]]]
        found = worst(self.comm, candidates)
        assert found is not None
        return float(found[1])

    def _follow_swings(self, pair: _Pair) -> Array:
        """Returns each species' mean.

        A swing in space is the mean of |u − mean|. The L² norm of a point release would grow with
        every refinement, and this does not.
        """
        in_cells = pair.better_modes[:, 0]
        _keep_largest(self.heights, abs(in_cells))
        means: Array = self._integrals(in_cells) / self.volume
        _keep_largest(self.swings, self._integrals(abs(in_cells - means[:, None])) / self.volume)
        return means

    def _measure_fields(self, group: int, modes: Array, squares: Array, means: Array) -> None:
        """`squares` are those of the modes of e."""
        mean_squares = _mean_squares(modes, np.zeros_like(means))
        _keep_largest(self.gaps[group], self._integrals(squares.sum(axis=1)))
        _keep_largest(self.pollution[group], self._integrals(squares[:, 0]))
        _keep_largest(self.norms, self._integrals(mean_squares))
        _keep_largest(self.variations, self._integrals(_mean_squares(modes, means)))
        _keep_largest(self.magnitudes, np.sqrt(mean_squares))
        _keep_largest(self.departures[group], np.sqrt(_mean_squares(modes, self._backgrounds)))

    def _series_differences(self, pair: _Pair, squares: Array) -> Array:
        # Two degrees may agree at one point by chance, so a probe is judged by its whole cell. One that
        # reads a boundary value is the same in both, and exact.
        around = np.zeros(pair.row.size)
        for column, cells in self.probe_cells.items():
            species = self.discrete.report.described[column].species
            around[column] = np.sqrt(squares[species][:, cells].sum(axis=0).max(initial=0))
        signed = pair.better_row - pair.row
        return np.fmax(abs(signed), greatest(self.comm, around) * (signed != 0))

    def _measure_series(self, group: int, pair: _Pair, squares: Array) -> None:
        signed, differences = pair.better_row - pair.row, self._series_differences(pair, squares)
        changes = np.where(self._initial_differences, abs(signed - self._initial_differences), differences)
        _keep_largest(self.differences[group], differences)
        _keep_largest(self.changes[group], np.fmin(changes, differences))
        _keep_largest(self.sizes, abs(pair.better_row))

    def _cells_of_probes(self) -> dict[int, Indices]:
        probes = self.discrete.observed.probes
        points = np.reshape([self.space.position("output.probes", at) for at in probes.values()], (-1, 3))
        which, cells, _, _ = claimed(self.space.mesh, points)
        by_name: dict[object, Indices] = {name: cells[which == k] for k, name in enumerate(probes)}
        columns = enumerate(self.discrete.report.described)
        return {index: by_name[column.part] for index, column in columns if column.kind == "probe"}


class CellModes:
    """Takes fields to their coefficients in each cell's orthonormal polynomials, with the mean first.

    So the squares of a cell's modes add up to the field's mean square in it. The polynomials have the
    degree of `finer`, and the cells come in the order of `order`'s mesh.
    """

    def __init__(self, discrete: Discrete, finer: Space, order: Space) -> None:
        space = discrete.space
        cell, degree = space.mesh.basix_cell(), finer.V.element.basix_element.degree
        points, weights = basix.make_quadrature(cell, 2 * degree)
        polynomials = basix.tabulate_polynomials(basix.PolynomialType.legendre, cell, degree, points)
        basis = space.V.element.basix_element.tabulate(0, points)[0, :, :, 0]
        self._space = space
        self._matrix = (polynomials * weights) @ basis / np.sqrt(weights.sum())
        own, wanted = cell_numbers(space), cell_numbers(order)
        rising = np.argsort(own)
        cells = rising[np.searchsorted(own, wanted, sorter=rising)]
        self._dofs = space.V.dofmap.list[cells].T
        layers = space.layers.of_cells[cells]
        self._partitions = np.array([space.layers.partition(e)[layers] for e in discrete.equations])[:, None]

    def __call__(self, fields: Array) -> Array:
        """From (species, owned nodes) to (species, modes, cells), which are those of the true u."""
        modes = np.array([self._matrix @ self._space.function(u).x.array[self._dofs] for u in fields])
        return np.asarray(self._partitions * modes)


def cell_numbers(space: Space) -> Indices:
    """Those of this rank's cells in the mesh as it was drawn."""
    return np.asarray(space.mesh.topology.original_cell_index[: space.cells.size])


def _mean_squares(modes: Array, levels: Array) -> Array:
    """That of u − level in each cell, as (species, cells), with a level for each species."""
    return np.asarray((modes[:, 0] - levels[:, None]) ** 2 + (modes[:, 1:] ** 2).sum(axis=1))


def _with_moments(times: Array, moments: Array) -> tuple[Array, Array]:
    """The rising `times` with the `moments` among them, and each moment as it appears there.

    One that is near to another time takes that, since an engine cannot step between the two.
    """
    placed = moments.copy()
    for index in np.flatnonzero(moments > 0):
        nearest = times[abs(times - moments[index]).argmin()]
        if abs(nearest - moments[index]) < _NEAR * nearest:
            placed[index] = nearest
        times = np.union1d(times, placed[[index]])
    return times, placed


def _keep_largest(largest: Array, values: Array) -> None:
    """In place. NaN, as in a formula that is undefined, does not count."""
    np.fmax(largest, values, out=largest)


def _with_looks(frames: Array) -> Array:
    """The frames, and even times between those that are far apart."""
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
