"""Errors, limits, MPI, threads, signals and the console."""

from subdiffx.runtime.imports import mpi_first

mpi_first()  # `import subdiffx` comes through here
