"""The cache of compiled forms."""

import os
import shutil
import subprocess

from mpi4py import MPI

import cffi
import dolfinx
import launch
import numpy as np
import pytest
import ufl

from subdiffx import SolveError
from subdiffx.forms import jit


def measured(factor, comm=MPI.COMM_WORLD):
    """`factor`, as the integral of a form that no other test compiles."""
    mesh = dolfinx.mesh.create_unit_interval(comm, 4)
    return comm.allreduce(dolfinx.fem.assemble_scalar(jit.compiled_form(factor * ufl.dx(mesh), comm)))


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return lambda: len(list(tmp_path.glob("subdiffx/*.zip")))


def evaluated(factor):
    mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, 1)
    expression = jit.compiled_expression(2 * factor * ufl.SpatialCoordinate(mesh)[0], np.array([[0.5]]))
    return expression.eval(mesh, np.zeros(1, np.int32)).item()


@pytest.mark.parametrize("compute", [measured, evaluated])
def test_an_interrupted_compilation_can_be_repeated_and_is_then_kept(cache, monkeypatch, compute):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(cffi.FFI, "cdef", interrupt)
        with pytest.raises(KeyboardInterrupt):
            compute(1.701)
    assert (compute(1.701), cache()) == (pytest.approx(1.701), 1)
    for folder in jit._private_folder().iterdir():
        shutil.rmtree(folder)
    monkeypatch.setattr(cffi.FFI, "cdef", interrupt)
    assert compute(1.701) == pytest.approx(1.701)


def test_the_key_holds_the_options_and_for_native_code_the_processor(monkeypatch):
    def key(options, processor, flags=""):
        monkeypatch.setattr(dolfinx.jit, "_load_options", lambda: ({}, {"cffi_extra_compile_args": options}))
        monkeypatch.setattr(jit, "_processor", lambda: processor)
        monkeypatch.setenv("CFLAGS", flags)
        return jit._build_settings()

    assert key(["-O2"], "old") == key(["-O2"], "new") != key(["-O3"], "new")
    assert key(["-march=native"], "old") != key(["-march=native"], "new")
    assert key([], "old", "-march=native") != key([], "new", "-march=native")


def test_ranks_on_different_processors_compile_for_themselves(cache):
    code = """
import os, test_jit as t
os.environ["CFLAGS"] = "-Dnative"
t.jit._processor = lambda: str(t.MPI.COMM_WORLD.rank % 2)
assert abs(t.measured(1.702) - 1.702) < 1e-12
"""
    launch.python(code, 3)
    assert cache() == 2


def test_a_tmpdir_from_which_nothing_may_run_is_avoided(tmp_path):
    mount = f'mount -t tmpfs -o noexec none "{tmp_path}"'
    if not shutil.which("unshare") or subprocess.run(["unshare", "-rm", "sh", "-c", mount]).returncode:
        pytest.skip("a file system cannot be mounted here")
    within = ["unshare", "-rm", "sh", "-c", f'{mount} && exec "$@"', "sh"]
    code = "import test_jit; print(test_jit.measured(1.703))"
    assert float(launch.python(code, within=within, env={"TMPDIR": str(tmp_path)})) == pytest.approx(1.703)


def test_without_any_usable_folder_the_message_names_tmpdir(monkeypatch):
    monkeypatch.setattr(os, "statvfs", lambda _: os.statvfs_result((0,) * 8 + (os.ST_NOEXEC, 255)))
    with pytest.raises(SolveError, match=r"noexec\. Set TMPDIR"):
        jit._private_folder.__wrapped__()
