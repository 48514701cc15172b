"""The first mesh of a refinement: the shape and the groups that all later ones inherit."""

from dataclasses import replace
from typing import Any

import dolfinx.mesh
import numpy as np

from subdiffx.meshes.blueprint import Blueprint
from subdiffx.meshes.cells import distinct_rows, facet_corners, lagrange, shape_functions
from subdiffx.meshes.domain import Domain
from subdiffx.meshes.groups import Group
from subdiffx.meshes.refinement.simplices import Simplices
from subdiffx.meshes.settings import AXES
from subdiffx.runtime.arrays import Array, Indices, Mask
from subdiffx.runtime.parallel import gathered


class Origin:
    """A domain of simplices, gathered. Creating it is collective, and only rank 0 may use it.

    Refinement works on the straight cells between the vertices. `place` bends them onto the true shape.
    """

    def __init__(self, domain: Domain) -> None:
        mesh = domain.mesh
        self._domain, self._shape, tdim = domain, mesh.topology.cell_name(), mesh.topology.dim
        self._element = mesh.ufl_domain().ufl_coordinate_element().basix_element
        parts = gathered(mesh.comm, _own_part(domain))
        if not parts:
            return
        numbers, vertices, nodes, *members = (np.concatenate(each) for each in zip(*parts, strict=True))
        del parts  # a second copy of the mesh
        order = np.argsort(numbers, kind="stable")
        _, first, cells = np.unique(vertices[order], return_index=True, return_inverse=True)
        self._nodes, cells = nodes[order], cells.reshape(-1, tdim + 1)
        self._corners = self._nodes[:, : tdim + 1]
        axes = map(AXES.index, domain.periodic)
        periods = tuple((k, float(domain._bounds[k, 0]), float(domain._bounds[k, 1])) for k in axes)
        sides = np.tile(np.arange(tdim + 1, dtype=np.int8), (len(cells), 1))
        points = self._corners.reshape(cells.size, -1)[first]
        self.mesh = Simplices(points, cells, np.arange(len(cells)), sides, periods)

        self._regions = [np.isin(numbers[order], found) for found in members[: len(domain._regions)]]
        opposite = np.array([np.delete(np.arange(tdim + 1), k) for k in range(tdim + 1)])
        rows = [vertices[order][:, opposite].reshape(-1, tdim), *members[len(domain._regions) :]]
        labels = distinct_rows(np.sort(np.concatenate(rows), axis=1))[1]
        facets, *tagged = np.split(labels, np.cumsum([len(some) for some in rows])[:-1])
        self._facets = facets.reshape(cells.shape)
        self._boundaries = [np.isin(self._facets, some) for some in tagged]
        self._walls = [
            (np.array(radii), np.isin(cells, cells[:, opposite][on]))
            for group, on in zip(domain._boundaries, self._boundaries, strict=True)
            if (radii := domain._walls.get(group.label))
        ]

    def order_for(self, degree: int) -> int:
        """The order of the geometry that suits elements of this degree. Any rank may ask."""
        return degree if self._domain._walls else int(self._element.degree)

    def pinned(self, mesh: Simplices) -> Mask:
        """The vertices that must not move: on the outside, on a boundary, or between two regions."""
        facets, uses = self._facets, np.bincount(self._facets.ravel())
        seams = uses[facets] != 2
        for inside in self._regions:
            seams |= np.bincount(facets[inside].ravel(), minlength=uses.size)[facets] == 1
        on = _inherited(np.any([seams, *self._boundaries], axis=0), mesh)
        pinned = np.full(len(mesh.points), mesh.points.shape[1] > mesh.tdim)
        pinned[mesh.cells[on.sum(axis=1, keepdims=True) > on]] = True
        return pinned

    def place(self, roots: Indices, straight: Array) -> Array:
        """The true positions of points of the straight cells `roots`."""
        if not self._walls and self._element.degree == 1:
            return straight
        corners = self._corners[roots]
        axes = corners[:, 1:] - corners[:, :1]
        along = axes @ (straight - corners[:, 0])[:, :, None]
        reference = np.linalg.solve(axes @ axes.swapaxes(1, 2), along)[:, :, 0]
        if not self._walls:
            weights = self._element.tabulate(0, np.ascontiguousarray(reference))[0, :, :, 0]
            mapped: Array = np.einsum("pn,pnx->px", weights, self._nodes[roots])
            return mapped
        placed, weights = straight.copy(), np.column_stack([1 - reference.sum(axis=1), reference])
        for radii, on_wall in self._walls:
            # A point moves with its foot on the cell's part of the wall, and less the further it is off.
            share = (near := weights * on_wall[roots]).sum(axis=1, keepdims=True)
            some = share[:, 0] > 1e-9
            foot = np.einsum("pn,pnx->px", near[some] / share[some], corners[some])
            lift = 1 / np.linalg.norm(foot / radii, axis=1, keepdims=True) - 1
            placed[some] += share[some] ** 2 * lift * foot
        return placed

    def blueprint(self, mesh: Simplices, order: int) -> Blueprint:
        """The mesh on the true shape, with cells of this order and with the groups."""
        # A node is the mean of `order` vertices, with repeats; those vertices identify it across cells.
        weights = np.rint(order * shape_functions(self._shape, 1, lagrange(self._shape, order).points))
        recipes = np.array([np.repeat(np.arange(len(row)), row) for row in weights.astype(int)])
        parents = np.sort(mesh.cells[:, recipes].reshape(-1, order), axis=1)
        first, inverse = distinct_rows(parents)
        points = self.place(mesh.roots[first // len(recipes)], mesh.points[parents[first]].mean(axis=1))

        across = mesh.tdim * (mesh.tdim + 1) // 2 - facet_corners(self._shape).sum(axis=1)
        domain = self._domain

        def region(group: Group, inside: Mask) -> Group:
            return replace(group, members=np.flatnonzero(inside[mesh.roots]))

        def boundary(group: Group, on: Mask) -> Group:
            return replace(group, members=np.argwhere(_inherited(on, mesh)[:, across]))

        return Blueprint(
            self._shape,
            order,
            points,
            inverse.reshape(len(mesh.cells), -1),
            list(map(region, domain._regions, self._regions)),
            list(map(boundary, domain._boundaries, self._boundaries)),
            list(domain.notes),
            max(2, int(np.bincount(self._facets.ravel()).max())),
            dict(domain._walls),
        )


def _inherited(on: Mask, mesh: Simplices) -> Mask:
    """For the facet opposite each vertex of each cell, whether it is part of a marked one of the root."""
    found: Mask = (mesh.sides >= 0) & on[mesh.roots[:, None], mesh.sides]
    return found


def _own_part(domain: Domain) -> list[Any]:
    """This rank's cells and groups, in numbers that all ranks share."""
    mesh, tdim = domain.mesh, domain.mesh.topology.dim
    count = mesh.topology.index_map(tdim).size_local
    numbers = np.asarray(mesh.topology.original_cell_index[:count])
    nodes, names = mesh.geometry.dofmaps[0][:count], np.asarray(mesh.geometry.input_global_indices)
    mesh.topology.create_connectivity(tdim, 0)
    facets = (np.asarray(group.members, dtype=np.int32) for group in domain._boundaries)
    return [
        numbers,
        names[nodes[:, : tdim + 1]],
        mesh.geometry.x[nodes, : mesh.geometry.dim],
        *(numbers[group.members] for group in domain._regions),
        *(names[dolfinx.mesh.entities_to_geometry(mesh, tdim - 1, some)[:, :tdim]] for some in facets),
    ]
