"""Measurements, as their owners saved them."""
