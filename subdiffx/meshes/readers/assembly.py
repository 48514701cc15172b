"""From the elements of a file to one kind of cell, with its regions and boundaries."""

from collections import defaultdict

import numpy as np

from subdiffx.meshes.blueprint import Blueprint
from subdiffx.meshes.cells import CORNERS, distinct_rows, facet_corners, facets_within
from subdiffx.meshes.groups import Group
from subdiffx.meshes.readers import soundness
from subdiffx.meshes.readers.contents import SERENDIPITY, Block, MeshContents, Unreadable
from subdiffx.meshes.readers.conversions import completed, halved
from subdiffx.runtime import limits
from subdiffx.runtime.arrays import Array, Indices


def assemble(contents: MeshContents) -> Blueprint:
    """The elements of the highest dimension become the cells, and those just below mark facets."""
    tdim = max((block.dim for block in contents.blocks), default=0)
    if tdim == 0:
        raise Unreadable("it holds no cells. Generate the mesh before saving it.")
    if sum(len(block.nodes) for block in contents.blocks) > limits.CELLS:
        raise Unreadable(f"it holds more than {limits.CELLS:,} elements. Use a coarser mesh.")
    soundness.require_finite(contents.points)
    points = np.pad(contents.points, ((0, 0), (0, 3 - contents.points.shape[1])))
    points, cells, conversions = _one_kind(points, [block for block in contents.blocks if block.dim == tdim])
    facets = [block for block in contents.blocks if block.dim == tdim - 1 and block.groups]
    boundaries, strays = _boundaries(cells, facets, len(points))

    used = np.zeros(len(points), dtype=bool)
    used[cells.nodes] = True
    nodes = (np.cumsum(used) - 1)[cells.nodes]
    points, dropped = soundness.flattened(points[used], tdim)
    soundness.require_volume(cells.shape, cells.order, points, nodes)
    soundness.require_conforming(cells.shape, cells.order, points, nodes)
    links = soundness.cells_per_facet(cells.shape, points, nodes)
    notes = list(dict.fromkeys(contents.notes + conversions + strays + dropped))
    return Blueprint(cells.shape, cells.order, points, nodes, cells.groups, boundaries, notes, max(links, 2))


def _one_kind(points: Array, blocks: list[Block]) -> tuple[Array, Block, list[str]]:
    if len(orders := sorted({block.order for block in blocks})) > 1:
        raise Unreadable(f"it mixes cells of order {orders[0]} and {orders[1]}. Give them all one order.")
    if {block.shape for block in blocks} == {"tetrahedron", "hexahedron"}:
        raise Unreadable("it mixes tetrahedra and hexahedra. Mesh it with one of the two.")
    kinds = defaultdict(list)
    for block in blocks:
        kinds[block.shape, block.nodes.shape[1]].append(block)

    parts, notes = [], []
    for (shape, count), alike in kinds.items():
        block = _without_repeats(_joined(alike))
        if (shape, count) in SERENDIPITY:
            points, block = completed(points, block)
            notes.append(f"Each {count}-node {shape} is completed to {block.nodes.shape[1]} nodes.")
        if shape == "quadrilateral" and any(other == "triangle" for other, _ in kinds):
            notes.append(
                "The mesh mixes triangles and quadrilaterals, so each quadrilateral is split in two."
            )
            block = halved(points, block)
        parts.append(block)
    return points, _joined(parts), notes


def _joined(blocks: list[Block]) -> Block:
    """Blocks of one kind as a single block, with one group for each name and number, sorted."""
    members: dict[tuple[int | None, str | None], list[Indices]] = defaultdict(list)
    start = 0
    for block in blocks:
        for group in block.groups:
            members[group.number, group.name].append(start + group.members)
        start += len(block.nodes)
    keys = sorted(members, key=lambda key: (key[0] is None, key[0] or 0))
    groups = [Group(name, number, np.concatenate(members[number, name])) for number, name in keys]
    return Block(blocks[0].shape, np.concatenate([block.nodes for block in blocks]), groups)


def _without_repeats(block: Block) -> Block:
    """Keep the first copy of each cell, in all the groups of its copies."""
    first, inverse = distinct_rows(np.sort(block.nodes, axis=1))
    kept = np.zeros(len(block.nodes), dtype=bool)
    kept[first] = True
    row = (np.cumsum(kept) - 1)[first][inverse]
    return Block(
        block.shape, block.nodes[kept], [Group(g.name, g.number, row[g.members]) for g in block.groups]
    )


def _boundaries(cells: Block, blocks: list[Block], points: int) -> tuple[list[Group], list[str]]:
    """Match tagged elements with the facets of the cells, by their vertices."""
    if not blocks:
        return [], []
    corners = facet_corners(cells.shape)
    width = corners.shape[1]

    def vertices(block: Block) -> Indices:
        """Sorted vertices; an element of another shape gets a point that no cell has."""
        fits = CORNERS[block.shape] == width
        return np.sort(block.nodes[:, :width], axis=1) if fits else np.full((len(block.nodes), width), points)

    tagged = _joined([Block(block.shape, vertices(block), block.groups) for block in blocks])
    marked = np.zeros(points + 1, dtype=bool)
    marked[tagged.nodes] = True
    pairs = facets_within(cells.shape, cells.nodes, marked)
    candidates = np.sort(cells.nodes[pairs[:, :1], corners[pairs[:, 1]]], axis=1)
    first, inverse = distinct_rows(np.concatenate([candidates, tagged.nodes]))
    facet_of_pair, facet_of_element = np.split(inverse, [len(pairs)])

    groups, notes = [], []
    for group in tagged.groups:
        wanted = np.zeros(len(first), dtype=bool)
        wanted[facet_of_element[group.members]] = True
        if len(found := pairs[wanted[facet_of_pair]]):
            groups.append(Group(group.name, group.number, found))
        if strays := np.count_nonzero(first[wanted] >= len(pairs)):
            amount = f"{strays} of the elements" if len(found) else "all the elements"
            notes.append(f"The group {group.label!r} loses {amount}: they are not facets of any cell.")
    return groups, notes
