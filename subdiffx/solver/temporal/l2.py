"""The weights of the L2 formula, free of cancellation (the paper, §3.1, step 1).

The formula applies the Caputo derivative of order 1 − ν, whose kernel is t^(ν−1)/Γ(ν), to a
piecewise quadratic interpolant. On interval j, of length τ_j, the interpolant's derivative is

    s_j + 2 c_j (t − midpoint),    s_j = δ_j / τ_j,    c_j = (s_{j+1} − s_j) / (τ_j + τ_{j+1}),

with the increments δ_j = w_j − w_{j−1}. The newest interval borrows c from the one before it. So an
interval enters through two numbers only: the kernel's zeroth and first moments about its midpoint.

The paper prints the same weights as differences of nearly equal powers, which lose all their digits on
long or strongly graded grids.
"""

import numpy as np
from scipy.special import rgamma

from subdiffx.runtime.arrays import Array

_FAR = 0.25  # half an interval over its distance, below which the first moment is a series
_TERMS = 14  # of that series, in the square of the ratio: 0.25^28 is 1e-17


def weights(times: Array, nu: float, first: int = 1) -> Array:
    """The matrix W with D(t_k) = Σ_j W[k − first, j − 1] δ_j, for k = first..N and j = 1..N."""
    steps = np.diff(times)
    newest = np.arange(first - 1, steps.size)
    past = np.arange(steps.size) <= newest[:, None]
    gaps = times[first:, None] - times[1:]
    zeroth, moment = np.zeros((2, *past.shape))
    zeroth[past], moment[past] = _moments(gaps[past], np.broadcast_to(steps, past.shape)[past], nu)
    # The newest interval's first moment multiplies the c of the interval before it. The very first has none.
    rows = np.arange(newest.size)
    borrowed = moment[rows, newest] * (newest > 0)
    moment[rows, newest] = 0
    moment[rows, newest - 1] += borrowed
    return on_increments(zeroth, moment[:, :-1], steps)


def on_increments(zeroth: Array, first: Array, steps: Array) -> Array:
    """The weights of the δ_j in Σ_j (zeroth_j s_j + 2 first_j c_j), as (rows, intervals).

    `zeroth` has that shape too, and `first` lacks the last interval.
    """
    bend = 2 * first / (steps[:-1] + steps[1:])  # the weight of s_{j+1} − s_j
    on_slopes = zeroth.copy()
    on_slopes[:, :-1] -= bend
    on_slopes[:, 1:] += bend
    return on_slopes / steps


def _moments(gap: Array, step: Array, nu: float) -> tuple[Array, Array]:
    """∫ k ds and ∫ k · (s − midpoint) ds, for k = (t − s)^(ν−1)/Γ(ν).

    The intervals have the length `step`, and ended `gap` before t. Far from t the closed form of the first
    moment cancels, so k is expanded about the midpoint by the binomial series, whose odd terms remain.
    """
    start, middle = gap + step, gap + step / 2
    covered = np.ones_like(gap)  # 1 − (gap/start)^ν
    ended = gap > 0
    covered[ended] = -np.expm1(-nu * np.log1p(step[ended] / gap[ended]))
    zeroth = start**nu * covered * rgamma(nu + 1)

    ratio = step / 2 / middle
    odd = np.arange(1, 2 * _TERMS, 2)
    binomials = np.cumprod((nu - np.arange(1, 2 * _TERMS)) / np.arange(1, 2 * _TERMS))[::2]
    series = np.polynomial.polynomial.polyval(ratio**2, binomials / (odd + 2))
    far = -2 * rgamma(nu) * middle ** (nu + 1) * ratio**3 * series
    near = middle * zeroth - nu * rgamma(nu + 2) * (start ** (nu + 1) - gap ** (nu + 1))
    return zeroth, np.where(ratio < _FAR, far, near)
