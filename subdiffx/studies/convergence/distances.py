"""L² distances between solutions, and to an exact one. All collective."""

from dataclasses import dataclass

import numpy as np

from subdiffx.expressions.tree import Node, apply, evaluate
from subdiffx.forms.geometry import point_matrix
from subdiffx.forms.quadrature import Rule
from subdiffx.forms.space import Space
from subdiffx.forms.values import finite_values
from subdiffx.problem.data import Datum
from subdiffx.runtime.arrays import Array, Mask
from subdiffx.runtime.errors import SolveError
from subdiffx.runtime.parallel import agreed, summed
from subdiffx.solver.algebra.pencil import Mass, weighted_mass
from subdiffx.solver.run import Run
from subdiffx.solver.temporal.grid import snapped

_CHUNK = 50_000  # nodes that are sent to all ranks at once


@dataclass(frozen=True)
class Sampled:
    """A solution's `fields` as (times, species, nodes), and its `series` as (rows, columns).

    The fields are those of u/partition. Each species has its `partitions`, and one of the `masses` that
    gives the norm of u.
    """

    space: Space
    partitions: list[Node]
    masses: list[Mass]
    times: Array
    fields: Array
    rows: Array
    series: Array

    @classmethod
    def of(cls, run: Run, times: Array, rows: Array) -> "Sampled":
        """Take a started run to its end. The `times` are among the `rows`."""
        fields, series = [], []
        actual = snapped(rows, run.extra) if run.extra.size else rows
        kept = actual[np.isin(rows, times)]
        for batch in run.batches(actual):
            series.append(batch.series)
            fields += [batch.fields(t) for t in batch.times[np.isin(batch.times, kept)].tolist()]
        layers = run.space.layers
        partitions = [layers.expression(layers.partition(equation)) for equation in run.discrete.equations]
        masses = [weighted_mass(run.discrete, apply("mul", K, K)) for K in partitions]
        return cls(run.space, partitions, masses, times, np.array(fields), rows, np.vstack(series))

    def norms(self, fields: Array) -> Array:
        return np.array([list(map(Mass.norm, self.masses, species)) for species in fields])


def between(coarse: Sampled, fine: Sampled) -> tuple[Array, Array]:
    """The times that both have, and the distance of each species at each."""
    times, first, second = np.intersect1d(coarse.times, fine.times, return_indices=True)
    fields = coarse.fields[first]
    if coarse.space is not fine.space:
        flat = fields.reshape(fields.shape[0] * fields.shape[1], fields.shape[2])
        fields = _carried(flat, coarse.space, fine.space).reshape(*fields.shape[:2], fine.space.size)
    return times, fine.norms(fields - fine.fields[second])


def of_series(coarse: Sampled, fine: Sampled) -> tuple[Array, Array, Array]:
    """The rows that both have, the differences there, and the sizes. Undefined values count as 0."""
    rows, first, second = np.intersect1d(coarse.rows, fine.rows, return_indices=True)
    better = fine.series[second]
    return rows, np.nan_to_num(abs(coarse.series[first] - better)), np.nan_to_num(abs(better))


def to_exact(sampled: Sampled, exact: Datum) -> Array:
    """The distance of the only species at each time, as a column."""
    space = sampled.space
    rule = Rule.on_cells(space.V, space.cells, space.quadrature_degree + 2, space.radial)
    ghosted = [space.function(field).x.array for (field,) in sampled.fields]
    squares = np.zeros((len(ghosted), 1))
    with agreed(space.comm):
        for patch in rule.patches():
            partition = evaluate(sampled.partitions[0], patch.variables())
            for k, (t, u) in enumerate(zip(sampled.times.tolist(), ghosted, strict=True)):
                gap = partition * patch.interpolated(u) - finite_values(exact, exact.node, patch, t)
                squares[k] += (gap**2 * patch.weights).sum()
    return np.sqrt(abs(summed(space.comm, squares)))


def _carried(fields: Array, source: Space, target: Space) -> Array:
    """The fields' values at the nodes of another mesh, which may reach a little beyond theirs.

    A node takes them from its own layer, since they may jump at its border.
    """
    nodes, dofs = target.V.tabulate_dof_coordinates(), target.V.dofmap.list[: target.cells.size]
    carried = np.empty((len(fields), target.size))
    known = [source.layers.names(layer) for layer in range(source.layers.count)]
    for layer in range(target.layers.count):
        own = np.unique(dofs[target.layers.of_cells == layer])
        own = own[own < target.size]
        alike = np.array([names == target.layers.names(layer) for names in known])
        carried[:, own] = _at_points(fields, source, nodes[own], alike[source.layers.of_cells])
    return carried


def _at_points(fields: Array, source: Space, nodes: Array, among: Mask) -> Array:
    """The fields' values at each rank's own points, from some of the cells."""
    comm, carried = source.comm, np.empty((len(fields), len(nodes)))
    for rank, size in enumerate(comm.allgather(len(nodes))):
        for first in range(0, size, _CHUNK):
            chunk = slice(first, first + _CHUNK)
            rows, distances = point_matrix(source.V, comm.bcast(nodes[chunk], rank), reach=0.5, among=among)
            if np.isinf(distances).any():
                raise SolveError("two meshes of the study differ too much in shape. Use a smaller mesh.size.")
            values = summed(comm, rows @ fields.T)
            if comm.rank == rank:
                carried[:, chunk] = values.T
    return carried
