"""Compiling forms, whatever state the cache and the home folder are in.

FFCx's own cache waits for locks that a killed job leaves behind, and loads truncated libraries. So
each process compiles in a private folder. Finished libraries are kept as archives with checksums,
written atomically, read by rank 0 alone and sent to the others.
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
from contextlib import suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

import basix
import dolfinx
import ffcx
import ufl
from dolfinx import fem

from subdiffx.runtime.arrays import Array
from subdiffx.runtime.errors import SolveError
from subdiffx.runtime.parallel import agreed, on_root

_TOOLS = (dolfinx.__version__, ffcx.__version__, basix.__version__, ufl.__version__)
_PLATFORM = (sysconfig.get_config_var("SOABI"), *platform.libc_ver())


def compiled_form(form: ufl.Form, comm: MPI.Comm) -> fem.Form:
    """`fem.form(form)`. Collective."""
    name = hashlib.sha256(repr((form.signature(), _TOOLS, _PLATFORM)).encode()).hexdigest()[:40]
    archive = on_root(comm, lambda: _cached(name) or _compile(form, name))
    folder = _private_folder() / name
    with agreed(comm):
        if not folder.exists():
            zipfile.ZipFile(io.BytesIO(archive)).extractall(folder)
    return fem.form(form, jit_comm=MPI.COMM_SELF, jit_options={"cache_dir": folder})


def compiled_expression(expression: Any, points: Array) -> fem.Expression:
    """`fem.Expression(expression, points)`, on this rank alone."""
    return fem.Expression(expression, points, MPI.COMM_SELF, jit_options={"cache_dir": _private_folder()})


def remove_private_folder() -> None:
    if _private_folder.cache_info().currsize:
        shutil.rmtree(_private_folder(), ignore_errors=True)


@functools.cache
def _private_folder() -> Path:
    atexit.register(remove_private_folder)
    folder = tempfile.mkdtemp(prefix="subdiffx-")
    try:
        dolfinx.jit.get_options(), ffcx.get_options()
    except OSError:  # they look for the user's settings, in a home that cannot be entered
        os.environ["XDG_CONFIG_HOME"] = folder
    return Path(folder)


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


def _compile(form: ufl.Form, name: str) -> bytes:
    folder, buffer = _private_folder() / name, io.BytesIO()
    try:
        dolfinx.jit.ffcx_jit(
            MPI.COMM_SELF, form, {"scalar_type": dolfinx.default_scalar_type}, {"cache_dir": folder}
        )
    except Exception as error:
        shutil.rmtree(folder, ignore_errors=True)
        raise SolveError(
            f"compiling a weak form failed ({error}). It needs a C compiler, Python's header files, "
            "and a TMPDIR with free space from which programs may run."
        ) from error
    with zipfile.ZipFile(buffer, "w") as members:
        for file in folder.iterdir():
            if file.is_file():
                members.write(file, file.name)
    with suppress(OSError):  # without a cache, the next run compiles again
        entry = _entry(name)
        entry.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=entry.parent, delete=False) as draft:
            draft.write(buffer.getvalue())
        os.replace(draft.name, entry)
    return buffer.getvalue()
