"""Cutting cells into smaller ones of the same shape."""

import itertools
from dataclasses import replace

import basix
import numpy as np

from subdiffx.meshes.blueprint import Blueprint
from subdiffx.meshes.cells import CORNERS, DIMENSION, distinct_rows, facet_corners, lagrange, shape_functions
from subdiffx.meshes.groups import Group
from subdiffx.runtime.arrays import Indices


def pieces(shape: str, divisions: int) -> Indices:
    """The reference cell with each edge divided: the corners of each piece, in units of a division."""
    tdim = DIMENSION[shape]
    origins = np.array(list(itertools.product(range(divisions), repeat=tdim)))
    if CORNERS[shape] > tdim + 1:
        return origins[:, None] + basix.geometry(basix.CellType[shape]).astype(int)
    # In cumulative coordinates, the paths along the edges of cubes tile a simplex.
    orders = itertools.permutations(np.eye(tdim, dtype=int))
    paths = np.array([np.cumsum([np.zeros(tdim, dtype=int), *steps], axis=0) for steps in orders])
    corners = np.diff((origins[:, None, None] + paths).reshape(-1, tdim + 1, tdim), prepend=0)[:, :, ::-1]
    inside: Indices = corners[(corners >= 0).all(axis=(1, 2))]
    return inside


def split(plan: Blueprint) -> Blueprint:
    """The mesh with every edge halved. Its shape and its groups stay as they are."""
    shape, children = plan.shape, pieces(plan.shape, 2) / 2
    count, tdim = len(children), DIMENSION[shape]
    places = (shape_functions(shape, 1, lagrange(shape, plan.order).points) @ children).reshape(-1, tdim)
    # A new node is a weighted mean of old vertices, which identifies it across cells.
    whole = (2 * plan.order) ** tdim
    weights = np.rint(whole * shape_functions(shape, 1, places)).astype(int)
    vertices = plan.cells[:, None, : CORNERS[shape]].astype(np.int64)
    keys = np.sort((vertices * whole + weights) * (weights > 0), axis=2)
    first, inverse = distinct_rows(keys.reshape(-1, CORNERS[shape]))
    cell, place = np.divmod(first, len(places))
    mixes = shape_functions(shape, plan.order, places)[place]
    points = np.einsum("pn,pnx->px", mixes, plan.points[plan.cells[cell]])

    sides = facet_corners(shape)
    of_corners = weights.reshape(count, -1, CORNERS[shape])[:, sides]
    within = np.array(
        [np.argwhere((of_corners[..., side].sum(axis=3) == whole).all(axis=2)) for side in sides]
    )

    def cells(group: Group) -> Group:
        return replace(group, members=(count * group.members[:, None] + np.arange(count)).ravel())

    def facets(group: Group) -> Group:
        pairs = within[group.members[:, 1]]
        pairs[:, :, 0] += count * group.members[:, :1]
        return replace(group, members=pairs.reshape(-1, 2))

    return replace(
        plan,
        points=points,
        cells=inverse.reshape(count * len(plan.cells), -1),
        regions=list(map(cells, plan.regions)),
        boundaries=list(map(facets, plan.boundaries)),
    )
