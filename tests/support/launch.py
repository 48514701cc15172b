"""Running Python and the command line in fresh processes, on one or more ranks."""

import os
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from subdiffx.runtime import environment
from subdiffx.runtime.process import YIELDING

ROOT = Path(__file__).parents[2]
MPIRUN = environment.launcher()
# The code that is launched may import any test file.
_FOLDERS = sorted(
    {str(file.parent) for file in (ROOT / "tests").rglob("test_*.py")} | {str(Path(__file__).parent)}
)


def start(arguments, ranks=1, env=None, within=(), **options):
    launcher = [MPIRUN, "-n", str(ranks)] if ranks > 1 else []
    paths = [*_FOLDERS, *filter(None, [os.environ.get("PYTHONPATH")])]
    return subprocess.Popen(
        [*within, *launcher, sys.executable, *map(str, arguments)],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        env={**os.environ, **YIELDING, "PYTHONPATH": os.pathsep.join(paths), **(env or {})},
        **options,
    )


def finish(process, timeout=120):
    try:
        out, err = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        raise
    return subprocess.CompletedProcess(process.args, process.returncode, out, err)


def python(code, ranks=1, timeout=120, **options):
    """Run `code`, require success, and return what it printed."""
    done = finish(start(["-c", code], ranks, **options), timeout)
    assert done.returncode == 0, done.stderr
    return done.stdout


def subdiffx(*arguments, ranks=1, timeout=120, **options):
    return finish(start(["-m", "subdiffx", *arguments], ranks, **options), timeout)
