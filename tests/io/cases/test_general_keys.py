"""The keys beyond the paper's model: what they pass to Python, and what they do to a run's identity."""

import tomllib

import pytest
from cases import LINE, written

import subdiffx as sd
from subdiffx.io.cases.case import read_case
from subdiffx.io.cases.identity import identity, require_same
from subdiffx.io.cases.output import Label

GENERAL = """\
[parameters]
L = 2
minute = 60
[tables]
level = "logs/level.csv"
[regions]
core = "x < L/4"
[model]
alpha = { core = 0.5, default = 0.8 }
capacity = 2.5
tempering = 0.1
velocity = ["1 - y", 0]
[model.memory.immobile]
alpha = 0.6
capacity = 0.5
[species.a]
source = "b - a"
[species.a.boundary.left]
value = "level(minute*t)"
[species.a.boundary.right]
outflow = true
[species.b]
diffusivity = 0
[points.well]
at = ["L/2", 0.5]
rate = "t < 2"
amount = "L"
species = "a"
[mesh]
shape = "rectangle"
bounds = [[0.25, "L"], [0, 1]]
cells = 4
coordinates = "cylindrical"
periodic = ["y"]
[time]
end = 1
[output]
title = "Two species"
[output.integrals]
spread = "x^2*a"
[output.series]
total = "a_mass + b_mass"
[output.labels]
t = { text = "Time", unit = "min", scale = "minute" }
a_mass = "Dissolved"
[data]
t = "{Time (s)}"
"""


@pytest.fixture
def file(tmp_path):
    (tmp_path / "logs").mkdir()
    for name, last in {"level": 3, "copy": 3, "other": 3.5}.items():
        (tmp_path / f"logs/{name}.csv").write_text(f"t,level\n0,1\n100,{last}\n")
    return written(tmp_path, GENERAL)


def test_every_key_reaches_python(file):
    case = read_case(file)
    problem, domain = case.problem, case.problem.domain
    assert (problem.alpha, problem.capacity, problem.tempering) == ({"core": 0.5, "default": 0.8}, 2.5, 0.1)
    assert (problem.velocity, problem.regions) == (["1 - y", 0], {"core": "x < L/4"})
    assert problem.memory == {"immobile": sd.Memory(0.6, capacity=0.5)}
    conditions = {"left": sd.Value("level(minute*t)"), "right": sd.Outflow()}
    assert problem.species == {
        "a": sd.Species(source="b - a", boundary=conditions),
        "b": sd.Species(diffusivity=0),
    }
    assert problem.points == {"well": sd.PointSource([1, 0.5], rate="t < 2", amount="L", species="a")}
    assert [list(column) for column in problem.tables["level"]] == [[0, 100], [1, 3]]
    assert (domain.coordinates, domain.periodic) == ("cylindrical", ("y",))
    assert (case.observed.integrals, case.observed.series) == (
        {"spread": "x^2*a"},
        {"total": "a_mass + b_mass"},
    )
    assert case.output.labels == {"t": Label("Time", "min", 60), "a_mass": Label("Dissolved")}
    assert case.data == {"t": "{Time (s)}"}


@pytest.mark.parametrize("shape", ['"interval"', '"disk"\nradius = 1'])
def test_a_tolerance_needs_no_cells(tmp_path, shape):
    text = LINE.replace('"interval"\nbounds = [0, 1]\ncells = 40', f"{shape}\ntolerance = 1e-3")
    assert read_case(written(tmp_path, text)).problem.domain.tolerance == 1e-3


def test_new_keys_at_their_defaults_leave_the_identity(tmp_path):
    defaults = (
        "model.capacity=1.0 model.tempering=0 model.velocity=[0] mesh.coordinates=Cartesian mesh.periodic=[]"
    )
    empty = [f"{key}={{}}" for key in "model.memory species regions points tables output.series".split()]  # noqa: SIM905
    plain = identity(read_case(written(tmp_path)))
    assert identity(read_case(written(tmp_path), defaults.split() + empty)) == plain


