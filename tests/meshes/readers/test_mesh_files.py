"""Reading Gmsh and XDMF files: valid ones in all their forms, and broken ones."""

import codecs
import json
import os
import re
from contextlib import suppress
from math import nan, sqrt
from pathlib import Path

from mpi4py import MPI

import dolfinx
import h5py
import launch
import meshio
import numpy as np
import pytest
from launch import ROOT
from mesh_samples import (
    HEX,
    LINE,
    POINT,
    PRISM,
    PYRAMID,
    QUAD,
    SQUARE_XDMF,
    TET,
    TRIANGLE,
    Sample,
    boundary_measure,
    fingerprint,
    measure,
    numbered,
    plate,
)

import subdiffx as sd
from subdiffx.meshes import ball, box, disk, interval, read_mesh
from subdiffx.runtime.errors import InputError

DATA = ROOT / "tests/data" / "meshes"
FORMATS = [("2.2", ""), ("2.2", "<"), ("2.2", ">"), ("4.1", ""), ("4.1", "<"), ("4.1", ">")]
SQUARE = numbered((0, 0), (1, 0), (1, 1), (0, 1))
CUBE = numbered(*[(x, y, z) for z in (0, 3) for x, y in [(0, 0), (1, 0), (1, 2), (0, 2)]])


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "pièce n° 1.msh"
        content = content.msh() if isinstance(content, Sample) else content
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_mesh(path)

    return read


def assert_is_the_plate(domain):
    assert domain.mesh.geometry.dim == 2
    assert (domain.region_names, domain.boundary_names) == (("Clay", "5"), ("côté gauche", "seam", "3"))
    assert [measure(domain, name) for name in (None, "Clay", 1, 5)] == pytest.approx([6, 2, 2, 4])
    assert [boundary_measure(domain, name) for name in (None, 1, "seam", 3)] == pytest.approx([10, 2, 2, 3])


@pytest.mark.parametrize("form", FORMATS)
def test_every_gmsh_format(read, form):
    domain = read(plate().msh(*form))
    assert_is_the_plate(domain)
    assert domain.notes == ()


@pytest.mark.parametrize("version", ["2.2", "4.1"])
@pytest.mark.parametrize(
    "resave",
    [
        lambda data: data.replace(b"\n", b"\r\n"),
        lambda data: data.replace(b"\n", b" \n\n"),
        lambda data: codecs.BOM_UTF8 + data.rstrip(),
        lambda data: data.decode().encode("utf-16"),
        lambda data: data.decode().encode("cp1252"),
        lambda data: b"$Comments\n$Nodes\n$EndComments\n" + data + b'$NodeData\n1\n"u"\n$EndNodeData\n',
    ],
)
def test_text_as_editors_save_it(read, version, resave):
    assert_is_the_plate(read(resave(plate().msh(version))))


@pytest.mark.parametrize(
    ("name", "volume", "notes"),
    [
        ("hexahedra-20", 7 / 6, ["20-node hexahedron is completed"]),
        ("hexahedra-27", 7 / 6, []),
        ("hexahedra-64", 7 / 6, []),
        ("tetrahedra-10", 7 / 6, []),
        ("tetrahedra-20-partitioned", 7 / 6, []),
        ("mixed-8", 7 / 6, ["8-node quadrilateral is completed", "split in two"]),
        ("mixed-16-parametric", 7 / 6, ["split in two"]),
    ],
)
def test_curved_cells_written_by_gmsh(name, volume, notes):
    """Each file holds the unit square or cube under the map y → y (1 + x (1 − x))."""
    domain = read_mesh(DATA / f"{name}.msh")
    assert measure(domain, "body") == pytest.approx(volume, rel=1e-10)
    assert list(domain.facets("skin", "key")) == list(domain.exterior_facets())
    assert len(domain.notes) == len(notes)
    assert all(part in " ".join(domain.notes) for part in notes)


@pytest.mark.parametrize(
    "use",
    [
        lambda problem: sd.solve(problem, sd.TimeGrid(1, 2)),
        lambda problem: sd.modes(problem, 1),
        lambda problem: sd.fit(problem, sd.TimeGrid(1, 2), {"t": [0.5, 1], "mass": [0.6, 0.5]}, "reaction"),
    ],
    ids=["solve", "modes", "fit"],
)
def test_an_altered_mesh_is_reported_wherever_it_is_used(use):
    domain = read_mesh(DATA / "mixed-8.msh")
    with pytest.warns(sd.AccuracyWarning) as caught:
        use(sd.Problem(domain, 0.5, initial=1, reaction=1, boundary={"default": sd.Flux()}))
    assert sum("split in two" in str(warning.message) for warning in caught) == 1


