"""The FEniCSx and MPI installation that this process runs on."""

import functools
import os
import shutil
import sys
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from types import TracebackType
from typing import Any

from subdiffx.runtime.errors import InputError

# Launchers tell their processes how many they are.
_LAUNCHED = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_PMIX = {"PMIX_NAMESPACE", "PMIX_RANK"}
_PACKAGES = ("mumps", "superlu_dist", "suitesparse", "mkl_pardiso", "hypre")
_DOLFINX = "0.11"  # no newer one either: its interface changes with every release
_HOW_TO_GET = (
    f"subdiffx needs DOLFINx {_DOLFINX} with real scalars, petsc4py and slepc4py. On Linux x86-64, "
    'install subdiffx with its extra "binary": pip install ".[binary]" in a clone. Elsewhere, use conda '
    f"(fenics-dolfinx={_DOLFINX} and slepc4py, from conda-forge), Spack, or the image "
    f"dolfinx/dolfinx:v{_DOLFINX}.0."
)


@functools.cache
def load_dolfinx() -> None:
    """Import DOLFINx, or say how to get it. From here on, an uncaught error ends all ranks."""
    if os.path.expanduser("~") == "~":  # a container's user may have no home, and DOLFINx insists on one
        os.environ["HOME"] = os.devnull
    if mismatch := launcher_mismatch():
        raise ImportError(mismatch)
    try:
        mpi = import_module("mpi4py.MPI")
        dolfinx = import_module("dolfinx")
        scalar = import_module("petsc4py.PETSc").ScalarType
        import_module("slepc4py.SLEPc")
    except ImportError as error:
        raise ImportError(f"{error}. {_HOW_TO_GET}") from None
    if dolfinx.__version__.split(".")[:2] != _DOLFINX.split(".") or scalar.__name__ != "float64":
        raise ImportError(f"found DOLFINx {dolfinx.__version__} with {scalar.__name__}. {_HOW_TO_GET}")
    if mpi.COMM_WORLD.size > 1:
        report = sys.excepthook

        def abort(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
            report(kind, error, trace)
            sys.stderr.flush()
            mpi.COMM_WORLD.Abort(1)

        sys.excepthook = abort


def ready_made_mpich() -> bool:
    """Whether MPI is the MPICH of the wheel or of conda-forge, whose "external" builds stand for a site's."""
    records = Path(sys.prefix, "conda-meta").glob("mpich-[0-9]*.json")
    return bool(find_spec("dolfinx_solver")) or any("external" not in record.name for record in records)


def avoid_stall_between_machines() -> None:
    """Have a ready-made MPICH talk through libfabric between machines. Call it before MPI starts.

    Through UCX, its default, a solve of MUMPS waits for ever for a message over TCP. MPICH's launcher
    says how many ranks are on this machine. Slurm's does not, so its jobs are taken to span several.
    """
    ranks = os.environ.get("PMI_SIZE", "1")
    if ranks != os.environ.get("MPI_LOCALNRANKS", "1") and ready_made_mpich():
        os.environ.setdefault("MPIR_CVAR_CH4_NETMOD", "ofi")


def launcher_mismatch() -> str | None:
    """Why MPI cannot even start, if that is known: a ready-made MPICH aborts under PMIx.

    Open MPI's launcher speaks PMIx, and so does Slurm's with --mpi=pmix. A user who has told MPICH
    which interface to speak is left to it.
    """
    if _PMIX - os.environ.keys() or "MPIR_CVAR_PMI_VERSION" in os.environ:
        return None
    if "mpi4py.MPI" in sys.modules or not ready_made_mpich():  # MPI has started, or is another
        return None
    if "PMI_SIZE" in os.environ:
        return (
            "MPICH's launcher started this within a job step of PMIx, and this DOLFINx cannot tell "
            "which to follow. Set MPIR_CVAR_PMI_VERSION=1."
        )
    if "OMPI_COMM_WORLD_SIZE" in os.environ:
        return f"Open MPI's launcher started this, but this DOLFINx needs MPICH's. Use {launcher()}."
    return (
        "a launcher that speaks PMIx started this, but this DOLFINx needs MPICH's. "
        f"Use srun --mpi=pmi2, or {launcher()}."
    )


def require_matching_launcher(ranks: int) -> None:
    """A launcher from another MPI starts serial copies, which would all write to one folder."""
    for name in _LAUNCHED if ranks == 1 else ():
        if os.environ.get(name, "1") not in ("", "1"):
            raise InputError(
                f"{name} = {os.environ[name]}, but MPI sees one rank: the launcher does not belong to "
                "the MPI library in use. Use the mpirun that `subdiffx info` names, or srun with a matching "
                f"--mpi option. For independent serial runs, unset {name}."
            )


def versions() -> dict[str, Any]:
    """The versions of subdiffx and of what it computes with."""
    found = {"subdiffx": import_module("subdiffx").__version__, "python": sys.version.split()[0]}
    found |= {name: import_module(name).__version__ for name in ("dolfinx", "numpy", "scipy")}
    for name, module in (("petsc", "petsc4py.PETSc"), ("slepc", "slepc4py.SLEPc")):
        found[name] = ".".join(map(str, import_module(module).Sys.getVersion()))
    library = import_module("mpi4py.MPI").Get_library_version().rstrip("\0")  # Open MPI's ends like C's
    return found | {"mpi": " ".join(library.splitlines()[0].split())}


def launcher() -> str | None:
    """The mpirun beside this Python, or else on the PATH."""
    path = os.pathsep.join([os.path.dirname(sys.executable), os.environ.get("PATH", "")])
    return shutil.which("mpirun", path=path) or shutil.which("mpiexec", path=path)


def description() -> dict[str, Any]:
    """The versions, the ranks, the launcher that belongs to this MPI, and the solvers. Collective."""
    mpi, petsc = import_module("mpi4py.MPI"), import_module("petsc4py.PETSc")
    hosts = set(mpi.COMM_WORLD.allgather(mpi.Get_processor_name()))
    packages = [name for name in _PACKAGES if petsc.Sys.hasExternalPackage(name)]
    return versions() | {
        "mpirun": launcher() or "not found",
        "ranks": f"{mpi.COMM_WORLD.size}, on {len(hosts)} machine(s)",
        "solvers": ", ".join(["cholesky", "lu", "gamg", *packages]),
    }
