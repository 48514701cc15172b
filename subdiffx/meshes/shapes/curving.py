"""Raising the degree of a mesh of simplices, so that its cells follow a curved boundary."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from subdiffx.meshes.blueprint import Blueprint
from subdiffx.meshes.cells import distinct_rows, facet_corners, lagrange, shape_functions
from subdiffx.runtime.arrays import Array


def curved(plan: Blueprint, order: int, projections: list[Callable[[Array], Array]]) -> Blueprint:
    """Add the nodes of degree `order`, and move those on each boundary with its projection.

    Cells that do not touch the boundary stay straight. In the others, the k-th derivatives of the
    map from the reference cell are O(hᵏ), which is what elements of that degree need for their full order.
    """
    if order == 1:
        return plan
    # A node is the mean of `order` vertices, with repeats; those vertices identify it across cells.
    weights = np.rint(order * shape_functions(plan.shape, 1, lagrange(plan.shape, order).points)).astype(int)
    recipes = np.array([np.repeat(np.arange(len(row)), row) for row in weights])
    parents = np.sort(plan.cells[:, recipes].reshape(-1, order), axis=1)
    first, inverse = distinct_rows(parents)
    cells = inverse.reshape(len(plan.cells), -1)
    straight = plan.points[parents[first]].mean(axis=1)

    on_facet = np.array([weights[:, corners].sum(axis=1) == order for corners in facet_corners(plan.shape)])
    shift = np.zeros_like(straight)
    free = np.ones(len(straight), dtype=bool)
    for boundary, project in zip(plan.boundaries, projections, strict=True):
        cell, side = boundary.members.T
        nodes = np.unique(cells[cell][on_facet[side]])
        shift[nodes] = project(straight[nodes]) - straight[nodes]
        free[nodes] = False

    # The centre of a cubic face moves as it would under a quadratic map: by a quarter of the sum of the
    # shifts of its six edge nodes. Left in place, it would give the map a third derivative of O(h²).
    spread = np.count_nonzero(weights, axis=1)
    for centre in np.flatnonzero(spread == 3):
        rim = (spread == 2) & (weights @ weights[centre] == order)
        around = cells[free[cells[:, centre]]]
        shift[around[:, centre]] = shift[around[:, rim]].sum(axis=1) / 4
    return replace(plan, order=order, points=straight + shift, cells=cells)
