"""L² distances between solutions, and to an exact one. All collective."""

from dataclasses import dataclass

import numpy as np

from subdiffx.forms.data import Datum
from subdiffx.forms.geometry import point_matrix
from subdiffx.forms.quadrature import Rule
from subdiffx.forms.space import Space
from subdiffx.forms.values import finite_values
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.errors import SolveError
from subdiffx.runtime.parallel import agreed, summed
from subdiffx.solver.algebra.pencil import Mass
from subdiffx.solver.run import Run

_CHUNK = 50_000


@dataclass(frozen=True)
class Sampled:
    """A solution at some times."""

    space: Space
    mass: Mass
    times: Array
    fields: Array

    @classmethod
    def of(cls, run: Run, times: Array) -> "Sampled":
        fields = [batch.fields(t)[0] for batch in run.batches(times) for t in batch.times]
        return cls(run.space, run.mass, times, np.reshape(fields, (times.size, run.space.size)))

    def norms(self, fields: Array) -> Array:
        return np.array([self.mass.norm(field) for field in fields])


def between(coarse: Sampled, fine: Sampled) -> Array:
    """The distance at each time that both have."""
    _, first, second = np.intersect1d(coarse.times, fine.times, return_indices=True)
    fields = coarse.fields[first]
    if coarse.space is not fine.space:
        fields = _carried(fields, coarse.space, fine.space)
    return fine.norms(fields - fine.fields[second])


def to_exact(sampled: Sampled, exact: Datum) -> Array:
    """The distance at each time."""
    space = sampled.space
    rule = Rule.on_cells(space.V, space.cells, space.quadrature_degree + 2)
    ghosted = [space.function(field).x.array for field in sampled.fields]
    squares = np.zeros(len(ghosted))
    with agreed(space.comm):
        for patch in rule.patches():
            for k, (t, u) in enumerate(zip(sampled.times.tolist(), ghosted, strict=True)):
                gap = u[patch.dofs] @ patch.basis.T - finite_values(exact, exact.node, patch, t)
                squares[k] += (gap**2 * patch.weights).sum()
    return np.sqrt(abs(summed(space.comm, squares)))


def _carried(fields: Array, source: Space, target: Space) -> Array:
    """The fields' values at the nodes of another mesh, which may reach a little beyond theirs."""
    comm, nodes = target.comm, target.V.tabulate_dof_coordinates()[: target.size]
    carried = np.empty((len(fields), target.size))
    for rank, size in enumerate(comm.allgather(target.size)):
        for first in range(0, size, _CHUNK):
            chunk = slice(first, first + _CHUNK)
            rows, distances = point_matrix(source.V, comm.bcast(nodes[chunk], rank), reach=0.5)
            if np.isinf(distances).any():
                raise SolveError("two meshes of the study differ too much in shape. Use a smaller mesh.size.")
            values = summed(comm, rows @ fields.T)
            if comm.rank == rank:
                carried[:, chunk] = values.T
    return carried