def test_a_hexahedron_with_a_tagged_face(read):
    domain = read(
        Sample(CUBE, [(HEX, [], [range(1, 9)]), (QUAD, [4], [[2, 3, 7, 6]]), (LINE, [8], [[1, 2]])])
    )
    assert (domain.region_names, domain.boundary_names) == ((), ("4",))
    assert (measure(domain), boundary_measure(domain, 4)) == pytest.approx((6, 6))


@pytest.mark.parametrize("dart", [[1, 2, 3, 4], [2, 3, 4, 1]])
def test_a_concave_quadrilateral_among_triangles_is_cut_inside(read, dart):
    nodes = numbered((0, 0), (4, 0), (1, 1), (0, 4))
    domain = read(Sample(nodes, [(QUAD, [1], [dart]), (TRIANGLE, [2], [[2, 4, 3]])]))
    assert (measure(domain, 1), measure(domain, 2)) == pytest.approx((4, 4))


@pytest.mark.parametrize("unit", [1e-12, 1, 1e9])
@pytest.mark.parametrize(
    ("place", "dim", "area", "noted"),
    [
        (lambda x, y: (x, y, 1e-17 * x), 2, 1, False),
        (lambda x, y: (x + 1e4, y, 5), 2, 1, True),
        (lambda x, y: (x, y, 1e-9 * x), 3, 1, False),
        (lambda x, y: (x, y, x), 3, sqrt(2), False),
        (lambda x, y: (x, 0, y), 3, 1, False),
    ],
)
def test_only_a_constant_z_is_dropped(read, unit, place, dim, area, noted):
    nodes = {number: [unit * value for value in place(x, y)] for number, (x, y, _) in SQUARE.items()}
    domain = read(Sample(nodes, [(QUAD, [], [[1, 2, 3, 4]])]))
    assert domain.mesh.geometry.dim == dim
    assert measure(domain) / unit**2 == pytest.approx(area)
    assert ["z = 5" in note for note in domain.notes] == [True] * noted


def fork():
    nodes = numbered((0, 0), (3, 4), (3, -4), (0, 0, 2))
    return Sample(nodes, [(LINE, [], [[1, 2], [1, 3], [1, 4]]), (POINT, [1], [[4]])], {(0, 1): "inlet"})


def test_curves_may_branch_and_their_boundaries_are_points(read):
    domain = read(fork())
    assert (measure(domain), boundary_measure(domain), boundary_measure(domain, "inlet")) == (
        pytest.approx(12),
        3,
        1,
    )


def test_groups_that_mark_nothing_are_noted(read):
    entities = [
        (QUAD, [], [[1, 2, 3, 4]]),
        (LINE, [1], [[1, 2], [1, 3]]),
        (LINE, [2], [[2, 4]]),
        (TET, [], []),
    ]
    domain = read(Sample(SQUARE, entities, {(2, 3): "clay"}))
    assert domain.boundary_names == ("1",)
    assert boundary_measure(domain, 1) == pytest.approx(1)
    assert re.search("volumes but no cells.*'clay'.*'1' loses 1 of.*'2' loses all", " ".join(domain.notes))


@pytest.mark.parametrize("encoding", ["HDF5", "ASCII"])
@pytest.mark.parametrize(
    "build", [lambda: interval(cells=3), lambda: box(cells=2), lambda: disk(1, 0.5, 2), lambda: ball(1, 1, 3)]
)
def test_xdmf_from_dolfinx(tmp_path, build, encoding):
    original, path = build(), tmp_path / "pièce 1.xdmf"
    mesh, side = original.mesh, original.boundary_names[0]
    tdim, mesh.name = mesh.topology.dim, "part"
    mesh.topology.create_entity_permutations()
    cells = dolfinx.mesh.meshtags(mesh, tdim, np.array([0, 2], np.int32), np.array([0, 4], np.int32))
    facets = dolfinx.mesh.meshtags(mesh, tdim - 1, original.facets(side, "key"), 4)
    cells.name, facets.name = "cells", "facets"
    with dolfinx.io.XDMFFile(mesh.comm, path, "w", dolfinx.io.XDMFFile.Encoding[encoding]) as file:
        file.write_mesh(mesh)
        file.write_meshtags(facets, mesh.geometry)
        file.write_meshtags(cells, mesh.geometry)
        field = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))
        file.write_function(field, 0.0)
    domain = read_mesh(path)
    assert (domain.region_names, domain.boundary_names, domain.notes) == (("0", "4"), ("4",), ())
    assert list(domain.mesh.topology.original_cell_index[domain.cells(4, "key")]) == [2]
    assert measure(domain) == pytest.approx(measure(original), rel=1e-12)
    assert boundary_measure(domain, 4) == pytest.approx(boundary_measure(original, side), rel=1e-12)


