"""A banded solve at each point, for intervals and other small meshes."""

import numpy as np
from scipy.linalg import lapack

from subdiffx.expressions.exponentials import ComplexArray
from subdiffx.forms.general.linear import LinearModel
from subdiffx.runtime.arrays import Array
from subdiffx.solver.algebra.band import Band

_AT_ONCE = 40_000  # entries of the bands of several points, which stay in the processor's cache
# Beyond this many operations for a factorisation, a basis costs less, except on an interval. Empirical.
_MOST_OPERATIONS = 3e6


def is_narrow(band: Band, species: int, tdim: int) -> bool:
    size, width = band.size * species, (band.width + 1) * species
    return band.suits(species) and (tdim == 1 or 2 * size * width**2 <= _MOST_OPERATIONS)


class BandedSystem:
    """A(z) in LAPACK's banded storage. Every rank solves all of it, which costs less than sharing it out."""

    def __init__(self, model: LinearModel, band: Band, typical: Array) -> None:
        """Each equation is scaled to its diagonal at `typical` |φₖ|, or pivots would follow the units."""
        self._band, species = band, len(model.fixed)
        self._free = self._ordered(model.fixed.astype(float)) == 0
        self._width = width = (band.width + 1) * species - 1
        sizes = self._ordered(np.tensordot(typical, abs(model.diagonals), 1))
        self._scales = self._free / np.where(sizes > 0, sizes, 1)
        height, size = 3 * width + 1, self._free.size
        bands = np.zeros((len(typical), size * height))
        for term in model.terms:
            i, j = band.rows * species + term.row, band.columns * species + term.column
            data = band.gathered(term.matrix.entries.data) * (term.factor * self._scales[i] * self._free[j])
            bands[term.k] += np.bincount(2 * width + i + j * (height - 1), data, size * height)
        bands[0].reshape(size, height)[~self._free, 2 * width] = 1
        if width == 1:  # only the three diagonals
            bands = bands.reshape(-1, size, height)[..., 1:].reshape(len(typical), -1)
        self._bands = bands.astype(complex)
        first, last = band.layout.index_map.local_range
        self._mine = (band.place[first:last] * species + np.arange(species)[:, None]).ravel()

    def solve(self, symbols: ComplexArray, loads: Array) -> ComplexArray:
        """From (points, k) and (k, inputs, species, owned nodes) to (points, inputs, species · owned nodes).

        It is not a number where A(z) is singular.
        """
        scaled = (self._ordered(loads) * self._scales).swapaxes(0, 1)
        loaded = np.flatnonzero(scaled.any(axis=(1, 2)))
        scaled = scaled[loaded].astype(complex)
        found = np.zeros((len(symbols), loads.shape[1], self._mine.size), dtype=complex)
        for points in self._strides(len(symbols) if loaded.size else 0):
            found[points, loaded] = self._at(symbols[points], symbols[points] @ scaled)
        return found

    def solve_each(self, symbols: ComplexArray, loads: ComplexArray) -> ComplexArray:
        """The same for loads that differ from point to point, as (points, inputs, species, owned nodes)."""
        found = np.zeros((*loads.shape[:2], self._mine.size), dtype=complex)
        for points in self._strides(len(symbols)):
            scaled = self._ordered(loads[points].swapaxes(0, 1)) * self._scales
            found[points] = self._at(symbols[points], scaled)
        return found

    def _strides(self, count: int) -> list[slice]:
        stride = max(1, _AT_ONCE // self._bands.shape[1])
        return [slice(first, first + stride) for first in range(0, count, stride)]

    def _at(self, symbols: ComplexArray, loads: ComplexArray) -> ComplexArray:
        """For scaled loads as (inputs, points, unknowns). The points' matrices are blocks of one diagonal."""
        bands = (symbols @ self._bands).reshape(len(symbols) * self._free.size, -1)
        x = self._solved(bands.T, loads.reshape(len(loads), -1).T)
        return x.T.reshape(loads.shape)[..., self._mine].swapaxes(0, 1)

    def _solved(self, bands: ComplexArray, loads: ComplexArray) -> ComplexArray:
        if self._width == 1:
            *_, x, info = lapack.zgtsv(bands[2, :-1], bands[1], bands[0, 1:], loads, overwrite_b=True)
        else:
            *_, x, info = lapack.zgbsv(
                self._width, self._width, bands, loads, overwrite_ab=True, overwrite_b=True
            )
        return np.asarray(x * np.nan if info else x)

    def _ordered[T: (Array, ComplexArray)](self, fields: T) -> T:
        """From (…, species, owned nodes) to the band's order, in which a node's species are neighbours."""
        whole = self._band.gathered(fields)[..., self._band.order]
        return np.asarray(whole.swapaxes(-1, -2).reshape(*fields.shape[:-2], -1))
