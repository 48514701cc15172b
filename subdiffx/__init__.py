"""subdiffx solves subdiffusion, transport with memory and fractional reaction-diffusion, with FEniCSx.

The names below are the public API. Every submodule is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from subdiffx.runtime.errors import AccuracyWarning, InputError, SolveError

if TYPE_CHECKING:
    from subdiffx.expressions.symbolic import symbol
    from subdiffx.io.cases.case import Case, read_case
    from subdiffx.meshes import Domain, annulus, ball, box, disk, ellipse, interval, read_mesh, rectangle
    from subdiffx.problem.data import Product
    from subdiffx.problem.ingredients import (
        Flux,
        Interface,
        Memory,
        Outflow,
        PointSource,
        Reservoir,
        Species,
        Transfer,
        Value,
    )
    from subdiffx.problem.problem import Problem
    from subdiffx.solutions.reading import read_results
    from subdiffx.solutions.responding import Response, response
    from subdiffx.solutions.solution import Solution
    from subdiffx.solutions.solving import modes, solve, states
    from subdiffx.solutions.state import State
    from subdiffx.solver.method import Method
    from subdiffx.solver.temporal.grid import TimeGrid
    from subdiffx.studies.fitting import Fit, fit
    from subdiffx.studies.function import forward
    from subdiffx.studies.questions.predict import predict
    from subdiffx.studies.questions.sweep import sweep
    from subdiffx.studies.ranking import compare

__version__ = "0.3.0"
__all__ = [
    "AccuracyWarning",
    "Case",
    "Domain",
    "Fit",
    "Flux",
    "InputError",
    "Interface",
    "Memory",
    "Method",
    "Outflow",
    "PointSource",
    "Problem",
    "Product",
    "Reservoir",
    "Response",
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
    "compare",
    "disk",
    "ellipse",
    "fit",
    "forward",
    "interval",
    "modes",
    "predict",
    "read_case",
    "read_mesh",
    "read_results",
    "rectangle",
    "response",
    "solve",
    "states",
    "sweep",
    "symbol",
]
_HOMES = {
    "expressions.symbolic": "symbol",
    "problem.data": "Product",
    "problem.ingredients": "Flux Interface Memory Outflow PointSource Reservoir Species Transfer Value",
    "problem.problem": "Problem",
    "io.cases.case": "Case read_case",
    "meshes": "Domain annulus ball box disk ellipse interval read_mesh rectangle",
    "solutions.reading": "read_results",
    "solutions.responding": "Response response",
    "solutions.solving": "Solution State modes solve states",
    "solver.method": "Method",
    "solver.temporal.grid": "TimeGrid",
    "studies.fitting": "Fit fit",
    "studies.function": "forward",
    "studies.questions.predict": "predict",
    "studies.questions.sweep": "sweep",
    "studies.ranking": "compare",
}


def __getattr__(name: str) -> Any:
    """Load DOLFINx on first use, so that the command line can set up the process before it."""
    for home, names in _HOMES.items():
        if name in names.split():
            import_module("subdiffx.runtime.environment").load_dolfinx()
            return getattr(import_module(f"subdiffx.{home}"), name)
    raise AttributeError(f"module 'subdiffx' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