@pytest.mark.parametrize("data_format", ["HDF", "XML"])
def test_mixed_xdmf_from_meshio(tmp_path, data_format):
    points = [[0, 0, 0], [1, 0, 0], [1, 2, 0], [0, 2, 0], [4, 0, 0.0]]
    cells = [
        ("vertex", [[0]]),
        ("line", [[0, 3], [1, 4]]),
        ("quad", [[0, 1, 2, 3]]),
        ("triangle", [[1, 4, 2]]),
    ]
    data = {
        "gmsh:geometrical": [[1], [2, 3], [4], [5]],
        "gmsh:physical": [[9], [0, 1], [1], [2]],
        "layer": [[0], [0, 0], [2], [2]],
        "porosity": [[0.5], [0.5, 0.5], [0.5], [0.5]],
    }
    meshio.write(tmp_path / "m.xdmf", meshio.Mesh(points, cells, cell_data=data), data_format=data_format)
    domain = read_mesh(tmp_path / "m.xdmf")
    assert {name: measure(domain, name) for name in domain.region_names} == pytest.approx(
        {"1": 2, "2": 3, "layer:2": 5}
    )
    assert boundary_measure(domain, 1) == pytest.approx(3)


def square_with(point):
    return Sample({**SQUARE, 3: point}, [(TRIANGLE, [], [[1, 2, 4], [2, 3, 4]])])


def torn_square():
    """Two 6-node triangles, each with its own node in the middle of the diagonal."""
    middles = [(0.5, 0), (0.5, 0.5), (0, 0.5), (1, 0.5), (0.5, 1), (0.5, 0.5)]
    return Sample(numbered(*SQUARE.values(), *middles), [(9, [], [[1, 2, 4, 5, 6, 7], [2, 3, 4, 8, 9, 10]])])


BAD_FILES = [
    (b"", "empty"),
    (bytes(range(256)), "neither a Gmsh mesh nor XDMF"),
    (b"Point(1) = {0, 0, 0};", "scripts are never run"),
    (b"\x89HDF\r\n", "Give the .xdmf"),
    (b"$NOD\n0\n$ENDNOD\n", "format 1"),
    (plate().msh().replace(b"4.1 0", b"4 0"), "format 4.0"),
    (plate().msh().replace(b"9.0 9.0", b"9,0 9.0"), "'9,0' in place of a number"),
    (plate().msh().replace(b"2 1 0 7\n", b"2 1 0 99999999999999\n"), "less than it announces"),
    (plate().msh().replace(b"$Nodes\n1 ", b"$Nodes\n99999999999999 "), "less than it announces"),
    (plate().msh("2.2", "<").replace(b"$Nodes\n7", b"$Nodes\n" + b"9" * 25), "less than it announces"),
    (plate().msh("2.2").replace(b"$Nodes\n7", b"$Nodes\n6"), "more than it announces"),
    (plate().msh("2.2").replace(b"$Elements\n", b"$Elements\n999999999"), "as many elements"),
    (plate().msh("2.2").replace(b"\n8 9.0", b"\n5 9.0"), "node 5 is defined twice"),
    (Sample(SQUARE, [(TRIANGLE, [], [[1, 2, 9]])]), "node 9, which is not defined"),
    (Sample(SQUARE, [(POINT, [], [[1]])]), "no cells"),
    (Sample(CUBE, [(PRISM, [], [[1, 2, 3, 5, 6, 7]])]), "prisms"),
    (Sample(CUBE, [(PYRAMID, [], [[1, 2, 3, 4, 5]])]), "pyramids"),
    (Sample(CUBE, [(HEX, [], [range(1, 9)]), (TET, [], [[1, 2, 3, 5]])]), "tetrahedra and hexahedra"),
    (Sample(CUBE, [(LINE, [], [[1, 2]]), (8, [], [[2, 4, 3]])]), "order 1 and 2"),
    (Sample(CUBE, [(TET, [], [[1, 2, 3, 4]])]), "no volume"),
    (Sample(SQUARE, [(QUAD, [], [[1, 2, 4, 3]])]), "degenerate"),
    (Sample({**SQUARE, 3: (3, 1, 0)}, [(QUAD, [], [[1, 2, 4, 3]])]), "folds over itself"),
    (Sample({**SQUARE, 5: (2, 2, 0)}, [(TRIANGLE, [], [[2, 4, k] for k in (1, 3, 5)])]), "cells overlap"),
    (square_with((0.3, 0.7, 0)), "no area"),
    (square_with((nan, 1, 0)), "not a finite number"),
    (torn_square(), "do not share their nodes"),
    ("<html></html>", "no XDMF <Grid>"),
    (SQUARE_XDMF.replace('"4 2"', '"400000000000 2"'), "holds 8 numbers"),
    (SQUARE_XDMF.replace("0 2 3", "0 2 -1"), "point -1, which is not defined"),
    (SQUARE_XDMF.replace("0 2 3", "0 2 2.5"), "fraction"),
    (SQUARE_XDMF.replace("Triangle", "Wedge"), "'Wedge', which are not supported"),
    (SQUARE_XDMF.replace('"XML">\n0 0  2 0  2 3  0 3', '"HDF">gone.h5:/x'), "'gone.h5' is missing"),
    (SQUARE_XDMF.replace("<Xdmf", '<!DOCTYPE Xdmf [<!ENTITY a SYSTEM "other.xml">]><Xdmf'), "entity 'a'"),
    (SQUARE_XDMF.replace("</Grid>", '<xi:include href="other.xml"/></Grid>'), "includes 'other.xml'"),
]


