"""Inverting a Laplace transform from its values on a vertical line, by a sum of exponentials.

A transfer function H(z) is sampled at z = a + iy, to the right of all its singularities. It is fitted by

    H̃(z) = c + Σₖ (rₖ/(z − pₖ) + the conjugate term),

with given poles pₖ to the left of the line, so that the fit is linear least squares. H̃ is the transfer
function of a sum of exponentials, whose response to any data is a recurrence (see `recurrence`).

By Bromwich's integral, the response to data g errs by at most exp(at)/π ∫ |H − H̃| |ĝ| dy. So the misfit
on the line bounds the error at all times, wherever H has its poles: no contour has to enclose them, and
a sharp front or a slowly damped oscillation only asks for more samples at its own frequencies.

Heights are y = scale · sinh(u), with u on a grid that is bisected where the misfit is large. The poles
follow the grid at a few times its spacing from the line, as the sources do in the method of fundamental
solutions. With the spacing d and singularities at the distance s, the misfit falls as exp(−2π s/d).
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg, ndimage

from subdiffx.expressions.exponentials import ComplexArray
from subdiffx.runtime.arrays import Array, Mask

# In u, the negative axis lies π/2 from the line. Poles stay short of it, or conjugate ones would coincide.
_DEEPEST = 1.3
WAIT = 25.0  # a result may be asked for this many times 1/height after a switch of the data
_BEYOND = 3  # poles above the last sample, which stand for all that is faster
_RIDGE = 1e-15  # keeps the residues from growing without bound where the columns are dependent
_GROWING = 3.0  # a column grows if it is this much larger at the top than in the lower half of the line
_STEEPEST = 1e-12  # of its largest size: a column is fitted relative to no less
_SMOOTHING = 5  # poles over which their distance from the line is averaged
_GUARD = 4  # samples at the top, where the fit extrapolates. They stay wide apart, and so do their poles
_REACH = 3  # samples to each side of a marked one that are refined with it


@dataclass(frozen=True, eq=False)
class BromwichLine:
    """The points z = abscissa + i · scale · sinh(u), and the fit on them. Their conjugates are implied.

    Attributes:
        height: The highest y that matters. What is far above it has died out before anyone looks.
        levels: The values of u, which rise from 0. There is a pole beside every second one.
        depth: The poles' distance from the line over their spacing. No fit is much better than
            exp(−2π · depth), and its terms may be as much larger than its misfit.
        thinned: Whether every fourth pole is left out, which gives a worse fit to compare with.
        emphasis: The weight of each point in `fit`, if they are not all alike.
    """

    abscissa: float
    scale: float
    height: float
    levels: Array
    depth: float
    thinned: bool = False
    emphasis: Array | None = None

    @classmethod
    def up_to(cls, abscissa: float, scale: float, height: float, accuracy: float) -> "BromwichLine":
        """An even grid, which gives about this `accuracy` if all singularities lie on the negative axis."""
        e_folds = -np.log(accuracy)
        spacing = np.pi * _DEEPEST / e_folds
        count = 2 * int(np.arcsinh(height / scale) / spacing / 2) + 1 + _GUARD
        return cls(abscissa, scale, height, spacing * np.arange(count), depth_for(accuracy))

    @cached_property
    def points(self) -> ComplexArray:
        return self.abscissa + 1j * self.scale * np.sinh(self.levels)

    @cached_property
    def widths(self) -> Array:
        """The stretch of y that each point stands for."""
        return np.asarray(np.gradient(self.points.imag))

    @cached_property
    def lasting(self) -> Array:
        """The share of the misfit at each point that is left after the shortest wait."""
        y = self.points.imag
        distances = y * np.sin(np.minimum(2 * self.depth * np.gradient(self.levels), _DEEPEST))
        return np.where(y > self.height, np.exp(-WAIT * distances / self.height), 1)

    @cached_property
    def poles(self) -> ComplexArray:
        """Those in the upper half plane."""
        levels = self.levels[1::2]
        levels = np.append(levels, levels[-1] + (levels[-1] - levels[-2]) * np.arange(1, _BEYOND + 1))
        spacings = np.exp(ndimage.uniform_filter1d(np.log(np.gradient(levels)), _SMOOTHING, mode="nearest"))
        distances = np.minimum(self.depth * spacings, _DEEPEST)
        poles = self.abscissa + 1j * self.scale * np.sinh(levels + 1j * distances)
        return np.asarray(poles[np.arange(poles.size) % 4 != 2] if self.thinned else poles)

    def refined(self, marked: Mask) -> "BromwichLine":
        """With the intervals around the `marked` points bisected. All the old points stay."""
        lengths = np.diff(self.levels)
        split = ndimage.binary_dilation(marked[:-1] | marked[1:], iterations=_REACH)
        while True:  # nearby intervals must not differ by more than a factor of 2
            halved = np.where(split, lengths / 2, lengths)
            too_long = ~split & (halved > 3 * ndimage.minimum_filter1d(halved, 2 * _REACH + 1))
            if not too_long.any():
                break
            split |= too_long
        levels = np.union1d(self.levels, (self.levels[:-1] + lengths / 2)[split])
        if split[-_GUARD - _REACH :].any():
            levels = np.append(levels, levels[-1] + lengths[-1] * np.arange(1, _GUARD + _REACH + 1))
        return replace(self, levels=levels)

    def fit(self, values: ComplexArray) -> tuple[Array, Array]:
        """The coefficients of H̃ as (terms, columns), for the `values` of H as (points, columns).

        And |H − H̃| at each point if the fit had not seen it, as (points, columns).
        """
        coefficients, misfits = _least_squares(self._terms, self._factors, _stacked(values * self._weights))
        return coefficients, misfits / self._weights

    def grows(self, values: ComplexArray) -> Mask:
        """Which columns grow with z, as the flux through a wall with a value does."""
        lower, upper = np.split(abs(values), [self.levels.size // 2])
        return np.asarray(upper.max(axis=0) > _GROWING * lower.max(axis=0))

    def fit_growing(self, values: ComplexArray) -> tuple[Array, Array]:
        """The same as `fit` for one column that grows, whose misfit at the top would spoil the rest.

        It is fitted relative to its size, by the terms z · r/(z − p), which need not cancel at small z.
        Their responses are those of `responses` to the data's derivative. A last term is z itself.
        """
        envelope = np.maximum.accumulate(abs(values))
        sizes = np.maximum(envelope, _STEEPEST * envelope[-1])
        z = self.points[:, None]
        terms = np.hstack([self._terms_times(z), _stacked(z)]) / np.tile(sizes, 2)[:, None]
        coefficients, misfits = _least_squares(terms, _factorised(terms), _stacked(values / sizes)[:, None])
        return coefficients[:, 0], misfits[:, 0] * sizes

    def responses(self, data: Array, convolutions: ComplexArray) -> Array:
        """That of each term of H̃ as (times, terms), from g (times,) and its convolutions with the poles."""
        scaled = 2 * convolutions * self._distances
        return np.column_stack([data, scaled.real, -scaled.imag])

    def weights(self, responses: Array) -> ComplexArray:
        """The w as (times, points) for which Re Σ w H is what the terms with these `responses` give."""
        orthogonal, triangle = self._factors
        solved = linalg.solve_triangular(triangle, responses.T, trans="T", check_finite=False)
        real, imaginary = np.split(orthogonal @ solved, 2)
        return np.asarray(((real - 1j * imaginary) * self._weights).T)

    @cached_property
    def _distances(self) -> Array:
        """Each pole's term is scaled by this, so that its largest size on the line is about 1."""
        return np.asarray(self.abscissa - self.poles.real)

    @cached_property
    def _terms(self) -> Array:
        return self._terms_times(np.ones(1, dtype=complex)) * np.tile(self._weights, (2, 1))

    @cached_property
    def _weights(self) -> Array:
        return (np.ones(self.levels.size) if self.emphasis is None else self.emphasis)[:, None]

    def _terms_times(self, factor: ComplexArray) -> Array:
        """The constant, and two real combinations of each pair of poles, as (2 · points, terms)."""
        z, residues = self.points[:, None], factor * self._distances
        upper, lower = residues / (z - self.poles), residues / (z - self.poles.conj())
        return _stacked(np.hstack([np.ones_like(z), upper + lower, 1j * (upper - lower)]))

    @cached_property
    def _factors(self) -> tuple[Array, Array]:
        return _factorised(self._terms)


def _factorised(terms: Array) -> tuple[Array, Array]:
    """Q and R for least squares, with a ridge."""
    ridge = _RIDGE * np.diag(np.linalg.norm(terms, axis=0))
    orthogonal, triangle = linalg.qr(np.vstack([terms, ridge]), mode="economic", check_finite=False)
    return orthogonal[: len(terms)], triangle


def _least_squares(terms: Array, factors: tuple[Array, Array], stacked: Array) -> tuple[Array, Array]:
    """Leaving an equation out divides its residual by 1 − its leverage, which is all but 0 at the ends."""
    orthogonal, triangle = factors
    coefficients = linalg.solve_triangular(triangle, orthogonal.T @ stacked, check_finite=False)
    unseen = np.maximum(1 - np.einsum("ij,ij->i", orthogonal, orthogonal), 1e-2)
    return coefficients, np.hypot(*np.split((stacked - terms @ coefficients) / unseen[:, None], 2))


def depth_for(accuracy: float) -> float:
    """That of a line whose fit can reach this relative accuracy, with a margin, as far as rounding allows."""
    return float(min(6 - np.log(accuracy), 33) / (2 * np.pi))


def _stacked(values: ComplexArray) -> Array:
    return np.concatenate([values.real, values.imag])
