"""From a campaign to all that a fit says. It runs on one rank: see `Campaign.led`."""

from collections.abc import Sequence
from dataclasses import dataclass

from subdiffx.studies.fitting.minimum.check import Minimum, checked_minimum
from subdiffx.studies.fitting.minimum.objective import Objective
from subdiffx.studies.fitting.model.campaign import Campaign
from subdiffx.studies.fitting.model.parameters import Free
from subdiffx.studies.fitting.options import FitOptions
from subdiffx.studies.fitting.statistics import diagnosis
from subdiffx.studies.fitting.statistics.bands import Bands, bands
from subdiffx.studies.fitting.statistics.intervals import ConfidenceInterval, Intervals
from subdiffx.studies.fitting.statistics.posterior import Posterior, sampled
from subdiffx.studies.fitting.statistics.uncertainty import Uncertainty

_STARTS = 8  # by default, where trials are cheap and the user has given a range to search
_FEW_VALUES = 10  # the trials for all profiles grow as the square of their number


@dataclass(frozen=True)
class Analysis:
    """`intervals` has an entry for each free value, and `work` counts up to the checked minimum."""

    free: list[Free]
    minimum: Minimum
    errors: Uncertainty
    starts: int
    by_profile: bool
    intervals: list[ConfidenceInterval]
    events: dict[str, tuple[float | None, ConfidenceInterval]]
    bands: Bands
    posterior: Posterior | None
    work: dict[str, int]
    notes: list[str]
    smoothing: dict[str, float]  # see `Objective`


def analysed(campaign: Campaign, options: FitOptions, experiments: Sequence[str]) -> Analysis:
    """`experiments` are their names."""
    data, free = campaign.data, campaign.free
    objective, few = Objective(campaign, data, free), len(free) <= _FEW_VALUES
    has_range = any(parameter.boxed and not parameter.table for parameter in free)
    starts = options.starts or (_STARTS if campaign.is_cheap and few and has_range else 1)
    minimum = checked_minimum(campaign, objective, starts, options.seed)
    errors, work = Uncertainty(minimum.point, data, minimum.computed), campaign.work
    diagnosis.require_explanation(free, minimum, errors, data)
    curves = bands(objective, errors)

    # The sum of squares is rough where a jump moves over a mesh, so a profile would follow its stairs.
    suits = campaign.is_cheap and few and not minimum.point.stairs
    by_profile = suits if options.intervals == "auto" else options.intervals == "profile"
    campaign.begin("following the profiles")
    finder = Intervals(objective, errors, by_profile)
    times = {
        f"{experiment}.{name}" if len(experiments) > 1 else name: time
        for experiment, solution in zip(experiments, campaign.solutions, strict=True)
        for name, time in solution.summary.get("events", {}).items()
    }
    intervals = finder.of_values()
    events = {name: (times[name], interval) for name, interval in finder.of_events(times).items()}

    notes = [*diagnosis.diagnosis(free, minimum, errors, intervals, data), *finder.notes]
    posterior = None
    if options.samples:
        campaign.begin("sampling the posterior")
        posterior = sampled(objective, errors, options.samples, options.seed)
        notes += diagnosis.of_posterior(free, posterior)
    notes += [note for solution in campaign.solutions for note in solution.summary["warnings"]]
    return Analysis(
        free,
        minimum,
        errors,
        starts,
        by_profile,
        intervals,
        events,
        curves,
        posterior,
        work,
        notes,
        objective.smoothing,
    )
