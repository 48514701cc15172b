"""The series that are linear in u, as rows."""

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from subdiffx.forms.equation import DEFAULT, Equation, group_name
from subdiffx.forms.functionals.corners import corner_row
from subdiffx.forms.functionals.observed import Observed, Point
from subdiffx.forms.geometry import INSIDE, point_matrix
from subdiffx.forms.space import Space
from subdiffx.forms.values import finite_values
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.errors import refusal


class Functionals:
    """The rows that give the mass, the probes and the means, and the facets of each flux. Collective."""

    def __init__(self, space: Space, observed: Observed, notes: list[str]) -> None:
        self._space = space
        points = {f"output.probes.{name}": point for name, point in observed.probes.items()}
        probes = located(space, list(points.items()), notes)
        regions = [space.domain.cells(name, "output.means") for name in observed.means]
        self.flux_facets = [
            space.facets[DEFAULT]
            if group_name(name) == DEFAULT
            else space.domain.facets(name, "output.fluxes")
            for name in observed.fluxes
        ]
        for name, facets in zip(observed.fluxes, self.flux_facets, strict=True):
            if space.comm.allreduce(not np.isin(facets, np.concatenate(list(space.facets.values()))).all()):
                reason = "it lies inside the mesh, where no flux is reported. Name a part of the boundary."
                raise refusal("output.fluxes", name, reason)
        volume, *means = (
            space.on_cells(cells).vector(lambda patch: 1.0) for cells in [space.cells, *regions]
        )
        means = [row / space.comm.allreduce(row.sum()) for row in means]
        dense = np.reshape(means, (len(means), space.size))
        self.rows = sparse.vstack(
            [sparse.csr_array(volume[None]), probes, sparse.csr_array(dense)], format="csr"
        )

    @cached_property
    def fixed_shares(self) -> list[Array]:
        """For each flux, how much of each fixed node's reaction belongs to it. Collective."""
        space = self._space
        rules = [space.on_nodes(np.intersect1d(facets, space.fixed_facets)) for facets in self.flux_facets]
        return [space.share * rule.vector(lambda patch: 1.0) for rule in rules]

    def facet_rows(self, equation: Equation) -> Array:
        """For each flux, what the reactions lack: −∫ k u ds, and a correction at corners. Collective."""
        space = self._space
        rows = np.zeros((len(self.flux_facets), space.size))
        for row, facets, share in zip(rows, self.flux_facets, self.fixed_shares, strict=True):
            row += corner_row(space, equation, facets, share)
            for part in equation.parts:
                if k := part.transfer:
                    rule = space.on_facets(np.intersect1d(facets, space.facets[part.name]))
                    row -= rule.vector(partial(finite_values, k, k.node))
        return rows


def located(space: Space, points: Sequence[tuple[str, Point]], notes: list[str]) -> sparse.csr_array:
    """The rows that evaluate at points, each given with its key. Collective."""
    coordinates = np.array([position(space, key, point) for key, point in points]).reshape(-1, 3)
    rows, distances = point_matrix(space.V, coordinates)
    for (key, point), distance in zip(points, distances, strict=True):
        space.require_inside(key, point, distance)
        if distance > INSIDE:
            notes.append(f"{key} is just outside the mesh, and takes the value at the boundary next to it.")
    return rows


def position(space: Space, key: str, point: Point) -> list[float]:
    """Three coordinates. Zeros for those that the mesh lacks are allowed."""
    return space.position(key, point)
