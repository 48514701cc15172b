"""What the user should know before trusting a fit."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import special

from subdiffx.runtime.arrays import Array
from subdiffx.runtime.errors import SolveError
from subdiffx.studies.fitting.data.observations import Observations
from subdiffx.studies.fitting.minimum.check import Minimum
from subdiffx.studies.fitting.minimum.descent import Iterate
from subdiffx.studies.fitting.model.parameters import Free
from subdiffx.studies.fitting.statistics.uncertainty import Uncertainty, reduced_chi_square

_LOOSE = 0.2  # a standard error of this share of the value
_CORRELATED = 0.95
_FEW = 5  # degrees of freedom
_SEPARATE = "Fix one of them, or measure another series."


def diagnosis(free: Sequence[Free], minimum: Minimum, errors: Uncertainty, data: Observations) -> list[str]:
    point, refined = minimum.point, minimum.refined
    notes = [
        *_of_values(free, point, errors),
        *_of_groups(minimum.computed, errors, data),
        *_of_noise(point, data),
    ]
    if refined is not None and free:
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


def require_explanation(
    free: Sequence[Free], minimum: Minimum, errors: Uncertainty, data: Observations
) -> None:
    """A fit fails if constants do as well, and it is far from the data or determines nothing."""
    point, factors = minimum.point, data.weights / data.scales
    measured, computed = data.values * factors, minimum.computed * factors
    misfit = np.linalg.norm(measured - computed) / np.linalg.norm(measured)
    reach = np.where([parameter.is_order for parameter in free], 0.5, abs(point.values))
    if point.cost < data.spread() - 9 * point.scatter**2 or misfit < (
        0.5 if (errors.stderr < reach).any() else 0.1
    ):
        return
    remedy = "Check the columns, their units and signs, the model and the starting values."
    if measured @ computed <= 0:
        remedy = "The data and the model have opposite signs: check the column's sign. Fluxes count inward."
    elif not 0.1 < (ratio := np.linalg.norm(measured) / np.linalg.norm(computed)) < 10:
        remedy = f"The data are {ratio:.2g} times the model's values: check the units, or free a scale."
    values = ", ".join(
        f"{p.name} = {v:.3g} ± {e:.2g}" for p, v, e in zip(free, point.values, errors.stderr, strict=True)
    )
    raise SolveError(
        f"the fit explains nothing: at best it misses the data by {misfit:.0%} of their size, and a constant "
        f"does as well ({values}). {remedy}"
    )


def _of_values(free: Sequence[Free], point: Iterate, errors: Uncertainty) -> Iterator[str]:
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
            elif free[partner].is_order and errors.stderr[partner] < 0.1 * point.values[partner]:
                continue  # a rate has the unit 1/tᵅ, so in seconds it follows every small change of α
            elif (partner, index) not in pairs:
                pairs.add((index, partner))
                yield (
                    f"the data cannot tell {name} and {free[partner].name} apart: their correlation is "
                    f"{links[partner]:.4f}. {_SEPARATE}"
                )


def _of_groups(computed: Array, errors: Uncertainty, data: Observations) -> Iterator[str]:
    factors, systematic = data.weights / data.scales, []
    for index, group in enumerate(data.groups):
        mine = data.series == index
        residuals, values = ((data.values - computed) * factors)[mine], (data.values * factors)[mine]
        misfit, size = np.linalg.norm(residuals), np.linalg.norm(values)
        if misfit > max(0.1 * size, 0.7 * np.linalg.norm(values - values.mean())) and size:
            yield (
                f"the fit misses {group.title} by {misfit / size:.0%} of its size, so the values mean "
                "little. Check the units, the signs, the model and the starting values."
            )
        elif misfit > 1e-6 * size and (index in errors.serial or _drifts(data, index, computed)):
            systematic.append(group)
    if systematic:
        names, most = ", ".join(group.title for group in systematic), errors.widening.max(initial=1)
        effect = "the values may be off by more than their standard errors"
        if most > 1.05:
            effect = f"the standard errors were widened up to {float(f'{most:.2g}'):,g} times, and are rough"
        remedy = "Check the model, and repeat the fit on a finer mesh."
        if any(group.axis == "t" and not group.cumulative for group in systematic):
            remedy += " If the data are running totals, give cumulative = true under [data]."
        yield f"the residuals of {names} are systematic, so {effect}. {remedy}"


def _drifts(data: Observations, index: int, computed: Array) -> bool:
    """Whether the means over all tracks follow each other, which each track alone may not show."""
    mine, axis = data.series == index, data.groups[index].axis
    if not axis:
        return False
    _, stations, counts = np.unique(data.along(axis)[mine], return_inverse=True, return_counts=True)
    means = np.bincount(stations, data.weighted(data.values - computed)[mine]) / counts
    return bool(means[1:] @ means[:-1] > max(0.5, 2.5 / means.size**0.5) * (means @ means))


def _of_noise(point: Iterate, data: Observations) -> Iterator[str]:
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
