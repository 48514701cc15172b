"""The problems: a unit interval, square or cube that is full on its left half at t = 0, up to t = 1."""

from typing import Any

FREQUENCY = 5  # the product and the moving source have the period 2π / FREQUENCY
INITIAL = "where(x < 0.5, 1, 0)"
DRIFTING = "exp(-50*((x - 0.3 - 0.4*t)**2 + (y - 0.5)**2))"
_OFFSETS = ("x - 0.5 - 0.25*cos(5*t)", "y - 0.5 - 0.25*sin(5*t)", "z - 0.5")


def product(dim: int) -> str:
    return f"exp({' + '.join('xyz'[:dim])})*cos(5*t)"


def moving(dim: int) -> str:
    """A Gaussian that circles the centre."""
    return f"50*exp(-50*({' + '.join(f'({offset})**2' for offset in _OFFSETS[:dim])}))"


def case(dim: int, cells: int, source: str, steps: int) -> dict[str, Any]:
    """The contents of a case file."""
    return {
        "model": {"alpha": 0.5, "initial": INITIAL, "source": source},
        "mesh": {"shape": ("interval", "rectangle", "box")[dim - 1], "cells": cells},
        "time": {"end": 1, "steps": steps},
        "output": {"frames": 2},
    }


def to_tolerance(dim: int, cells: int, tolerance: float, **model: Any) -> dict[str, Any]:
    """The contents of a case file whose steps the solver chooses."""
    return case(dim, cells, "0", 1) | {
        "model": {"alpha": 0.6, "initial": INITIAL, **model},
        "time": {"end": 1, "tolerance": tolerance},
        "output": {"frames": 4},
    }
