"""The best that the same model can do with every order at 1."""

from dataclasses import dataclass

import numpy as np

from subdiffx.runtime.arrays import Array
from subdiffx.studies.fitting.minimum.check import searched
from subdiffx.studies.fitting.minimum.descent import Iterate
from subdiffx.studies.fitting.model.campaign import Campaign
from subdiffx.studies.fitting.model.parameters import Free


@dataclass(frozen=True)
class Classical:
    free: list[Free]
    point: Iterate
    curves: Array
    trials: int


def classical_minimum(campaign: Campaign, fitted: Array) -> Classical | None:
    """None if the model has no other orders than 1, and none is free. Collective."""
    if (rival := campaign.classical(fitted)) is None:
        return None
    start = np.array([parameter.start for parameter in rival.free])
    point = searched(rival, start, thorough=False)
    if rival.replanned(point.values):
        point = searched(rival, point.values, thorough=False)
    return Classical(rival.free, point, rival.curves(point.values), rival.work["trials"])
