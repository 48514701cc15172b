"""What a run writes, read back without subdiffx."""

import json
import os
import shutil
import subprocess
from pathlib import Path
from xml.etree import ElementTree

import launch
import meshio
import numpy as np
import pytest
from cases import LINE, frames, run, series, summary, table, written
from launch import ROOT
from matplotlib.image import imread
from scipy.special import erfcx

SQUARE = """\
[model]
alpha = 0.5
initial = "sin(pi*x)*sin(pi*y/2)"

[mesh]
shape = "rectangle"
bounds = [[0, 1], [0, 2]]
cells = [12, 16]

[method]
degree = 2

[time]
end = 1
steps = 10

[output]
times = [0.001, 0.25, 1]

[output.profiles]
diagonal = { from = [0, 0], to = [1, 2], points = 11 }
"""
TIMES = [0.001, 0.25, 1]
PVPYTHON = shutil.which("pvpython")


def square_solution(t, points):
    """At α = 1/2, the Mittag-Leffler function is the scaled complementary error function."""
    x, y = np.transpose(points)[:2]
    return erfcx(1.25 * np.pi**2 * np.sqrt(t)) * np.sin(np.pi * x) * np.sin(np.pi * y / 2)


@pytest.fixture(scope="module")
def two_ranks(tmp_path_factory):
    case = written(tmp_path_factory.mktemp("two ranks"), SQUARE)
    done = launch.subdiffx("run", case, ranks=2)
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.count("Results:") == 1
    assert "\x1b" not in done.stdout
    return case.parent / "case-results"


def test_xdmf_holds_the_solution_in_the_form_that_paraview_needs(two_ranks):
    times, points, cells, values = frames(two_ranks / "solution.xdmf")
    assert times.tolist() == TIMES
    for t, u in zip(times, values, strict=True):
        assert u == pytest.approx(square_solution(t, points), abs=5e-4 * u.max())
    assert np.unique(cells).tolist() == list(range(25 * 33))

    # One of ParaView's readers crashes on XInclude, and all need each frame to be complete.
    assert "include" not in (two_ranks / "solution.xdmf").read_text().lower()
    (collection,) = ElementTree.parse(two_ranks / "solution.xdmf").find("Domain")
    assert (collection.get("GridType"), collection.get("CollectionType")) == ("Collection", "Temporal")
    for grid in collection:
        assert [child.tag for child in grid] == ["Time", "Topology", "Geometry", "Attribute"]


def test_meshio_reads_the_frames(two_ranks):
    with meshio.xdmf.TimeSeriesReader(two_ranks / "solution.xdmf") as reader:
        points, _ = reader.read_points_cells()
        t, data, _ = reader.read_data(1)
    assert data["u"] == pytest.approx(square_solution(t, points), abs=1e-4)


def seen_by_paraview(folder):
    script = ROOT / "tests/support/paraview_readers.py"
    environment = {"PATH": f"{Path(PVPYTHON).parent}:{os.defpath}", "HOME": str(folder.parent)}
    done = subprocess.run(
        [PVPYTHON, script, folder / "solution.xdmf"], capture_output=True, env=environment, timeout=200
    )
    assert done.returncode == 0, done.stderr
    seen = json.loads(done.stdout.splitlines()[-1])
    assert list(seen) == ["XDMFReader", "Xdmf3ReaderS", "Xdmf3ReaderT"]
    return seen


@pytest.mark.skipif(PVPYTHON is None, reason="ParaView is not installed")
def test_each_paraview_reader_sees_the_regions_and_the_velocity(tmp_path):
    settings = 'model.velocity=["y*t", 2]', "regions.strip=x < 0.25", "method.degree=1"
    for reader in seen_by_paraview(run(written(tmp_path, SQUARE), *settings)).values():
        for t, frame in zip(TIMES, reader, strict=True):
            wanted = [[y * t, 2, 0] for _, y, _ in frame["points"]]
            np.testing.assert_allclose(frame["velocity"], wanted, atol=1e-6)
            assert np.bincount(frame["regions"]).tolist() == [288, 96]


@pytest.mark.skipif(PVPYTHON is None, reason="ParaView is not installed")
def test_each_paraview_reader_sees_the_times_and_values(two_ranks):
    seen = seen_by_paraview(two_ranks)
    for reader in seen.values():
        assert [frame["t"] for frame in reader] == pytest.approx(TIMES)
        for t, frame in zip(TIMES, reader, strict=True):
            exact = square_solution(t, frame["points"])
            assert frame["u"] == pytest.approx(exact, abs=5e-4 * exact.max())
            assert frame["area"] == pytest.approx(2)


def test_one_rank_writes_the_same_arrays(two_ranks, tmp_path):
    _, points, cells, values = frames(two_ranks / "solution.xdmf")
    _, own_points, own_cells, own_values = frames(run(written(tmp_path, SQUARE)) / "solution.xdmf")
    assert own_points == pytest.approx(points, abs=1e-14)
    assert sorted(own_cells.tolist()) == sorted(cells.tolist())
    assert own_values == pytest.approx(values, abs=1e-9)


def test_series_has_a_row_for_each_grid_time_and_frame_time(two_ranks):
    rows = series(two_ranks)
    assert rows["t"] == pytest.approx(sorted({*np.linspace(0, 1, 11), *TIMES}))
    assert rows["mass"] == pytest.approx(8 / np.pi**2 * square_solution(rows["t"], [0.5, 1]), rel=1e-4)


