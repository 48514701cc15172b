"""The order in which libraries are loaded, and where they are looked for."""

import os
import sys
from contextlib import suppress
from importlib import import_module
from types import ModuleType

_NEED_MPI = ("dolfinx", "petsc4py", "slepc4py")


class _MPIFirst:
    """Sees every import go by, and finds nothing itself."""

    @staticmethod
    def find_spec(name: str, path: object = None, target: ModuleType | None = None) -> None:
        if name in _NEED_MPI:
            with suppress(ImportError, RuntimeError):  # the import itself says what is missing
                import_module("mpi4py.MPI")


def mpi_first() -> None:
    """Have mpi4py loaded before DOLFINx or PETSc, whenever they are imported.

    The binary wheel finds its MPI library only if mpi4py has loaded it. Loading it right away would start
    MPI before a command could set it up.
    """
    if _MPIFirst not in sys.meta_path:
        sys.meta_path.insert(0, _MPIFirst)


def working_folder_last() -> None:
    """Keep a user's numpy.py from standing in for NumPy.

    `python -m`, and a PYTHONPATH that ends in a colon, put the working folder ahead of the libraries.
    """
    with suppress(OSError):
        here = ("", os.getcwd())
        sys.path.sort(key=lambda place: place in here)
