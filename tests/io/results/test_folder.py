"""Earlier results and users' own files are never lost."""

import json

from mpi4py import MPI

import launch
import pytest
from cases import contents, run, summary, written

from subdiffx import InputError
from subdiffx.io.results.folder import MANIFEST, Folder


def test_earlier_results_need_overwrite(tmp_path):
    case = written(tmp_path)
    before = contents(run(case))
    with pytest.raises(InputError, match=r"earlier results \(summary.json\). Use --overwrite"):
        run(case, "model.alpha=0.3")
    assert contents(tmp_path / "case-results") == before


def test_overwrite_removes_our_files_and_no_others(tmp_path):
    case = written(tmp_path)
    result = run(case)
    for name in ("notes.txt", "series-old.csv", "modes.csv"):
        (result / name).write_text("mine")
    manifest = json.loads((result / MANIFEST).read_text())
    manifest["files"] += ["notes.txt", "../case.toml"]
    (result / MANIFEST).write_text(json.dumps(manifest))

    run(case, "output.frames=0", overwrite=True)
    left = contents(result)
    assert {name for name in left if left[name] == b"mine"} == {"notes.txt", "series-old.csv", "modes.csv"}
    assert not {"solution.xdmf", "solution.h5", "profiles.csv", "profiles.png"} & set(left)
    assert summary(result)["frames"] == 0
    assert case.exists()


@pytest.mark.parametrize("flag", [{}, {"overwrite": True}, {"resume": True}])
def test_a_file_of_the_users_with_one_of_our_names_stays(tmp_path, flag):
    case = written(tmp_path)
    (tmp_path / "series.csv").write_text("measurements")
    with pytest.raises(InputError, match=r"holds series\.csv.*Move that file"):
        run(case, output=tmp_path, **flag)
    assert contents(tmp_path) == {"case.toml": case.read_bytes(), "series.csv": b"measurements"}


def test_a_refused_case_does_not_overwrite(tmp_path):
    case = written(tmp_path)
    before = contents(run(case))
    with pytest.raises(InputError, match="outside"):
        run(case, "output.probes.p=[7]", overwrite=True)
    assert contents(tmp_path / "case-results") == before


def test_two_runs_cannot_share_a_folder(tmp_path):
    case = written(tmp_path)
    with Folder(tmp_path / "case-results", MPI.COMM_WORLD, [], replace=False):
        done = launch.subdiffx("run", case, "--overwrite")
        assert (tmp_path / "case-results").is_dir()
    assert done.returncode == 2
    assert "in use by another run" in done.stderr
    assert summary(run(case))["steps"] == 10


def test_an_unusable_folder_is_refused(tmp_path):
    case = written(tmp_path)
    with pytest.raises(InputError, match=r"cannot be written to.*--output"):
        run(case, output=case / "results")


def test_a_damaged_manifest_is_not_trusted(tmp_path):
    case = written(tmp_path)
    result = run(case)
    (result / MANIFEST).write_text("[")
    before = contents(result)
    with pytest.raises(InputError, match="damaged"):
        run(case, overwrite=True)
    assert contents(result) == before
