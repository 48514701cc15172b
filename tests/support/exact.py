"""Exact answers. They share no code and no method with the solver.

A linear problem turns data with the Laplace transform ĝ(z) into R(z) ĝ(z). The transfer function R
is known in closed form on a slab, a disk or a ball, and for hand-written P1 matrices on a rod. The
rod has the solver's own error in space, so a comparison with it shows the error in time alone.
`response` inverts R ĝ on Talbot's contour, and test_mittag_leffler.py holds it to mpmath.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, special

_COUNT = 32
_ANGLES = np.pi * (2 * np.arange(_COUNT) + 1 - _COUNT) / _COUNT
_CONTOUR = _COUNT * (0.5017 * _ANGLES / np.tan(0.6407 * _ANGLES) - 0.6122 + 0.2645j * _ANGLES)
_SLOPES = 0.5017 * (1 / np.tan(0.6407 * _ANGLES) - 0.6407 * _ANGLES / np.sin(0.6407 * _ANGLES) ** 2) + 0.2645j
_WEIGHTS = np.exp(_CONTOUR) * _SLOPES / 1j


class Term(NamedTuple):
    """The real part of size · s^power · exp(rate · s) for s = t − start > 0. A signal is a list of these.

    A rate off the negative real axis needs the power 0.
    """

    size: complex = 1.0
    power: float = 0.0
    rate: complex = 0.0
    start: float = 0.0


STEP = [Term()]


def cosine(omega, phase=0.0, start=0.0, size=1.0):
    """cos(ωt + phase), from `start` on."""
    return [Term(size * np.exp(1j * (omega * start + phase)), rate=1j * omega, start=start)]


def gaussian(centre, width, end):
    """exp(−((t − centre)/width)²) up to `end`, as a Fourier series with a much longer period."""
    spacing = 2 * np.pi / (max(end - centre, centre) + 7 * width)
    omegas = spacing * (np.arange(12 / width / spacing) + 0.5)
    sizes = spacing * width / np.sqrt(np.pi) * np.exp(-((omegas * width / 2) ** 2) - 1j * omegas * centre)
    return [Term(size, rate=1j * omega) for size, omega in zip(sizes, omegas, strict=True)]


def release(alpha):
    """The source that has the effect of the initial value 1."""
    if alpha == 1:
        return [Term(power=-1.0)]
    return [Term(special.rgamma(1 - alpha), -alpha)]


def response(transfer, signal, times):
    """The response to a signal, with a row for each time. `transfer` takes a column of points z.

    The power −1 stands for an impulse.
    """
    times = np.atleast_1d(np.asarray(times, dtype=float))
    total = np.zeros((times.size, transfer(np.ones((1, 1), dtype=complex)).shape[1]))
    for start in {term.start for term in signal}:
        active = times > start * (1 + 1e-12)
        s = times[active, None] - start
        z = (_CONTOUR / s).reshape(-1, 1)
        terms = [term for term in signal if term.start == start]
        poles = [term for term in terms if np.imag(term.rate) or np.real(term.rate) > 0]
        data = sum(_transform(term, z) for term in terms if term not in poles)
        values = transfer(z)
        image = values * data
        if poles:  # these may lie outside the contour, so their residues are taken out
            sizes, powers, rates, _ = np.array(poles, dtype=complex).T
            assert not powers.any()
            residues, fractions = sizes[:, None] * transfer(rates[:, None]), 1 / (z - rates)
            image += values * (fractions @ sizes)[:, None] - fractions @ residues
            total[active] += (np.exp(s * rates) @ residues).real
        total[active] += (_WEIGHTS @ image.reshape(s.size, _COUNT, total.shape[1])).real / s
    return total


def _transform(term, z):
    if term.power == -1:
        return term.size
    return term.size * special.gamma(term.power + 1) * (z - term.rate) ** (-term.power - 1)


def mode(alpha, eigenvalue, signal, times):
    """The solution of ∂ᵅy + λ y = signal with y(0) = 0."""
    return response(lambda z: 1 / (z**alpha + eigenvalue), signal, times)[:, 0]


def decay(alpha, eigenvalue, times):
    """E_α(−λ tᵅ), for t > 0."""
    return mode(alpha, eigenvalue, release(alpha), times)


def series(alpha, transfer, signal, times):
    """The response of a scalar transfer function of q = √(zᵅ)."""
    return response(lambda z: transfer(z ** (alpha / 2)), signal, times)[:, 0]


def cosh_ratio(q, x, length=1.0):
    """cosh(qx) / cosh(q · length), without overflow."""
    return (np.exp(q * (x - length)) + np.exp(-q * (x + length))) / (1 + np.exp(-2 * q * length))


def sinh_ratio(q, x, length=1.0):
    """sinh(qx) / sinh(q · length), without overflow."""
    return np.exp(q * (x - length)) * np.expm1(-2 * q * x) / np.expm1(-2 * q * length)


def bessel_ratio(q, r, order=0):
    """I_order(qr) / I₀(q), without overflow."""
    return special.ive(order, q * r) / special.ive(0, q) * np.exp((r - 1) * q.real)


class Rod:
    """P1 elements on equal cells of [0, length], exact in time. Each of `fixed` holds one end's value."""

    def __init__(self, alpha, cells=8, length=1.0, diffusivity=1.0, reaction=0.0, fixed=(True, True)):
        self.alpha, self.cells, self.h = alpha, cells, length / cells
        self.x = np.linspace(0, length, cells + 1)
        self.probes = {f"node{i}": x for i, x in enumerate(self.x)}
        differences, sums = (np.eye(cells, cells + 1, 1) + s * np.eye(cells, cells + 1) for s in (-1, 1))
        self._halves = self.h / 2 * sums
        self.M = self.h * (sums.T @ sums / 4 + differences.T @ differences / 12)
        self.K = diffusivity / self.h * differences.T @ differences + reaction * self.M
        free = slice(int(fixed[0]), cells + 1 - int(fixed[1]))
        self.eigenvalues, vectors = linalg.eigh(self.K[free, free], self.M[free, free])
        if not any(fixed):
            self.eigenvalues[0] = reaction
        self.modes = np.zeros((self.eigenvalues.size, cells + 1))
        self.modes[:, free] = vectors.T

    def load(self, values):
        """The load of data that are constant in each cell."""
        return np.broadcast_to(values, self.cells) @ self._halves

    def driven(self, load, signal, times):
        """The nodal values under the source load × signal."""
        shares = self.modes @ load
        return response(lambda z: shares / (z**self.alpha + self.eigenvalues), signal, times) @ self.modes

    def released(self, load, times):
        """The nodal values after initial data with this load, for t > 0."""
        return self.driven(load, release(self.alpha), times)

    def held(self, node, signal, times):
        """The nodal values when a fixed end follows the signal."""
        unit = np.eye(self.cells + 1)[node]
        mass, stiffness = self.modes @ self.M @ unit, self.modes @ self.K @ unit

        def transfer(z):
            return unit - (z**self.alpha * mass + stiffness) / (z**self.alpha + self.eigenvalues) @ self.modes

        return response(transfer, signal, times)

    def values(self, solution):
        """The nodal values of a solution that was given `probes`."""
        return np.column_stack([solution.series[name] for name in self.probes])

    def norms(self, values):
        return np.sqrt(((values @ self.M) * values).sum(axis=1))

    def error(self, solution, exact, rows=slice(1, None)):
        """The largest L² error at these rows, relative to the largest norm. `exact` takes times."""
        values = self.values(solution)
        wanted = exact(solution.series["t"][rows])
        size = max(self.norms(wanted).max(), self.norms(values[:1])[0])
        return self.norms(values[rows] - wanted).max() / size


def orders(errors, factor=2):
    """The observed orders, when each error belongs to a resolution `factor` times finer."""
    errors = np.asarray(errors)
    return np.log(errors[:-1] / errors[1:]) / np.log(factor)
