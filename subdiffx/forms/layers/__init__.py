"""Partition coefficients and films between regions: the cells of each, and the equation for u/partition."""

from subdiffx.forms.layers.cells import Layers

__all__ = ["Layers"]
