"""`subdiffx converge`: errors and observed orders of any case, in time or in space."""

from subdiffx.studies.convergence.study import ConvergenceStudy

__all__ = ["ConvergenceStudy"]
