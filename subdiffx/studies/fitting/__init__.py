"""Least-squares fits of a problem's numbers to measurements.

`FitStudy` joins the `data` to the `model`, finds the `minimum`, and draws its `statistics` for the `report`.
"""

from subdiffx.studies.fitting.api import fit
from subdiffx.studies.fitting.result import Fit

__all__ = ["Fit", "fit"]
