"""The part of the data that is known in closed form: powers of the time since something began."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln, gammasgn, hyp1f1

from subdiffx.runtime.arrays import Array, Mask
from subdiffx.solver.temporal.grid import SAME_TIME
from subdiffx.solver.temporal.mittag_leffler import Complex


@dataclass(frozen=True)
class PowerSeries:
    """The functions exp(−decay·s) Σ_i weights[i, :] s^β_i / Γ(β_i + 1) of s = t − start > 0.

    The decay keeps a Taylor polynomial from outgrowing the data that it came from.
    """

    start: float
    powers: Array
    weights: Array
    decay: float = 0.0

    def active(self, times: Array) -> Mask:
        """Which times come after the start. At the start itself nothing has happened yet."""
        return times > self.start * (1 + SAME_TIME)

    def transform(self, z: Complex) -> Complex:
        """The Laplace transform in s, at a column of points."""
        values: Complex = np.power(z + self.decay, -self.powers - 1) @ self.weights
        return values

    def integral(self, order: float, times: Array, scale: float = 1.0) -> Array:
        """The fractional integral of that order (a derivative, if negative), over scale^order."""
        values = np.zeros((times.size, self.weights.shape[1]))
        active = self.active(times)
        s = times[active, None] - self.start
        top = self.powers + order + 1
        if self.decay:  # Γ(top) and the hypergeometric function share their poles
            top = np.where((top < 0.5) & (abs(top - np.round(top)) < 1e-12), np.round(top) + 1e-12, top)
        logs = self.powers * np.log(s) + order * np.log(s / scale) - gammaln(top)
        terms = np.nan_to_num(gammasgn(top)) * np.exp(logs)
        if self.decay:
            decayed = -self.decay * s
            terms *= hyp1f1(self.powers + 1, top, decayed) if order else np.exp(decayed)
        values[active] = terms @ self.weights
        return values
