"""The response of each mode to a piecewise exponential polynomial g, at a cost linear in its pieces.

The response has the Laplace transform H(z) ĝ(z). At a time s after the knot τ it has two parts:

    the past     the inverse of H(z) Y(z) at s, where Y(z) = ∫₀^τ exp(z (τ − t)) g(t) dt
    the present  the inverse of H(z) times the transform of the piece that begins at τ

Y has no singularity and passes from knot to knot by a recurrence, on one hyperbola for all times.
Nothing cancels in it, so the tail of a pulse keeps its digits. The present is inverted on the
parabolas of `mittag_leffler`, with the residues of those poles that they do not safely enclose.
Both use the trapezoidal rule on their contour (Weideman and Trefethen, Math. Comp. 76, 2007).
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import binom, factorial

from subdiffx.expressions.branches import SAME_TIME
from subdiffx.expressions.exponentials import ComplexArray, ExponentialPolynomial, horner
from subdiffx.runtime.arrays import Array, Indices
from subdiffx.solver.temporal import mittag_leffler
from subdiffx.solver.temporal.recurrence import Recurrence, decayed

_SPACING = 0.14  # of the nodes on the hyperbola, whose error is about exp(−4.7/spacing)
_CUT = 40.0  # exp(−cut) is negligible
_CHUNK = 2048  # times at once, to bound the memory
_ENCLOSED = 0.25  # a pole this near the negative axis, where the parabola lies at 1, does no harm
_STRETCHES = np.array([1, 1.04, 0.96, 1.08])  # of the parabola, to keep its nodes away from the poles


@dataclass(frozen=True)
class TransferFunction:
    """H(z) = z^(−order) / (z^alpha + λ), for each of the `eigenvalues` λ."""

    order: float
    alpha: float
    eigenvalues: Array

    def __call__(self, z: ComplexArray) -> ComplexArray:
        """As (points, eigenvalues)."""
        values: ComplexArray = z[:, None] ** -self.order / (z[:, None] ** self.alpha + self.eigenvalues)
        return values

    def taylor(self, z: ComplexArray, count: int) -> list[ComplexArray]:
        """The coefficients of H(z (1 + ε)) in powers of ε."""
        above, below = z[:, None] ** -self.order, z[:, None] ** self.alpha
        found: list[ComplexArray] = []
        for m in range(count):
            known = sum(binom(self.alpha, m - k) * below * h for k, h in enumerate(found))
            falling = np.prod([(-self.order - k) / (k + 1) for k in range(m)])
            found.append((falling * above - known) / (below + self.eigenvalues))
        return found


class Convolution:
    """Responses to `g`. What it stores depends neither on the order nor on the modes."""

    def __init__(self, g: ExponentialPolynomial) -> None:
        self.g, end = g, g.knots[-1]
        # The upper half of z = (1 + sin(iu − π/4))/end, so far out that exp(z s) dies in the shortest s.
        reach = np.log(3 * _CUT * end / (SAME_TIME * g.knots[1]))
        u = np.arange(_SPACING / 2, reach + _SPACING, _SPACING)
        self._z: ComplexArray = (1 + np.sin(1j * u - np.pi / 4)) / end
        self._weights: ComplexArray = _SPACING / np.pi * np.cos(1j * u - np.pi / 4) / end
        self._recurrence = Recurrence(g, self._z)

    def values(self, times: Array) -> Array:
        """g itself. At a knot, the value from before it holds."""
        return self._recurrence.values(times)

    def response(self, transfer: TransferFunction, times: Array) -> Array:
        """A row for each time, and a column for each eigenvalue."""
        values = np.zeros((times.size, transfer.eigenvalues.size))
        later = np.flatnonzero(times > 0)
        for first in range(0, later.size, _CHUNK):
            rows = later[first : first + _CHUNK]
            pieces, elapsed = self._recurrence.located(times[rows])
            if (some := pieces > 0).any():
                values[rows[some]] = self._past(transfer, pieces[some], elapsed[some])
            octaves = np.frexp(elapsed)[1]
            for octave in np.unique(octaves):
                some = octaves == octave
                values[rows[some]] += self._present(
                    transfer, pieces[some], elapsed[some], 2.0 ** (octave - 1)
                )
        return values

    def _past(self, transfer: TransferFunction, pieces: Indices, elapsed: Array) -> Array:
        """Re Σ weight · exp(z s) H(z) Y(z), over the nodes at which exp(z s) has not died away."""
        z = self._z[self._z.real * elapsed.min() > -_CUT]
        states = self._recurrence.at_knots(pieces, z.size) * decayed(np.outer(elapsed, z))
        return np.asarray((states @ (transfer(z) * self._weights[: z.size, None])).real)

    def _present(self, transfer: TransferFunction, pieces: Indices, elapsed: Array, unit: float) -> Array:
        """For times from 1 to 2 units into their pieces."""
        used, which = np.unique(pieces, return_inverse=True)
        lengths = self.g.lengths[used]
        terms = [(r[used], c[:, used] * factorial(np.arange(len(c)))[:, None]) for r, c in self.g.terms]
        poles = np.unique([rates / lengths for rates, _ in terms])
        unit *= _STRETCHES[np.argmax([_clearance(poles, unit * stretch) for stretch in _STRETCHES])]
        z, weights = mittag_leffler.parabola(unit)
        kernel = np.exp(np.outer(elapsed, z)) * weights * lengths[which, None]
        image = np.zeros((used.size, z.size), dtype=complex)
        values = np.zeros((pieces.size, transfer.eigenvalues.size))
        shares = elapsed / lengths[which]
        for rates, c in terms:
            inverse = 1 / (np.outer(lengths, z) - rates[:, None])
            image += inverse * horner(c[:, :, None], inverse)
            if not (outside := mittag_leffler.depth(rates / lengths, unit) >= _ENCLOSED).any():
                continue
            # What the parabola misses of the pole's principal part, power by power.
            rates, growth = np.where(outside, rates, 1), np.exp(rates[which] * shares)
            for m, slope in enumerate(transfer.taylor(rates / lengths, len(c))):
                exact = growth * horner(c[m:, which] / factorial(np.arange(len(c) - m))[:, None], shares)
                found = np.einsum("tz,tz->t", kernel, (inverse * horner(c[m:, :, None], inverse))[which])
                values += (((exact - found) * (outside / rates**m)[which])[:, None] * slope[which]).real
        return np.asarray(values + ((kernel * image[which]) @ transfer(z)).real)


def _clearance(poles: ComplexArray, unit: float) -> float:
    """The least distance from a pole to a node, in the parabola's own units, up to what is enough."""
    return float(unit * abs(poles[:, None] - mittag_leffler.parabola(unit)[0]).min(initial=0.15 / unit))
