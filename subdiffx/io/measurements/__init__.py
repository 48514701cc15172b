"""Measurements, as their owners saved them."""

from subdiffx.io.measurements.tables import read_table

__all__ = ["read_table"]
