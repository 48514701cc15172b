"""Draws from a density by adaptive importance sampling.

Each round takes points from a mixture of Student's t distributions. A point's weight is the density over
the mean of all rounds' mixtures (Cornuet, Marin, Mira and Robert's AMIS), and the next mixture is fitted to
the weighted points. Several components follow a curved ridge, which one ellipse cannot.

Even weights say nothing of a tail that no point has reached. So the mixtures are fitted to a power of the
density below 1, which reaches further, and the sampling goes on until that is covered too.

A Markov chain needs dozens of trials for one independent draw, one after the other. This needs about two,
and all those of a round can be solved at once.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from subdiffx.runtime.arrays import Array

# These are empirical. The weights correct for any mixture that reaches the whole density.
_FREEDOM = 5  # of Student's t: tails that are heavier than those of a posterior keep the weights bounded
_MOST_COMPONENTS, _POINTS_PER_DIMENSION = 8, 8  # a component is fitted to at least that many
_EM_STEPS = 20
_SHRINKAGE = 0.02  # of the whole covariance, added to a component's so that it cannot collapse
_LEAST_ROUND, _ROUNDS_PER_GOAL = 64, 2
_MOST_ROUNDS = 24
_SCOUTS, _SCOUTS_SHARE = 6, 0.4  # see `_with_scouts`. tests/studies/fitting/test_importance.py set them


@dataclass(frozen=True)
class WeightedPoints:
    """`points` has a row for each of the `weights`, which add up to 1."""

    points: Array
    weights: Array

    @property
    def effective(self) -> float:
        """How many independent draws they are worth, by Kish's formula."""
        return float(1 / (self.weights @ self.weights))

    def resampled(self, count: int, generator: np.random.Generator) -> Array:
        """Draws of equal weight, in random order. Systematic resampling adds the least noise."""
        levels = (generator.random() + np.arange(count)) / count
        chosen = np.searchsorted(np.cumsum(self.weights), levels * self.weights.sum(), side="right")
        return self.points[generator.permutation(chosen.clip(max=self.weights.size - 1))]


@dataclass(frozen=True)
class _Mixture:
    """Each component has a share, a centre, and the Cholesky factor of its scale matrix."""

    shares: Array
    centres: Array
    factors: Array

    def drawn(self, count: int, generator: np.random.Generator) -> Array:
        uniform = even_points(count, self.centres.shape[1] + 2, generator)
        component = np.searchsorted(np.cumsum(self.shares)[:-1], uniform[:, 0])
        stretch = np.sqrt(_FREEDOM / special.chdtri(_FREEDOM, uniform[:, 1:2]))
        steps = np.einsum("nij,nj->ni", self.factors[component], special.ndtri(uniform[:, 2:]) * stretch)
        points: Array = self.centres[component] + steps
        return points

    def logarithms(self, points: Array) -> Array:
        """Of each component's density times its share, as (components, points), up to one constant."""
        offsets = (points - self.centres[:, None]).transpose(0, 2, 1)
        squares = np.sum(np.linalg.solve(self.factors, offsets) ** 2, axis=1)
        heights = np.log(self.shares) - np.log(np.diagonal(self.factors, axis1=1, axis2=2)).sum(axis=1)
        found: Array = heights[:, None] - (_FREEDOM + points.shape[1]) / 2 * np.log1p(squares / _FREEDOM)
        return found


def even_points(count: int, dimension: int, generator: np.random.Generator) -> Array:
    """Scrambled Sobol' points inside the unit cube. Each is uniform, and together they leave few gaps."""
    points: Array = stats.qmc.Sobol(dimension, seed=generator).random_base2((count - 1).bit_length())
    return points[:count].clip(1e-12, 1 - 1e-12)


