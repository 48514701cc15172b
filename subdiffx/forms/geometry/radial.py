"""Cylindrical and spherical coordinates: x is the radius, and integrals are those of the whole body."""

import numpy as np

from subdiffx.expressions.tree import Values

POWERS = {"cartesian": 0, "cylindrical": 1, "spherical": 2}


def circumference(radius: Values, power: int) -> Values:
    """The factor in every measure: 2πr in a cylinder, and 4πr² in a sphere."""
    return 2 * np.pi * power * radius**power
