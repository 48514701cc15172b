"""Variable-step BDF3, started by two backward Euler steps (the paper, §3.1, step 2).

With the steps τ_k, the increments δ_k = w_k − w_{k−1} and the ratios y = τ_k/τ_{k−1}, z = τ_{k−1}/τ_{k−2},

    w′(t_k) ≈ σ₀ δ_k/τ_k + σ₁ δ_{k−1}/τ_{k−1} + σ₂ δ_{k−2}/τ_{k−2},

    σ₀ = (2y + 1)/(y + 1) + yz/(yz + z + 1),    σ₂ = yz²/(yz + z + 1) · (y + 1)/(z + 1),    σ₁ = 1 − σ₀ − σ₂.

The first-order start costs nothing, since the remainder that is stepped is flat at t = 0.
"""

import numpy as np

from subdiffx.runtime.arrays import Array
from subdiffx.solver.temporal.grid import is_uniform


def coefficients(times: Array) -> Array:
    """The (a0, a1, a2) with w′(t_k) ≈ a0 δ_k + a1 δ_{k−1} + a2 δ_{k−2}, as (steps, 3)."""
    steps = np.diff(times)
    if is_uniform(times):  # equal to the last digit, so that all steps share one factorisation
        steps[:] = times[-1] / steps.size
    y, z = steps[2:] / steps[1:-1], steps[1:-1] / steps[:-2]
    shared = y * z / (y * z + z + 1)
    sigma0 = (2 * y + 1) / (y + 1) + shared
    sigma2 = shared * z * (y + 1) / (z + 1)
    sigma1 = 1 - sigma0 - sigma2
    table = np.zeros((steps.size, 3))
    table[:2, 0] = 1 / steps[:2]
    table[2:] = np.column_stack([sigma0 / steps[2:], sigma1 / steps[1:-1], sigma2 / steps[:-2]])
    return table
