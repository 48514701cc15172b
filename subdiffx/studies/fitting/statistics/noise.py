"""The noise of one series, estimated from its residuals.

Each candidate is independent noise, whose size may follow the value, plus perhaps a process
e[i] = ρ e[i−1] + innovation. That is a drift, or for ρ = 1 the random walk of a running total. Candidates
are weighed by their restricted likelihood (REML), which allows for the part of the noise that the fit has
absorbed. A few dozen points cannot single one out, so all are kept that the residuals support.

After the filter r[i] − ρ r[i−1] each covariance is tridiagonal, so the cost is linear in the points.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, special

from subdiffx.runtime.arrays import Array, Mask

LEAST_FREEDOM = 3  # with fewer degrees of freedom, a series takes the variance of all series together
_FREEDOM_FOR_PATTERNS = 6  # with fewer, only noise of one size is considered
_FREEDOM_FOR_DOUBT = 12  # with fewer, the prior alone would keep a correlation possible
_FLOORS = np.geomspace(1, 1e-3, 5)  # (a/b)² in the variance a² + b² value², for values of mean square 1
_NEGLIGIBLE = 1e-3  # the weight below which a candidate is dropped
# The prior weights are empirical: tests/studies/fitting/test_coverage.py holds the coverage that they give.
_PRIORS = {"constant": 0.3, "growing": 0.15, "shrinking": 0.05, "drift": 0.35, "walk": 0.35}
_WITH_WHITE = 0.2  # of a process with as much independent noise beside it, against one without
_LONG_MEMORY = 12  # in points. Longer drifts need more evidence, since a fit absorbs most of them
# From the first weight of correlation, the intervals allow for it. From the second it counts as found.
_POSSIBLE, _FOUND = 0.45, 0.85
# A fit absorbs most of a walk, and what is left looks like a drift, whose errors are several times smaller.
# So a series that may be a running total takes a walk's errors unless the odds against one are 9 to 1.
_WALK_OF_A_TOTAL, _WALK = 0.1, 0.5


@dataclass(frozen=True)
class NoiseProcess:
    """Up to a common factor, the variances of the `white` part and of the `innovations` at each point.

    Attributes:
        kind: A key of `_PRIORS`.
        rho: The ρ at each point, which is 0 where a track begins.
        prior: Its weight among the candidates of its kind.
    """

    kind: str
    white: Array
    innovations: Array
    rho: Array
    prior: float = 1.0

    @property
    def is_correlated(self) -> bool:
        return bool(self.rho.any())

    @cached_property
    def _factor(self) -> Array:
        before = np.roll(self.white, 1)
        bands = [self.innovations + self.white + self.rho**2 * before, np.roll(-self.rho * before, -1)]
        factor: Array = linalg.cholesky_banded(np.array(bands), lower=True, check_finite=False)
        return factor

    @cached_property
    def log_size(self) -> float:
        """Half the logarithm of the determinant of the covariance V."""
        return float(np.log(self._factor[0]).sum())

    def whitened(self, columns: Array) -> Array:
        """L⁻¹ times the columns, where V = L Lᵀ."""
        filtered = columns - self.rho[:, None] * np.roll(columns, 1, axis=0)
        result: Array = linalg.solve_banded((1, 0), self._factor, filtered, check_finite=False)
        return result

    def restricted(self, residuals: Array, basis: Array) -> tuple[float, float]:
        """The restricted log-likelihood, and the estimate of the factor. The fit has absorbed the `basis`."""
        whitened = self.whitened(np.column_stack([basis, residuals]))
        diagonal = np.maximum(abs(np.diagonal(np.linalg.qr(whitened, mode="r"))), 1e-150)
        freedom, logs = residuals.size - basis.shape[1], np.log(diagonal)
        return -self.log_size - logs[:-1].sum() - freedom * logs[-1], diagonal[-1] ** 2 / freedom

    def propagated(self, influence: Array) -> Array:
        """A V Aᵀ, for a matrix A with a column for each point."""
        bands = np.array([-self.rho, np.ones(self.rho.size)])
        carried = linalg.solve_banded((0, 1), bands, influence.T, check_finite=False).T
        covariance: Array = (influence * self.white) @ influence.T + (carried * self.innovations) @ carried.T
        return covariance

    def variances(self) -> Array:
        """The diagonal of V."""
        bands = np.array([np.ones(self.rho.size), -np.roll(self.rho**2, -1)])
        diagonal: Array = self.white + linalg.solve_banded((1, 0), bands, self.innovations)
        return diagonal


@dataclass(frozen=True)
class SeriesNoise:
    """The `processes` that the residuals support, each with its weight and its estimated factor."""

    processes: list[NoiseProcess]
    log_priors: Array
    weights: Array
    factors: Array
    freedom: int
    is_correlated: bool
    may_be_total: bool

    @property
    def may_be_correlated(self) -> bool:
        return any(process.is_correlated for process in self.processes)

    @property
    def firm_weights(self) -> Array:
        """Without a correlation that is only possible."""
        weights = self.weights * [self.is_correlated or not each.is_correlated for each in self.processes]
        return np.asarray(weights / weights.sum())

    @property
    def kind(self) -> str:
        """That with the greatest weight."""
        return max(
            _PRIORS, key=lambda kind: self.firm_weights @ [each.kind == kind for each in self.processes]
        )

    def log_likelihood(self, residuals: Array) -> float:
        """Up to a constant, with the candidates and their factors integrated out, evenly in the logarithm."""
        squares = np.array([np.sum(each.whitened(residuals[:, None]) ** 2) for each in self.processes])
        sizes = np.array([process.log_size for process in self.processes])
        return float(np.logaddexp.reduce(self.log_priors - sizes - residuals.size / 2 * np.log(squares)))

    def variances(self) -> Array:
        """Of each point."""
        mean: Array = (self.weights * self.factors) @ [process.variances() for process in self.processes]
        return mean


def estimated(
    residuals: Array,
    basis: Array,
    fitted: Array,
    follows: Mask,
    shape: Array | None,
    times: Array | None,
    may_be_total: bool,
) -> SeriesNoise:
    """The noise of one series.

    Args:
        basis: Orthonormal columns, along which the fit has absorbed the noise.
        fitted: The model's values.
        follows: False where a track begins.
        shape: The variances up to a factor, if sigmas or logarithms settle them.
        times: Those of the points, if its noise could add up from one to the next.
        may_be_total: See `MeasuredGroup`.
    """
    freedom, nothing = residuals.size - basis.shape[1], np.zeros(residuals.size)
    size = float(np.linalg.norm(residuals)) or 1.0
    has_patterns = freedom >= _FREEDOM_FOR_PATTERNS
    shapes = [("constant", np.ones(residuals.size) if shape is None else shape / shape.mean())]
    if shape is None and has_patterns and np.ptp(abs(fitted)) > 0:
        shapes += _shapes(abs(fitted))
    processes = [NoiseProcess(kind, white, nothing, nothing) for kind, white in shapes]
    found = [process.restricted(residuals / size, basis) for process in processes]
    if follows.sum() + 1 - basis.shape[1] >= _FREEDOM_FOR_PATTERNS:
        likeliest = processes[np.argmax(np.array(found)[:, 0] + _log_priors(processes))]
        correlated = list(_drifts(follows, likeliest.white))
        correlated += () if times is None else _walks(follows, likeliest.white, fitted, times)
        found += [process.restricted(residuals / size, basis) for process in correlated]
        processes += correlated
    likelihoods, factors = np.array(found).T
    priors, kinds = _log_priors(processes), np.array([process.kind for process in processes])
    weights = special.softmax(likelihoods + priors)
    drifts, walks = kinds == "drift", kinds == "walk"
    # A mean of a walk's errors and a drift's would suit neither, so one of the two is chosen.
    chance, may_be_total = float(weights[drifts | walks].sum()), may_be_total and bool(walks.any())
    is_walk = chance > _FOUND and weights[walks].sum() > (_WALK_OF_A_TOTAL if may_be_total else _WALK)
    kept = walks if is_walk else ~walks
    if chance < (_POSSIBLE if freedom >= _FREEDOM_FOR_DOUBT else _FOUND):
        kept &= ~drifts
    rows = np.flatnonzero(kept & (weights > _NEGLIGIBLE))
    weights, factors = weights[rows] / weights[rows].sum(), factors[rows] * size**2
    return SeriesNoise(
        [processes[k] for k in rows],
        priors[rows],
        weights,
        factors,
        freedom,
        chance > _FOUND,
        may_be_total,
    )


def _log_priors(processes: list[NoiseProcess]) -> Array:
    """The candidates of one kind share its weight."""
    totals = {kind: sum(each.prior for each in processes if each.kind == kind) for kind in _PRIORS}
    priors: Array = np.log([_PRIORS[each.kind] * each.prior / totals[each.kind] for each in processes])
    return priors


def _shapes(sizes: Array) -> Iterator[tuple[str, Array]]:
    """Noise may be a share of the value, or of what the value lacks to its largest."""
    for kind, measure in (("growing", sizes), ("shrinking", sizes.max() - sizes)):
        for floor in _FLOORS:
            yield kind, (measure**2 / np.mean(measure**2) + floor) / (1 + floor)


def _drifts(follows: Mask, white: Array) -> Iterator[NoiseProcess]:
    """Stationary, with memories from one point to half a track. A longer one is not told from the model."""
    longest = max(follows.size / np.sum(~follows) / 2, 2)
    for memory in np.geomspace(1, longest, max(6, round(np.log2(longest)) + 1)):
        rho, prior = np.exp(-1 / memory), 1 / (1 + (memory / _LONG_MEMORY) ** 2)
        innovations = np.where(follows, 1 - rho**2, 1) * white
        yield NoiseProcess("drift", 0 * white, innovations, rho * follows, prior)
        yield NoiseProcess("drift", white, innovations, rho * follows, prior * _WITH_WHITE)


def _walks(follows: Mask, white: Array, fitted: Array, times: Array) -> Iterator[NoiseProcess]:
    """Only a series that never turns can be a running total."""
    steps = np.diff(fitted, prepend=0)
    inner = steps[follows]
    if not inner.any() or min(inner.max(), -inner.min()) > 1e-3 * abs(inner).max():
        return
    rises = first_rises(abs(steps), follows, times)
    for power in (0, 1, 2):  # the noise of a rise is constant, is that of a count, or is a share of it
        innovations = (rises / rises.max()) ** power + 1e-4
        innovations /= innovations.mean()
        yield NoiseProcess("walk", 0 * white, innovations, follows.astype(float))
        yield NoiseProcess("walk", white, innovations, follows.astype(float), _WITH_WHITE)


def first_rises(rises: Array, follows: Mask, times: Array) -> Array:
    """A track's first value may include a starting level, so what rose before it is judged by the slope.

    A curve like tᵖ has risen by slope · t/p, and p is seldom below 1/4.
    """
    rises = rises.copy()
    for first in np.flatnonzero(~follows[:-1] & follows[1:]):
        slope = rises[first + 1] / (times[first + 1] - times[first])
        rises[first] = min(rises[first], 4 * slope * times[first])
    return rises
