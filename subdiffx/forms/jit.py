"""Compiling forms, whatever state the cache and the home folder are in.

FFCx's own cache waits for locks that a killed job leaves behind, and loads truncated libraries. So
each process compiles in a private folder. Finished libraries are kept as archives with checksums,
written atomically, read by one rank and sent to the others.
"""

import atexit
import functools
import hashlib
import io
import os
import platform
import shutil
import sysconfig
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

import basix
import dolfinx
import ffcx
import ffcx.naming
import ufl
from dolfinx import fem

from subdiffx.runtime.arrays import Array
from subdiffx.runtime.errors import SolveError
from subdiffx.runtime.parallel import agreed, on_root

_TOOLS = (dolfinx.__version__, ffcx.__version__, basix.__version__, ufl.__version__)
_COMPILER = ("CC", "CFLAGS", "CPPFLAGS", "LDFLAGS", "LDSHARED")
_SPARE_FOLDERS = ("/tmp", "/var/tmp", "/dev/shm")


def compiled_form(form: ufl.Form, comm: MPI.Comm) -> fem.Form:
    """`fem.form(form)`. Collective."""
    folder = _library(form, form.signature, comm)
    return fem.form(form, jit_comm=MPI.COMM_SELF, jit_options={"cache_dir": folder})


def compiled_expression(expression: Any, points: Array) -> fem.Expression:
    """`fem.Expression(expression, points)`, on this rank alone."""
    pair = (expression, points)
    exact = hashlib.sha256(points.tobytes()).hexdigest()
    folder = _library(pair, lambda: ffcx.naming.compute_signature([pair], exact), MPI.COMM_SELF)
    return fem.Expression(expression, points, MPI.COMM_SELF, jit_options={"cache_dir": folder})


def remove_private_folder() -> None:
    if _private_folder.cache_info().currsize:
        shutil.rmtree(_private_folder(), ignore_errors=True)


def _library(code: object, signature: Callable[[], str], comm: MPI.Comm) -> Path:
    """A folder in which FFCx finds `code` compiled. Collective."""
    with agreed(comm):
        private = _private_folder()
        name = hashlib.sha256(repr((signature(), _build_settings())).encode()).hexdigest()[:40]
    folder = private / name
    if comm.allreduce(folder.exists(), MPI.LAND):
        return folder
    with _alike(comm, name) as peers, agreed(comm):
        archive = on_root(peers, lambda: _cached(name) or _compile(code, folder))
        if not folder.exists():
            with _whole_or_absent(folder, "unpacking a compiled form"):
                zipfile.ZipFile(io.BytesIO(archive)).extractall(folder)
    return folder


@contextmanager
def _alike(comm: MPI.Comm, name: str) -> Iterator[MPI.Comm]:
    """The ranks that can share a library: on a cluster, processors and settings may differ."""
    names = comm.allgather(name)
    peers = comm if len(set(names)) == 1 else comm.Split(names.index(name))
    try:
        yield peers
    finally:
        if peers is not comm:
            peers.Free()


def _build_settings() -> str:
    """Everything but the form that decides what a library holds, and where it can run."""
    jit = {key: value for key, value in dolfinx.jit.get_options().items() if key.startswith("cffi")}
    compiler = [(os.environ.get(name), sysconfig.get_config_var(name)) for name in _COMPILER]
    system = (sysconfig.get_config_var("SOABI"), platform.libc_ver())
    settings = repr((_TOOLS, system, compiler, sorted(jit.items()), sorted(ffcx.get_options().items())))
    return settings + (_processor() if "native" in settings or "-xHost" in settings else "")


def _processor() -> str:
    """The instructions that this processor knows, or failing that the name of the machine."""
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        for line in lines:
            if line.startswith(("flags", "Features")):
                return line
    return platform.node()


@functools.cache
def _private_folder() -> Path:
    places = [os.environ.get("TMPDIR") or _SPARE_FOLDERS[0], *_SPARE_FOLDERS]
    folder = next(filter(None, map(_new_folder, places)), None)
    if folder is None:
        raise SolveError(
            f"forms cannot be compiled in {', '.join(dict.fromkeys(places))}: each is missing, read-only or "
            "mounted noexec. Set TMPDIR to a folder that you can write to, and from which programs may run."
        )
    atexit.register(remove_private_folder)
    try:
        dolfinx.jit.get_options(), ffcx.get_options()
    except OSError:  # they look for the user's settings, in a home that cannot be entered
        os.environ["XDG_CONFIG_HOME"] = folder
    return Path(folder).absolute()


def _new_folder(place: str) -> str | None:
    with suppress(OSError):
        if not os.statvfs(place).f_flag & getattr(os, "ST_NOEXEC", 0):
            return tempfile.mkdtemp(prefix="subdiffx-", dir=place)
    return None


@contextmanager
def _whole_or_absent(folder: Path, task: str) -> Iterator[None]:
    """Remove what an error or an interruption leaves: FFCx would take it for another's lock, and wait."""
    try:
        yield
    except BaseException as error:
        shutil.rmtree(folder, ignore_errors=True)
        if not isinstance(error, Exception):
            raise
        raise SolveError(
            f"{task} failed ({error}). It needs a C compiler, Python's header files, "
            "and a TMPDIR with free space from which programs may run."
        ) from error


def _entry(name: str) -> Path:
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(home, "subdiffx", f"{name}.zip")


def _cached(name: str) -> bytes | None:
    with suppress(Exception):  # damage can surface as almost any error, and all have one remedy
        archive = _entry(name).read_bytes()
        with zipfile.ZipFile(io.BytesIO(archive)) as members:
            if members.namelist() and members.testzip() is None:
                return archive
    return None


def _compile(code: object, folder: Path) -> bytes:
    with _whole_or_absent(folder, "compiling a weak form"):
        dolfinx.jit.ffcx_jit(
            MPI.COMM_SELF, code, {"scalar_type": dolfinx.default_scalar_type}, {"cache_dir": folder}
        )
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as members:
        for file in folder.iterdir():
            if file.is_file():
                members.write(file, file.name)
    with suppress(OSError):  # without a cache, the next run compiles again
        entry = _entry(folder.name)
        entry.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=entry.parent, delete=False) as draft:
            draft.write(buffer.getvalue())
        os.replace(draft.name, entry)
    return buffer.getvalue()
