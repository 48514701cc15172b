"""Runs that are killed, stopped or out of room, and what `--resume` makes of them."""

import io
import json
import os
import random
import resource
import shlex
import shutil
import signal
import subprocess
import sys
import time
import zipfile
from pathlib import Path

import cases
import numpy as np
import pytest
from cases import contents, frames, run, series, summary, table, written
from launch import finish, start
from sampling import some

import subdiffx as sd
from subdiffx.io.results import job, recording
from subdiffx.io.results.folder import MANIFEST
from subdiffx.io.results.xdmf import FieldFiles

# Everything that has a state: a stepper on the mesh, one in the basis, fluxes and profiles.
MOVING = """\
[model]
alpha = 0.6
initial = "x < 0.5"
source = "exp(-20*((x - t)^2 + (y - 0.5)^2)) + x*cos(3*t)"

[mesh]
shape = "rectangle"
cells = 8

[boundary.left]
value = "y*sin(2*t)"

[time]
end = 1
steps = 200

[output]
frames = 7
checkpoint_seconds = 0
fluxes = ["left"]
probes = { centre = [0.5, 0.5] }
profiles = { across = { from = [0, 0.3], to = [1, 0.3], points = 5 } }
"""
LONG = MOVING.replace("steps = 200", "steps = 2000").replace("frames = 7", "frames = 70")
COMPLETE = {"series.csv", "profiles.csv", "solution.xdmf", "solution.h5", "summary.json", MANIFEST}


def numbers(folder):
    """Every number that a folder holds, as far as it has been written."""
    found = {}
    if (folder / "series.csv").exists():
        found |= series(folder)
    if (folder / "profiles.csv").exists():
        columns = table(folder / "profiles.csv")
        found |= {f"profile {name}": np.array(columns[name], dtype=float) for name in ("t", "u")}
    if (folder / "solution.xdmf").exists():
        found |= dict(zip(["times", "points", "cells", "u"], frames(folder / "solution.xdmf"), strict=True))
        del found["cells"]  # their order follows the ranks
    return found


def assert_begins(folder, reference):
    wanted = numbers(reference)
    for name, values in numbers(folder).items():
        size = np.nanmax(abs(wanted[name]))
        np.testing.assert_allclose(
            values, wanted[name][: len(values)], rtol=0, atol=1e-9 * size, err_msg=name
        )


def assert_equals(folder, reference):
    assert_begins(folder, reference)
    assert {name: a.shape for name, a in numbers(folder).items()} == {
        name: a.shape for name, a in numbers(reference).items()
    }
    assert {name for name in os.listdir(folder) if "png" not in name} <= COMPLETE
    assert summary(folder)["steps"] == summary(reference)["steps"]


def saved_step(folder):
    try:
        with zipfile.ZipFile(folder / "checkpoint.zip") as archive:
            return json.loads(archive.read("checkpoint.json"))["step"]
    except FileNotFoundError:
        return 0


def wait_for(condition, process):
    deadline = time.monotonic() + 100
    while not condition():
        assert process.poll() is None, process.communicate()
        assert time.monotonic() < deadline
        time.sleep(0.002)


def ranks_of(folder):
    """The Python processes that write to a folder."""
    found = []
    for entry in Path("/proc").glob("[0-9]*/cmdline"):
        try:
            words = entry.read_bytes().split(b"\0")
        except OSError:
            continue
        if words[0] == os.fsencode(sys.executable) and os.fsencode(folder) in words:
            found.append(int(entry.parent.name))
    return sorted(found)


def interrupted(case, *settings, at=128):
    folder = cases.stopped(case, at - 64, *settings)
    assert saved_step(folder) == at
    return folder


@pytest.fixture(autouse=True)
def _no_pictures(monkeypatch):
    """Drawing would take most of the time of these small runs."""
    monkeypatch.setattr(job._Job, "_draw", lambda self, final: None)


@pytest.fixture(scope="module")
def long(tmp_path_factory):
    case = written(tmp_path_factory.mktemp("long"), LONG)
    return case, run(case, "output.checkpoint_seconds=600")


