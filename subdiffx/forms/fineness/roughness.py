"""A rough estimate of a field's error in space, from the field alone."""

from functools import cached_property

import basix
import numpy as np
from dolfinx import la

from subdiffx.forms.fineness import jumps
from subdiffx.forms.fineness.cells import Cells
from subdiffx.forms.space import Space
from subdiffx.meshes.cells import shape_functions
from subdiffx.problem.equation import DEFAULT, Equation
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.parallel import summed

# A parabola's root mean square distance from its chord, over what its slopes at the ends miss at the centre.
_CHORD = 4 / np.sqrt(120)


class Roughness:
    """Degree 1 is judged by the jumps of the gradient, and higher degrees by their highest terms."""

    def __init__(self, space: Space, equation: Equation) -> None:
        self._space, self._equation, self.cells = space, equation, Cells(space)
        self._element = space.V.element.basix_element
        self._dofs = np.ascontiguousarray(space.V.dofmap.list[: space.cells.size].T, dtype=np.intp)

    def squares(self, entries: Array) -> tuple[Array, float]:
        """The squared error in each cell, and the squared norm. `entries` include ghosts. Collective."""
        local, layers = entries[self._dofs], self._space.layers
        volumes = (
            self.cells.volumes * layers.partition(self._equation)[layers.of_cells] ** 2
        )  # as for u itself
        norm = self._space.comm.allreduce(np.einsum("nc,nc->c", local, local) @ volumes / len(local))
        return volumes * (self._kinks(local) if self._element.degree == 1 else self._tails(local)), norm

    def _kinks(self, local: Array) -> Array:
        slopes = self._element.tabulate(1, self.cells.middle)[1:, 0, :, 0] @ local
        misses = np.zeros(local.shape, np.float32)
        for axis, arms in enumerate(self.cells.arms):
            own = np.einsum("ac,ac->c", self.cells.inverse[:, axis], slopes)
            means = self._totals(own) / self._visits
            for miss, dofs, arm in zip(misses, self._dofs, arms, strict=True):
                miss += (means[dofs] - own) * arm
        squares: Array = _CHORD**2 * (misses**2 * self._smooth).mean(axis=0, dtype=float)
        return squares

    def _tails(self, local: Array) -> Array:
        """The next term is taken to be as much smaller than the last as that is than the one before."""
        last, before = (((part @ local) ** 2).sum(axis=0) for part in self._remainders)
        volumes = self.cells.volumes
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
    def _smooth(self) -> Array | float:
        """0 at the vertices where materials meet, since the true gradient jumps there too."""
        space, regions = self._space, self._equation.diffusivity
        labels: Array = np.e * space.layers.of_cells.astype(float)
        sides = jumps.switches(entry.node for D in regions.values() for row in D for entry in row)
        if not sides and list(regions) == [DEFAULT] and space.layers.count == 1:
            return 1.0
        for k, (_, cells) in enumerate(space.regions(f"{self._equation.key}.diffusivity", regions)):
            labels[cells] += k
        for k, switch in enumerate(sides):
            labels += np.sqrt(k + np.pi) * jumps.border(switch)(self.cells.centres.T)
        return (self._averaged(labels**2) - self._averaged(labels) ** 2 < 1e-6).astype(float)

    def _averaged(self, values: Array) -> Array:
        """At each vertex of each cell, the mean over the cells around it."""
        return (self._totals(values) / self._visits)[self._dofs]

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