@pytest.mark.parametrize(("content", "reason"), BAD_FILES, ids=[reason for _, reason in BAD_FILES])
def test_a_refusal_names_the_file_and_the_reason(read, content, reason):
    with pytest.raises(InputError, match=rf"^mesh\.file = .*pièce n° 1\.msh': .*{re.escape(reason)}"):
        read(content)


def test_paths_that_are_not_files(tmp_path):
    os.mkfifo(tmp_path / "pipe.msh")
    for path in (tmp_path / "missing.msh", tmp_path, tmp_path / "pipe.msh", "a\0b", "x" * 5000, "", 3, None):
        with pytest.raises(InputError, match=r"^mesh\.file = "):
            read_mesh(path)


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("hollow", "less than it announces"),
        ("link", "link to other data"),
        ("raw", "link to other data"),
        ("no", "no data"),
    ],
)
def test_hdf5_data_must_be_in_the_file(read, tmp_path, name, reason):
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file["x"] = np.ones((4, 2))
    with h5py.File(tmp_path / "data.h5", "w") as file:
        file.create_dataset("hollow", (10**12, 2), float, chunks=(100, 2))
        file.create_dataset("raw", (4, 2), float, external=[(str(tmp_path / "other.h5"), 0, 64)])
        file["link"] = h5py.ExternalLink("other.h5", "x")
    with pytest.raises(InputError, match=reason):
        read(SQUARE_XDMF.replace('"XML">\n0 0  2 0  2 3  0 3', f'"HDF">data.h5:/{name}'))


WHOLE_FILES = [*(plate().msh(*form) for form in FORMATS if form[1] != ">"), SQUARE_XDMF.encode()]


@pytest.mark.parametrize("whole", WHOLE_FILES, ids=range(len(WHOLE_FILES)))
def test_a_file_cut_at_any_byte_is_refused(read, whole):
    assert measure(read(whole)) == pytest.approx(6)
    for length in range(len(whole.rstrip())):
        with pytest.raises(InputError):
            read(whole[:length])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("whole", WHOLE_FILES, ids=range(len(WHOLE_FILES)))
def test_a_changed_byte_gives_a_sound_mesh_or_a_refusal(read, whole):
    random = np.random.default_rng(0)
    for place, byte in zip(
        random.integers(len(whole), size=200), random.choice(list(b"\0\x7f\xff-09 "), 200), strict=True
    ):
        with suppress(InputError):
            assert measure(read(whole[:place] + bytes([byte]) + whole[place + 1 :])) > 0


def survey(folder):
    results = []
    for path in [*sorted(Path(folder).iterdir()), *sorted(DATA.glob("*.msh")), Path(folder) / "missing.msh"]:
        try:
            results.append(fingerprint(read_mesh(path)))
        except InputError as error:
            results.append(str(error))
    everyone = MPI.COMM_WORLD.allgather(results)
    assert all(theirs == results for theirs in everyone)
    return results


@pytest.mark.parametrize("ranks", [2, 3])
def test_meshes_and_refusals_are_the_same_on_any_number_of_ranks(tmp_path, ranks):
    one_cell = Sample(CUBE, [(HEX, [1], [range(1, 9)]), (QUAD, [2], [[1, 2, 3, 4]])])
    fin = Sample(CUBE, [(TRIANGLE, [], [[1, 2, 3], [1, 2, 5], [1, 2, 7]]), (LINE, [1], [[1, 2]])])
    files = [
        plate().msh(),
        one_cell.msh(),
        fork().msh(),
        fin.msh(),
        SQUARE_XDMF.encode(),
        plate().msh()[:300],
    ]
    for number, content in enumerate(files):
        (tmp_path / f"{number}.msh").write_bytes(content)
    code = f"""
import json, test_mesh_files as t
results = t.survey({str(tmp_path)!r})
t.MPI.COMM_WORLD.rank or print(json.dumps(results))
"""
    expected = survey(tmp_path)
    assert sum(isinstance(result, str) for result in expected) == 2
    assert json.loads(launch.python(code, ranks, timeout=90)) == expected