@pytest.fixture(scope="module")
def stopped(tmp_path_factory):
    return interrupted(written(tmp_path_factory.mktemp("stopped"), MOVING)).parent


@pytest.fixture
def copy(stopped, tmp_path):
    shutil.copytree(stopped, tmp_path, dirs_exist_ok=True)
    return tmp_path / "case.toml", tmp_path / "out"


def test_real_kills_on_changing_ranks_lose_and_double_nothing(long, tmp_path):
    (case, reference), folder, rng = long, tmp_path / "out", random.Random(1)
    for ranks in (1, 3, 1, 2):
        before = saved_step(folder)
        process = start(["-m", "subdiffx", "run", case, "--output", folder, "--resume"], ranks)
        wait_for(lambda before=before: saved_step(folder) > before, process)
        time.sleep(rng.uniform(0, 0.05))
        for pid in ranks_of(folder):
            os.kill(pid, signal.SIGKILL)
        assert finish(process).returncode != 0
        assert numbers(folder)["t"].size > saved_step(folder)
        assert_begins(folder, reference)
    before = saved_step(folder)
    assert summary(run(case, output=folder, resume=True))["resumed_from_step"] == before
    assert_equals(folder, reference)


@pytest.mark.statistical
def test_a_kill_between_any_two_writes(tmp_path, monkeypatch):
    """A copy of the folder is what a kill at that moment would leave."""
    case, folder, moments = written(tmp_path, MOVING), tmp_path / "out", []

    def watched(write):
        def copy_and_write(*arguments, **options):
            if folder.exists() and (not moments or contents(moments[-1]) != contents(folder)):
                moments.append(shutil.copytree(folder, tmp_path / f"moment-{len(moments)}"))
            return write(*arguments, **options)

        return copy_and_write

    with monkeypatch.context() as patch:
        patch.setattr(recording.Recording, "due", True)
        for owner, name in ((Path, "replace"), (Path, "unlink"), (FieldFiles, "_store")):
            patch.setattr(owner, name, watched(getattr(owner, name)))
        run(case, "output.frames=2", "time.steps=130", output=folder)
    assert len(moments) > 40
    assert {saved_step(moment) for moment in moments} == {0, 64, 128}
    for moment in moments:
        assert_begins(moment, folder)
    for moment in some(moments, 12):
        assert_equals(run(case, "output.frames=2", "time.steps=130", output=moment, resume=True), folder)


@pytest.mark.parametrize("ranks", [1, 2])
def test_sigusr1_saves_and_sigterm_saves_and_stops(long, tmp_path, ranks):
    (case, reference), folder = long, tmp_path / "out"
    arguments = ["run", case, "--output", folder, "--set", "output.checkpoint_seconds=600"]
    process = start(["-m", "subdiffx", *arguments], ranks)
    wait_for((folder / "solution.xdmf").exists, process)
    assert saved_step(folder) == 0
    os.kill(ranks_of(folder)[-1], signal.SIGUSR1)  # one rank is enough
    wait_for(lambda: saved_step(folder), process)
    first = saved_step(folder)
    process.send_signal(signal.SIGTERM)  # the launcher passes it on
    done = finish(process)
    assert done.returncode == 1
    assert f"Wrote a checkpoint at step {first:,}" in done.stdout
    assert done.stderr.count("continue with --resume") == 1
    assert first < (last := saved_step(folder)) < 2000
    assert summary(run(case, arguments[-1], output=folder, resume=True))["resumed_from_step"] == last
    assert_equals(folder, reference)


@pytest.mark.parametrize(
    "settings",
    [
        ["time.grading=1.4"],
        ["time.tolerance=3e-7", "method.scheme=bdf3-l2"],
        ["method.scheme=l2", "time.grading=3"],
        ["method.decomposition=series", "method.modes=3", "model.diffusivity=0.05"],
        ["method.degree=2", "output.frames=200"],
        ["method.petsc.pc_type=gamg"],
        ["model.alpha=1"],
        ["boundary.top.value=sin(x*t) + (t > 0.8)", "output.times=[0.9]"],
    ],
    ids=" ".join,
)
def test_every_kind_of_run_resumes(tmp_path, settings):
    case = written(tmp_path, MOVING)
    folder = run(case, *settings, output=interrupted(case, *settings), resume=True)
    reference = run(case, *settings)
    assert_equals(folder, reference)
    assert summary(folder)["resumed_from_step"] == 128
    assert summary(folder).get("time_error") == summary(reference).get("time_error")


