"""Errors, limits, MPI, threads, signals and the console."""

from subdiffx.runtime.environment import avoid_stall_between_machines
from subdiffx.runtime.imports import mpi_first

mpi_first()  # `import subdiffx` comes through here
avoid_stall_between_machines()
