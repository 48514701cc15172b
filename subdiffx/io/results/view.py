"""A run's fields as users see them: with a node on each side of a seam or a jump, and what goes with them."""

from functools import cached_property

import numpy as np
from dolfinx import fem, la

from subdiffx.expressions.tree import evaluate
from subdiffx.forms.discrete import Discrete
from subdiffx.forms.geometry import CellMap
from subdiffx.forms.geometry.borders import Borders
from subdiffx.forms.quadrature import Patch
from subdiffx.io.results.regions import Regions, regions_of
from subdiffx.io.results.subcells import owned_cells
from subdiffx.problem.equation import Equation
from subdiffx.runtime.arrays import Array

type Fields = dict[str, fem.Function]  # by species

_CHUNK = 20_000  # cells


class View:
    """All collective.

    Attributes:
        V: A Lagrange space whose nodes are apart on periodic sides, and doubled where a species jumps.
        velocities: The name of each velocity in the files, and whether it changes from frame to frame.
    """

    def __init__(self, discrete: Discrete) -> None:
        self._space = space = discrete.space
        domain, self.names = space.domain, [equation.name for equation in discrete.equations]
        equations, layers = discrete.statement.equations, space.layers
        self._partitions = {e.name: layers.partition(e) for e in equations if e.partition}
        self.V = space.V
        if domain.periodic or self._partitions:
            self.V = fem.functionspace(space.mesh, space.V.ufl_element())
            if layers.count > 1:
                self.V, _ = Borders(self.V, layers.of_cells).cut(layers.jumps(equations))
        self._stated = discrete.statement.regions
        prefixed = discrete.statement.has_species
        self._flows = {f"{e.name}_" * prefixed + "velocity": e for e in equations if e.velocity}
        self.velocities = {
            name: any(d.node.in_time or d.node.unknowns for v in equation.velocity.values() for d in v)
            for name, equation in self._flows.items()
        }

    @cached_property
    def regions(self) -> Regions | None:
        return regions_of(self._space, self._stated)

    def fields(self, rows: Array) -> Fields:
        """From the owned entries of each species."""
        return {name: self.function(row, name) for name, row in zip(self.names, rows, strict=True)}

    def function(self, values: Array, name: str = "u") -> fem.Function:
        """The species `name`, from the owned entries of what the engines solve for: u/partition."""
        space, u = self._space, self._space.function(values)
        if self.V is not space.V:
            in_cells = u.x.array[space.V.dofmap.list]
            if name in self._partitions:
                in_cells[: space.cells.size] *= self._partitions[name][space.layers.of_cells, None]
            u = fem.Function(self.V)
            # Ghost cells go first. A node that only they have on this rank is another rank's.
            u.x.array[self.V.dofmap.list[::-1]] = in_cells[::-1]
            u.x.scatter_forward()
        u.name = name
        return u

    def velocity(self, name: str, t: float, fields: Fields) -> Array:
        """Three components at each owned node. Where regions meet, it is the mean over the cells."""
        index_map = self.V.dofmap.index_map
        sums = la.vector(index_map, 4, dtype=np.float64)
        table = sums.array.reshape(-1, 4)
        self._add_velocity(self._flows[name], t, fields, table[:, :3])
        np.add.at(table[:, 3], owned_cells(self.V), 1)
        sums.scatter_reverse(la.InsertMode.add)
        mean: Array = table[: index_map.size_local, :3] / table[: index_map.size_local, 3:]
        return np.where(np.isfinite(mean), mean, np.nan)

    def _add_velocity(self, equation: Equation, t: float, fields: Fields, sums: Array) -> None:
        space, reference = self._space, self.V.element.basix_element.points
        cell_map = CellMap(space.mesh)
        for vector, region in space.regions(f"{equation.key}.velocity", equation.velocity):
            for first in range(0, region.size, _CHUNK):
                cells = region[first : first + _CHUNK]
                dofs = self.V.dofmap.list[cells]
                x = cell_map.positions(cell_map.nodes(cells), reference).transpose(0, 2, 1)
                patch = Patch(space.mesh, cells, reference, x, np.ones(dofs.shape), np.eye(len(x.T)), dofs)
                variables = patch.variables(t=t, **{f"@{n}": u.x.array[dofs] for n, u in fields.items()})
                for column, datum in zip(sums.T, vector, strict=False):
                    with np.errstate(all="ignore"):
                        np.add.at(column, dofs, evaluate(datum.node, variables))
