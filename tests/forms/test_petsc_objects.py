"""Many solves on two ranks, in one process, keep neither memory nor communicators."""

import json

from mpi4py import MPI

import pytest
from launch import python
from petsc4py import PETSc
from sampling import WHOLE

import subdiffx as sd
from subdiffx.forms.discrete import Discrete
from subdiffx.forms.matrices import mass_matrix

LOOP = """
import gc, json, resource
from mpi4py import MPI
import subdiffx as sd

def free_communicators():
    taken = []
    try:
        while len(taken) < 4096:  # MPICH has 2,048
            taken.append(MPI.COMM_SELF.Dup())
    except MPI.Exception:
        pass
    for comm in taken:
        comm.Free()
    return len(taken)

def solve(k):
    kinds = [
        (sd.rectangle(cells=6), {}),
        (sd.rectangle(cells=6), {"reaction": "u", "diffusivity": "1 + x"}),
        (sd.interval(tolerance=0.03), {}),
        (sd.interval(cells=8), {"diffusivity": "where(x < 0.5, 1e12, 1)"}),
    ]
    domain, data = kinds[k %% len(kinds)]
    sd.solve(sd.Problem(domain, 0.5, initial="sin(pi*x)", **data), sd.TimeGrid(0.1, tolerance=1e-2))

found = []
for count in (%d, %d):
    for k in range(count):
        solve(k)
    gc.collect()
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    found.append([MPI.COMM_WORLD.allreduce(megabytes, MPI.MAX), free_communicators()])
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(found))
"""


def test_a_matrix_goes_with_its_last_reference():
    matrix = mass_matrix(Discrete(sd.Problem(sd.interval(cells=2), 0.5), 1).space)
    witness = PETSc.Vec().createSeq(1, comm=MPI.COMM_SELF)
    matrix.compose("witness", witness)
    assert witness.getRefCount() == 2
    del matrix
    assert witness.getRefCount() == 1


@pytest.mark.statistical
def test_a_loop_of_solves_stays_level():
    first, more = (200, 2000) if WHOLE else (4, 4)
    said = python(LOOP % (first, more), ranks=2, timeout=3600 if WHOLE else 120)
    (early_memory, early_free), (late_memory, late_free) = json.loads(said)
    print(f"\n{more} solves: from {early_memory:.0f} MB to {late_memory:.0f}")
    print(f"free communicators: from {early_free} to {late_free}")
    assert late_free >= early_free
    assert late_memory < early_memory + 20
