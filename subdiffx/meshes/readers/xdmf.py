"""Meshes and tags in XDMF, as DOLFINx and meshio write them."""

import re
from array import array
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from subdiffx.meshes.groups import Group, by_value
from subdiffx.meshes.readers.contents import (
    NODES,
    SERENDIPITY,
    SUPPORTED,
    Block,
    MeshContents,
    Unreadable,
    damaged,
    from_vtk_order,
)
from subdiffx.meshes.readers.cursors import all_whole, integers
from subdiffx.meshes.readers.xdmf_data import array_of, parse_xml
from subdiffx.runtime.arrays import Array, Indices
from subdiffx.runtime.errors import shown

# Elements of one kind, and their positions among all those of their grid.
type Piece = tuple[Block, Indices]

_SHAPES = {shape: shape for shape in NODES} | {"polyvertex": "point", "polyline": "interval"}
_SHAPES |= {"edge": "interval", "tri": "triangle", "quad": "quadrilateral", "tet": "tetrahedron"}
_SHAPES |= {"hex": "hexahedron"}
_MIXED = {1: "Polyvertex", 2: "Polyline", 4: "Triangle", 5: "Quadrilateral", 6: "Tetrahedron", 7: "Pyramid"}
_MIXED |= {8: "Wedge", 9: "Hexahedron", 34: "Edge_3", 35: "Quadrilateral_9", 36: "Triangle_6"}
_MIXED |= {37: "Quadrilateral_8", 38: "Tetrahedron_10", 48: "Hexahedron_20", 50: "Hexahedron_27"}
_MOST_GROUPS = 10_000  # An array with more distinct values is a field, such as the numbers of the cells.


def read_xdmf(data: bytes | str, folder: Path) -> MeshContents:
    root = parse_xml(data)
    grids = list(_grids(root))
    meshes = [grid for grid in grids if grid.find("Geometry/DataItem") is not None]
    if root.tag != "Xdmf" or not meshes:
        raise Unreadable("it has no XDMF <Grid> with a <Topology> and a <Geometry>. Write the mesh to it.")
    points = _points(meshes[0], folder)
    blocks: list[Block] = []
    notes: list[str] = []
    taken: set[tuple[int, int]] = set()
    for grid in grids:
        if not _on_points(grid, meshes, points, folder):
            names = shown(grid.get("Name", "")), shown(meshes[0].get("Name", ""))
            notes.append(f"The grid {names[0]} is left out: it is not part of the first mesh, {names[1]}.")
            continue
        pieces = _pieces(grid.findall("Topology")[0], folder, len(points))
        for name, tags in _tag_arrays(grid, folder, sum(len(rows) for _, rows in pieces)):
            notes += _add_groups(pieces, name, tags, taken)
        blocks += [block for block, _ in pieces]
    return MeshContents(points, blocks, notes)


def _grids(root: Element) -> Iterator[Element]:
    """The grids that list elements. Of a series in time, only the first frame counts."""
    later: set[Element] = set()
    for grid in root.iter("Grid"):
        parts = grid.findall("Grid")
        if grid.get("CollectionType", "").lower() == "temporal":
            later.update(parts[1:])
        elif sum(part.find("Geometry") is not None for part in parts) > 1:
            raise Unreadable("its mesh is a collection of several pieces. Merge them into one grid.")
        if grid not in later and grid.find("Topology/DataItem") is not None:
            yield grid


def _on_points(grid: Element, meshes: list[Element], points: Array, folder: Path) -> bool:
    """Whether a grid uses the points of the first mesh: as its own, or through a pointer."""
    if grid in meshes:
        return grid is meshes[0] or np.array_equal(_points(grid, folder), points)
    pointers = " ".join(child.get("xpointer", "") for child in grid)
    target = re.search(r"""Grid\[@Name=['"]([^'"]*)['"]\]/Geometry""", pointers)
    return target is None or len(meshes) == 1 or target[1] == meshes[0].get("Name")


def _points(grid: Element, folder: Path) -> Array:
    geometry = grid.findall("Geometry")[0]
    layout = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
    if layout not in ("X", "XY", "XYZ"):
        raise Unreadable(f"its geometry is of type {shown(layout)}. Write it with the type XY or XYZ.")
    values = array_of(geometry, folder)
    if values.size % len(layout) or (values.ndim > 1 and values.shape[-1] != len(layout)):
        raise damaged(f"its points do not have the coordinates {layout}")
    return values.reshape(-1, len(layout)).astype(np.float64)


