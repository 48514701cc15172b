"""Installing subdiffx outside the checkout, and the set-up script behind make.

Nothing is downloaded: each new environment borrows its dependencies from the one that runs the tests.
"""

import ast
import json
import os
import re
import runpy
import shutil
import site
import subprocess
import sys
import sysconfig
import tomllib
import venv
import zipfile
from importlib.metadata import packages_distributions
from pathlib import Path

import numpy as np
import pytest
from example_answers import released
from launch import finish
from scipy.optimize import brentq

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
MANUAL = (ROOT / "docs/clusters.md").read_text(encoding="utf-8")
DOCKERFILE = (ROOT / "Dockerfile").read_text(encoding="utf-8").replace("\\\n", "")
(ON_OFFICIAL,) = re.findall(r"```dockerfile\n(.*?)```", MANUAL.replace("\\\n", ""), re.S)
FENICS = re.compile("basix|dolfinx|fenics|ffcx|mpi4py|mpich|petsc|slepc|ufl")


def call(*arguments, env=None, cwd=None, check=True):
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    done = finish(
        subprocess.Popen(arguments, env=env, cwd=cwd, text=True, start_new_session=True, **pipes), 240
    )
    assert done.returncode == 0 or not check, done.stdout + done.stderr
    return done


def link_packages(folder, wanted):
    """A folder of links to some of the packages here, never to subdiffx itself."""
    folder.mkdir()
    for place in filter(
        os.path.isdir, [*os.environ.get("PYTHONPATH", "").split(":"), *site.getsitepackages()]
    ):
        for entry in Path(place).absolute().iterdir():
            if wanted(entry.name) and "subdiffx" not in entry.name and not (folder / entry.name).exists():
                (folder / entry.name).symlink_to(entry)
    return folder


class Environment:
    """A new venv with the ordinary dependencies but no FEniCSx, and an empty folder to work in."""

    def __init__(self, folder):
        prefix, self.work = folder / "new venv", folder / "work"
        venv.create(prefix, symlinks=True)
        self.work.mkdir()
        self.packages = Path(sysconfig.get_path("purelib", "venv", {"base": prefix}))
        others = link_packages(folder / "others", lambda name: not FENICS.match(name))
        (self.packages / "others.pth").write_text(str(others))
        self.fenics = link_packages(folder / "fenics", FENICS.match)
        for record in [*self.fenics.glob("dolfinx_solver*-info"), *self.fenics.glob("mpich*-info")]:
            record.unlink()  # like a build from source: pip fails if it is asked for these wheels
        for library in Path(sys.prefix, "lib").glob("*mpi*"):  # the MPICH wheel is found by the prefix
            (prefix / "lib" / library.name).symlink_to(library)
        self.env = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
        self.env |= {"PIP_NO_INDEX": "1", "PIP_NO_BUILD_ISOLATION": "0"}  # pip takes 0 for "do not isolate"
        self.env["PATH"] = f"{prefix / 'bin'}{os.pathsep}{os.environ['PATH']}"
        self.command = prefix / "bin" / "subdiffx"

    def install(self, requirement):
        call("python3", "-m", "pip", "install", "--no-cache-dir", requirement, env=self.env, cwd=self.work)

    def borrow_fenics(self):
        (self.packages / "fenics.pth").write_text(str(self.fenics))

    def subdiffx(self, *arguments, check=True):
        return call(self.command, *arguments, env=self.env, cwd=self.work, check=check)

    def solves_an_example(self):
        assert "aquifer" in self.subdiffx("example").stdout
        self.subdiffx("example", "aquifer")
        self.subdiffx("run", "aquifer.toml")
        results = self.work / "aquifer-results"
        assert json.loads((results / "summary.json").read_text(encoding="utf-8"))["steps"] > 0
        assert {"solution.xdmf", "series.csv", "overview.png"} <= {file.name for file in results.iterdir()}


@pytest.fixture
def new(tmp_path):
    return Environment(tmp_path)


def copy_sources(target):
    """What the Dockerfile copies, which must be all that a build needs."""
    target.mkdir()
    for line in re.findall(r"^COPY (?!--from)(.*)", DOCKERFILE, re.M):
        *names, destination = line.split()
        for name in names:
            assert f"!{name}" in (ROOT / ".dockerignore").read_text().split()
            if (ROOT / name).is_dir():
                skipped = shutil.ignore_patterns("__pycache__", "*-results")
                shutil.copytree(ROOT / name, target / destination, ignore=skipped)
            else:
                (target / destination).mkdir(exist_ok=True)
                shutil.copy(ROOT / name, target / destination)
    return target


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    """Built from the source distribution, so that a file missing from either shows."""
    sources = copy_sources(tmp_path_factory.mktemp("wheel") / "sources")
    call(sys.executable, "-m", "build", "--no-isolation", cwd=sources)
    return next((sources / "dist").glob("*.whl"))


