"""Standard errors, correlations and 95 % half-widths, from the linearisation at the minimum.

The values move by J⁺ e for noise e, so their covariance is J⁺ V J⁺ᵀ. Plain least squares takes V = s² I.
Otherwise each series' block of V is that of `noise`, which is a mixture of candidates.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from subdiffx.runtime.arrays import Array, Indices, Mask
from subdiffx.studies.fitting.data.observations import Observations
from subdiffx.studies.fitting.minimum.descent import DEPENDENT, NOISE, STEP, Iterate
from subdiffx.studies.fitting.statistics.noise import LEAST_FREEDOM, SeriesNoise, estimated, first_rises

LEVEL = 0.95
_DOUBT = (
    1.4  # Student's t² with ν degrees is z² (1 + 1.2 var(log s²)) to first order. A little more is empirical
)
_NORMAL = float(special.ndtri((1 + LEVEL) / 2))
_NO_EFFECT = 1e-6  # of the data's size, for a large change of the value
_TANGLED = 1e-4  # the share of a value in the combinations that have no effect
_ABSORBED = 0.2  # the leverage from which a series counts as having lost a degree of freedom to the fit


@dataclass(frozen=True)
class _Contribution:
    """What some rows add to the covariance of the coordinates, under each candidate for their noise.

    `covariances` has the shape (candidates, values, values). Each is known with some degrees of `freedom`.
    """

    weights: Array
    firm_weights: Array  # see `SeriesNoise`
    covariances: Array
    freedom: Array

    def typical(self, unit: Array) -> Array:
        """The weighted mean, geometric in size, so that an unlikely but huge candidate does not rule it."""
        weights, covariances = self.firm_weights, self.covariances
        sizes = np.maximum(np.einsum("kii,i->k", covariances, 1 / np.maximum(unit, 1e-300)), 1e-300)
        mean: Array = np.einsum("k,kij->ij", weights / sizes, covariances) * np.exp(weights @ np.log(sizes))
        return mean

    def reach(self, gradients: Array) -> tuple[Array, Array]:
        """For each gradient, the variance and the half-width, which grows as the candidates disagree."""
        logs = np.log(np.maximum(np.sum((gradients @ self.covariances) * gradients, axis=2), 1e-300))
        mean = self.weights @ logs
        quantile = self.weights @ special.stdtrit(self.freedom, (1 + LEVEL) / 2)
        variances = np.exp(mean)
        return variances, quantile * np.sqrt(variances * (1 + _DOUBT * self.weights @ (logs - mean) ** 2))


class Uncertainty:
    """Gradients and covariances are by the coordinates of the `point`.

    Attributes:
        idle: The values that have next to no effect. The errors of the others take them as fixed.
        tangled: Those that can make up for each other exactly. Both kinds have infinite standard errors.
        noise: For each group whose own noise is estimated, its rows and that noise, in units of the scales.
        unit: (JᵀJ)⁻¹.
    """

    def __init__(self, point: Iterate, data: Observations, computed: Array) -> None:
        self.point, self._data = point, data
        norms = np.linalg.norm(point.jacobian, axis=0)
        self.idle: Mask = norms < _NO_EFFECT * point.size
        # What has less effect than the noise can make up for another value only by changing many times over.
        tangled = _decomposed(point.jacobian, self.idle)[2].diagonal() > _TANGLED
        feeble = tangled & (norms < point.scatter)
        self.idle |= feeble & (tangled & ~feeble & ~self.idle).any()
        influence, basis, self._unseen = _decomposed(point.jacobian, self.idle)
        self.tangled: Mask = (self._unseen.diagonal() > _TANGLED) & ~self.idle
        self.unit = influence @ influence.T
        self._variance = max(point.cost, (NOISE * point.size) ** 2) / point.freedom

        self.noise: dict[int, tuple[Indices, SeriesNoise]] = {}
        self._contributions, pooled = list[_Contribution](), np.ones(point.residuals.size, dtype=bool)
        for index in range(0 if data.plain else len(data.groups)):
            if found := self._noise_of(index, basis, computed):
                self.noise[index] = rows, noise = found
                self._contributions.append(self._contribution(influence, rows, noise))
                pooled[rows] = False
        if pooled.any():  # limits, the rows that smooth a table, and series with few points
            variances, freedom = self._pooled()
            covariance = (influence * variances * pooled) @ influence.T
            alone = np.ones(1)
            self._contributions.append(_Contribution(alone, alone, covariance[None], freedom * alone))

    @cached_property
    def covariance(self) -> Array:
        total: Array = np.sum([part.typical(np.diagonal(self.unit)) for part in self._contributions], axis=0)
        return total

    @cached_property
    def stderr(self) -> Array:
        return self._of_values(np.diagonal(self.covariance))

    @property
    def plain_stderr(self) -> Array:
        """That of the textbook, from s² (JᵀJ)⁻¹."""
        return self._of_values(np.diagonal(self.unit) * self._variance)

    @property
    def inflation(self) -> Array:
        """Each variance over the plain one."""
        known = ~(self.idle | self.tangled)
        ratios = np.divide(self.stderr, self.plain_stderr, out=np.ones(known.size), where=known)
        squares: Array = ratios**2
        return squares

    @property
    def widening(self) -> Array:
        """The factor by which correlation has raised each standard error over the plain one."""
        is_widened = bool(self.correlated)
        return np.sqrt(np.maximum(self.inflation, 1)) if is_widened else np.ones(self.idle.size)

    @property
    def correlated(self) -> list[int]:
        """The groups whose noise is correlated from point to point."""
        return [index for index, (_, noise) in self.noise.items() if noise.is_correlated]

    @property
    def correlations(self) -> Array:
        covariance, tangled = self.covariance.copy(), self.tangled
        covariance[tangled], covariance[:, tangled] = 0, 0
        covariance += self._unseen * np.outer(tangled, tangled)
        spreads = np.where(self.idle, np.nan, np.sqrt(np.diagonal(covariance)))
        correlations: Array = (covariance / np.outer(spreads, spreads)).clip(-1, 1)
        np.fill_diagonal(correlations, 1)
        return correlations

    def half_widths(self, gradients: Array) -> Array:
        """Of the 95 % interval of each quantity, given as a row of its derivatives.

        The series add up as in Welch and Satterthwaite's rule: the excess of a quantile of Student's t over
        the normal one goes as 1/freedom, and that adds with the squares of the shares of the variance.
        """
        variances, widths = np.swapaxes([part.reach(gradients) for part in self._contributions], 0, 1)
        total, excess = variances.sum(axis=0), widths / np.sqrt(variances) - _NORMAL
        together = np.sqrt(total) * (_NORMAL + np.sum((variances / total) ** 2 * excess, axis=0))
        return np.asarray(np.maximum(together, widths.max(axis=0)))

    def allowance(self, gradient: Array) -> float:
        """By how much the sum of squares may rise within the 95 % interval of a quantity.

        For plain least squares this is s² F(1, n − p), the test of Bates and Watts. Under other noise it is
        scaled, so that a linear model would give `half_widths`.
        """
        if not (unit := gradient @ self.unit @ gradient) > 0:
            widest = self.inflation.max(initial=1)
            return float(special.fdtri(1, self.point.freedom, LEVEL) * self._variance * widest)
        return float(self.half_widths(gradient[None])[0] ** 2 / unit)

    def noise_widths(self) -> Array:
        """The 95 % half-width of each point's own noise, in units of its value or of its logarithm."""
        data, (variances, freedom) = self._data, self._pooled()
        variances = variances[: data.values.size] * (data.scales / data.weights) ** 2
        degrees = np.full(variances.size, freedom)
        for rows, noise in self.noise.values() if not data.has_sigmas else ():
            variances[rows], degrees[rows] = noise.variances(), noise.freedom
        widths: Array = special.stdtrit(degrees, (1 + LEVEL) / 2) * np.sqrt(variances)
        return widths

    def log_likelihood(self, residuals: Array) -> float:
        """Of the weighted residuals at any values, up to a constant."""
        data, total, pooled = self._data, 0.0, np.ones(residuals.size, dtype=bool)
        for rows, noise in self.noise.values():
            if noise.may_be_correlated or not data.has_sigmas:
                total += noise.log_likelihood(residuals[rows] * (data.scales / data.weights)[rows])
                pooled[rows] = False
        variances, freedom = self._pooled()
        squares = float(np.sum(residuals[pooled] ** 2 / variances[pooled]))
        if pooled.all() and np.isfinite(freedom):  # the one variance is integrated out
            return -(freedom + self.point.values.size) / 2 * float(np.log(squares))
        return total - squares / 2

    def _of_values(self, variances: Array) -> Array:
        return np.where(self.idle | self.tangled, np.inf, np.sqrt(variances) * self.point.slopes)

    def _pooled(self) -> tuple[Array, float]:
        """The variance of each weighted row from all series together, and its degrees of freedom.

        Stated sigmas grow if the residuals exceed them, and never shrink.
        """
        point, data = self.point, self._data
        variances = np.full(point.residuals.size, self._variance)
        if not data.has_sigmas or data.plain:
            return variances, float(point.freedom)
        ratio = reduced_chi_square(point, data)
        variances[: data.values.size] = data.weights**2 * max(1.0, ratio)
        return variances, float(point.freedom) if ratio > 1 else np.inf

    def _noise_of(self, index: int, left: Array, computed: Array) -> tuple[Indices, SeriesNoise] | None:
        """`left` has orthonormal columns that span those of the Jacobian."""
        data, group = self._data, self._data.groups[index]
        # A value at t = 0 on which no parameter acts is a definition, with no noise at all.
        defined = (data.times == 0) & (np.sum(left[: data.values.size] ** 2, axis=1) < 1e-6)
        mine = (data.series == index) & (data.sides == 0) & ~defined
        rows, factors = np.flatnonzero(mine), (data.scales / data.weights)[mine]
        if rows.size < LEAST_FREEDOM:
            return None
        directions, leverages, _ = np.linalg.svd(left[rows], full_matrices=False)
        absorbed = np.linalg.qr(directions[:, leverages**2 > _ABSORBED] * factors[:, None])[0]
        if rows.size - absorbed.shape[1] < LEAST_FREEDOM:
            return None
        # On a bound, some misfit is left along the Jacobian. It counts as noise, as it does in the F test.
        whole = self.point.residuals
        across = np.linalg.norm(whole - left @ (left.T @ whole))
        residuals = whole[rows] * factors * (np.linalg.norm(whole) / across if across else 1)
        if np.linalg.norm(residuals / factors) < NOISE * self.point.size:
            return None
        follows, fitted = (data.follows & np.roll(mine, 1))[mine], data.increments(computed)[mine]
        if group.cumulative:
            fitted = first_rises(abs(fitted), follows, data.times[mine])
        shape = data.scales[mine] ** 2 if data.has_sigmas or group.in_logs else None
        may_add_up = group.axis == "t" and not (group.cumulative or group.in_logs or data.is_spectrum)
        times = data.times[mine] if may_add_up else None
        return rows, estimated(residuals, absorbed, fitted, follows, shape, times, group.may_be_total)

    def _contribution(self, influence: Array, rows: Indices, noise: SeriesNoise) -> _Contribution:
        data, own = self._data, influence[:, rows]
        unweighted = own * (data.weights / data.scales)[rows]
        covariances = np.array([process.propagated(unweighted) for process in noise.processes])
        covariances *= noise.factors[:, None, None]
        independent = np.array([not process.is_correlated for process in noise.processes])
        freedom = np.full(independent.size, float(noise.freedom))
        if data.has_sigmas:
            variances, freedom[independent] = self._pooled()
            marginal = noise.factors * [process.variances().mean() for process in noise.processes]
            covariances *= np.maximum(np.mean(data.scales[rows] ** 2) / marginal, 1)[:, None, None]
            covariances[independent] = (own * variances[rows]) @ own.T
        return _Contribution(noise.weights, noise.firm_weights, covariances, freedom)


def _decomposed(jacobian: Array, idle: Mask) -> tuple[Array, Array, Array]:
    """Without the `idle` columns: J⁺, an orthonormal basis of J, and the projector on its null space."""
    norms = np.where(idle, np.inf, np.linalg.norm(jacobian, axis=0))
    left, singular, right = np.linalg.svd(jacobian / norms, full_matrices=False)
    kept = singular > DEPENDENT
    influence = (right.T / np.maximum(singular, STEP)) @ left.T / norms[:, None]
    return influence, left[:, kept], right[~kept].T @ right[~kept]


def reduced_chi_square(point: Iterate, data: Observations) -> float:
    weights = np.append(data.weights, np.ones(point.residuals.size - data.weights.size))
    return float(np.sum((point.residuals / weights) ** 2) / point.freedom)