CHANGES = """\
model.alpha.core=0.4 model.capacity=2 model.tempering=0 model.velocity=[1,0] model.memory.immobile.capacity=1
model.memory.slow.alpha=0.1 species.a.source=b species.b.initial.core=1 species.a.boundary.right.flux=0
species.a.memory.own.alpha=0.3 points.well.at=[1,0] points.well.rate=1 points.well.amount=1 regions.core=x<1
mesh.coordinates=cartesian mesh.periodic=[] mesh.tolerance=0.01 tables.level=logs/other.csv
output.integrals.spread=x*a output.series.total=a_mass"""
FREE = "tables.level=logs/copy.csv data.t={2}/60 output.labels.t.unit=h output.title=T output.animation=true"


def test_the_identity_has_what_changes_results_and_nothing_else(file):
    first = identity(read_case(file))
    for change in CHANGES.split():
        with pytest.raises(sd.InputError, match=change.partition("=")[0].removesuffix(".flux")):
            require_same(first, identity(read_case(file, [change])), "the folder")
    assert identity(read_case(file, FREE.split())) == first


def test_set_needs_no_quotes_and_removes_rivals(file):
    changes = [
        "model.velocity=[max(-y, sin(2*(x + 1))), 2 * x]",
        "species.b.diffusivity.core=[[L, 0], [0, L/2]]",
        "Species.A.Boundary.Right.Transfer=2",
        "species.a.boundary.left.outflow=TRUE",
        "mesh.periodic=[y]",
        "output.labels.total=All of it",
        "data.rows={2} > 0",
    ]
    document = read_case(file, changes).document
    assert document["model"]["velocity"] == ["max(-y, sin(2*(x + 1)))", "2 * x"]
    assert document["species"]["b"]["diffusivity"] == {"default": 0, "core": [["L", "0"], ["0", "L/2"]]}
    assert document["species"]["a"]["boundary"] == {"left": {"outflow": True}, "right": {"transfer": 2}}
    assert document["output"]["labels"]["total"] == {"text": "All of it"}
    assert document["data"] == {"t": "{Time (s)}", "rows": "{2} > 0"}


def test_the_text_finds_its_tables_from_another_folder(file):
    folder = file.parent / "deep" / "er"
    folder.mkdir(parents=True)
    text = read_case(file).text({("species", "a", "capacity"): 3}, folder)
    assert tomllib.loads(text)["tables"] == {"level": "../../logs/level.csv"}
    assert identity(read_case(written(folder, text))) == identity(read_case(file, ["species.a.capacity=3"]))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("parameters.L=2*alpha", "parameters.L.*not one number"),
        ("model.memory.slow.capacity=1", "model.memory.slow.alpha is missing"),
        ("points.spill.amount=1", "points.spill.at is missing"),
        ("points.spill.at=[0, 0]", "points.spill.rate is missing"),
        ("points.well.species=c", "points.well.species = 'c'"),
        ("species.a.boundary.right.outflow=1", "outflow = 1: give true or false"),
        ("species.a.boundary.right.outflow=false", r"\[species.a.boundary.right\] is empty"),
        ("mesh.coordinates=polar", "mesh.coordinates.*cylindrical"),
        ("mesh.periodic=r", "mesh.periodic = 'r'"),
        ("tables.level=nowhere.csv", "tables.level.*cannot be opened"),
        ("output.labels.totl=All", "output.labels.totl.*Did you mean 'total'"),
        ("output.labels.x.scale=0.001", "output.labels.x.scale.*name the unit"),
        ("output.labels.t.scale=0", "output.labels.t.scale.*positive"),
        ("model.outflow=true", r"belongs under \[boundary.NAME\]"),
    ],
)
def test_faults_are_named_once(file, change, message):
    with pytest.raises(sd.InputError, match=message) as caught:
        read_case(file, [change])
    assert "\n" not in str(caught.value)
