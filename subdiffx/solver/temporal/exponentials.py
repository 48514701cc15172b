"""A sum of exponentials for the kernel t^(ν−1)/Γ(ν).

The convolution with exp(−s t) is updated from step to step without the past. So a few dozen such sums
stand for a history of any length.
"""

import numpy as np
from scipy.special import exprel, gammainc, rgamma

from subdiffx.runtime.arrays import Array

_SPACING = 0.3  # of the trapezoidal rule, whose relative error is about exp(−π²/spacing)
_CUT = 32.0  # exp(−cut) is 1e-14, and the integrand is cut off there at both ends
_FLAT = 1e-15  # exp(−s t) is 1 when s t is below this


def kernel_sum(nu: float, shortest: float, longest: float) -> tuple[Array, Array]:
    """Rates s and weights w with Σ w exp(−s t) within 1e-12 of the kernel, relatively, on the range.

    The kernel is ∫ exp(−s t) s^(−ν) ds / (Γ(ν) Γ(1−ν)). With s = exp(x − exp(−x)) / longest the
    integrand dies doubly exponentially at both ends, and the trapezoidal rule in x converges fast
    (McLean, "Exponential sum approximations for t^(−β)", 2018). Rates too slow to matter are merged.
    """
    if nu in (0, 1):  # the kernel is 0 after t = 0, or the constant 1
        return np.array([_FLAT / longest]), np.array([float(nu)])
    x = np.arange(-np.log(_CUT / (1 - nu)) - _SPACING, np.log(_CUT * longest / shortest) + _SPACING, _SPACING)
    logs = x - np.exp(-x)
    weights = _SPACING * (1 + np.exp(-x)) * np.exp((1 - nu) * logs)
    weights *= rgamma(nu) * rgamma(1 - nu) * longest ** (nu - 1)
    flat = logs < np.log(_FLAT)
    rates = np.append(_FLAT, np.exp(logs[~flat])) / longest
    return rates, np.append(weights[flat].sum(), weights[~flat])


def moments(rates: Array, times: Array) -> tuple[Array, Array]:
    """The zeroth and first moments of exp(−s (times[−1] − t)) about each interval's midpoint.

    Each is (rates, intervals). With z = s τ, an interval that ends at times[−1] has the moments
    τ (1 − e^(−z))/z and τ² ((1 − e^(−z))/(2z) − P(2, z)/z²), where P is the incomplete gamma function.
    The latter cancels for small z, and is z/12 to first order.
    """
    steps = np.diff(times)
    z = np.outer(rates, steps)
    decay = np.exp(-np.outer(rates, times[-1] - times[1:]))
    mean = exprel(-z)
    tilt = np.where(z < 1e-8, z / 12, mean / 2 - gammainc(2, z) / np.maximum(z, 1e-8) ** 2)
    return decay * steps * mean, decay * steps**2 * tilt
