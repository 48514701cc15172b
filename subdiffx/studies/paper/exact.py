"""The exact solutions of Examples 3 and 4 at t = 1, by sine series. It shares no code with the solver.

u = u₀ + Σ_q (f̃, φ_q) φ_q (1 − E_α(−λ_q)) / λ_q
"""

import functools
import math

import numpy as np
from scipy.integrate import quad
from scipy.special import rgamma

from subdiffx.runtime.arrays import Array
from subdiffx.studies.paper.examples import Example

MODES = 1000  # on each axis. The terms fall as q⁻³.
_LARGE, _EXPANSION = 100.0, 12  # from here on, this many terms of the expansion at infinity are exact


def exact_values(example: Example, alpha: float, cells: int) -> Array:
    """u on the lattice, for an example on (0, π)ᵈ whose source is constant in time."""
    q, x = np.arange(1.0, MODES + 1), example.ticks(cells)
    eigenvalues = functools.reduce(np.add.outer, [q**2] * example.dim)
    data = sum(term.amplitude * example.product(term.g.coefficients(q)) for term in example.terms)
    values = data * (1 - relaxation(alpha, eigenvalues)) / eigenvalues
    for _ in range(example.dim):
        values = np.tensordot(values, np.sin(np.outer(q, x)), (0, 0))
    solution: Array = example.product(example.initial(x)) + values
    return solution


def relaxation(alpha: float, x: Array) -> Array:
    """E_α(−x), for x ≥ 1 and α < 1."""
    values: Array = -np.polyval(np.append(rgamma(1 - alpha * np.arange(_EXPANSION, 0, -1)), 0), -1 / x)
    values[x < _LARGE] = [_by_quadrature(alpha, small) for small in x[x < _LARGE]]
    return values


def _by_quadrature(alpha: float, x: float) -> float:
    """E_α(−x) = sin(απ)/(απ) ∫₀^∞ x exp(−w^(1/α)) / (w² + 2 w x cos(απ) + x²) dw."""
    angle, end = alpha * math.pi, 40**alpha

    def integrand(w: float) -> float:
        return x * math.exp(-(w ** (1 / alpha))) / (w**2 + 2 * w * x * math.cos(angle) + x**2)

    integral: float = quad(integrand, 0, end, points=[x] if x < end else None, epsabs=0, epsrel=1e-12)[0]
    return math.sin(angle) / angle * integral
