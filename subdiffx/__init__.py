"""subdiffx solves subdiffusion, ∂ᵅu − ∇·(D∇u) + cu = f, with FEniCSx.

The names below are the public API. Every submodule is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from subdiffx.runtime.errors import AccuracyWarning, InputError, SolveError

if TYPE_CHECKING:
    from subdiffx.forms.data import Product
    from subdiffx.forms.ingredients import Flux, Memory, Outflow, PointSource, Species, Transfer, Value
    from subdiffx.forms.problem import Problem
    from subdiffx.meshes import Domain, annulus, ball, box, disk, ellipse, interval, read_mesh, rectangle
    from subdiffx.solver.api import Solution, State, modes, solve, states
    from subdiffx.solver.method import Method
    from subdiffx.solver.temporal.grid import TimeGrid
    from subdiffx.studies.fitting import Fit, fit

__version__ = "0.1.0"
__all__ = [
    "AccuracyWarning",
    "Domain",
    "Fit",
    "Flux",
    "InputError",
    "Memory",
    "Method",
    "Outflow",
    "PointSource",
    "Problem",
    "Product",
    "Solution",
    "SolveError",
    "Species",
    "State",
    "TimeGrid",
    "Transfer",
    "Value",
    "annulus",
    "ball",
    "box",
    "disk",
    "ellipse",
    "fit",
    "interval",
    "modes",
    "read_mesh",
    "rectangle",
    "solve",
    "states",
]
_HOMES = ("meshes", "forms.problem", "forms.ingredients", "forms.data", "solver.api", "studies.fitting")


def __getattr__(name: str) -> Any:
    """Load DOLFINx on first use, so that the command line can set up the process before it."""
    if name in __all__:
        import_module("subdiffx.runtime.environment").load_dolfinx()
        for home in _HOMES:
            if hasattr(module := import_module(f"subdiffx.{home}"), name):
                return getattr(module, name)
    raise AttributeError(f"module 'subdiffx' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
