"""MPI has to start before PETSc, whichever test file is loaded first."""

import compileall
from pathlib import Path

from mpi4py import MPI  # noqa: F401


def pytest_sessionstart(session):
    """The tests start hundreds of processes. Under PYTHONDONTWRITEBYTECODE each would compile the package."""
    if not hasattr(session.config, "workerinput"):  # once, and not in each worker
        for folder in ("subdiffx", "tests/support"):
            compileall.compile_dir(Path(__file__).parents[1] / folder, quiet=2)
