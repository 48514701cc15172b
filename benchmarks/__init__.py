"""The benchmarks behind docs/performance.md. Run them with `python -m benchmarks`."""

from mpi4py import MPI  # noqa: F401  (DOLFINx needs its library loaded first)
