"""Least-squares fits of a problem's numbers to measurements."""

from subdiffx.studies.fitting.api import Fit, fit
from subdiffx.studies.fitting.command import FILES, fit_case

__all__ = ["FILES", "Fit", "fit", "fit_case"]
