"""What a Krylov basis must reproduce, and how far it still changes."""

from dataclasses import dataclass

import numpy as np

from subdiffx.runtime.arrays import Array
from subdiffx.solver.algebra.basis import Basis
from subdiffx.solver.algebra.pencil import ScaledPencil
from subdiffx.solver.temporal import mittag_leffler

_LOW_FREQUENCY = 0.1  # of 1/first: slower oscillations look constant over the shortest wait
_WIDEST = 1e-4  # the first shift aims at no time below this share of the last. Empirical.
_FLOOR = 1e-2  # errors are relative to each time's norm, down to this share of the largest
_FADED = 1e-4  # initial data that have all but died out are measured against this share of what they were


@dataclass(frozen=True)
class Window:
    """The time scales that matter: waits from `first` to `last`, and an angular `frequency` or less.

    Data that are `brief` may end early, so that a small early response is all that there is.
    """

    first: float
    last: float
    frequency: float = 0.0
    brief: bool = False

    @property
    def times(self) -> Array:
        return _octaves(self.first, self.last)

    @property
    def frequencies(self) -> Array:
        """Those that are too high for the times to stand in for them."""
        high = self.frequency * self.first > _LOW_FREQUENCY
        return (
            _octaves(min(_LOW_FREQUENCY / self.first, self.frequency), self.frequency)
            if high
            else np.zeros(0)
        )

    @property
    def middle(self) -> float:
        """The geometric mean of the shortest and the longest scale."""
        shortest = min(self.first, 1 / self.frequency) if self.frequency else self.first
        return float(np.sqrt(max(shortest, _WIDEST * self.last) * self.last))


@dataclass(frozen=True)
class Inputs:
    """Problems M ∂ᵅu + K u = source · load with M u(0) = initial · load, one for each row of `loads`.

    The source is switched on at t = 0. Any other history follows from that by Duhamel's principle.
    """

    system: ScaledPencil
    alpha: float
    loads: Array
    source: Array
    initial: Array
    window: Window

    @property
    def scales(self) -> Array:
        """The time scale of each response."""
        return np.concatenate([self.window.times, np.repeat(1 / self.window.frequencies, 2)])

    def responses(self, basis: Basis, coordinates: Array) -> Array:
        """The Galerkin solutions as (loads, scales, vectors), from the loads' products with the vectors.

        At each time, a mode with the eigenvalue λ responds to its share of the load with

            source · tᵅ E_{α,α+1}(−λ tᵅ) + initial · E_α(−λ tᵅ).

        At each frequency it responds with the real and the imaginary part of
        (source + initial · s)/(s + λ), where s = (iω)ᵅ. `coordinates` is (loads, vectors).
        """
        alpha, times = self.alpha, self.window.times
        eigenvalues = self.system.eigenvalues(basis.eigenvalues)
        driven, released = (mittag_leffler.response(alpha, beta, eigenvalues, times) for beta in (0, -alpha))
        source, initial = self.source[:, None, None], self.initial[:, None, None]
        symbols = (1j * self.window.frequencies[:, None]) ** alpha
        periodic = (source + initial * symbols) / (symbols + eigenvalues) * (source != 0)
        parts = np.stack([periodic.real, periodic.imag], axis=2).reshape(len(source), -1, eigenvalues.size)
        modal = np.concatenate([source * driven + initial * released, parts], axis=1)
        found: Array = (modal * (coordinates @ basis.rotation)[:, None]) @ basis.rotation.T
        return found

    def relative_change(self, new: Array, old: Array, coordinates: Array) -> Array:
        """The largest over the loads, for each scale. The `old` responses are on fewer vectors."""
        change = new.copy()
        change[:, :, : old.shape[2]] -= old
        norms = np.linalg.norm(new, axis=2)
        largest = np.maximum.accumulate(norms, axis=1) if self.window.brief else norms.max(axis=1)[:, None]
        norms = np.maximum(norms, _FLOOR * largest)
        at_start = abs(self.initial) * np.linalg.norm(coordinates, axis=1)
        norms = np.maximum(norms, (np.where(self.source == 0, _FADED, _FLOOR) * at_start)[:, None])
        relative: Array = (np.linalg.norm(change, axis=2) / np.maximum(norms, 1e-300)).max(axis=0)
        return relative


def shift_for(system: ScaledPencil, alpha: float, time: float) -> float:
    """The pencil's shift that suits a time.

    The modes that matter at t have λ near t^(−α). The factor 3α is empirical. The bounds keep the shift
    above the rounding of K, and within its spectrum.
    """
    shift = (3 * alpha * time**-alpha + system.offset) / system.factor
    return float(np.clip(shift, 1e-13 * system.pencil.softest, system.pencil.stiffest))


def _octaves(low: float, high: float) -> Array:
    """From one to the other, with a ratio of at most 2."""
    return np.geomspace(low, high, 2 + int(np.log2(high / low)))
