"""More rows where a series bends, so that straight lines between the rows draw it right.

An engine chooses its rows before it knows the solution, and a breakthrough peak may fall between a few of
them. So each batch is read at finer, fixed times too. Where the chord between two rows misses one of
those, the worst becomes a row, as in the algorithm of Douglas and Peucker. The times are fixed so that the
rows depend neither on the steps nor on the number of ranks.

Rows are written as they come, so a series' final range is not known. A miss is measured against its range
so far, or against what the field suggests if that is more. Else the foot of every front, and noise, would
draw rows that no picture shows.
"""

import numpy as np

from subdiffx.forms.discrete import Discrete
from subdiffx.runtime.arrays import Array, Mask
from subdiffx.runtime.parallel import greatest
from subdiffx.solver.seam import Batch
from subdiffx.solver.series import Series
from subdiffx.solver.temporal.rows import finest_rows

_MISS = 0.01  # of a series' range: three pixels of a panel's height
_SUSPECT = 0.25  # of the allowed miss. Curvature that is judged from the rows alone may be so much too low
_MANY, _COARSER = 200, 6  # of more candidates, one in six is read first: that is five between two rows
_APART = 1e-4  # relative: a time this near to a row is that row
# What the field suggests for a series. Both are empirical: see test_bends.py.
# These are shares of its present range in space.
_OF_FIELD = {"mass": 0.5, "probe": 0.5, "mean": 0.5, "level": 0.5, "flux": 0.05}
_FADED = 1e-4  # of its widest range, under which the present one is mostly the error in time
_ROUNDING = 1e-8  # of the field's size: a narrower range is noise


