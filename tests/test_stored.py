"""What users stored with a release still opens, and means the same."""

import json
import shutil
from pathlib import Path

import launch
import numpy as np
import pytest
from cases import contents, frames, run, series, summary, table

STORED = Path(__file__).parent / "data/format-1"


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
