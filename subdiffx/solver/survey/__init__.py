from subdiffx.inspection import Survey, range_notes  # noqa: F401  # ALIAS