def test_a_cheap_run_starts_again(tmp_path, monkeypatch):
    case, cheap = written(tmp_path, MOVING), "model.source=x*cos(3*t)"
    add = FieldFiles.add
    with monkeypatch.context() as patch:
        patch.setattr(FieldFiles, "add", lambda *frame: (add(*frame), os.kill(os.getpid(), signal.SIGTERM)))
        with pytest.raises(sd.SolveError, match="--resume starts it again"):
            run(case, cheap, output=tmp_path / "out")
    assert saved_step(tmp_path / "out") == 0
    folder = run(case, cheap, output=tmp_path / "out", resume=True)
    assert summary(folder)["resumed_from_step"] == 0
    assert_equals(folder, run(case, cheap))


def test_resuming_a_complete_run_changes_nothing(tmp_path, capsys):
    before = contents(folder := run(written(tmp_path)))
    assert contents(run(tmp_path / "case.toml", resume=True)) == before == contents(folder)
    assert "is complete" in capsys.readouterr().out
    with pytest.raises(sd.InputError, match=r"model\.alpha was 0\.5, and is 0\.4"):
        run(tmp_path / "case.toml", "model.alpha=0.4", resume=True)


@pytest.mark.parametrize(
    ("setting", "named"),
    [
        ("model.alpha=0.61", "model.alpha was 0.6, and is 0.61"),
        ("model.initial=x < 0.6", "model.initial was 'x < 0.5', and is 'x < 0.6'"),
        ("mesh.cells=9", "mesh.cells was 8, and is 9"),
        ("time.steps=400", "time.steps was 200, and is 400"),
        ("boundary.top.flux=0", "boundary.top.flux was not given, and is 0"),
        ("method.degree=2", "method.degree was 1, and is 2"),
        ("output.frames=8", "output.frames"),
        ("output.probes.centre=[0.5, 0.6]", "output.probes.centre"),
    ],
)
def test_a_different_problem_is_refused_and_named(copy, setting, named):
    case, folder = copy
    before = contents(folder)
    with pytest.raises(sd.InputError, match="different problem") as refusal:
        run(case, setting, output=folder, resume=True)
    assert named in str(refusal.value)
    assert contents(folder) == before


def test_a_mesh_file_may_move_but_not_change(tmp_path):
    text = (Path(sd.__file__).parent / "examples/aquifer.msh").read_text()
    (tmp_path / "a.msh").write_text(text)
    (tmp_path / "b.msh").write_text(text)
    lines = text.splitlines()
    row = max(k for k in range(lines.index("$EndNodes")) if len(lines[k].split()) in (3, 4))
    *head, y, z = lines[row].split()
    lines[row] = " ".join([*head, str(float(y) + 1e-3), z])
    (tmp_path / "c.msh").write_text("\n".join(lines) + "\n")
    model = '[model]\nalpha = 0.5\nsource = "cos(x*t/100)"\n[mesh]\nfile = "a.msh"\n'
    case = written(tmp_path, model + "[time]\nend = 1\nsteps = 200\n[output]\ncheckpoint_seconds = 0\n")
    folder = interrupted(case)
    with pytest.raises(sd.InputError, match="the mesh differs in its cells"):
        run(case, "mesh.file=c.msh", output=folder, resume=True)
    assert_equals(run(case, "mesh.file=b.msh", output=folder, resume=True), run(case))


def test_spelling_and_solver_options_are_no_difference(copy):
    case, folder = copy
    reference = run(case)
    case.write_text(MOVING.replace("x - t", "x−t").replace("[time]", "[TIME] # again"), encoding="utf-16")
    assert_equals(run(case, "method.petsc.pc_type=lu", output=folder, resume=True), reference)


