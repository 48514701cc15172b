"""The tables and the figure of Qiu, Li, Li and Zhang, computed again with subdiffx's forms and steppers."""

from subdiffx.studies.paper.items import files, select
from subdiffx.studies.paper.report import reproduce

__all__ = ["files", "reproduce", "select"]
