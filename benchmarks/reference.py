"""The exact solution of M ∂ᵅu + K u = load(t), which shares no time stepping with any scheme.

With linear elements on an interval, or bilinear ones on a square, sine transforms diagonalise M and K.
A periodic load is a Fourier series. A mode's response to it is another Fourier series, plus a
transient whose Laplace transform is singular on the negative axis only.
"""

from functools import reduce

from mpi4py import MPI

import numpy as np
from dolfinx import mesh
from scipy import fft

import subdiffx as sd
from benchmarks.cases import FREQUENCY
from benchmarks.schemes import Equations
from subdiffx.runtime.arrays import Array

_SAMPLES = 128  # of the load, over one period
# The upper half of Weideman and Trefethen's parabola, for 32 nodes.
_ANGLES = np.pi * (np.arange(16) + 0.5) / 16
_NODES = 32 * (0.1309 - 0.1194 * _ANGLES**2 + 0.25j * _ANGLES)
_WEIGHTS = 2 * np.exp(_NODES) * (0.25 + 0.2388j * _ANGLES)


def tensor_domain(dim: int, cells: int) -> sd.Domain:
    """The unit interval or square on which there is a reference."""
    if dim == 1:
        return sd.interval(cells=cells, comm=MPI.COMM_SELF)
    return sd.Domain(mesh.create_unit_square(MPI.COMM_SELF, cells, cells, mesh.CellType.quadrilateral))


class Reference:
    """For a problem on a `tensor_domain`, with a source of the benchmarks' period."""

    def __init__(self, problem: sd.Problem) -> None:
        equations, self._alpha = Equations(problem), problem.alpha
        space = equations.space
        cells = round(space.size ** (1 / space.tdim)) - 1
        places = np.rint(cells * space.V.tabulate_dof_coordinates()[:, : space.tdim]).astype(int)
        nodes = np.lexsort(places.T).reshape((cells + 1,) * space.tdim)
        self._inner = nodes[(slice(1, -1),) * space.tdim]

        angles = np.pi * np.arange(1, cells) / cells
        mass, stiffness = (2 + np.cos(angles)) / (3 * cells), 4 * cells * np.sin(angles / 2) ** 2
        self._norms = np.sqrt(reduce(np.multiply.outer, [mass] * space.tdim)).ravel()
        self._eigenvalues = reduce(np.add.outer, [stiffness / mass] * space.tdim).ravel()
        self._initial = self._sines(equations.initial_load) / self._norms

        times = 2 * np.pi / FREQUENCY * np.arange(_SAMPLES) / _SAMPLES
        loads = fft.fft([self._sines(equations.load(t)) / self._norms for t in times], axis=0, norm="forward")
        sizes = np.linalg.norm(loads, axis=1)
        kept = sizes > 1e-14 * sizes.max()
        assert not kept[_SAMPLES // 2], "the samples do not resolve the load"
        self._poles, self._loads = 1j * FREQUENCY * fft.fftfreq(_SAMPLES, 1 / _SAMPLES)[kept], loads[kept]
        self._periodic = self._loads / (self._poles[:, None] ** self._alpha + self._eigenvalues)
        self._known = {0.0: self._initial}
        self._size = max(np.linalg.norm(self._modes(t)) for t in np.linspace(0, 1, 33))

    def error(self, t: float, field: Array) -> float:
        """The error in L², relative to the solution's largest norm."""
        return float(np.linalg.norm(self._sines(field) * self._norms - self._modes(t)) / self._size)

    def _sines(self, vector: Array) -> Array:
        return np.ravel(fft.dstn(vector[self._inner], type=1, norm="ortho"))

    def _modes(self, t: float) -> Array:
        if t not in self._known:
            z, weights = _NODES[:, None] / t, _WEIGHTS / t
            waves = 1 / (z - self._poles)
            data = z ** (self._alpha - 1) * self._initial + waves @ self._loads
            transient = (
                weights @ (data / (z**self._alpha + self._eigenvalues)) - weights @ waves @ self._periodic
            )
            self._known[t] = (transient + np.exp(self._poles * t) @ self._periodic).real
        return self._known[t]
