"""What users stored with a release still opens, and means the same."""

import json
import re
import shutil
import tomllib
from pathlib import Path

import launch
import numpy as np
import pytest
from cases import contents, frames, run, series, summary, table

import subdiffx as sd

STORED = Path(__file__).parent / "data/format-1"
FORMAT_2 = Path(__file__).parent / "data/format-2"
NAMES = json.loads((FORMAT_2 / "names.json").read_text())


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(STORED, tmp_path / "stored")


def assert_ends_as_it_did(folder, name):
    last = {column: float(cells[0]) for column, cells in table(STORED / f"{name}.csv").items()}
    assert {column: values[-1] for column, values in series(folder).items()} == pytest.approx(last, rel=1e-7)


@pytest.mark.parametrize("name", ["graded", "chosen", "listed", "disk"])
def test_a_stored_case_gives_its_stored_result(stored, name):
    assert_ends_as_it_did(run(stored / f"{name}.toml"), name)


def test_a_stored_checkpoint_resumes(stored):
    folder = run(stored / "stopped.toml", resume=True)
    assert summary(folder)["resumed_from_step"] == 64
    assert_ends_as_it_did(folder, "stopped")
    fresh = run(stored / "stopped.toml", output=stored / "fresh")
    np.testing.assert_allclose(
        frames(folder / "solution.xdmf")[3], frames(fresh / "solution.xdmf")[3], atol=1e-9
    )


def test_a_stored_checkpoint_with_a_tolerance_resumes_on_its_own_mesh_and_steps(stored):
    folder = run(stored / "stopped-chosen.toml", resume=True)
    found = summary(folder)
    assert (found["resumed_from_step"], found["steps"], found["cells"]) == (128, 420, 10)
    assert_ends_as_it_did(folder, "stopped-chosen")


def test_a_finished_folder_is_recognised_and_left_whole(stored):
    before = contents(stored / "finished")
    assert contents(run(stored / "finished.toml", resume=True)) == before


def test_a_program_that_uses_every_released_name_gives_its_stored_results(stored):
    done = launch.finish(launch.start([stored / "script.py"]))
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == pytest.approx(
        json.loads((STORED / "script.json").read_text()), rel=1e-7
    )


# Format 2. Its cases ask for a time.tolerance of 1e-7, which both the stored run and today's may use up. That
# bounds the field's L² norm beside its largest, and a flux is a derivative on cells of length 1/6 or so.
AGREEMENT = 2e-6
# On given steps, collocation subdivides until it has the default tolerance of 1e-5.
AGREEMENT_ON_GIVEN_STEPS = 2e-5


@pytest.fixture
def second(tmp_path):
    return shutil.copytree(FORMAT_2, tmp_path / "stored")


def assert_as_stored(found, name, within):
    """At the stored times, each series agrees to a share of its largest value."""
    expected = {column: np.array(cells, float) for column, cells in table(FORMAT_2 / f"{name}.csv").items()}
    assert list(found) == list(expected)
    rows = [abs(found["t"] - t).argmin() for t in expected["t"]]
    for column, values in expected.items():
        margin = within * abs(values).max()
        np.testing.assert_allclose(found[column][rows], values, rtol=0, atol=margin, err_msg=column)


def leaves(section, path=()):
    for key, value in section.items():
        yield from leaves(value, (*path, key)) if isinstance(value, dict) else [".".join((*path, key))]


def test_the_files_of_format_2_use_every_key_and_public_name():
    cases = [tomllib.loads(path.read_text()) for path in FORMAT_2.glob("*.toml")]
    used = "\n".join(key for case in cases for key in leaves(case))
    patterns = {key: re.escape(key).replace(r"\*", r"\w+") for key in NAMES["keys"]}
    assert [key for key, pattern in patterns.items() if not re.search(rf"^{pattern}\b", used, re.M)] == []
    assert set(re.findall(r"\bsd\.(\w+)", (FORMAT_2 / "script.py").read_text())) == set(NAMES["public"])
    assert set(NAMES["public"]) <= set(sd.__all__)


@pytest.mark.parametrize("name", ["paper", "general", "species", "ring", "disk", "annulus"])
def test_a_case_of_format_2_gives_its_stored_result(name):
    assert_as_stored(sd.solve(sd.read_case(FORMAT_2 / f"{name}.toml")).series, name, AGREEMENT)


@pytest.mark.parametrize(
    ("name", "within"),
    [
        ("stopped-bdf3", 1e-8),
        ("stopped-mesh-bdf3", 1e-8),
        ("stopped-species", AGREEMENT),
        ("stopped-order", AGREEMENT),
        ("stopped-mesh", AGREEMENT),
        ("stopped-steps", AGREEMENT_ON_GIVEN_STEPS),
    ],
)
def test_a_checkpoint_of_format_2_resumes(second, name, within):
    rows_before, frames_before = series(second / name), frames(second / name / "solution.xdmf")
    folder = run(second / f"{name}.toml", resume=True)
    assert summary(folder)["resumed_from_step"] > 0
    assert_as_stored(rows := series(folder), name, within)
    assert (np.diff(rows["t"]) > 0).all()
    for column, values in rows_before.items():
        np.testing.assert_array_equal(rows[column][: values.size], values)
    # The times, the mesh and the fields that were written before the stop are still there.
    for before, after in zip(frames_before, frames(folder / "solution.xdmf"), strict=True):
        np.testing.assert_array_equal(after[: len(before)], before)


def test_a_finished_folder_of_format_2_opens_and_is_left_whole(second):
    before = contents(second / "finished")
    assert contents(run(second / "finished.toml", resume=True)) == before
    solution = sd.read_results(second / "finished")
    assert solution.times.tolist() == [0, 1, 2]
    assert solution.at(0.5, 2, "b") == pytest.approx(solution.series["b_centre"][-1], rel=1e-12)
    solution.save(second / "copy")
    assert table(second / "copy/series.csv") == table(second / "finished/series.csv")
    assert summary(second / "copy")["presentation"]["labels"]["t"]["unit"] == "min"


def test_a_fit_of_format_2_gives_its_stored_values_and_its_fitted_case_runs():
    expected = json.loads((FORMAT_2 / "fit/fit.json").read_text())["parameters"]
    result = sd.fit(sd.read_case(FORMAT_2 / "fit.toml"), free=list(expected), compare=False)
    for name, entry in expected.items():
        assert result.values[name] == pytest.approx(entry["value"], abs=0.02 * entry["stderr"])
        assert result.stderr[name] == pytest.approx(entry["stderr"], rel=0.02)
    released = sd.solve(sd.read_case(FORMAT_2 / "fit/fitted.toml")).series["released"][-1]
    assert released == pytest.approx(result.experiments["cold"].series["released"][-1], rel=1e-3)


def test_a_program_written_for_format_2_gives_its_stored_results(second):
    done = launch.finish(launch.start([second / "script.py"]))
    assert done.returncode == 0, done.stderr
    expected = json.loads((FORMAT_2 / "script.json").read_text())
    assert json.loads(done.stdout) == pytest.approx(expected, rel=AGREEMENT)
