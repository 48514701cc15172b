"""Turning cells that DOLFINx does not take into cells that it does."""

import basix
import numpy as np

from subdiffx.meshes.cells import CORNERS, distinct_rows, lagrange
from subdiffx.meshes.groups import Group
from subdiffx.meshes.readers.contents import Block
from subdiffx.runtime.arrays import Array, Indices

# The two ways to cut a quadrilateral, whose vertices 0, 1, 3, 2 go round it, into two triangles.
_CUTS = np.array([[[0, 1, 3], [0, 3, 2]], [[0, 1, 2], [1, 3, 2]]])


def completed(points: Array, block: Block) -> tuple[Array, Block]:
    """Add the centres that 8-node quadrilaterals and 20-node hexahedra lack, keeping their shape.

    The serendipity map takes the centre of a face to ½ Σ edge nodes − ¼ Σ vertices, and that of a
    hexahedron to ¼ Σ edge nodes − ¼ Σ vertices.
    """
    _, edges, *higher = basix.topology(basix.CellType[block.shape])
    nodes = block.nodes
    for entities in higher:
        own_edges = [[k for k, edge in enumerate(edges) if set(edge) <= set(entity)] for entity in entities]
        vertices = np.concatenate(block.nodes[:, entities].swapaxes(0, 1))
        middles = np.concatenate(block.nodes[:, CORNERS[block.shape] + np.array(own_edges)].swapaxes(0, 1))
        first, inverse = distinct_rows(np.sort(vertices, axis=1))
        weight = 2 / vertices.shape[1]
        centres = weight * points[middles[first]].sum(axis=1) - points[vertices[first]].sum(axis=1) / 4
        nodes = np.hstack([nodes, len(points) + inverse.reshape(len(entities), -1).T])
        points = np.concatenate([points, centres])
    return points, Block(block.shape, nodes, block.groups)


def halved(points: Array, block: Block) -> Block:
    """Cut each quadrilateral into two triangles of the same order, along the better diagonal."""
    square, triangle = lagrange("quadrilateral", block.order).points, lagrange("triangle", block.order).points

    def nodes_of(half: Indices) -> Indices:
        origin, *ends = square[half]
        places = origin + triangle @ (ends - origin)
        nearest: Indices = np.abs(places[:, None] - square).sum(axis=2).argmin(axis=1)
        return nearest

    # The product of the halves' normals is largest for equal areas, and negative if the cut runs outside.
    x = points[block.nodes[:, _CUTS]]
    normals = np.cross(x[..., 1, :] - x[..., 0, :], x[..., 2, :] - x[..., 0, :])
    sizes = np.abs(normals).max(axis=(1, 2, 3), keepdims=True)
    normals /= np.where(sizes > 0, sizes, 1)
    choice = (normals[:, :, 0] * normals[:, :, 1]).sum(axis=2).argmax(axis=1)
    local = np.array([np.concatenate([nodes_of(half) for half in cut]) for cut in _CUTS])
    nodes = np.take_along_axis(block.nodes, local[choice], axis=1).reshape(-1, len(triangle))
    groups = [Group(g.name, g.number, (2 * g.members[:, None] + (0, 1)).ravel()) for g in block.groups]
    return Block("triangle", nodes, groups)
