"""The search for the best values: a descent, a look further afield if it ends in doubt, and more starts."""

from collections.abc import Iterator, Sequence

import numpy as np

from subdiffx.runtime.arrays import Array
from subdiffx.studies.fitting.minimum.descent import Descent, Iterate
from subdiffx.studies.fitting.model.parameters import Free

_DECADES = np.array([0.5, 1, 2, 3, 4, 5.5, 7, 8.5, 10, 12, 14, 16])
_NEARBY = np.geomspace(1.25, 8, 9)  # the factors for a number that may act in any way
_MIDDLE_ORDER = 0.6
_SWEEPS = 2
_SLOPE, _PLATEAU = 1e-2, 1e-3  # relative changes of the cost: since the centre, and over a decade
_SCATTER = 30.0  # the factor within which a positive value starts, on a side without a bound


def search(descent: Descent, start: Array, spread: float) -> Iterate | None:
    """Far from the answer the series hardly respond: nothing has moved yet, or all is over.

    `spread` is the cost of constants in place of the model.
    """
    best = descent(start)
    for _ in range(_SWEEPS if start.size else 0):
        if best and not _doubtful(best, spread, descent.thorough):
            break
        start = _swept(descent, start)
        other = descent(start)
        if other is None or (best and not _better(other, best)):
            break
        best, start = other, other.values
    return best


def from_many_starts(descent: Descent, first: Iterate, count: int, seed: int) -> list[Iterate]:
    """The minima that are reached from `count` starts, with the best first.

    The `first` one keeps that place unless another is clearly better.
    """
    from scipy.stats import qmc  # slow to import

    minima = [first]
    for shares in qmc.LatinHypercube(len(descent.free), seed=seed).random(count - 1):
        start = [_start(parameter, share) for parameter, share in zip(descent.free, shares, strict=True)]
        if (found := descent(np.array(start))) and found.converged:
            minima.insert(0 if _better(found, minima[0]) else len(minima), found)
    return minima


def _start(parameter: Free, share: float) -> float:
    """The value a `share` of the way through the bounds, or through a range around the user's start."""
    low, high, start = parameter.low, parameter.high, parameter.start
    if parameter.positive:
        low, high = low or min(start, high) / _SCATTER, high if np.isfinite(high) else start * _SCATTER
        return float(low * (high / low) ** share)
    reach = 2 * abs(start) or 1.0
    low, high = low if np.isfinite(low) else start - reach, high if np.isfinite(high) else start + reach
    return low + share * (high - low)


def _doubtful(point: Iterate, spread: float, thorough: bool) -> bool:
    """Whether the misfit is large, or some combination of the values could move far unnoticed."""
    weakest = np.linalg.svd(point.jacobian, compute_uv=False)[-1]
    feeble = thorough and weakest < max(point.scatter, 1e-4 * point.size)
    large = max((0.03 * point.size) ** 2, (0.05 if thorough else 0.3) * spread)
    return bool(not point.converged or feeble or point.cost > large)


def _better(new: Iterate, old: Iterate) -> bool:
    margin = old.scatter**2 + (1e-8 * old.size) ** 2
    if new.converged and not old.converged:
        return new.cost < old.cost + margin
    return new.cost < old.cost - 0.1 * margin


def _swept(descent: Descent, start: Array) -> Array:
    """The best point on lines through `start`, one after the other."""
    low, high = np.array([[parameter.low, parameter.high] for parameter in descent.free]).T
    best = np.where([parameter.is_order for parameter in descent.free], _MIDDLE_ORDER, start).clip(low, high)
    least = descent.cost(best)
    for members, factors in _lines(descent.free):
        centre, at_centre = best, least
        for outwards in (factors, 1 / factors):
            previous, before = centre, at_centre
            for factor in outwards:
                values = np.where(members, centre * factor, centre).clip(low, high)
                if np.array_equal(values, previous) or np.isinf(cost := descent.cost(values)):
                    break
                if cost < least * (1 - 1e-9):
                    best, least = values, cost
                # Past the slope and on the far plateau, only the solver's rounding is left to find.
                is_level = factors is not _NEARBY and abs(cost - before) < _PLATEAU * cost
                if is_level and abs(cost - at_centre) > _SLOPE * cost:
                    break
                previous, before = values, cost
    return best


def _lines(free: Sequence[Free]) -> Iterator[tuple[list[bool], Array]]:
    """All the rates together, as for another unit of time, and then each number alone."""
    rates = [parameter.low >= 0 and not parameter.is_order for parameter in free]
    if sum(rates) > 1:
        yield rates, 10**_DECADES
    for parameter in sorted(free, key=lambda parameter: parameter.low < 0):
        if not parameter.is_order:
            wide = parameter.positive or not parameter.is_named
            yield [other is parameter for other in free], 10**_DECADES if wide else _NEARBY
