"""What the user should know before trusting a fit."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import special

from subdiffx.runtime.arrays import Array
from subdiffx.runtime.errors import SolveError
from subdiffx.studies.fitting.data.observations import Observations
from subdiffx.studies.fitting.minimum.check import Minimum
from subdiffx.studies.fitting.minimum.descent import Iterate
from subdiffx.studies.fitting.model.parameters import Free, listed, table_rows
from subdiffx.studies.fitting.statistics.intervals import ConfidenceInterval
from subdiffx.studies.fitting.statistics.posterior import Posterior
from subdiffx.studies.fitting.statistics.uncertainty import Uncertainty, reduced_chi_square

_LOOSE = 0.2  # a standard error of this share of the value
_CORRELATED = 0.95
_FEW = 5  # degrees of freedom
_APART = 3.0  # standard errors, from which two minima are distinct
_MOST_RIVALS = 3
_SMOOTH = 2.0  # residuals this many times their scatter between neighbours show a misfit
_SEPARATE = "Fix one of them, or measure another series."


def diagnosis(
    free: Sequence[Free],
    minimum: Minimum,
    errors: Uncertainty,
    intervals: list[ConfidenceInterval],
    data: Observations,
) -> list[str]:
    point, refined = minimum.point, minimum.refined
    notes = [
        *_of_values(free, point, errors, intervals),
        *_of_groups(minimum.computed, errors, data),
        *_of_noise(point, data),
    ]
    notes += [
        f"another minimum fits about as well, at {listed(free, rival.values)}. The intervals leave it out. "
        "Give bounds that choose one, or measure more."
        for rival in rival_minima(minimum, errors)
    ]
    if refined is not None and free:
        change = refined - point.residuals
        shifts = abs(np.linalg.lstsq(point.independent, change, rcond=None)[0]) * point.slopes
        shifts[shifts < 1e-6 * abs(point.values)] = 0
        shifts /= errors.stderr
        if shifts[worst := int(shifts.argmax())] > 0.5:
            notes.append(
                f"twice the time.steps would move {free[worst].name} by {shifts[worst]:.2g} "
                "standard errors. Use more steps, or give time.tolerance instead."
            )
    return notes


def rival_minima(minimum: Minimum, errors: Uncertainty) -> list[Iterate]:
    """The distinct ones among the other starts' minima that a 95 % test cannot reject."""
    point, found = minimum.point, [minimum.point]
    if not minimum.others:
        return []
    allowance = max(errors.allowance(axis) for axis in np.eye(point.values.size))
    for other in sorted(minimum.others, key=lambda other: other.cost):
        apart = all((abs(other.values - known.values) > _APART * errors.stderr).any() for known in found)
        if apart and other.cost < point.cost + allowance:
            found.append(other)
    return found[1 : 1 + _MOST_RIVALS]


def of_posterior(free: Sequence[Free], posterior: Posterior) -> Iterator[str]:
    if names := ", ".join(free[index].name for index in posterior.unbounded):
        yield f"the posterior has no end in {names}, so its draws mean little. Give bounds."
    elif posterior.needed:
        yield (
            f"the posterior has not converged: its draws are worth {posterior.effective:.0f} independent "
            f"ones. Give samples = {posterior.needed} or more."
        )


def require_explanation(
    free: Sequence[Free], minimum: Minimum, errors: Uncertainty, data: Observations
) -> None:
    """A fit fails if constants do as well, and it is far from the data or determines nothing."""
    point, factors = minimum.point, data.weights / data.sigmas
    measured, computed = data.values * factors, minimum.computed * factors
    differences = data.levels(data.values) - data.levels(minimum.computed)
    misfit = np.linalg.norm(differences) / np.linalg.norm(data.level_sizes)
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
    estimates = zip(free, point.values, errors.stderr, strict=True)
    values = ", ".join(
        [*(f"{p.name} = {v:.3g} ± {e:.2g}" for p, v, e in estimates if not p.table), *table_rows(free)]
    )
    raise SolveError(
        f"the fit explains nothing: at best it misses the data by {misfit:.0%} of their size, and a constant "
        f"does as well ({values}). {remedy}"
    )


