"""Measurements, as their owners saved them."""

from subdiffx.measurements.tables import read_table

__all__ = ["read_table"]
