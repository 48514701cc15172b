"""What users stored with a release still opens, and means the same."""

import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest
from cases import frames, run, series, summary, table

from subdiffx.io.schema import NAME, SCHEMA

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


def test_the_stored_cases_use_every_key():
    def paths(given, schema):
        for key, value in given.items() if schema else ():
            key = NAME if NAME in schema else key
            yield (key,)
            yield from ((key, *path) for path in paths(value, schema[key]))

    cases = [tomllib.loads(path.read_text()) for path in STORED.glob("*.toml")]
    assert {path for case in cases for path in paths(case, SCHEMA)} == set(paths(SCHEMA, SCHEMA))