def test_profiles_follow_their_line(two_ranks):
    rows = table(two_ranks / "profiles.csv")
    assert set(rows.pop("profile")) == {"diagonal"}
    t, distance, x, y, z, u = np.array(list(rows.values()), dtype=float)
    assert t.tolist() == np.repeat(TIMES, 11).tolist()
    assert distance == pytest.approx(np.tile(np.linspace(0, 5**0.5, 11), 3))
    assert u == pytest.approx(square_solution(t, np.column_stack([x, y, z])), abs=5e-4)


def test_summary_and_pictures(two_ranks):
    report = summary(two_ranks)
    assert (report["ranks"], report["steps"], report["resumed_from_step"]) == (2, 10, 0)
    assert (report["unknowns"], report["cells"]) == (25 * 33, 2 * 12 * 16)
    assert report["solves"] > report["factorizations"] >= 1
    assert report["case"]["boundary"] == {"default": {"value": 0}}
    assert report["versions"]["dolfinx"].startswith("0.11")
    for name, colour in (("overview.png", [0.99, 0.91, 0.14]), ("profiles.png", [0.27, 0, 0.33])):
        found = np.linalg.norm(imread(two_ranks / name)[:, :, :3] - colour, axis=2) < 0.15
        assert found.sum() > 300  # the field's peak, on more than its bar, and the last profile


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize(
    ("mesh", "measure"),
    [
        ('shape = "interval"\nbounds = [0, 2]\ncells = 3', 2),
        ('shape = "rectangle"\nbounds = [[0, 2], [0, 3]]\ncells = 2', 6),
        ('shape = "box"\nbounds = [[0, 2], [0, 3], [0, 1]]\ncells = 2', 6),
    ],
    ids=["1D", "2D", "3D"],
)
def test_pieces_of_cells_fill_the_domain_once(tmp_path, mesh, measure, degree):
    text = f'[model]\nalpha = 1\ninitial = "x"\n[mesh]\n{mesh}\n[time]\nend = 1\n[output]\ntimes = [0]'
    _, points, cells, values = frames(
        run(written(tmp_path, text), f"method.degree={degree}") / "solution.xdmf"
    )
    dim = cells.shape[1] - 1
    volumes = np.linalg.det((points[cells[:, 1:]] - points[cells[:, :1]])[:, :, :dim]) / [1, 2, 6][dim - 1]
    assert (volumes if dim == 3 else abs(volumes)).sum() == pytest.approx(measure)
    assert values[0] == pytest.approx(points[:, 0], abs=1e-10)


@pytest.mark.parametrize("degree", [1, 3])
def test_hexahedra_have_their_corners_in_order(tmp_path, degree):
    mesh = ROOT / "tests/data" / "meshes" / "hexahedra-27.msh"
    text = f'[model]\nalpha = 1\nsource = 1\n[mesh]\nfile = "{mesh}"\n[time]\nend = 1'
    _, points, cells, _ = frames(run(written(tmp_path, text), f"method.degree={degree}") / "solution.xdmf")
    for corner, neighbours in enumerate([(1, 3, 4), (2, 0, 5), (3, 1, 6), (0, 2, 7), (7, 5, 0), (4, 6, 1)]):
        assert (np.linalg.det(points[cells[:, neighbours]] - points[cells[:, [corner]]]) > 0).all()


def test_ranks_that_own_nothing_write_the_same_files(tmp_path):
    case = written(tmp_path, LINE.replace("cells = 40", "cells = 2"))
    done = launch.subdiffx("run", case, "--output", tmp_path / "three", ranks=3)
    assert done.returncode == 0, done.stderr
    alone = run(case)
    assert frames(tmp_path / "three/solution.xdmf")[3] == pytest.approx(frames(alone / "solution.xdmf")[3])
    assert series(tmp_path / "three")["mass"] == pytest.approx(series(alone)["mass"], rel=1e-9)


def test_no_frames_means_no_fields(tmp_path):
    result = run(written(tmp_path), "output.frames=0")
    files = {file.name for file in result.iterdir()}
    assert files == {"series.csv", "summary.json", "overview.png", "subdiffx-manifest.json"}


def test_an_interval_gets_a_profile_and_a_hole_gets_gaps(tmp_path):
    rows = table(run(written(tmp_path), "output.frames=1") / "profiles.csv")
    t, x, u = (np.array(rows[name], dtype=float) for name in "txu")
    assert u == pytest.approx(erfcx(np.pi**2 * np.sqrt(t)) * np.sin(np.pi * x), abs=1e-3)

    ring = '{ shape = "annulus", radii = [0.5, 1], size = 0.1 }'
    line = "{ from = [-1, 0], to = [1, 0], points = 6 }"
    result = run(written(tmp_path), f"mesh={ring}", f"output.profiles.across={line}", overwrite=True)
    gaps = np.isnan(np.array(table(result / "profiles.csv")["u"][:6], dtype=float))
    assert gaps.tolist() == [False, False, True, True, False, False]


def test_names_stay_text(tmp_path):
    names = ["=1+1", 'a,"b"', "line\nbreak", "$\\frac{$", "<u>&", "_hidden", "井戸"]
    probes = "".join(f"{json.dumps(name)} = [0.5]\n" for name in names)
    lines = "".join(f"{json.dumps(name)} = {{ from = [0], to = [1], points = 2 }}\n" for name in names)
    result = run(written(tmp_path, f"{LINE}[output.probes]\n{probes}[output.profiles]\n{lines}"))
    assert list(series(result)) == ["t", "mass", "'=1+1", *names[1:]]
    assert table(result / "profiles.csv")["profile"][:14:2] == ["'=1+1", *names[1:]]
    assert list(summary(result)["case"]["output"]["probes"]) == names
