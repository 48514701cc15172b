"""python root_job.py JOB SIZE FOLDER: one job of the benchmark `root`, whose costs go to FOLDER/JOB.json.

A timer samples rank 0's stack. Its CPU time counts as spent alone within the functions of `_ALONE`.
"""

import json
import resource
import signal
import sys
import time
import traceback
from pathlib import Path
from types import FrameType

from mpi4py import MPI

import numpy as np

import subdiffx as sd
from subdiffx.__main__ import main
from subdiffx.meshes import blueprint
from subdiffx.meshes.refinement.origin import Origin
from subdiffx.runtime import parallel
from subdiffx.solver.adaptive.layout import Cuts, MeshLayout

_ALONE = {
    function.__code__
    for function in (parallel.on_root, parallel.dealt, blueprint._shares, Origin.__init__, MeshLayout.refined)
}
_INTERVAL = 0.005  # CPU seconds between samples


class Sampler:
    def __init__(self) -> None:
        self.seconds, self.alone, self._last = 0.0, 0.0, time.process_time()

    def __call__(self, number: int, frame: FrameType | None) -> None:
        """Signals wait for compiled code to return, so a sample stands for all the time since the last."""
        before, self._last = self._last, time.process_time()
        self.seconds += self._last - before
        if any(caller.f_code in _ALONE for caller, _ in traceback.walk_stack(frame)):
            self.alone += self._last - before


def perform(job: str, size: int, folder: Path) -> None:
    if job == "box":
        sys.argv[1:] = ["run", str(folder / "case.toml"), "--output", str(folder / "results")]
        if main():
            raise RuntimeError("the run failed")
    elif job == "results":
        sd.read_results(folder / "results").field(1.0)
    elif job == "file":
        sd.read_mesh(folder / "mesh.xdmf")
    else:  # three rounds of bisection, from a mesh with an eighth of the cells
        first = sd.box(cells=size // 2)
        layout = MeshLayout(first, Origin(first), None, Cuts())
        layout.refined(np.full(layout.count(), 8.0)).domain(1)


if __name__ == "__main__":
    job, size, folder = sys.argv[1], int(sys.argv[2]), Path(sys.argv[3])
    sampler = Sampler()
    signal.signal(signal.SIGPROF, sampler)
    signal.setitimer(signal.ITIMER_PROF, _INTERVAL, _INTERVAL)
    perform(job, size, folder)
    signal.setitimer(signal.ITIMER_PROF, 0)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    if peaks := MPI.COMM_WORLD.gather(peak):
        costs = {"peaks": peaks, "seconds": sampler.seconds, "alone": sampler.alone}
        (folder / f"{job}.json").write_text(json.dumps(costs))
