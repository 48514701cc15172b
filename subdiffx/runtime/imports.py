"""The order in which libraries are loaded, and where they are looked for."""

import atexit
import gc
import logging
import os
import sys
from contextlib import suppress
from importlib import import_module
from types import ModuleType

_NEED_MPI = ("dolfinx", "petsc4py", "slepc4py")
_UNUSED_NUMPY = ("f2py", "testing")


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


def load_matplotlib() -> None:
    """Import Matplotlib, even if MPLBACKEND names a backend that is not installed here.

    Jupyter exports its own to every process that it starts. Files need no backend.
    """
    logging.getLogger("matplotlib").setLevel(logging.ERROR)  # it complains of a read-only home
    if "matplotlib" in sys.modules:
        return
    backend = os.environ.pop("MPLBACKEND", None)
    try:
        matplotlib = import_module("matplotlib")
    finally:
        if backend is not None:
            os.environ["MPLBACKEND"] = backend
    if backend:
        with suppress(ValueError, RuntimeError):
            matplotlib.rcParams["backend"] = backend


def for_a_command() -> None:
    """Start and end sooner, in ways that only the owner of the process may choose.

    Imports make most of a process's objects, and the garbage collector would search them all several
    times. SciPy touches every part of NumPy, which loads a Fortran compiler and a test framework.
    """
    gc.set_threshold(*gc.get_threshold()[:2], 1000)
    atexit.register(gc.freeze)
    for part in _UNUSED_NUMPY:
        if f"numpy.{part}" not in sys.modules:
            setattr(import_module("numpy"), part, _OnDemand(f"numpy.{part}"))


class _OnDemand(ModuleType):
    def __getattr__(self, name: str) -> object:
        return getattr(import_module(self.__name__), name)


def working_folder_last() -> None:
    """Keep a user's numpy.py from standing in for NumPy.

    `python -m`, and a PYTHONPATH that ends in a colon, put the working folder ahead of the libraries.
    """
    with suppress(OSError):
        here = ("", os.getcwd())
        sys.path.sort(key=lambda place: place in here)
