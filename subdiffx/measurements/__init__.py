"""Measurements, as their owners saved them."""

from subdiffx.measurements.tables import names_a_file, read_table, table_notes

__all__ = ["names_a_file", "read_table", "table_notes"]
