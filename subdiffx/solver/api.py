"""The solver as Python calls it: checked arguments, and warnings."""

import os
import warnings
from pathlib import Path

from mpi4py import MPI

from subdiffx.forms.discrete import Discrete
from subdiffx.problem.problem import Problem
from subdiffx.runtime import checks, limits
from subdiffx.runtime.errors import AccuracyWarning, refusal
from subdiffx.solver.adaptive.layout import with_borders
from subdiffx.solver.method import Method
from subdiffx.solver.spectrum import Spectrum, spectrum_of
from subdiffx.solver.temporal.grid import TimeGrid

_PACKAGE = str(Path(__file__).parents[1]) + os.sep


def modes(problem: Problem, count: int = 10, method: Method | None = None) -> tuple[Discrete, Spectrum]:
    """What `subdiffx.modes` reports."""
    method = Method() if method is None else method
    require_types(problem=problem, method=method)
    count = checks.whole("count", count, 1, limits.MODES)
    discrete = Discrete(with_borders(problem, method.degree), method.degree)
    spectrum = spectrum_of(discrete, count, method.petsc)
    warn(discrete.comm, discrete.cache.notes)
    return discrete, spectrum


def warn(comm: MPI.Comm, notes: list[str]) -> None:
    """A warning points to the line of the user's program that called the package."""
    for note in notes if comm.rank == 0 else ():
        warnings.warn(note, AccuracyWarning, skip_file_prefixes=(_PACKAGE,))


def require_types(**arguments: object) -> None:
    kinds = {"problem": Problem, "time": TimeGrid, "method": Method}
    for key, value in arguments.items():
        if not isinstance(value, kinds[key]):
            case = ", or a case from subdiffx.read_case" * (key == "problem")
            raise refusal(key, value, f"give a subdiffx.{kinds[key].__name__}{case}.")
