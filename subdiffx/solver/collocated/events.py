from subdiffx.solver.collocated.timeline import DataTimeline as Events  # noqa: F401  # ALIAS
