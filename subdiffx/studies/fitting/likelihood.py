"""The likelihood of a finished fit, for predictions to draw from."""

from dataclasses import dataclass, replace

from subdiffx.studies.fitting.analysis import Analysis
from subdiffx.studies.fitting.data.observations import Observations
from subdiffx.studies.fitting.minimum.objective import Objective
from subdiffx.studies.fitting.model.campaign import Campaign
from subdiffx.studies.fitting.model.variants import Variant
from subdiffx.studies.fitting.statistics.posterior import PosteriorDensity


@dataclass(frozen=True)
class Likelihood:
    """It keeps no matrices or bases, so a `Fit` that holds it stays small."""

    variants: list[Variant]
    data: Observations
    analysis: Analysis

    def density(self) -> PosteriorDensity:
        """Its trials take the mesh and the steps that suit the fitted values. Collective, as they are."""
        errors = self.analysis.errors
        best = errors.point.values.tolist()
        free = [replace(each, start=value) for each, value in zip(self.analysis.free, best, strict=True)]
        objective = Objective(Campaign.of(self.variants, self.data, free), self.data, free)
        objective.smoothing = self.analysis.smoothing
        return PosteriorDensity(objective, errors)
