"""`subdiffx converge`: errors and observed orders of any case, in time or in space."""

from subdiffx.studies.convergence.study import ConvergenceStudy

Study = ConvergenceStudy  # ALIAS

__all__ = ["ConvergenceStudy"]
