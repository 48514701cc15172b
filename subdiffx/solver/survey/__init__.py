"""What both engines need to know about how data change in time, before they step through them."""

from subdiffx.solver.survey.polylines import with_tables
from subdiffx.solver.survey.ranges import range_notes
from subdiffx.solver.survey.survey import Survey

__all__ = ["Survey", "range_notes", "with_tables"]
