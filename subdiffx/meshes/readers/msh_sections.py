"""The sections of Gmsh's formats 2.2 and 4.1 that hold nodes, elements and their physical groups."""

from array import array
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from subdiffx.meshes.groups import by_value
from subdiffx.meshes.readers.contents import NODES, SUPPORTED, Unreadable, damaged
from subdiffx.meshes.readers.cursors import Numbers, PackedNumbers, integers
from subdiffx.runtime.arrays import Array, Indices

_CODES = {
    "point": (15,),
    "interval": (1, 8, 26),
    "triangle": (2, 9, 21),
    "quadrilateral": (3, 10, 36),
    "tetrahedron": (4, 11, 29),
    "hexahedron": (5, 12, 92),
}
_KINDS = {code: (shape, NODES[shape][k]) for shape, codes in _CODES.items() for k, code in enumerate(codes)}
_KINDS |= {16: ("quadrilateral", 8), 17: ("hexahedron", 20)}
_REFUSED = {
    "prisms": (6, 13, 18, 90, 91, 111),
    "pyramids": (7, 14, 19, 118, 119, 125),
    "incomplete cells of order 3 (from Mesh.SecondOrderIncomplete = 1)": (20, 39, 99, 137),
    "cells of order 4 or more": (22, 23, 24, 25, 27, 28, 30, 31, 37, 38, 93, 94),
}


@dataclass(frozen=True)
class Entity:
    """A point, curve, surface or volume, or the piece of the one numbered `origin` in some `partitions`."""

    groups: list[int]
    origin: int
    partitions: list[int]
    outline: tuple[float, ...] = ()  # its bounding box, and the entities that bound it


type Entities = dict[tuple[int, int], Entity]  # by dimension and number


@dataclass(frozen=True)
class Elements:
    """Elements of one kind, as the file lists them, and the rows that lie in each physical group."""

    shape: str
    nodes: Indices
    physical: dict[int, Indices]
    partitions: list[int]
    entity: int | None = None


def _kind(code: int) -> tuple[str, int]:
    if code in _KINDS:
        return _KINDS[code]
    what = next((name for name, codes in _REFUSED.items() if code in codes), f"elements of Gmsh type {code}")
    raise Unreadable(f"it holds {what}, which are not supported. {SUPPORTED}")


def nodes_2(numbers: Numbers, count: int) -> tuple[Indices, Array]:
    if isinstance(numbers, PackedNumbers):
        record = np.dtype([("tag", numbers.types["int"]), ("x", numbers.types["real"], 3)])
        records = numbers.advance(count * record.itemsize).view(record)
        return records["tag"].astype(np.int64), records["x"].astype(np.float64)
    rows = numbers.take("real", 4 * count).reshape(-1, 4)
    return integers(rows[:, 0], numbers.where), rows[:, 1:]


def elements_2(numbers: Numbers, count: int) -> list[Elements]:
    """Records vary in length, so one pass finds where their tags start, and NumPy does the rest."""
    packed = isinstance(numbers, PackedNumbers)
    values = numbers.remaining_ints()
    ints, at = values.data, 0
    starts: dict[tuple[int, int], array[int]] = defaultdict(lambda: array("q"))
    while count > 0 and at + 3 <= len(ints):
        if packed:  # A header (type, repeats, tags), and then the number, tags and nodes of each repeat.
            code, repeats, tags, first = ints[at], ints[at + 1], ints[at + 2], at + 4
        else:  # The number, type, count of tags, tags and nodes.
            code, repeats, tags, first = ints[at + 1], 1, ints[at + 2], at + 3
        width = 1 + tags + _kind(code)[1]
        at = first - 1 + repeats * width
        if tags < 0 or repeats < 0 or at > len(ints):
            break
        starts[code, tags].extend(range(first, at, width))
        count -= repeats
    if count != 0:
        raise damaged(f"{numbers.where} does not hold as many elements as it announces")
    numbers.advance(4 * at if packed else at)

    found = []
    for (code, tags), places in starts.items():
        shape, width = _kind(code)
        rows = np.array(places, dtype=np.int64)
        physical = by_value(np.abs(values[rows])) if tags else {}
        physical.pop(0, None)
        partitions = np.unique(values[rows + 3]).tolist() if tags > 3 else []
        nodes = values[rows[:, None] + (tags + np.arange(width))]
        found.append(Elements(shape, nodes, physical, [k for k in partitions if k > 0]))
    return found


def entities_4(numbers: Numbers, partitioned: bool) -> tuple[Entities, int]:
    """The entities, and the number of partitions."""
    total = numbers.one("size") if partitioned else 0
    if partitioned:
        numbers.take("int", 2 * numbers.one("size"))
    entities = {}
    for dim, count in enumerate(numbers.take("size", 4).tolist()):
        for _ in range(count):
            tag = numbers.one("int")
            parent_dim, parent = numbers.take("int", 2).tolist() if partitioned else (dim, tag)
            partitions = numbers.counted() if partitioned else []
            box = numbers.take("real", 6 if dim else 3).tolist()
            physical = numbers.counted()
            rim = sorted(map(abs, numbers.counted())) if dim else []
            # The sign of a group is an orientation. A cut between partitions belongs to no group.
            groups = [abs(group) for group in physical if parent_dim == dim]
            entities[dim, tag] = Entity(groups, parent, partitions, (*box, *rim))
    return entities, total


def nodes_4(numbers: Numbers) -> tuple[Indices, Array]:
    blocks, total = numbers.take("size", 4).tolist()[:2]
    tags, points = [np.empty(0, np.int64)], [np.empty((0, 3))]
    for _ in range(blocks):
        dim, _, parametric = numbers.take("int", 3).tolist()
        if not 0 <= dim <= 3:
            raise damaged(f"{numbers.where} has an entity of dimension {dim}")
        count, width = numbers.one("size"), 3 + (dim if parametric else 0)
        tags.append(numbers.take("size", count))
        points.append(numbers.take("real", count * width).reshape(count, width)[:, :3])
    if sum(map(len, tags)) != total:
        raise damaged(f"{numbers.where} does not hold as many nodes as it announces")
    return np.concatenate(tags), np.concatenate(points)


def elements_4(numbers: Numbers, entities: Entities) -> list[Elements]:
    blocks, total = numbers.take("size", 4).tolist()[:2]
    found = []
    for _ in range(blocks):
        dim, tag, code = numbers.take("int", 3).tolist()
        (shape, width), count = _kind(code), numbers.one("size")
        nodes = numbers.take("size", count * (1 + width)).reshape(count, 1 + width)[:, 1:]
        entity = entities.get((dim, tag), Entity([], tag, []))
        physical: dict[int, Indices] = dict.fromkeys(entity.groups, np.arange(count))
        found.append(Elements(shape, nodes, physical, entity.partitions, tag))
    if sum(len(elements.nodes) for elements in found) != total:
        raise damaged(f"{numbers.where} does not hold as many elements as it announces")
    return found