def distribution(requirement):
    return re.sub(r"[-_.]+", "-", re.match(r"[\w.-]+", requirement)[0]).lower()


def test_the_dependencies_are_exactly_what_the_source_imports():
    imported = set()
    for file in (ROOT / "subdiffx").rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_bytes())):
            if isinstance(node, ast.Import):
                imported |= {alias.name.partition(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                imported.add(node.module.partition(".")[0])
    foreign = {name for name in imported - {"subdiffx", *sys.stdlib_module_names} if not FENICS.match(name)}
    providers = packages_distributions()
    needed = {distribution(providers[name][0]) for name in foreign}
    assert needed == set(map(distribution, PROJECT["dependencies"]))


def test_the_constraints_pin_every_requirement_by_name_and_version():
    pins = [line for line in (ROOT / "constraints.txt").read_text().splitlines() if not line.startswith("#")]
    assert [pin for pin in pins if not re.fullmatch(r"[\w.-]+==[\w.]+", pin)] == []
    groups = [PROJECT["dependencies"], *PROJECT["optional-dependencies"].values()]
    assert {distribution(item) for group in groups for item in group} <= set(map(distribution, pins))


def test_the_wheel_holds_every_file_and_solves(wheel, new):
    sources = wheel.parents[1]
    expected = {
        str(file.relative_to(sources)) for file in (sources / "subdiffx").rglob("*") if file.is_file()
    }
    with zipfile.ZipFile(wheel) as archive:
        assert {name for name in archive.namelist() if ".dist-info/" not in name} == expected
    new.install(wheel)
    new.borrow_fenics()
    new.solves_an_example()


JUPYTER = """
import json, nbclient, nbformat, traitlets.config
notebook = nbformat.read("tablet-tutorial.ipynb", 4)
last = "import json; print(json.dumps([sd.__file__, t80, *fit.values.values()]))"
notebook.cells.append(nbformat.v4.new_code_cell(last))
private = traitlets.config.Config({"KernelManager": {"transport": "ipc"}})
print(json.dumps(nbclient.NotebookClient(notebook, config=private).execute().cells))
"""


def test_the_wheel_runs_the_tutorial_in_a_jupyter_kernel(wheel, new):
    new.install(wheel)
    new.borrow_fenics()
    new.subdiffx("example", "tablet")
    *cells, last = json.loads(call("python3", "-c", JUPYTER, env=new.env, cwd=new.work).stdout)
    home, t80, *fitted = json.loads(last["outputs"][0]["text"])
    assert Path(home).is_relative_to(new.packages)

    def hours_to_80(*values):
        return brentq(lambda t: released(np.array([t]), *values, radius=2.5)[0] - 80, 1, 50)

    truth = hours_to_80(0.7, 0.8, 1)
    low, high = t80["interval"]
    assert t80["median"] == pytest.approx(hours_to_80(*fitted), abs=(high - low) / 20)
    assert 0.95 * truth < low < truth < high < 1.05 * truth
    assert any(f"give {truth:.2f} hours" in cell["source"] for cell in cells)
    for cell in cells:
        outputs = cell.get("outputs", [])
        assert [output for output in outputs if "Warning" in output.get("text", "")] == []
        pictures = sum("image/png" in output.get("data", {}) for output in outputs)
        assert pictures == ("alt" in cell["metadata"]), cell["id"]


def test_an_install_from_a_git_url_solves(new, tmp_path):
    sources = copy_sources(tmp_path / "repository")
    shutil.copy(ROOT / ".gitignore", sources)
    git = [
        "git",
        "-c",
        "user.name=Test",
        "-c",
        "user.email=test@example.invalid",
        "-c",
        "commit.gpgsign=false",
    ]
    for arguments in (["init"], ["add", "."], ["commit", "--no-verify", "-m", "All"]):
        call(*git, *arguments, cwd=sources)
    new.install(f"git+{sources.as_uri()}")
    shutil.rmtree(sources)
    new.borrow_fenics()
    new.solves_an_example()


def test_without_dolfinx_the_command_says_how_to_get_it(wheel, new):
    new.install(wheel)
    new.subdiffx("--help")
    new.subdiffx("example", "chloride")
    for arguments in (["run", "chloride.toml"], ["info"]):
        done = new.subdiffx(*arguments, check=False)
        assert done.returncode in (1, 2)
        assert "[binary]" in done.stderr
        assert "conda" in done.stderr
        assert "Traceback" not in done.stderr


def test_the_recipe_for_the_official_image_installs_beside_its_dolfinx(new, tmp_path):
    (step,) = re.findall(r"^RUN (.*pip install.*)", ON_OFFICIAL, re.M)
    (path,) = re.findall(r"^ENV PYTHONPATH=(.*)", ON_OFFICIAL, re.M)
    new.env["PYTHONPATH"] = path.replace("${PYTHONPATH}", f"{new.fenics}:")  # as in the official image
    (new.work / "subdiffx").mkdir()
    (new.work / "subdiffx" / "__init__.py").write_text("raise SystemExit('a clone of the user')")
    sources = copy_sources(tmp_path / "context")
    call("sh", "-c", f"umask 077; {step}", env=new.env, cwd=sources)
    shutil.rmtree(sources)
    assert {entry.name.partition("-")[0] for entry in new.packages.iterdir()} == {"others.pth", "subdiffx"}

    # Another user must be able to read all of it, and has no right to write to it or, maybe, to a home.
    installed = {
        path: path.stat() for path in [new.command, *new.packages.rglob("*")] if path.suffix != ".pth"
    }
    assert [path for path, status in installed.items() if not status.st_mode & 0o004] == []
    new.env = {key: value for key, value in new.env.items() if not key.startswith(("XDG_", "MPLCONFIG"))}
    new.env["HOME"] = "/proc/nobody"  # which not even root can create
    new.solves_an_example()
    assert {new.command, *new.packages.rglob("*")} == {*installed, new.packages / "others.pth"}
    assert [path for path, status in installed.items() if path.stat().st_mtime != status.st_mtime] == []


@pytest.mark.parametrize("order", ["h5py, dolfinx.io", "dolfinx.io, h5py"])
def test_h5py_and_dolfinx_share_a_process(order, tmp_path):
    """Each may bring an HDF5 library of its own."""
    code = f"""
from mpi4py import MPI
import {order}
mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
for _ in range(2):
    with dolfinx.io.XDMFFile(mesh.comm, "mesh.xdmf", "w") as file:
        file.write_mesh(mesh)
    with h5py.File("mesh.h5") as file:
        assert (file["Mesh/mesh/geometry"][()] == mesh.geometry.x[:, :2]).all()
"""
    call(sys.executable, "-c", code, cwd=tmp_path)


class Machine:
    """A checkout on a machine whose python3 is too old, with stand-ins for Python 3.12, pip, uv and conda."""

    PYTHON = """
case "$*" in
    *realpath*) echo "$0" ;;
    "-m venv .venv") echo venv >>"$LOG"; mkdir .venv/bin; cp "$0" .venv/bin/python ;;
    "-m pip install"*) echo pip >>"$LOG"; echo "$*" >.venv/asked; [ -z "$OFFLINE" ] || exit 1
        for name in subdiffx mpirun; do cp "$0" .venv/bin/$name; done ;;
esac"""
    UV = """
echo uv >>"$LOG"; [ -z "$OFFLINE" ] || exit 1
mkdir -p "$UV_PYTHON_INSTALL_DIR/3.12/bin"; cp "$NEW_PYTHON" "$UV_PYTHON_INSTALL_DIR/3.12/bin/python3"
"""
    CONDA = """
echo "${0##*/}" >>"$LOG"; mkdir -p .venv/conda-meta .venv/bin; [ -z "$UNSOLVABLE" ] || exit 1
cp "$NEW_PYTHON" .venv/bin/python
"""

    def __init__(self, folder, *condas, name="a checkout"):
        self.checkout, tools, self.log = folder / name, folder / "bin", folder / "log"
        shutil.copytree(ROOT / "scripts", self.checkout / "scripts")
        for name in ("Makefile", "pyproject.toml", "constraints.txt", "environment.yml"):
            shutil.copy(ROOT / name, self.checkout)
        tools.mkdir()
        for name in ("bash", "cat", "cksum", "cp", "dirname", "head", "make", "mkdir", "rm", "touch"):
            (tools / name).symlink_to(shutil.which(name))
        scripts = {
            "python3": "exit 1",
            "gcc": "",
            "uname": 'echo "${PLATFORM:-Linux x86_64}"',
            "uv": self.UV,
            "new": self.PYTHON,
        } | dict.fromkeys(condas, self.CONDA)
        for name, script in scripts.items():
            (tools / name).write_text(f"#!/bin/sh\n{script}\n")
            (tools / name).chmod(0o755)
        self.env = {"PATH": str(tools), "HOME": folder, "LOG": self.log, "NEW_PYTHON": tools / "new"}

    def setup(self, **env):
        """What `make setup` called, and its complaint if it failed."""
        self.log.write_text("")
        done = call("make", "setup", env=self.env | env, cwd=self.checkout, check=False)
        self.said = done.stdout + done.stderr
        return self.log.read_text().split(), done.stderr if done.returncode else None


def test_make_gets_a_python_and_then_does_only_what_is_needed(tmp_path):
    machine = Machine(tmp_path)
    assert machine.setup() == (["uv", "venv", "pip"], None)
    assert machine.setup() == ([], None)
    (machine.checkout / "constraints.txt").write_text("numpy==2\n")
    assert machine.setup() == (["pip"], None)
    (machine.checkout / ".venv" / "bin" / "python").unlink()
    assert machine.setup() == (["venv", "pip"], None)
    machine.checkout = machine.checkout.rename(tmp_path / "moved")
    assert machine.setup() == (["venv", "pip"], None)


def test_make_explains_a_failure_and_recovers_from_it(tmp_path):
    machine = Machine(tmp_path)
    assert "pyenv install 3.12" in machine.setup(OFFLINE="1")[1]
    assert "PYTHON=python3 is not" in machine.setup(PYTHON="python3")[1]
    assert "run make again" in machine.setup(PYTHON="new", OFFLINE="1")[1]
    assert machine.setup(PYTHON="new") == (["venv", "pip"], None)


def test_make_prefers_conda_and_keeps_the_kind_that_it_has(tmp_path):
    machine = Machine(tmp_path, "conda", "micromamba", name="checkout")
    asked = machine.checkout / ".venv/asked"
    assert machine.setup(PLATFORM="Darwin arm64") == (["micromamba", "pip"], None)
    assert "has conda-forge's DOLFINx" in machine.said
    assert asked.read_text().endswith("--constraint .venv/constraints.txt --editable .[dev]\n")
    assert machine.setup() == ([], None)
    (machine.checkout / "constraints.txt").write_text("numpy==2\n")
    assert machine.setup() == (["pip"], None)
    (machine.checkout / "environment.yml").write_text("dependencies: [numpy=2]\n")
    assert machine.setup(CONDA="conda") == (["conda", "pip"], None)

    assert machine.setup(DOLFINX="wheel") == (["uv", "venv", "pip"], None)
    assert "has the community wheel" in machine.said
    assert asked.read_text().endswith("--constraint constraints.txt --editable .[binary,dev]\n")
    assert machine.setup() == ([], None)
    (machine.checkout / "constraints.txt").write_text("numpy==3\n")
    assert machine.setup() == (["pip"], None)
    assert machine.setup(DOLFINX="conda") == (["micromamba", "pip"], None)


def test_make_falls_back_on_the_wheel_unless_conda_was_asked_for(tmp_path):
    machine = Machine(tmp_path, "mamba", name="checkout")
    assert "Use conda or wheel" in machine.setup(DOLFINX="spack")[1]
    assert "DOLFINX=wheel" in machine.setup(DOLFINX="conda", UNSOLVABLE="1")[1]
    assert "only for Linux x86-64" in machine.setup(PLATFORM="Linux aarch64", UNSOLVABLE="1")[1]
    assert machine.setup(UNSOLVABLE="1") == (["mamba", "uv", "venv", "pip"], None)
    assert "Falling back" in machine.said

    # A request that cannot be met leaves .venv as it was.
    assert "Found no absent" in machine.setup(DOLFINX="conda", CONDA="absent")[1]
    assert machine.setup() == ([], None)
    machine.checkout = machine.checkout.rename(tmp_path / "with a space")
    assert "holds a space" in machine.setup(DOLFINX="conda")[1]


def test_pip_is_held_to_the_versions_that_conda_installed(tmp_path):
    pins = runpy.run_path(ROOT / "scripts/constraints.py")["pins"]
    (tmp_path / "pins").write_text("# numpy==0\nnumpy==2.5.5\nfenics-ufl==1\nsetuptools==2\ntomli_w==1.2\n")
    files = ["numpy-2.5.4.dist-info/RECORD", "fenics_ufl-3.dist-info/RECORD", "setuptools-4-py3.10.egg-info"]
    files.append("setuptools/_vendor/tomli_w-0.1.dist-info/RECORD")
    (tmp_path / "conda-meta").mkdir()
    record = {"files": [f"lib/python3.12/site-packages/{file}" for file in files]}
    (tmp_path / "conda-meta/some.json").write_text(json.dumps(record))
    expected = {"numpy": "2.5.4", "fenics-ufl": "3", "setuptools": "4", "tomli-w": "1.2"}
    assert pins(tmp_path / "pins", tmp_path) == expected
