"""Gmsh's formats 2.2 and 4.1, as text or binary. A file is only ever read as data."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from subdiffx.meshes.cells import DIMENSION
from subdiffx.meshes.groups import Group
from subdiffx.meshes.readers import msh_sections as sections
from subdiffx.meshes.readers.contents import Block, MeshContents, Unreadable, damaged, from_gmsh_order
from subdiffx.meshes.readers.cursors import Numbers, PackedNumbers, parse
from subdiffx.meshes.readers.msh_gaps import gaps
from subdiffx.runtime.arrays import Array, Indices
from subdiffx.runtime.errors import shown

_RESAVE = "Save it from Gmsh in format 4.1 or 2.2 (gmsh OLD.msh -save -format msh41 -o NEW.msh)."
_OPENING = re.compile(rb"\s*\$(\w{1,60})[ \t]*(?:\r?\n|\r)")
_COUNT = re.compile(rb"\s*(\d{1,30})[ \t]*(?:\r?\n|\r)")
_FORMAT = re.compile(rb"\s*(\d[\d.]{0,9})\s+([01])\s+(\d{1,2})[ \t]*(?:\r?\n|\r)")
_NAME = re.compile(rb'\s*([0-3])\s+-?(\d{1,18})\s+(?:"(.*)"|([^"]*))')


def read_msh(data: bytes) -> MeshContents:
    return _MshReader(data).read()


class _MshReader:
    def __init__(self, data: bytes) -> None:
        self.data, self.position = data, 0
        self.version = 0
        self.packing: tuple[str, int] | None = None
        self.names: dict[tuple[int, int], str] = {}
        self.entities: sections.Entities = {}
        self.partitions = 0
        self.nodes: list[tuple[Indices, Array]] = []
        self.elements: list[sections.Elements] = []
        self.notes: list[str] = []

    def read(self) -> MeshContents:
        while opening := _OPENING.match(self.data, self.position):
            self.position = opening.end()
            self.section(opening[1].decode())
        if self.data[self.position :].strip():
            raise damaged(f"no section starts at byte {self.position}")
        if not self.nodes or not any(len(elements.nodes) for elements in self.elements):
            raise Unreadable("it holds no cells. Generate the mesh before saving it, or copy the whole file.")
        tags, points = (np.concatenate(parts) for parts in zip(*self.nodes, strict=True))
        rows = _row_finder(tags)
        blocks = [self.block(elements, rows) for elements in self.elements if len(elements.nodes)]
        return MeshContents(
            points, blocks, self.notes + gaps(self.elements, self.entities, self.partitions, self.names)
        )

    def section(self, name: str) -> None:
        if name == "MeshFormat":
            self.format()
        elif name in ("NOD", "ELM"):
            raise Unreadable(f"it is in Gmsh's format 1. {_RESAVE}")
        elif name == "ParametricNodes":
            raise Unreadable("its nodes are parametric. Save it with Mesh.SaveParametric = 0.")
        elif name != "Comments" and not self.version:
            raise damaged(f"${name} comes before $MeshFormat")
        elif name == "PhysicalNames":
            self.physical_names()
        elif name in ("Entities", "PartitionedEntities") and self.version == 4:
            with self.numbers(name, np.float64) as numbers:
                entities, self.partitions = sections.entities_4(numbers, partitioned=name != "Entities")
                self.entities |= entities
        elif name == "Nodes":
            count = self.count(name) if self.version == 2 else None
            with self.numbers(name, np.float64) as numbers:
                self.nodes.append(
                    sections.nodes_4(numbers) if count is None else sections.nodes_2(numbers, count)
                )
        elif name == "Elements" and self.version == 2:
            count = self.count(name)
            with self.numbers(name, np.int64) as numbers:
                self.elements += sections.elements_2(numbers, count)
        elif name == "Elements":
            with self.numbers(name, np.int64) as numbers:
                self.elements += sections.elements_4(numbers, self.entities)
        else:
            self.rest_of(name)
            if name == "Periodic":
                self.notes.append("The periodic links in the file are ignored: each side is a boundary.")

    def format(self) -> None:
        line = _FORMAT.match(self.data, self.position)
        if not line:
            raise damaged("$MeshFormat does not give a version, a type and a size")
        self.position = line.end()
        version, rest = line[1].decode(), self.rest_of("MeshFormat")
        if version not in ("2", "2.0", "2.1", "2.2", "4.1"):
            raise Unreadable(f"it is in Gmsh's format {'4.0' if version == '4' else version}. {_RESAVE}")
        self.version = int(version[0])
        if line[2] == b"1":
            byte_order = {b"\1\0\0\0": "<", b"\0\0\0\1": ">"}.get(rest[:4])
            if byte_order is None or int(line[3]) not in (4, 8):
                raise damaged("$MeshFormat does not describe the binary numbers")
            self.packing = byte_order, int(line[3])

    def physical_names(self) -> None:
        count, text = self.count("PhysicalNames"), self.rest_of("PhysicalNames")
        lines = [_NAME.fullmatch(line.strip()) for line in text.splitlines() if line.strip()]
        if len(lines) != count or not all(lines):
            raise damaged('$PhysicalNames does not hold one line, such as 2 1 "clay", for each name')
        for line in filter(None, lines):
            spelling = line[3] or line[4] or b""
            try:
                name = spelling.decode()
            except UnicodeDecodeError:
                name = spelling.decode("cp1252", errors="replace")
                self.notes.append(f"A group's name is not UTF-8; in Windows-1252 it reads {shown(name)}.")
            self.names[int(line[1]), int(line[2])] = name.strip()

    def count(self, section: str) -> int:
        line = _COUNT.match(self.data, self.position)
        if not line:
            raise damaged(f"${section} does not start with a count")
        self.position = line.end()
        return int(line[1])

    def rest_of(self, section: str) -> bytes:
        closing = f"$End{section}".encode()
        start, end = self.position, self.data.find(closing, self.position)
        if end < 0:
            raise damaged(f"${section} has no $End{section}")
        self.position = end + len(closing)
        return self.data[start:end]

    @contextmanager
    def numbers(self, section: str, dtype: type[np.generic]) -> Iterator[Numbers]:
        """The numbers of a section, all of which the block must read."""
        where = f"${section}"
        if self.packing:
            packed = PackedNumbers(memoryview(self.data)[self.position :], where, *self.packing)
            yield packed
            self.position += packed.position
            surplus = bool(self.rest_of(section).strip())
        else:
            numbers = Numbers(parse(self.rest_of(section), dtype, where), where)
            yield numbers
            surplus = numbers.position < len(numbers.values)
        if surplus:
            raise damaged(f"{where} holds more than it announces")

    def block(self, elements: sections.Elements, rows: Callable[[Indices], Indices]) -> Block:
        dim = DIMENSION[elements.shape]
        groups = [Group(self.names.get((dim, k)) or None, k, found) for k, found in elements.physical.items()]
        return Block(elements.shape, from_gmsh_order(elements.shape, rows(elements.nodes)), groups)


def _row_finder(tags: Indices) -> Callable[[Indices], Indices]:
    """A map from the file's numbers of nodes, which may be any distinct integers, to their positions."""
    order = np.argsort(tags, kind="stable")
    known = tags[order]
    if len(repeated := known[1:][known[1:] == known[:-1]]):
        raise damaged(f"node {repeated[0]} is defined twice")
    if not len(known):
        raise damaged("it has elements but no nodes")
    consecutive = int(known[-1]) - int(known[0]) + 1 == len(known)

    def rows(nodes: Indices) -> Indices:
        places = (nodes - known[0] if consecutive else np.searchsorted(known, nodes)).clip(0, len(known) - 1)
        if len(missing := nodes[known[places] != nodes]):
            raise damaged(f"an element uses node {missing[0]}, which is not defined")
        return order[places]

    return rows
