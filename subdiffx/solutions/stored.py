"""Frames as plain arrays, from a file or a pickle. Their mesh is built again when it is first needed."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import fem

from subdiffx.io.results.regions import Regions
from subdiffx.io.results.subcells import owned_cells, piece_nodes, subcells
from subdiffx.io.results.view import Fields
from subdiffx.io.results.xdmf import field_path, velocity_paths
from subdiffx.meshes.blueprint import Blueprint, distribute
from subdiffx.meshes.cells import CORNERS, DIMENSION, distinct_rows, facet_corners, lagrange, shape_functions
from subdiffx.meshes.domain import OpenMesh
from subdiffx.runtime.arrays import Array, Indices
from subdiffx.runtime.parallel import dealt, gathered
from subdiffx.solutions.frames import Frames


@dataclass(frozen=True)
class Contents:
    """What the arrays of solution.h5 stand for."""

    times: Array
    names: list[str]
    cell: str = "interval"
    degree: int = 1
    dimension: int = 1
    velocities: Mapping[str, bool] = field(default_factory=dict)
    regions: dict[str, int] | None = None
    unbounded: bool = False


class Stored(Frames):
    """Only rank 0 has the `arrays`, by their paths in solution.h5."""

    def __init__(self, contents: Contents, arrays: Mapping[str, Any], comm: MPI.Comm = MPI.COMM_SELF) -> None:
        self.times, self.names, self.velocities = contents.times, contents.names, contents.velocities
        self.comm, self._contents, self._arrays = comm, contents, arrays

    def __reduce__(self) -> tuple[Any, ...]:
        return Stored, (self._contents, {path: np.array(array) for path, array in self._arrays.items()})

    @cached_property
    def V(self) -> fem.FunctionSpace:
        mesh = distribute(self.comm, self._blueprint).mesh
        mesh = OpenMesh.of(mesh) if self._contents.unbounded else mesh
        return fem.functionspace(mesh, ("Lagrange", self._contents.degree))

    @cached_property
    def regions(self) -> Regions | None:
        if self._contents.regions is None:
            return None
        shares = (self._arrays["region"].reshape(len(self._nodes), -1)[own, 0] for own in self._cells)
        return Regions(np.array(dealt(self.comm, shares)), self._contents.regions)

    def read(self, frame: int) -> Fields:
        fields = {name: fem.Function(self.V, name=name) for name in self.names}
        for name, u in fields.items():
            u.x.array[:] = self._values(field_path(name, frame))
        return fields

    def velocity(self, name: str, t: float, fields: Fields) -> Array:
        values = self._values(velocity_paths(self.velocities, self.index(t))[name])
        return values[: self.V.dofmap.index_map.size_local]

    def _values(self, path: str) -> Array:
        return dealt(self.comm, (np.asarray(self._arrays[path][numbers]) for numbers in self._numbers))

    @cached_property
    def _cells(self) -> list[Indices]:
        """On rank 0, the stored cells that each rank has."""
        return gathered(self.comm, np.array(self.V.mesh.topology.original_cell_index))

    @cached_property
    def _numbers(self) -> list[Indices]:
        """On rank 0, the stored nodes that each rank has. A mesh keeps the order of each cell's corners."""
        dofs = owned_cells(self.V)
        numbers = np.zeros(dofs.max(initial=-1) + 1, dtype=np.int64)
        numbers[dofs] = dealt(self.comm, (self._nodes[own] for own in self._cells))
        return gathered(self.comm, numbers)

    @cached_property
    def _element(self) -> Any:
        return basix.ufl.element("Lagrange", self._contents.cell, self._contents.degree).basix_element

    @cached_property
    def _nodes(self) -> Indices:
        """The nodes of each cell, from the pieces that `subcells` cut it into."""
        shape = self._contents.cell
        places = piece_nodes(self._element, shape)
        pieces = np.asarray(self._arrays["cells"], dtype=np.int64).reshape(-1, *places.shape)
        nodes = np.empty((len(pieces), len(self._element.points)), dtype=np.int64)
        nodes[:, places] = pieces
        if shape == "tetrahedron" and len(places) > 1:  # a piece's first two corners may have been swapped
            nodes[:, places[:, 2:]], known = pieces[:, :, 2:], set(places[:, 2:].ravel().tolist())
            for _ in places:
                for piece, (a, b) in enumerate(places[:, :2].tolist()):
                    if (a in known) != (b in known):
                        a, b = (a, b) if a in known else (b, a)
                        nodes[:, b] = pieces[:, piece, :2].sum(axis=1) - nodes[:, a]
                        known.add(b)
        return nodes

    def _blueprint(self) -> Blueprint:
        """Cells are curved only if some node is off the straight ones."""
        shape, order, nodes = self._contents.cell, self._contents.degree, self._nodes
        points = np.array(self._arrays["points"][:, : self._contents.dimension])
        corners = nodes[:, : CORNERS[shape]]
        if order > 1:
            places, straight = (
                points[nodes],
                shape_functions(shape, 1, self._element.points) @ points[corners],
            )
            if abs(places - straight).max() <= 1e-13 * abs(points).max():
                order, nodes = 1, corners
            else:
                points[nodes] = self._element.tabulate(0, lagrange(shape, order).points)[0, :, :, 0] @ places
        links = 2
        if DIMENSION[shape] < self._contents.dimension:  # a network of curves or surfaces may branch
            facets = np.sort(corners[:, facet_corners(shape)], axis=2)
            links = max(links, int(np.bincount(distinct_rows(facets.reshape(-1, facets.shape[2]))[1]).max()))
        return Blueprint(shape, order, points, np.ascontiguousarray(nodes), cells_per_facet=links)


def packed(frames: Frames) -> Stored:
    """The same frames in a form that pickles."""
    if frames.comm.size > 1:
        raise TypeError(
            f"fields that are spread over {frames.comm.size} ranks cannot be pickled. "
            "Save the solution, or send its series alone."
        )
    if isinstance(frames, Stored):
        return frames
    V, regions = frames.V, frames.regions
    arrays = {"points": (points := V.tabulate_dof_coordinates()), "cells": subcells(V, points)}
    if regions:
        arrays["region"] = regions.cells
    for frame, t in enumerate(frames.times.tolist()):
        fields = frames.read(frame)
        arrays |= {field_path(name, frame): u.x.array for name, u in fields.items()}
        paths = velocity_paths(frames.velocities, frame).items()
        arrays |= {path: frames.velocity(name, t, fields) for name, path in paths if path not in arrays}
    element = V.mesh.topology.cell_name(), V.element.basix_element.degree, V.mesh.geometry.dim
    numbers = regions.numbers if regions else None
    velocities, unbounded = dict(frames.velocities), isinstance(V.mesh, OpenMesh)
    return Stored(Contents(frames.times, frames.names, *element, velocities, numbers, unbounded), arrays)
