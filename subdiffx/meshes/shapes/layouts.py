"""Where the vertices of round shapes lie, and how they join into simplices."""

import itertools
import math

import numpy as np

from subdiffx.runtime.arrays import Array, Indices

ROW_HEIGHT = math.sqrt(3) / 2


def rings(radii: Array, counts: Indices) -> tuple[Array, Indices]:
    """Triangles between concentric circles with `counts` vertices each. A count of 1 is the centre."""
    starts = np.concatenate([[0], np.cumsum(counts)])
    angles = np.concatenate([2 * np.pi * np.arange(count) / count for count in counts])
    points = np.repeat(radii, counts)[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    triangles = []
    for k, (m, n) in enumerate(itertools.pairwise(counts)):
        # Each edge of one circle joins the vertex of the other that is nearest to its middle.
        i, j = np.arange(m if m > 1 else 0), np.arange(n)
        above, below = ((2 * i + 1) * n + m - 1) // (2 * m), ((2 * j + 1) * m + n) // (2 * n)
        inner, outer = starts[k], starts[k + 1]
        triangles.append(np.column_stack([inner + i, outer + above % n, inner + (i + 1) % m]))
        triangles.append(np.column_stack([inner + below % m, outer + j, outer + (j + 1) % n]))
    return points, np.concatenate(triangles)


def oval(aspect: float, size: float) -> tuple[Array, Indices, int]:
    """Triangles in the ellipse with radii `aspect` ≥ 1 and 1, and how many first points lie on it."""
    from scipy.spatial import Delaunay, KDTree

    def on_ellipse(angles: Array) -> Array:
        return np.column_stack([aspect * np.cos(angles), np.sin(angles)])

    # Edges shrink towards the tips, to stay shorter than the distance to the long axis along the normal.
    angles = np.linspace(0, np.pi / 2, 1025)
    density = np.maximum(np.hypot(aspect * np.sin(angles), np.cos(angles)) / size, aspect / 0.7)
    progress = np.concatenate([[0], np.cumsum((density[1:] + density[:-1]) / 2 * np.diff(angles))])
    quarter = np.interp(np.linspace(0, progress[-1], math.ceil(progress[-1]) + 1), progress, angles)
    half = np.concatenate([quarter[:-1], np.pi - quarter[:0:-1]])
    rim = on_ellipse(np.concatenate([half, np.pi + half]))

    columns, rows = math.ceil(aspect / size), math.ceil(1 / (ROW_HEIGHT * size))
    i, j = np.mgrid[-columns : columns + 1, -rows : rows + 1].reshape(2, -1)
    inside = size * np.column_stack([i + j % 2 / 2, ROW_HEIGHT * j])
    inside = inside[np.hypot(inside[:, 0] / aspect, inside[:, 1]) < 1]
    spine = _spine(aspect, quarter, size)
    fence = KDTree(np.concatenate([spine, rim, (rim + np.roll(rim, 1, axis=0)) / 2]))
    inside = inside[fence.query(inside, distance_upper_bound=size)[0] > 0.55 * size]

    points = np.concatenate([rim, spine, inside])
    triangles = Delaunay(points).simplices.astype(np.int64)
    # A few rounds of averaging even out the strip between the lattice and the rim.
    here, neighbour = triangles.ravel(), np.roll(triangles, 1, axis=1).ravel()
    for _ in range(3):
        sums = np.column_stack([np.bincount(here, axis[neighbour]) for axis in points.T])
        points[len(rim) :] = (sums / np.bincount(here)[:, None])[len(rim) :]
    return points, triangles, len(rim)


def _spine(aspect: float, angles: Array, size: float) -> Array:
    """Points on the long axis where the tips are too narrow for the lattice, so that no cell spans them."""
    places: list[float] = []
    for angle in angles:
        place = (aspect - 1 / aspect) * math.cos(angle)
        width = math.hypot(math.sin(angle), math.cos(angle) / aspect)
        if width < 1.2 * size and (not places or places[-1] - place > 0.6 * width):
            places.append(place)
    return np.array([(sign * place, 0) for place in places for sign in (-1, 1)]).reshape(-1, 2)


def shells(layers: int) -> tuple[Array, Indices, Indices]:
    """Tetrahedra in the unit ball, and the number of the sphere on which each vertex lies.

    The twenty tetrahedra from the centre to the faces of an icosahedron are each cut into `layers`³, and
    every layer of vertices is blown out onto a sphere.
    """
    weights, pieces = _subdivided_tetrahedron(layers)
    depth = weights.sum(axis=1)
    # With sines for weights, the vertices divide the arcs between corners evenly.
    sines = np.sin(math.atan(2) * weights / np.maximum(depth, 1)[:, None])

    def corners(short: float, long: float) -> Array:
        signs = itertools.product((-1, 1), repeat=2)
        return np.array([np.roll([0, a * short, b * long], k) for a, b in signs for k in range(3)])

    # An icosahedron with whole coordinates tells exactly which vertices the twenty parts share.
    exact, whole = corners(1, (1 + math.sqrt(5)) / 2), corners(2, 3)
    triples = map(list, itertools.combinations(range(12), 3))
    faces = [face for face in triples if (exact[face] @ exact[face].T > 0).all()]
    places = np.concatenate([weights @ whole[face] for face in faces]) + 3 * layers
    keys = np.ravel_multi_index(tuple(places.astype(np.int64).T), (6 * layers + 1,) * 3)
    _, first, numbers = np.unique(keys, return_index=True, return_inverse=True)

    directions = np.concatenate([sines @ exact[face] for face in faces])[first]
    sphere = np.tile(depth, len(faces))[first]
    lengths = np.where(sphere > 0, np.linalg.norm(directions, axis=1), 1)
    tetrahedra = numbers.reshape(len(faces), -1)[:, pieces].reshape(-1, 4)
    return directions * (sphere / (layers * lengths))[:, None], tetrahedra, sphere


def _subdivided_tetrahedron(n: int) -> tuple[Indices, Indices]:
    """Freudenthal's subdivision of n ≥ i ≥ j ≥ k ≥ 0: its vertices as (i − j, j − k, k), and its cells."""
    i, j, k = np.indices((n + 1,) * 3, sparse=True)
    inside = (i >= j) & (j >= k)
    lattice = np.argwhere(inside)
    numbers = np.full((n + 2,) * 3, -1)
    numbers[tuple(lattice.T)] = np.arange(len(lattice))
    pieces = []
    for steps in itertools.permutations(np.eye(3, dtype=int)):
        path = np.cumsum([(0, 0, 0), *steps], axis=0)
        candidates = np.column_stack([numbers[tuple((lattice + offset).T)] for offset in path])
        pieces.append(candidates[(candidates >= 0).all(axis=1)])
    return -np.diff(lattice, append=0), np.concatenate(pieces)