def _kind(name: str) -> tuple[str, int]:
    stem, _, count = name.lower().partition("_")
    if shape := _SHAPES.get(stem):
        width = int(count) if re.fullmatch("[0-9]{1,3}", count) else -1 if count else NODES[shape][0]
        if width in NODES[shape] or (shape, width) in SERENDIPITY:
            return shape, width
    raise Unreadable(f"it holds elements of type {shown(name)}, which are not supported. {SUPPORTED}")


def _pieces(topology: Element, folder: Path, points: int) -> list[Piece]:
    name = topology.get("TopologyType", topology.get("Type", ""))
    values = integers(array_of(topology, folder), "<Topology>")
    if name.lower() == "mixed":
        found = _unmixed(values.ravel())
    else:
        shape, width = _kind(name)
        stated = topology.get("NodesPerElement", str(width)).strip()
        if values.size % width or stated != str(width) or (values.ndim > 1 and values.shape[-1] != width):
            raise damaged(f"the elements of type {name} do not have {width} nodes each")
        found = [(shape, values.reshape(-1, width), np.arange(values.size // width))]
    count = sum(len(rows) for *_, rows in found)
    if topology.get("NumberOfElements", str(count)).strip() != str(count):
        raise damaged(f"<Topology> holds {count} elements, which is not its NumberOfElements")
    base = 1 if topology.get("BaseOffset", "0").strip() == "1" else 0
    for _, nodes, _ in found:
        if len(missing := nodes[(nodes < base) | (nodes >= points + base)]):
            raise damaged(f"an element uses point {missing[0]}, which is not defined")
    return [
        (Block(shape, from_vtk_order(shape, nodes - base)), rows) for shape, nodes, rows in found if len(rows)
    ]


def _unmixed(values: Indices) -> list[tuple[str, Indices, Indices]]:
    """Split records of a type and nodes. Points and lines (types 1 and 2) state their length too."""
    ints, at, row = values.data, 0, 0
    kinds: dict[int, tuple[str, int]] = {}
    places: dict[int, array[int]] = defaultdict(lambda: array("q"))
    while at < len(ints):
        code = ints[at]
        if code not in kinds:
            kinds[code] = _kind(_MIXED.get(code, str(code)))
        first = at + (2 if code <= 2 else 1)
        at = first + kinds[code][1]
        if at > len(ints) or ints[first - 1] != code:
            raise damaged(f"element {row} of the mixed <Topology> has the wrong number of nodes")
        places[code].extend((first, row))
        row += 1
    found = []
    for code, (shape, width) in kinds.items():
        starts, rows = np.array(places[code]).reshape(-1, 2).T
        found.append((shape, values[starts[:, None] + np.arange(width)], rows))
    return found


def _tag_arrays(grid: Element, folder: Path, count: int) -> Iterator[tuple[str, Indices]]:
    """The arrays of one whole number per element, without Gmsh's own bookkeeping."""
    for attribute in grid.findall("Attribute"):
        name = attribute.get("Name", "")
        scalar = attribute.get("AttributeType", "Scalar").lower() == "scalar"
        if attribute.get("Center", "").lower() != "cell" or not scalar:
            continue
        if name.startswith("gmsh:") and name != "gmsh:physical":
            continue
        values = array_of(attribute, folder).ravel()
        if len(values) != count:
            raise damaged(f"{shown(name)} has {len(values)} values for {count} elements")
        if all_whole(values) and (name == "gmsh:physical" or len(np.unique(values)) <= _MOST_GROUPS):
            yield name, values.astype(np.int64)


def _add_groups(pieces: list[Piece], name: str, tags: Indices, taken: set[tuple[int, int]]) -> list[str]:
    """Make a group of each value. If an earlier array has `taken` one, the groups get names instead."""
    found = [
        (block, value, members)
        for block, rows in pieces
        for value, members in by_value(tags[rows]).items()
        if value != 0 or name != "gmsh:physical"
    ]
    keys = {(block.dim, value) for block, value, _ in found}
    clash = not taken.isdisjoint(keys)
    for block, value, members in found:
        block.groups.append(Group(f"{name}:{value}", None, members) if clash else Group(None, value, members))
    if clash:
        return [f"The tags {shown(name)} repeat earlier numbers, so their groups are named {name}:NUMBER."]
    taken |= keys
    return []
