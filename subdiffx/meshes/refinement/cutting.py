"""Putting vertices and facets on borders that run through cells."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from subdiffx.meshes.cells import distinct_rows
from subdiffx.meshes.refinement.origin import Origin
from subdiffx.meshes.refinement.simplices import Simplices
from subdiffx.runtime.arrays import Array, Indices, Mask

type Border = Callable[[Array], Array]  # takes rows of coordinates, and changes its value at the border alone

ON_BORDER = 1e-9  # distances are shares of an edge
# A vertex this near moves onto the border, which avoids slivers. On an interval slivers do little harm,
# and without moves the results vary smoothly with the border's place.
_NEAR, _NEAR_ON_INTERVAL = 0.25, 1e-3
_SHRINKAGE = 0.3  # the share of its volume that a move must leave to each cell


def with_nodes(origin: Origin, mesh: Simplices, places: Array) -> tuple[Simplices, Indices]:
    """An interval with a vertex at each of the sorted places, and the parent of each cell."""
    pinned, parents = origin.pinned(mesh), np.arange(len(mesh.cells))
    while True:
        ends = mesh.edges[0]
        low, high = mesh.points[ends, 0].T
        order = np.argsort(low)
        edges = order[(np.searchsorted(low[order], places, side="right") - 1).clip(min=0)]
        fractions = (places - low[edges]) / (high - low)[edges]
        nearest, gaps = ends[edges, (fractions > 0.5).astype(int)], np.minimum(fractions, 1 - fractions)
        pinned[nearest[gaps <= ON_BORDER]] = True
        if not (left := gaps > ON_BORDER).any():
            return mesh, parents
        if (near := np.flatnonzero(left & (gaps < _NEAR_ON_INTERVAL) & ~pinned[nearest])).size:
            points = mesh.points.copy()
            points[nearest[near], 0], pinned[nearest[near]] = places[near], True
            mesh = replace(mesh, points=points)
            continue
        places, edges, fractions = places[left], edges[left], fractions[left]
        chosen, first, count = np.unique(edges, return_index=True, return_counts=True)
        along = np.zeros(len(ends))
        along[chosen] = fractions[first + count // 2]
        mesh, older, _ = mesh.split(along > 0, along)
        mesh.points[-chosen.size :, 0] = places[first + count // 2]
        parents, pinned = parents[older], np.pad(pinned, (0, chosen.size), constant_values=True)


def with_facets(origin: Origin, mesh: Simplices, borders: Sequence[Border]) -> tuple[Simplices, Indices]:
    """A mesh with a vertex wherever an edge crossed a border, and the parent of each cell."""
    parents, fitted = np.arange(len(mesh.cells)), np.zeros(len(mesh.points), dtype=bool)
    for border in borders:
        fractions = _crossings(origin, mesh, border)
        mesh, on = _snapped(mesh, fractions, origin.pinned(mesh) | fitted)
        fractions = _crossings(origin, mesh, border)
        marked = (abs(fractions - 0.5) < 0.5 - ON_BORDER) & ~on[mesh.edges[0]].any(axis=1)
        if mesh.periods:
            shared = np.zeros(marked.size)
            shared[mesh.twins[marked]] = fractions[marked]
            fractions, marked = shared[mesh.twins], mesh.with_images(marked)
        mesh, older, _ = mesh.split(marked, fractions)
        parents, fitted = parents[older], np.pad(fitted | on, (0, int(marked.sum())), constant_values=True)
    return mesh, parents


def misfit(origin: Origin, mesh: Simplices, borders: Sequence[Border]) -> Array:
    """For each cell, the volume that a curved border leaves on its wrong side.

    That volume is relative to the smaller of the two parts that the border divides.
    """
    corners, volumes = mesh.points[mesh.cells], abs(mesh.volumes())
    centres, shares = corners.mean(axis=1), np.zeros(len(corners))

    def parts(cells: Indices, straight: Array) -> Array:
        placed = origin.place(mesh.roots[cells], straight)
        return np.column_stack([border(placed) for border in borders])

    everywhere = np.arange(len(corners))
    inside = parts(everywhere, centres)
    for k in range(mesh.tdim + 1):
        starts = np.delete(corners, k, axis=1).mean(axis=1)
        starts += 1e3 * ON_BORDER * (centres - starts)
        outside = parts(everywhere, starts)
        if not (cells := np.flatnonzero((outside != inside).any(axis=1))).size:
            continue
        spans = centres[cells] - starts[cells]

        def beyond(at: Array, cells: Indices = cells, starts: Array = starts, spans: Array = spans) -> Mask:
            return np.asarray(
                (parts(cells, starts[cells] + at[:, None] * spans) == inside[cells]).all(axis=1)
            )

        fractions = _bisected(beyond, cells.size, 24)
        ranks = np.unique(np.vstack([inside, outside[cells]]), return_inverse=True)[1]
        kinds = distinct_rows(ranks.reshape(-1, len(borders)))[1]
        own, other = kinds[: len(corners)], kinds[len(corners) :]
        sizes = np.bincount(own, volumes, minlength=kinds.max() + 1)
        # The lens has about 0.7 of the facet's area times its depth.
        lenses = 0.7 * mesh.tdim / (mesh.tdim + 1) * fractions * volumes[cells]
        shares[cells] += lenses / np.maximum(np.minimum(sizes[own[cells]], sizes[other]), volumes[cells])
    return shares


def _crossings(origin: Origin, mesh: Simplices, border: Border) -> Array:
    """How far along each edge the border crosses it, or NaN."""
    ends, of_cells = mesh.edges
    of_edges, of_points = np.zeros(len(ends), dtype=int), np.zeros(len(mesh.points), dtype=int)
    of_edges[of_cells], of_points[mesh.cells] = mesh.roots[:, None], mesh.roots[:, None]
    sides = border(origin.place(of_points, mesh.points))[ends]
    crossed = np.flatnonzero(sides[:, 0] != sides[:, 1])
    starts, stops = mesh.points[ends[crossed].T]

    def beyond(at: Array) -> Mask:
        places = origin.place(of_edges[crossed], starts + at[:, None] * (stops - starts))
        return np.asarray(border(places) != sides[crossed, 0])

    fractions = np.full(len(ends), np.nan)
    if crossed.size:
        fractions[crossed] = _bisected(beyond, crossed.size, 52)
    return fractions


def _bisected(beyond: Callable[[Array], Mask], count: int, digits: int) -> Array:
    at = np.full(count, 0.5)
    for digit in range(2, digits + 2):
        at += np.where(beyond(at), -1, 1) * 0.5**digit
    return at


def _snapped(mesh: Simplices, fractions: Array, pinned: Mask) -> tuple[Simplices, Mask]:
    """Move each free vertex onto its nearest crossing, if that is near. Also gives those on the border."""
    ends = mesh.edges[0]
    gaps = np.column_stack([fractions, 1 - fractions])
    edges, end = np.nonzero(gaps < _NEAR)
    order = np.argsort(gaps[edges, end], kind="stable")
    vertices, first = np.unique(ends[edges, end][order], return_index=True)
    edges, end = edges[order[first]], end[order[first]]
    on, moved = np.zeros((2, len(mesh.points)), dtype=bool)
    on[vertices] = gaps[edges, end] <= ON_BORDER
    moved[vertices] = ~pinned[vertices] & ~on[vertices]
    targets, (starts, stops) = mesh.points.copy(), mesh.points[ends[edges].T]
    targets[vertices] = starts + fractions[edges, None] * (stops - starts)
    before = mesh.volumes()
    while True:
        snapped = replace(mesh, points=np.where(moved[:, None], targets, mesh.points))
        # A cell whose vertices all lie on the border would belong to neither side.
        spoilt = (snapped.volumes() / before < _SHRINKAGE) | (moved | on)[mesh.cells].all(axis=1)
        if not moved[mesh.cells[spoilt]].any():
            return snapped, moved | on
        moved[mesh.cells[spoilt]] = False
