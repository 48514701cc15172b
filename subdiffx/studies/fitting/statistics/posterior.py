"""Draws from the posterior of the values, by emcee's ensemble sampler.

The prior is flat within the bounds: in the logarithm for a positive value, and else in the value.
"""

from dataclasses import dataclass

import numpy as np

from subdiffx.runtime.arrays import Array
from subdiffx.studies.fitting.minimum.coordinates import Coordinates
from subdiffx.studies.fitting.minimum.objective import Objective
from subdiffx.studies.fitting.statistics.uncertainty import Uncertainty

LEAST_SAMPLES = 500
_LONG_ENOUGH = 50  # autocorrelation times. In a shorter chain emcee does not trust its estimate of them
_WARM_UP = 0.2  # the share of each chain that is left out
_LEAST_STEPS = 20
FARTHEST = 20.0  # in a coordinate. Without a limit, a side that the data leave open has no distribution


@dataclass(frozen=True)
class Posterior:
    """`draws` has a column for each value.

    Attributes:
        effective: How many independent draws they are worth.
        needed: About how many samples would be enough, if these were not.
        unbounded: The values whose draws went off without end.
    """

    draws: Array
    effective: float
    needed: int | None
    unbounded: list[int]

    @property
    def converged(self) -> bool:
        return self.needed is None and not self.unbounded


class PosteriorDensity:
    """The posterior as a density over the `coordinates`, which are 0 at the minimum."""

    def __init__(self, objective: Objective, errors: Uncertainty) -> None:
        self._objective, self._errors = objective, errors
        self.coordinates = Coordinates(objective.free, errors.point.values, errors.point.units)
        self.low, self.high = np.clip([self.coordinates.low, self.coordinates.high], -FARTHEST, FARTHEST)
        self._flat_in_value = np.array([not parameter.positive for parameter in objective.free])

    def allows(self, x: Array) -> bool:
        return bool(((x >= self.low) & (x <= self.high)).all())

    def logarithm(self, x: Array) -> float:
        """Up to a constant. It is −∞ out of bounds, and where the model has no solution."""
        if not self.allows(x) or (residuals := self._objective(self.coordinates.values(x))) is None:
            return -np.inf
        prior = float(np.log(self.coordinates.slopes(x)[self._flat_in_value]).sum())
        return self._errors.log_likelihood(residuals) + prior

    def linearised(self, widest: float) -> Array:
        """A square root L of the covariance L Lᵀ near the minimum, with no variance above `widest`."""
        errors = self._errors
        variances, axes = np.linalg.eigh(errors.covariance + np.diag(widest / 10 * errors.idle))
        root: Array = axes * np.sqrt(variances.clip(1e-12 * min(variances.max(), widest), widest))
        return root


def sampled(objective: Objective, errors: Uncertainty, samples: int, seed: int) -> Posterior:
    """It takes `samples` trials, shared among the walkers."""
    import emcee  # slow to import

    density, generator = PosteriorDensity(objective, errors), np.random.default_rng(seed)
    coordinates, low, high, count = density.coordinates, density.low, density.high, errors.point.values.size
    walkers = max(8, 2 * count + 2)
    steps = max(samples // walkers, _LEAST_STEPS)
    start = generator.normal(size=(walkers, count)) @ density.linearised(0.1).T  # it holds only nearby
    start = np.where((start < low) | (start > high), -start, start).clip(low, high)
    # Differential evolution mixes several times faster than emcee's default, the stretch move.
    moves = [(emcee.moves.DEMove(), 0.8), (emcee.moves.StretchMove(), 0.2)]
    sampler = emcee.EnsembleSampler(walkers, count, density.logarithm, moves=moves)
    sampler.random_state = np.random.RandomState(generator.integers(2**32)).get_state()
    with np.errstate(invalid="ignore", divide="ignore"):  # −∞ minus −∞, and a walker that never moved
        sampler.run_mcmc(start, steps, skip_initial_state_check=True)
        chain = sampler.get_chain(discard=int(_WARM_UP * steps))
        memory = float(np.nan_to_num(emcee.autocorr.integrated_time(chain, tol=0), nan=len(chain)).max())
    memory = max(memory, 1.0)
    # A short chain underrates its memory, hence the factor 2.
    needed = round(2 * _LONG_ENOUGH * memory * walkers / (1 - _WARM_UP), -2)
    valid = np.isfinite(sampler.get_log_prob(discard=int(_WARM_UP * steps)))
    return Posterior(
        np.array([coordinates.values(x) for x in chain[valid]]),
        effective=len(chain) * walkers / memory,
        needed=None if len(chain) >= _LONG_ENOUGH * memory else int(needed),
        unbounded=np.flatnonzero(abs(chain).max(axis=(0, 1)) > 0.8 * FARTHEST).tolist(),
    )