def test_a_state_is_never_added_to_another_known_part(copy, monkeypatch):
    monkeypatch.setattr("subdiffx.solver.decomposed.forcing.signal._decay", lambda *_: 2.0)
    with pytest.raises(sd.InputError, match="another part of the data in closed form"):
        run(copy[0], output=copy[1], resume=True)


def test_a_checkpoint_is_json_and_plain_arrays(copy):
    with zipfile.ZipFile(copy[1] / "checkpoint.zip") as archive:
        header, *arrays = archive.namelist()
        assert json.loads(archive.read(header))["format"] == 3
        kinds = {np.load(io.BytesIO(archive.read(name)), allow_pickle=False).dtype for name in arrays}
    assert kinds == {np.dtype("<f8")}


def rewritten(path, name, change):
    with zipfile.ZipFile(path) as archive:
        members = {member: archive.read(member) for member in archive.namelist()}
    members[name] = change(members[name])
    with zipfile.ZipFile(path, "w") as archive:
        for member, data in members.items():
            archive.writestr(member, data)


def flipped(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


def as_npy(array):
    np.save(buffer := io.BytesIO(), array)
    return buffer.getvalue()


DAMAGE = {
    "cut": (lambda path: os.truncate(path, path.stat().st_size // 2), "damaged"),
    "empty": (lambda path: os.truncate(path, 0), "damaged"),
    "one bit": (flipped, "damaged"),
    "pickle": (lambda path: rewritten(path, "rows.npy", lambda _: as_npy(np.array([{}]))), "damaged"),
    "shape": (lambda path: rewritten(path, "state/field/sums.npy", lambda _: as_npy(np.ones(3))), "damaged"),
    "newer": (
        lambda path: rewritten(path, "checkpoint.json", lambda text: text.replace(b'at": 3', b'at": 4', 1)),
        "format 4.*Upgrade",
    ),
    "no frames": (lambda path: path.with_name("solution.h5").unlink(), r"solution\.h5 is missing"),
    "cut frames": (lambda path: os.truncate(path.with_name("solution.h5"), 9000), r"solution\.h5 is missing"),
}


@pytest.mark.parametrize("kind", DAMAGE)
def test_damage_is_refused_and_nothing_is_lost(copy, kind):
    (case, folder), (damage, message) = copy, DAMAGE[kind]
    damage(folder / "checkpoint.zip")
    before = contents(folder)
    with pytest.raises(sd.InputError, match=message):
        run(case, output=folder, resume=True)
    assert contents(folder) == before


@pytest.mark.parametrize(("ranks", "kilobytes"), [(1, 250), (2, 330)])
def test_a_full_disk(long, tmp_path, ranks, kilobytes):
    (case, reference), disk, folder = long, tmp_path / "disk", tmp_path / "out"
    disk.mkdir()
    mount = f"mount -t tmpfs -o size={kilobytes}k small {shlex.quote(str(disk))}"
    if not shutil.which("unshare") or subprocess.run(["unshare", "-rm", "sh", "-c", mount]).returncode:
        pytest.skip("a small file system cannot be mounted here")
    script = f'{mount}; "$@"; status=$?; cp -r disk/out out; exit $status'
    arguments = ["-m", "subdiffx", "run", case, "--output", disk / "out"]
    done = finish(start(arguments, ranks, within=["unshare", "-rm", "sh", "-c", script, "sh"], cwd=tmp_path))
    assert done.returncode == 1
    assert done.stderr.count("No space left on device") == 1
    assert "Traceback" not in done.stderr
    assert saved_step(folder) > 0
    assert_begins(folder, reference)
    assert_equals(run(case, "output.checkpoint_seconds=600", output=folder, resume=True), reference)


def test_a_quota_on_the_size_of_files(long, tmp_path):
    (case, reference), folder = long, tmp_path / "out"

    process = start(["-m", "subdiffx", "run", case, "--output", folder])
    wait_for(lambda: saved_step(folder), process)
    resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (130_000, 130_000))
    done = finish(process)
    assert done.returncode == 1
    assert "File too large" in done.stderr
    assert saved_step(folder) > 0
    assert_begins(folder, reference)
    assert_equals(run(case, "output.checkpoint_seconds=600", output=folder, resume=True), reference)
