"""A rough estimate of a field's error in space, from the field alone."""

from collections.abc import Iterator
from functools import cached_property

import basix
import numpy as np
from dolfinx import la

from subdiffx.forms.fineness import jumps
from subdiffx.forms.fineness.cells import Cells
from subdiffx.forms.space import Space
from subdiffx.meshes.cells import shape_functions
from subdiffx.problem.equation import DEFAULT, Equation
from subdiffx.runtime.arrays import Array, Mask
from subdiffx.runtime.parallel import summed

# A parabola's root mean square distance from its chord, over what its slopes at the ends miss at the centre.
_CHORD = 4 / np.sqrt(120)


class Roughness:
    """Degree 1 is judged by the jumps of the gradient, and higher degrees by their highest terms."""

    def __init__(self, space: Space, equation: Equation) -> None:
        self._space, self._equation, self.cells = space, equation, Cells(space)
        self._element = space.V.element.basix_element
        self._dofs = space.V.dofmap.list[: space.cells.size].T

    def squares(self, entries: Array) -> tuple[Array, float]:
        """The squared error in each cell, and the squared norm. `entries` include ghosts. Collective."""
        layers = self._space.layers
        volumes = self.cells.volumes * (layers.partition(self._equation) ** 2)[layers.of_cells]  # as for u
        own = sum(((local**2).mean(axis=0) @ volumes[some] for some, local in self._local(entries)), 0.0)
        norm = self._space.comm.allreduce(own)
        volumes *= self._kinks(entries) if self._element.degree == 1 else self._tails(entries)
        return volumes, norm

    def _local(self, entries: Array) -> Iterator[tuple[slice, Array]]:
        """Each chunk of cells, with its entries as (nodes, cells)."""
        return ((some, entries.take(self._dofs[:, some])) for some in self.cells.chunks)

    def _kinks(self, entries: Array) -> Array:
        """What the gradient in a cell misses of the mean gradients at its vertices, along the arms."""
        cells, smooth = self.cells, self._smooth
        table = self._element.tabulate(1, cells.middle)[1:, 0, :, 0]
        gradients = np.empty(cells.inverse.shape[1:])
        for some, local in self._local(entries):
            gradients[:, some] = np.einsum("axc,ac->xc", cells.inverse[..., some], table @ local)
        means = [self._totals(component) / self._visits for component in gradients]
        squares = np.empty(cells.volumes.size)
        for some in cells.chunks:
            dofs = self._dofs[:, some].astype(np.intp, order="C")
            misses = np.zeros(dofs.shape, np.float32)
            for mean, own, arms in zip(means, gradients[:, some], cells.arms(some), strict=True):
                misses += (mean[dofs] - own) * arms
            squares[some] = _CHORD**2 * (misses**2 * smooth[dofs]).mean(axis=0, dtype=float)
        return squares

    def _tails(self, entries: Array) -> Array:
        """The next term is taken to be as much smaller than the last as that is than the one before."""
        volumes = self.cells.volumes
        last, before = np.empty((2, volumes.size))
        for some, local in self._local(entries):
            last[some], before[some] = (((part @ local) ** 2).sum(axis=0) for part in self._remainders)
        sums = summed(self._space.comm, np.array([last @ volumes, np.sqrt(last * before) @ volumes]))
        squares: Array = last * (sums[0] / sums[1] if sums[1] else 0) ** 2
        return squares

    @cached_property
    def _remainders(self) -> list[Array]:
        """Matrices that give what the polynomials of one degree less, and of two less, miss in a cell."""
        cell, degree = self._space.mesh.basix_cell(), self._element.degree
        points, weights = basix.make_quadrature(cell, 2 * degree)
        roots = np.sqrt(weights / weights.sum())[:, None]
        basis, found = roots * self._element.tabulate(0, points)[0, :, :, 0], []
        for lower in (degree - 1, degree - 2):
            span = np.linalg.qr(roots * (shape_functions(cell.name, lower, points) if lower else 1))[0]
            found.append(np.linalg.qr(basis - span @ (span.T @ basis), mode="r"))
        return found

    @cached_property
    def _smooth(self) -> Mask:
        """False at the vertices where materials meet, since the true gradient jumps there too."""
        space, regions = self._space, self._equation.diffusivity
        sides = jumps.switches(entry.node for D in regions.values() for row in D for entry in row)
        if not sides and list(regions) == [DEFAULT] and space.layers.count == 1:
            return np.ones(self._visits.size, dtype=bool)
        labels: Array = np.e * space.layers.of_cells.astype(float)
        for k, (_, cells) in enumerate(space.regions(f"{self._equation.key}.diffusivity", regions)):
            labels[cells] += k
        for k, switch in enumerate(sides):
            labels += np.sqrt(k + np.pi) * jumps.border(switch)(self.cells.centres.T)
        return self._averaged(labels**2) - self._averaged(labels) ** 2 < 1e-6

    def _averaged(self, values: Array) -> Array:
        """At each vertex, the mean over the cells around it."""
        return self._totals(values) / self._visits

    @cached_property
    def _visits(self) -> Array:
        return np.maximum(self._totals(np.ones(self._space.cells.size)), 1)

    def _totals(self, values: Array) -> Array:
        index_map = self._space.V.dofmap.index_map
        totals = np.zeros(index_map.size_local + index_map.num_ghosts)
        for dofs in self._dofs:
            totals += np.bincount(dofs, values, totals.size)
        if self._space.comm.size > 1:
            shared = la.vector(index_map)
            shared.array[:] = totals
            shared.scatter_reverse(la.InsertMode.add)
            shared.scatter_forward()
            totals = shared.array.copy()
        return totals
