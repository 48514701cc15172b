"""MPI has to start before PETSc, whichever test file is loaded first."""

from mpi4py import MPI  # noqa: F401
