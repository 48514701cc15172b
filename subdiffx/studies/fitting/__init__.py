"""Least-squares fits of a problem's numbers to measurements.

`FitStudy` joins the `data` to the `model`, and `analysis` finds the `minimum` and its `statistics`
for the `report`. The search and the statistics see the model only as a `FittedFunction`.
"""

from subdiffx.studies.fitting.api import fit
from subdiffx.studies.fitting.result import Fit

__all__ = ["Fit", "fit"]
