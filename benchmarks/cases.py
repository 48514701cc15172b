"""The problems: a unit interval, square or cube that is full on its left half at t = 0, up to t = 1."""

from typing import Any

FREQUENCY = 5  # both sources have the period 2π / FREQUENCY
INITIAL = "where(x < 0.5, 1, 0)"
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