def _of_values(
    free: Sequence[Free], point: Iterate, errors: Uncertainty, intervals: list[ConfidenceInterval]
) -> Iterator[str]:
    if errors.tangled.any():
        tangled = [free[index] for index in np.flatnonzero(errors.tangled).tolist()]
        *others, last = dict.fromkeys(parameter.table or parameter.name for parameter in tangled)
        yield (
            f"the data cannot tell {', '.join(others) or 'the others'} and {last} apart: they make up for "
            f"each other, and these values are one choice of many. {_SEPARATE}"
        )
    pairs = set()
    for index, (parameter, value, stderr) in enumerate(zip(free, point.values, errors.stderr, strict=True)):
        name, on_bound = parameter.name, value in (parameter.low, parameter.high)
        low, high = intervals[index].low, intervals[index].high
        if parameter.table:  # its band shows how well it is known
            continue
        if parameter.moves_jump:
            yield (
                f"{name} places a jump, which moves in small steps on a mesh, so it may be off by more than "
                "its standard error. Repeat the fit on a finer mesh, or smooth the jump with tanh."
            )
        if (low is None) != (high is None) and not on_bound:
            side, end = ("above", low) if high is None else ("below", high)
            yield f"the data do not bound {name} from {side}. Report its limit, {end:.3g}, not its value."
        elif errors.idle[index]:
            yield (
                f"{name} has no effect on the measured series near {value:.4g}, so that value means nothing. "
                "The others' standard errors take it as known. Fix it, or start it from another value."
            )
        elif on_bound:
            meaning = "The best fit may lie beyond it"
            if parameter.is_order and value == 1:
                meaning = "The data show no subdiffusion"
            yield f"{name} ended on its bound {value:g}. {meaning}, and the standard errors are only a guide."
        elif low is not None and high is not None and high - low < 2 * _LOOSE * abs(value):
            continue  # its profile is narrow, whatever the linearisation says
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
    levels, systematic, totals = data.levels(data.values), [], []
    differences = levels - data.levels(computed)
    for index, group in enumerate(data.groups):
        mine = data.series == index
        misfit, size = np.linalg.norm(differences[mine]), np.linalg.norm(data.level_sizes[mine])
        if misfit > max(0.1 * size, 0.7 * np.linalg.norm(levels[mine] - levels[mine].mean())) and size:
            yield (
                f"the fit misses {group.title} by {misfit / size:.0%} of its size, so the values mean "
                "little. Check the units, the signs, the model and the starting values."
            )
        elif misfit > 1e-6 * size:
            if (smoothness := _smoothness(data, index, errors.point.residuals)) > _SMOOTH:
                systematic.append((group.title, smoothness))
            if index in errors.correlated and errors.noise[index][1].may_be_total:
                totals.append(group.title)
    remedy = "If the data are running totals, give cumulative = true under [data]."
    if systematic:
        names, ratios = zip(*systematic, strict=True)
        yield (
            f"the residuals of {', '.join(names)} are systematic, up to {max(ratios):,.1f} times the scatter "
            "between neighbours: the model misses the data's shape, and no error bar covers that. "
            f"Check the model and the mesh. {remedy if totals else ''}".rstrip()
        )
    elif totals:
        yield (
            f"the residuals of {', '.join(totals)} follow each other. {remedy} If each was measured afresh, "
            "give cumulative = false. Until then the errors allow for both, so they may be far too large."
        )


def _smoothness(data: Observations, index: int, residuals: Array) -> float:
    """The size of a group's residuals over that of the noise which their second differences show.

    It is 1 for independent noise. The means over all tracks may show what each track alone does not.
    """
    mine, axis = (data.series == index) & (data.sides == 0), data.groups[index].axis
    own, follows = residuals[: mine.size][mine], (data.follows & np.roll(mine, 1))[mine]
    sequences = [(own, np.diff(own, 2)[follows[1:-1] & follows[2:]])]
    if axis:
        _, stations, counts = np.unique(data.along(axis)[mine], return_inverse=True, return_counts=True)
        means = np.bincount(stations, own) / counts
        sequences.append((means, np.diff(means, 2)))
    ratios = [np.sqrt(6 * np.mean(r**2) / np.mean(d**2)) for r, d in sequences if d.size >= _FEW and d.any()]
    return float(max(ratios, default=1))


def _of_noise(point: Iterate, data: Observations) -> Iterator[str]:
    freedom = point.freedom
    if data.has_sigmas:
        ratio = reduced_chi_square(point, data)
        if special.chdtrc(freedom, ratio * freedom) < 1e-3:
            yield f"the residuals are {ratio**0.5:.2g} times the sigmas. The standard errors grew to match."
    elif freedom < _FEW:
        yield (
            f"{data.count} points are too few to show their own noise, so the standard errors are "
            "rough. Add points, or a column of sigmas."
        )
