"""What the user should know before trusting a fit."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import special

from subdiffx.runtime.arrays import Array
from subdiffx.studies.fitting.descent import Point
from subdiffx.studies.fitting.observations import Observations
from subdiffx.studies.fitting.parameters import Free
from subdiffx.studies.fitting.uncertainty import Uncertainty, reduced_chi_square

_LOOSE = 0.2  # a standard error of this share of the value
_CORRELATED = 0.95
_FEW = 5  # degrees of freedom
_SEPARATE = "Fix one of them, or measure another series."


def diagnosis(
    free: Sequence[Free], point: Point, errors: Uncertainty, data: Observations, refined: Array | None
) -> list[str]:
    """`refined` holds the series with twice the time steps, where their number matters."""
    notes = [*_of_values(free, point, errors), *_of_residuals(point, data)]
    if refined is not None:
        change = data.weighted(data.values - refined) - point.residuals
        shifts = abs(np.linalg.lstsq(point.independent, change, rcond=None)[0]) * point.slopes
        shifts[shifts < 1e-6 * abs(point.values)] = 0
        shifts /= errors.stderr
        if shifts[worst := int(shifts.argmax())] > 0.5:
            notes.append(
                f"twice the time.steps would move {free[worst].name} by {shifts[worst]:.2g} "
                "standard errors. Use more steps, or give time.tolerance instead."
            )
    return notes


def _of_values(free: Sequence[Free], point: Point, errors: Uncertainty) -> Iterator[str]:
    if errors.tangled.any():
        *others, last = (free[index].name for index in np.flatnonzero(errors.tangled).tolist())
        yield (
            f"the data cannot tell {', '.join(others) or 'the others'} and {last} apart: they make up for "
            f"each other, and these values are one choice of many. {_SEPARATE}"
        )
    pairs = set()
    for index, (parameter, value, stderr) in enumerate(zip(free, point.values, errors.stderr, strict=True)):
        name, on_bound = parameter.name, value in (parameter.low, parameter.high)
        if parameter.moves_jump:
            yield (
                f"{name} places a jump, which moves in small steps on a mesh, so it may be off by more than "
                "its standard error. Repeat the fit on a finer mesh, or smooth the jump with tanh."
            )
        if errors.idle[index]:
            yield (
                f"{name} has no effect on the measured series near {value:.4g}, so that value means nothing. "
                "Fix it, or start it from another value."
            )
        elif on_bound:
            meaning = "The best fit may lie beyond it"
            if parameter.is_order and value == 1:
                meaning = "The data show no subdiffusion"
            yield f"{name} ended on its bound {value:g}. {meaning}, and the standard errors are only a guide."
        elif _LOOSE * abs(value) < stderr < np.inf:
            links = np.nan_to_num(errors.correlations[index]) * (np.arange(len(free)) != index)
            partner = int(abs(links).argmax())
            if abs(links[partner]) < _CORRELATED:
                yield f"the data hardly determine {name}: it is {value:.3g} ± {stderr:.2g}."
            elif (partner, index) not in pairs:
                pairs.add((index, partner))
                yield (
                    f"the data cannot tell {name} and {free[partner].name} apart: their correlation is "
                    f"{links[partner]:.4f}. {_SEPARATE}"
                )


def _of_residuals(point: Point, data: Observations) -> Iterator[str]:
    for index, name in enumerate(data.names):
        mine = data.series == index
        residuals, values = point.residuals[mine], data.weighted(data.values)[mine]
        misfit, size = np.linalg.norm(residuals), np.linalg.norm(values)
        _, moments, counts = np.unique(data.times[mine], return_inverse=True, return_counts=True)
        means = np.bincount(moments, residuals) / counts
        if misfit > max(0.1 * size, 0.7 * np.linalg.norm(values - values.mean())) and size:
            yield (
                f"the fit misses {name} by {misfit / size:.0%} of its size, so the values mean little. "
                "Check the units, the signs, the model and the starting values."
            )
        elif misfit > 1e-6 * size and means[1:] @ means[:-1] > max(0.5, 2.5 / means.size**0.5) * (
            means @ means
        ):
            yield (
                f"the residuals of {name} are systematic, so the values may be off by more than their "
                "standard errors. Check the model, and repeat the fit on a finer mesh."
            )
    freedom = point.residuals.size - point.values.size
    if data.has_sigmas:
        ratio = reduced_chi_square(point, data)
        if special.chdtrc(freedom, ratio * freedom) < 1e-3:
            yield f"the residuals are {ratio**0.5:.2g} times the sigmas. The standard errors grew to match."
    elif freedom < _FEW:
        yield (
            f"{point.residuals.size} points are too few to show their own noise, so the standard errors are "
            "rough. Add points, or a column of sigmas."
        )
