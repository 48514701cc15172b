"""Measuring domains, and writing small mesh files."""

import hashlib
import struct
from dataclasses import dataclass, field

from mpi4py import MPI

import basix
import dolfinx
import numpy as np


def _total(domain, dim, entities):
    """The measure of some cells or facets, by quadrature over their own geometry."""
    mesh = domain.mesh
    if dim == 0:
        return mesh.comm.allreduce(len(entities), MPI.SUM)
    whole = dim == mesh.topology.dim
    shape = basix.CellType[mesh.topology.cell_name()]
    shape = shape if whole else basix.cell.subentity_types(shape)[dim][0]
    degree = mesh.geometry.cmaps[0].degree
    element = basix.create_element(basix.ElementFamily.P, shape, degree, basix.LagrangeVariant.equispaced)
    nodes = (
        mesh.geometry.dofmaps[0][entities]
        if whole
        else dolfinx.mesh.entities_to_geometry(mesh, dim, entities)
    )
    points, weights = basix.make_quadrature(shape, 4 * degree)
    x = mesh.geometry.x[nodes]
    tangents = element.tabulate(1, points)[1:, :, :, 0].swapaxes(0, 1) @ (x - x[:, :1])[:, None]
    return mesh.comm.allreduce(
        float((np.sqrt(np.linalg.det(tangents @ tangents.swapaxes(2, 3))) @ weights).sum())
    )


def measure(domain, region=None):
    tdim = domain.mesh.topology.dim
    everything = np.arange(domain.mesh.topology.index_map(tdim).size_local)
    return _total(domain, tdim, everything if region is None else domain.cells(region, "region"))


def boundary_measure(domain, name=None):
    facets = domain.exterior_facets() if name is None else domain.facets(name, "boundary")
    return _total(domain, domain.mesh.topology.dim - 1, facets)


def cell_coordinates(mesh):
    """The coordinates of the nodes of every cell of every rank, in the original order of the cells."""
    numbers = np.concatenate(mesh.comm.allgather(mesh.topology.original_cell_index))
    coordinates = np.concatenate(mesh.comm.allgather(mesh.geometry.x[mesh.geometry.dofmaps[0]]))
    assert sorted(numbers) == list(range(len(numbers)))
    return coordinates[np.argsort(numbers)]


def fingerprint(domain):
    """All that must not depend on the number of ranks."""
    return {
        "cells": hashlib.sha256(cell_coordinates(domain.mesh).tobytes()).hexdigest(),
        "dofs": dolfinx.fem.functionspace(domain.mesh, ("Lagrange", 2)).dofmap.index_map.size_global,
        "exterior": f"{boundary_measure(domain):.9g}",
        "regions": {name: f"{measure(domain, name):.9g}" for name in domain.region_names},
        "boundaries": {name: f"{boundary_measure(domain, name):.9g}" for name in domain.boundary_names},
        "notes": list(domain.notes),
    }


POINT, LINE, TRIANGLE, QUAD, TET, HEX, PRISM, PYRAMID = 15, 1, 2, 3, 4, 5, 6, 7
_DIMENSIONS = {15: 0} | dict.fromkeys((1, 8, 26), 1) | dict.fromkeys((2, 3, 9, 10, 16, 21, 36), 2)


