"""What passes through rank 0 arrives whole, when every array counts as too large for one message."""

from pathlib import Path

from mpi4py import MPI
from mpi4py.util import pkl5

import launch
import numpy as np

import subdiffx as sd
from subdiffx.meshes.blueprint import distribute
from subdiffx.meshes.refinement.origin import Origin
from subdiffx.runtime.parallel import dealt, gathered


def with_tiny_messages(folder):
    comm = MPI.COMM_WORLD
    pkl5._bigmpi.blocksize = 7  # bytes, in place of 2 GiB

    pieces = [np.arange(100.0 * rank) for rank in range(comm.size)]
    np.testing.assert_array_equal(dealt(comm, [] if comm.rank else pieces), pieces[comm.rank])
    found = gathered(comm, pieces[comm.rank])
    assert [piece.tolist() for piece in found] == ([] if comm.rank else [piece.tolist() for piece in pieces])

    # A mesh that is gathered and shared out again keeps its cells' numbers and its boundaries.
    first = sd.rectangle(cells=[5, 3])
    origin = Origin(first)
    domain = distribute(comm, lambda: origin.blueprint(origin.mesh, 1))
    np.testing.assert_allclose(centres(domain.mesh), centres(first.mesh), atol=1e-14)

    # The steady state u = x is exact on any mesh.
    boundary = {"left": sd.Value(0), "right": sd.Value(1), "top": sd.Flux(0), "bottom": sd.Flux(0)}
    solution = sd.solve(sd.Problem(domain, 0.5, initial="x", boundary=boundary), sd.TimeGrid(1, steps=8))
    solution.save(Path(folder))
    u = sd.read_results(folder).field(1.0)
    np.testing.assert_allclose(u.x.array, u.function_space.tabulate_dof_coordinates()[:, 0], atol=1e-8)


def centres(mesh):
    """Those of all cells, in the order of their original numbers."""
    own = mesh.geometry.x[mesh.geometry.dofmaps[0]].mean(axis=1)
    numbers = np.concatenate(mesh.comm.allgather(np.array(mesh.topology.original_cell_index)))
    return np.vstack(mesh.comm.allgather(own))[np.argsort(numbers)]


def test_meshes_and_results_pass_through_rank_0(tmp_path):
    code = f"import test_large_messages as t; t.with_tiny_messages({str(tmp_path / 'results')!r})"
    launch.python(code, ranks=2)