def weighted_points(
    logarithms: Callable[[Array], Array], modes: Array, root: Array, goal: int, generator: np.random.Generator
) -> WeightedPoints | None:
    """Sample until the points are worth `goal` draws, or the rounds are spent. None if none has a density.

    Args:
        logarithms: Those of the density at some points, up to a constant.
        modes: A row for each known maximum of the density.
        root: A square root L of the covariance L Lᵀ near them. The work is done in units of it.
    """
    count, dimension = modes.shape
    size = max(_LEAST_ROUND, goal // _ROUNDS_PER_GOAL)
    power = 1 - 1 / np.sqrt(dimension + 2)  # nearer to 1 in many dimensions, where width costs more points
    spheres = np.tile(np.eye(dimension), (count, 1, 1))
    mixtures = [_Mixture(np.full(count, 1 / count), np.linalg.solve(root, modes.T).T, spheres)]
    points, densities, found = np.zeros((0, dimension)), np.zeros(0), None
    for _ in range(_MOST_ROUNDS):
        new = mixtures[-1].drawn(size, generator)
        points, densities = np.vstack([points, new]), np.append(densities, logarithms(new @ root.T))
        if not np.isfinite(densities).any():
            mixtures.append(mixtures[-1])
            continue
        proposed = special.logsumexp(np.vstack([each.logarithms(points) for each in mixtures]), axis=0)
        found = WeightedPoints(points @ root.T, special.softmax(densities - proposed))
        flatter = WeightedPoints(points, special.softmax(power * densities - proposed))
        if min(found.effective, flatter.effective) >= goal:
            break
        mixtures.append(
            _with_scouts(_fitted(points, flatter.weights) or mixtures[0], points, flatter.weights)
        )
    return found


def _with_scouts(mixture: _Mixture, points: Array, weights: Array) -> _Mixture:
    """Add a component at each of the heaviest points, as in Raftery and Bao's IMIS.

    They lie where too few have been drawn, as at the end of a ridge. Each takes the shape of the component
    that it belongs to.
    """
    heaviest = np.argsort(-weights)[:_SCOUTS]
    centres = points[heaviest[weights[heaviest] > 0]]
    factors = mixture.factors[mixture.logarithms(centres).argmax(axis=0)]
    return _Mixture(
        np.append((1 - _SCOUTS_SHARE) * mixture.shares, np.full(len(centres), _SCOUTS_SHARE / len(centres))),
        np.vstack([mixture.centres, centres]),
        np.concatenate([mixture.factors, factors]),
    )


def _fitted(points: Array, weights: Array) -> _Mixture | None:
    """By expectation and maximisation, from slices across the longest axis. None for too few points."""
    dimension, least = points.shape[1], _POINTS_PER_DIMENSION * points.shape[1]
    points, weights = points[weights > 0], weights[weights > 0]
    if weights.size <= least:
        return None
    weights = np.minimum(weights, np.sort(weights)[-least])  # or a few heavy points would decide it all
    weights /= weights.sum()
    whole = np.atleast_2d(np.cov(points.T, aweights=weights, bias=True))
    count = int(np.clip(1 / (weights @ weights) / least, 1, _MOST_COMPONENTS))
    order = np.argsort(points @ np.linalg.eigh(whole)[1][:, -1])
    slices = np.empty(weights.size, dtype=int)
    slices[order] = (np.cumsum(weights[order]) - weights[order] / 2) * count
    belonging = (slices == np.unique(slices)[:, None]).astype(float)
    for _ in range(_EM_STEPS):
        own = belonging * weights + 1e-300
        shares = own.sum(axis=1)
        own /= shares[:, None]
        centres = own @ points
        offsets = points - centres[:, None]
        scales = np.einsum("kn,kni,knj->kij", own, offsets, offsets, optimize=True)
        floor = _SHRINKAGE * whole / count + 1e-9 * np.eye(dimension)
        mixture = _Mixture(shares / shares.sum(), centres, np.linalg.cholesky(scales + floor))
        belonging = special.softmax(mixture.logarithms(points), axis=0)
    return mixture