@dataclass
class Sample:
    """Nodes as {number: xyz}, entities as (Gmsh type, groups, elements), names as {(dim, group): name}."""

    nodes: dict
    entities: list
    names: dict = field(default_factory=dict)

    def msh(self, version="4.1", packing="", encoding="utf-8"):
        """The file as text, or as binary with the byte order `packing`."""

        def record(codes, *values):
            return (
                struct.pack(packing + codes, *values)
                if packing
                else " ".join(map(str, values)).encode() + b"\n"
            )

        def section(name, *parts, binary=packing):
            return b"$%s\n%s%s$End%s\n" % (name, b"".join(parts), b"\n" if binary else b"", name)

        head = f"{version} {int(bool(packing))} 8\n".encode() + (record("i", 1) if packing else b"")
        names = [f'{dim} {group} "{name}"\n'.encode(encoding) for (dim, group), name in self.names.items()]
        body = self._version_2(record) if version == "2.2" else self._version_4(record)
        return b"".join(
            [
                section(b"MeshFormat", head),
                section(b"PhysicalNames", b"%d\n" % len(names), *names, binary=False),
            ]
            + [section(name, *parts) for name, parts in body.items()]
        )

    def _version_2(self, record):
        packed = record("i", 1) != b"1\n"
        elements = []
        for entity, (code, groups, rows) in enumerate(self.entities, 1):
            for group, row in ((group, row) for row in rows for group in groups or [0]):
                number = len(elements) + 1
                values = (*((code, 1, 2, number) if packed else (number, code, 2)), group, entity, *row)
                elements.append(record("i" * len(values), *values))
        nodes = [record("iddd", number, *x) for number, x in self.nodes.items()]
        return {b"Nodes": [b"%d\n" % len(nodes), *nodes], b"Elements": [b"%d\n" % len(elements), *elements]}

    def _version_4(self, record):
        dims = [_DIMENSIONS.get(code, 3) for code, _, _ in self.entities]
        total, count = sum(len(rows) for _, _, rows in self.entities), len(self.nodes)
        entities, elements = (
            [record("4Q", *map(dims.count, range(4)))],
            [record("4Q", len(dims), total, 1, total)],
        )
        numbers = iter(range(1, total + 1))
        for tag in np.argsort(dims, kind="stable").tolist():
            (code, groups, rows), dim = self.entities[tag], dims[tag]
            extent = [0.0] * (6 if dim else 3)
            entities.append(record(f"i{len(extent)}dQ{len(groups)}i", tag + 1, *extent, len(groups), *groups))
            entities += [record("Q", 0)] if dim else []
            elements.append(record("3iQ", dim, tag + 1, code, len(rows)))
            elements += [record(f"{len(row) + 1}Q", next(numbers), *row) for row in rows]
        nodes = [
            record("4Q", 1, count, min(self.nodes), max(self.nodes)),
            record("3iQ", max(dims), 1, 0, count),
        ]
        nodes += [record("Q", number) for number in self.nodes] + [
            record("3d", *x) for x in self.nodes.values()
        ]
        return {b"Entities": entities, b"Nodes": nodes, b"Elements": elements}


def numbered(*points):
    return {number: (*map(float, point), 0.0, 0.0)[:3] for number, point in enumerate(points, 1)}


def plate():
    """[0, 3] × [0, 2], cut at x = 1, with odd node numbers, an unused node and every sort of group."""
    places = [(0, 0), (1, 0), (3, 0), (0, 2), (1, 2), (3, 2), (9, 9, 9)]
    a, b, c, d, e, f, _ = numbers = (70, 3, 2_000_000_000, 12, 5, 41, 8)
    entities = [
        (POINT, [9], [[a]]),
        (LINE, [1], [[a, d]]),
        (LINE, [2], [[e, b]]),
        (LINE, [], [[c, f]]),
        (LINE, [3], [[a, b], [b, c]]),
        (TRIANGLE, [1, 5], [[a, b, e], [a, e, d]]),
        (TRIANGLE, [5], [[b, c, f]]),
        (TRIANGLE, [], [[b, e, f]]),
    ]
    names = {(0, 9): "corner", (1, 1): "côté gauche", (1, 2): "seam", (2, 1): "Clay"}
    return Sample(dict(zip(numbers, numbered(*places).values(), strict=True)), entities, names)


SQUARE_XDMF = """<?xml version="1.0"?>
<Xdmf Version="3.0"><Domain><Grid Name="any name">
<Geometry GeometryType="XY"><DataItem Dimensions="4 2" Format="XML">
0 0  2 0  2 3  0 3
</DataItem></Geometry>
<Topology TopologyType="Triangle" NumberOfElements="2"><DataItem Dimensions="2 3" Format="XML">
0 1 2  0 2 3
</DataItem></Topology>
</Grid></Domain></Xdmf>"""
