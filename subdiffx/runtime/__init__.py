"""Errors, limits, MPI, threads, signals and the console."""
