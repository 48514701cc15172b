"""A crude first pass, which measures how large each species becomes.

A species that starts from nothing looks alike on every first step, however short: it is a power of t, and
its error is a fixed share of its size so far. That error is harmless because the species grows later. The
pilot shows that it does, in place of a guess from the data. It counts a size only as far as its own two
solutions agree on it, and at the end of the run all errors are judged by the true scales.
"""

from contextlib import suppress

import numpy as np

from subdiffx.runtime.arrays import Array
from subdiffx.runtime.errors import SolveError
from subdiffx.solver.collocated.march import March
from subdiffx.solver.collocated.pair import Discretisation, Purpose
from subdiffx.solver.collocated.scales import Foresight, Scales
from subdiffx.solver.collocated.series_errors import SeriesErrors
from subdiffx.solver.collocated.tolerances import Tolerances

_CRUDE = Tolerances(degree=3, local=0.1, tail=0.1)  # the order of magnitude is all that is needed
_LEAST_STEP = 1e-4  # of the time, which locates a switch well enough
_ERRORS = 2.0  # times its estimated error is taken off what it finds
_DISPUTED = 0.01  # of the smaller solution is left in any case, as where one step passes a whole reaction
_TRUSTED = 0.5  # of the rest counts, since that estimate is crude too
_EARLY = 1e-6  # of the peak: a requested time at which a species is smaller is not held to its own size
# What has been reached after so many steps is a lower bound too. Those that double the time or
# a variation do not count. The second limit holds until all species have moved by _BEGUN of their size.
_ENOUGH_STEPS, _MOST_STEPS, _BEGUN = 5, 200, 1e-6


def foresight(shared: Discretisation, requested: Array, tolerance: float, series: SeriesErrors) -> Foresight:
    """For a run that is to meet `tolerance` at the `requested` times, the last of which is the end.

    Up to each of them a species counts as being as large as it gets by then, so that early results are
    right beside their own size. The variations of the `series` are set too. Collective.
    """
    form = shared.form
    scales = Scales(form, shared.norms, shared.initial, tolerance, Foresight.none(len(shared.initial)))
    scales.depths = np.where(form.may_regrow, scales.depths, 1.0)  # no other tail leads to a peak
    march = March(shared, _CRUDE, scales, Purpose.PILOT)
    march.control.least_share = _LEAST_STEP
    stops, rows = np.append(shared.timeline.switches, form.end), np.union1d(0, requested)
    reached = [np.array([scales.sizes, scales.variations])]  # at least, by each of the march's times
    conditions, horizon = form.conditions.state(), 0.0
    with suppress(SolveError):  # the run itself will meet it, and know more about it
        while march.times[-1] < form.end and not _has_seen_enough(march.times, reached):
            if march.rejections > _MOST_STEPS:
                break
            horizon = march.times[-1] / 2  # what comes just before a failure may be a blow-up
            stop = float(stops[np.searchsorted(stops, march.times[-1], side="right")])
            span = march.propose(stop, rows, _CRUDE.local).span
            series.observe(march.readouts[0], span, shared.initial)
            march.accept()
            counts = not shared.timeline.singularity or (span.start < rows[rows <= span.stop][-1])
            reached.append(np.maximum(reached[-1], counts * _lower_bounds(march, shared)))
        horizon, series.foreseen = form.end, _TRUSTED * series.variations
    form.conditions.restore(conditions)

    last = np.searchsorted(march.times, np.minimum(requested, horizon), side="right") - 1
    sizes, variations = _TRUSTED * np.array(reached)[last].swapaxes(0, 1)
    return Foresight(requested, np.maximum(sizes, _EARLY * sizes[-1]), variations[-1])


def _lower_bounds(march: March, shared: Discretisation) -> Array:
    """On the norms of the latest solution and of its change since t = 0, as (2, species)."""
    corrected, basic = (solution.value[None] for solution in march.solutions)
    found, lesser = np.array(march.scales.measure(corrected)), np.array(march.scales.measure(basic))
    agreed = found - _ERRORS * shared.norms(corrected - basic)
    return np.asarray(np.maximum(agreed, _DISPUTED * np.minimum(found, lesser)))


def _has_seen_enough(times: list[float], reached: list[Array]) -> bool:
    sizes, variations = np.array(reached).swapaxes(0, 1)
    begun = (variations > _BEGUN * sizes).all(axis=1)[1:]
    calm = (np.diff(times) < times[:-1]) & (np.diff(variations, axis=0) <= variations[:-1]).all(axis=1)
    return bool((calm & begun).sum() >= _ENOUGH_STEPS or calm.sum() >= _MOST_STEPS)