class Bends:
    """Follows the masses, probes, means and fluxes through the batches. All collective.

    `record` is that of an earlier run which this one continues. If that added no rows, nor does this.
    """

    def __init__(self, discrete: Discrete, end: float, record: dict[str, Array]) -> None:
        self._comm, self._series, self._candidates = discrete.comm, Series(discrete), finest_rows(end)
        self._columns = [column for column in discrete.report.described if column.kind in _OF_FIELD]
        self._species = [column.species or 0 for column in self._columns]
        volume = self._comm.allreduce(discrete.functionals[0].row("mass").sum())
        units = []  # of each series, for a field of 1. A flux of volume/Tᵅ would fill the body by the end
        for column, species in zip(self._columns, self._species, strict=True):
            filling = volume / end ** (discrete.equations[species].order or 1)
            units.append(_OF_FIELD[column.kind] * {"mass": volume, "flux": filling}.get(column.kind, 1))
        self._units = np.array(units)
        # The last row and the samples after it, as (times, t + series).
        self._open = record.get("bends/open", np.zeros((0, 1 + len(units))))
        self._ranges = record.get("bends/ranges", np.zeros((0, len(units))))  # the least and the largest
        self._widest = record.get("bends/widest", np.zeros(len(discrete.equations)))

    def record(self) -> dict[str, Array]:
        """What a checkpoint keeps. These names are a file format."""
        return {"bends/open": self._open, "bends/ranges": self._ranges, "bends/widest": self._widest}

    def times_to_add(self, batch: Batch) -> Array:
        """The rising times within the next batch that should be rows too."""
        rows = self._table(batch, batch.times, of_rows=True)
        if batch.reached == 0:
            self._ranges = np.nan_to_num(rows[[0, 0], 1:])  # a flux counts from 0
            self._field_ranges(batch)
            return np.zeros(0)
        if not self._ranges.size:
            return np.zeros(0)
        self._widen(rows)
        earlier = self._open
        rows = np.vstack([earlier[:1], rows])
        if not rows.size:  # before the first row after 0, a series may be singular
            return np.zeros(0)
        samples = self._sampled(batch, rows)

        table = np.vstack([rows, earlier[1:], samples])
        order = np.argsort(table[:, 0], kind="stable")
        table, is_row = table[order], order < len(rows)
        added = np.zeros(len(table), dtype=bool)
        if samples.size and (_misses(table, is_row) > _MISS * self._own_scales()).any():
            scales = np.maximum(self._own_scales(), self._units * self._field_ranges(batch)[self._species])
            added = _corners(table, is_row, _MISS * scales, first_new=float(samples[0, 0]))
        self._open = table[np.flatnonzero(is_row | added)[-1] :]
        return table[added, 0]

    def _sampled(self, batch: Batch, rows: Array) -> Array:
        """The series where they may bend between the rows. A long stretch is read coarsely at first."""
        coarse, times = rows[:0], self._worth_reading(batch, rows)
        if times.size > _MANY:
            coarse = self._table(batch, times[_COARSER // 2 :: _COARSER])
            self._widen(coarse)
            times = np.intersect1d(times, self._worth_reading(batch, _merged(rows, coarse)))
        self._widen(fine := self._table(batch, times))
        return _merged(coarse, fine)

    def _worth_reading(self, batch: Batch, rows: Array) -> Array:
        """The batch's candidates after the first of the `rows`, except between two that look straight.

        A chord of length h misses by h² |f″|/8. Several steps between two rows are a sign of more.
        """
        t, values = rows[:, 0], rows[:, 1:]
        ends = np.searchsorted(self._candidates, [max(t[0], batch.knots[0]), batch.reached], side="right")
        times = self._candidates[slice(*ends)]
        suspect = np.ones(t.size, dtype=bool)  # the gap after each row
        if t.size > 2:
            gaps = np.diff(t)[:, None]
            bends = 2 * abs(np.diff(np.diff(values, axis=0) / gaps, axis=0)) / (gaps[1:] + gaps[:-1])
            bends = np.vstack([bends[:1], bends, bends[-1:]])
            misses = gaps**2 / 8 * np.fmax(bends[1:], bends[:-1])
            steps = np.diff(np.searchsorted(batch.knots, t))
            suspect[:-1] = (misses > _SUSPECT * _MISS * self._own_scales()).any(axis=1) | (steps > 2)
        gap = np.searchsorted(t, times) - 1
        apart = np.minimum(times - t[gap], np.append(t, np.inf)[gap + 1] - times) > _APART * times
        return times[suspect[gap] & apart]

    def _table(self, batch: Batch, times: Array, of_rows: bool = False) -> Array:
        """As (times, t + series), without times that the engine cannot tell. All ranks get rank 0's."""
        if not times.size:
            return np.zeros((0, 1 + len(self._columns)))
        readings = batch.readings if of_rows else batch.read(times)
        values = [self._series.picked(column, readings) for column in self._columns]
        table: Array = self._comm.bcast(np.column_stack([times, *values]))
        return table if of_rows else table[np.isfinite(table).all(axis=1)]

    def _widen(self, table: Array) -> None:
        values = np.vstack([self._ranges, table[:, 1:]])
        self._ranges = np.array([np.fmin.reduce(values), np.fmax.reduce(values)])

    def _own_scales(self) -> Array:
        least = _FADED * self._units * self._widest[self._species]
        return np.asarray(np.maximum(self._ranges[1] - self._ranges[0], least))

    def _field_ranges(self, batch: Batch) -> Array:
        """That of each species in space, at the batch's end."""
        fields = batch.fields(batch.reached)
        extremes = np.array([fields, -fields]).max(axis=2, initial=-np.inf)
        extremes = greatest(self._comm, extremes)
        present = np.maximum(extremes.sum(axis=0), _ROUNDING * abs(extremes).max(axis=0))
        self._widest = np.maximum(self._widest, present)
        return np.asarray(present)


def _merged(first: Array, second: Array) -> Array:
    """Two tables, in the order of their times."""
    table = np.vstack([first, second])
    return table[np.argsort(table[:, 0])]


def _misses(table: Array, is_row: Mask) -> Array:
    """By how much the chords between the rows miss each sample. The last sample counts as a row."""
    t, ends = table[:, 0], np.append(is_row[:-1], True)
    return np.column_stack([abs(v - np.interp(t, t[ends], v[ends])) for v in table[:, 1:].T])


def _corners(table: Array, is_row: Mask, allowed: Array, first_new: float) -> Mask:
    """The samples that must become rows too, if no chord is to miss by more than is `allowed`.

    Those before the time `first_new` lie in earlier batches, so the sample at that time stands in for them.
    """
    kept, first = is_row.copy(), int(np.searchsorted(table[:, 0], first_new))
    while True:
        excess = np.nan_to_num(_misses(table, kept) / np.maximum(allowed, 1e-300)).max(axis=1)
        if not kept[: first + 1][1:].any():
            excess[first] = excess[: first + 1].max()
        excess[:first] = 0
        worst = np.maximum.reduceat(excess, np.flatnonzero(kept))[np.cumsum(kept) - 1]
        corners = (excess == worst) & (excess > 1)
        if not corners.any():
            return kept & ~is_row
        kept |= corners
