"""Mittag-Leffler functions of many eigenvalues at many times, by one matrix product.

The solution of ∂ᵅy + λ y = t^β/Γ(β+1) is t^(β+α) E_{α,α+β+1}(−λ tᵅ), whose Laplace transform is
z^(−β−1) / (zᵅ + λ). All its singularities lie on the negative axis, so the trapezoidal rule on a
parabola around that axis inverts it to rounding. One parabola serves an octave of times.

The contour is z(θ) = μ (1 + iθ)², with θ at the midpoints of intervals of length h (Weideman and
Trefethen, Math. Comp. 76, 2007). The half with θ < 0 gives the complex conjugate, so

    f(t) ≈ Re Σ w F(z) e^(zt),    w = h z′(θ)/(πi) = 2 μ h (1 + iθ)/π.
"""

from collections.abc import Callable

import numpy as np

from subdiffx.expressions.exponentials import ComplexArray
from subdiffx.runtime.arrays import Array

# μ, h and the count, for times from 1 to 2. Rounding is amplified by e^(2μ) = 55, the rule's own error is
# about exp(−2π/h) times a power for the pole at z = 0, and the terms left out are about
# exp(−μ (42 h)²) = 3e-19.
_APEX, _SPACING, _NODES = 2.0, 0.11, 42
_ARC = 1 + 1j * _SPACING * (np.arange(_NODES) + 0.5)
_POINTS = _APEX * _ARC**2
_WEIGHTS = 2 * _APEX * _SPACING / np.pi * _ARC


def invert(transform: Callable[[ComplexArray], ComplexArray], times: Array, width: int) -> Array:
    """The inverse of a transform with `width` columns, at positive times, as (times, width).

    `transform` takes a column of points z. It may be singular on the negative axis only, and no
    more strongly than z^(−6).
    """
    values = np.empty((times.size, width))
    fractions, octaves = np.frexp(times)
    for octave in np.unique(octaves):
        chosen, unit = octaves == octave, 2.0 ** (octave - 1)
        terms = transform(_POINTS[:, None] / unit) * (_WEIGHTS / unit)[:, None]
        values[chosen] = (np.exp(np.outer(2 * fractions[chosen], _POINTS)) @ terms).real
    return values


def parabola(unit: float) -> tuple[ComplexArray, ComplexArray]:
    """Points z and weights w for times of 1 to 2 units: the inverse is the real part of Σ w F(z) e^(zt)."""
    return _POINTS / unit, _WEIGHTS / unit


def depth(z: ComplexArray, unit: float) -> Array:
    """How far points lie from the negative axis, in the measure in which that parabola lies at 1."""
    return np.sqrt(z * unit / _APEX).real


def response(alpha: float, beta: float, eigenvalues: Array, times: Array) -> Array:
    """t^(β+α) E_{α,α+β+1}(−λ tᵅ), with a row for each time. β = −α gives E_α(−λ tᵅ)."""
    return invert(lambda z: z ** (-beta - 1) / (z**alpha + eigenvalues), times, eigenvalues.size)
