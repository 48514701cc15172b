"""Reading case files: every spelling gives one case, and every fault one message."""

import codecs
import re
import tomllib
import tracemalloc
from contextlib import suppress

import numpy as np
import pytest
from cases import LINE, run, series, written
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from subdiffx import InputError
from subdiffx.io.cases.case import read_case
from subdiffx.io.cases.identity import identity, require_same
from subdiffx.runtime import limits

FULL = """\
# Façade, 20 °C
[parameters]
omega = 5
shift = -0.5

[model]
alpha = 0.5
initial = "sin(pi*x)"
source = "exp(-x + shift)*cos(omega*t)"

[mesh]
shape = "rectangle"
bounds = [[-1, "pi"], [0, 1]]
cells = [6, 3]

[boundary.left]
transfer = 2
ambient = 1e-1

[time]
end = 1
steps = 20

[method]
decomposition = "resummed"

[output]
frames = 2
checkpoint_seconds = 60

[output.probes]
"façade" = [0.5, 0.5]
"""


def keys_in(change):
    return re.sub(r"(?m)^(?!omega|shift)\[?[a-z_]+(?= =|\]|\.)", lambda key: change(key[0]), FULL)


def curly(left, right):
    return re.sub(r'"(.*?)"', rf"{left}\1{right}", FULL)


SPELLINGS = {
    "byte-order mark": FULL.encode("utf-8-sig"),
    "UTF-16": FULL.encode("utf-16"),
    "UTF-16 big-endian": codecs.BOM_UTF16_BE + FULL.encode("utf-16-be"),
    "UTF-16 without a mark": FULL.encode("utf-16-le"),
    "UTF-32": FULL.encode("utf-32"),
    "code page": FULL.encode("cp1252"),
    "curly quotes in a code page": curly("“", "”").encode("cp1252"),
    "CRLF": FULL.replace("\n", "\r\n").encode(),
    "CR": FULL.replace("\n", "\r").encode(),
    "German quotes": curly("„", "“").encode(),
    "single curly quotes": curly("‘", "’").encode(),
    "π": FULL.replace("pi", "π").encode(),
    "bare π": FULL.replace('"pi"', "π").encode(),
    "Unicode minus": FULL.replace("-", "−").encode(),
    "no-break spaces": FULL.replace(" ", "\xa0").encode(),
    "capital keys": keys_in(str.upper).encode(),
    "title keys": keys_in(str.title).encode(),
    "capital keywords": FULL.replace("rectangle", "Rectangle").replace("resummed", "RESUMMED").encode(),
    "hyphen in a key": FULL.replace("checkpoint_seconds", "checkpoint-seconds").encode(),
    "bare accents": FULL.replace('"façade"', "façade").replace("alpha", "α").encode(),
    "short decimals": FULL.replace("0.5", ".5").replace("end = 1", "end = 1.").encode(),
    "expressions for numbers": FULL.replace("= 20", '= "4*omega"').replace("= 0.5", '= "-shift"').encode(),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings_give_the_same_problem(tmp_path, spelling):
    plain = identity(read_case(written(tmp_path, FULL)))
    assert SPELLINGS[spelling] != FULL.encode()
    (tmp_path / "other.toml").write_bytes(SPELLINGS[spelling])
    other = identity(read_case(tmp_path / "other.toml"))
    require_same(plain, other, spelling)
    assert other["settings"]["output.probes.façade"] == [0.5, 0.5]
    assert other["settings"]["mesh.bounds"] == [[-1, np.pi], [0, 1]]


def test_typography_gives_the_same_numbers_in_any_folder(tmp_path):
    folder = tmp_path / "études de cas"
    folder.mkdir()
    typed = curly("“", "”").replace("pi", "π").replace("-", "−").replace("[model]", "[Model]")
    (folder / "béton armé.toml").write_bytes(typed.replace("\n", "\r\n").encode("utf-16"))
    result = run(folder / "béton armé.toml")
    assert result == folder / "béton armé-results"
    assert (result / "series.csv").read_bytes() == (run(written(tmp_path, FULL)) / "series.csv").read_bytes()


REFUSED = [
    ("alpha = 0.5", "alpha = 0,5", "line 2.*decimal comma"),
    ("alpha = 0.5", 'alpha = "0,5"', "model.alpha.*decimal comma"),
    ("[0, 1]", "[0, 1,5]", "decimal comma"),
    ("steps = 10", "steps = 10\n[output]\ntimes = [0,5, 1]", "decimal comma"),
    ("steps = 10", "steps = 1,000", "thousands"),
    ("alpha = 0.5", "alpha = 0.5\nsoruce = 1", "model.soruce = 1.*Did you mean 'source'"),
    ("[model]", "[modle]", r"\[modle\].*Did you mean 'model'"),
    ("end = 1", "end = 1\nalpha = 1", r"time.alpha.*belongs under \[model\]"),
    ("alpha = 0.5", "alpha = 0.5\nalpha = 0.6", "given twice"),
    ("alpha = 0.5", "alpha = 0.5\nAlpha = 0.6", "model.alpha.*another spelling"),
    ("alpha = 0.5\n", "", "model.alpha is missing"),
    ("alpha = 0.5", "alpha = 0", "model.alpha = 0.*above 0"),
    ("alpha = 0.5", "alpha = true", "model.alpha = True"),
    ("alpha = 0.5", 'alpha = "u"', "model.alpha.*cannot depend on the solution"),
    ("end = 1", "end = 2*pi", "in quotes"),
    ("end = 1", "end = 2026-01-01", "time.end.*give a number"),
    ("end = 1\n", "", "time.end is missing"),
    ("steps = 10", "steps = 10\ntolerance = 1e-6", "time.steps and time.tolerance"),
    ("steps = 10", "steps = 10.5", "time.steps = 10.5.*whole"),
    ("steps = 10", "steps = 1e12", "time.steps.*10,000,000"),
    ("steps = 10", "steps = 10\ngrading = 3", "time.grading = 3.*1.4499"),
    ('"interval"', '"intervall"', "mesh.shape.*Did you mean 'interval'"),
    ("cells = 40", "size = 0.1", "mesh.size.*takes bounds and cells"),
    ("cells = 40\n", "", "mesh.cells is missing"),
    ("cells = 40", 'cells = 40\nfile = "a.msh"', "mesh.file and mesh.shape"),
    ("cells = 40", 'cells = 40\n[output]\ndirectory = "C:\\data"', "backslash"),
    ("cells = 40", 'cells = 40\n[output]\ndirectory = "my\\results"', "output.directory.*backslash"),
    ("[time]", "[boundary.left]\nvalue = 1\nflux = 0\n[time]", "left.value and boundary.left.flux"),
    ("[time]", "[boundary.left]\nambient = 1\n[time]", "left.ambient.*needs boundary.left.transfer"),
    ("[time]", "[boundary.left]\n[time]", r"\[boundary.left\] is empty"),
    ("[time]", "[boundary]\nleft = 1\n[time]", r"boundary.left = 1.*section"),
    ("[time]", "[boundary.lfet]\nvalue = 1\n[time]", "boundary.lfet.*Did you mean 'left'"),
    ("[time]", "[output]\nframes = 2\ntimes = [1]\n[time]", "output.frames and output.times"),
    ("[time]", "[output]\ntimes = [2]\n[time]", "output.times = 2.*time.end"),
    ("[time]", "[output]\nframes = -1\n[time]", "output.frames = -1"),
    ("[time]", "[output]\ncheckpoint_seconds = -1\n[time]", "output.checkpoint_seconds"),
    ("[time]", "[output.probes]\np = [7]\n[time]", "output.probes.p.*outside"),
    ("[time]", "[output.probes]\nMass = [0.5]\n[time]", "name of its own"),
    ("[time]", "[output.profiles]\np = { from = [0] }\n[time]", "output.profiles.p.*both ends"),
    ("[time]", "[output.profiles]\np = { from = [0], to = [2] }\n[time]", "profiles.p.to.*outside"),
    ("[time]", '[parameters]\na = "b"\nb = "2*a"\n[time]', "a, b are defined by one another"),
    ("[time]", "[parameters]\nx = 1\n[time]", "parameters.x.*rename"),
    ("[time]", '[method]\npetsc = { ksp_view = ":notes.txt" }\n[time]', "method.petsc.ksp_view"),
    ("[model]", "format = 2\n[model]", "format = 2.*Upgrade"),
    ("[model]", "Format = 2\n[model]", "format = 2.*Upgrade"),
    ("sin(pi*x)", "sin(pi*y)", "model.initial.*no coordinate y"),
    ("sin(pi*x)", "open('case.toml', 'w')", "model.initial.*not a known function"),
]


@pytest.mark.parametrize(("old", "new", "message"), REFUSED, ids=[row[2] for row in REFUSED])
def test_faults_are_named_and_leave_nothing_behind(tmp_path, old, new, message):
    assert old in LINE
    with pytest.raises(InputError, match=message) as caught:
        run(written(tmp_path, LINE.replace(old, new, 1)))
    assert "\n" not in str(caught.value)  # one mistake has no echoes
    assert [file.name for file in tmp_path.iterdir()] == ["case.toml"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "model.alpha is missing"),
        (b"PK\x03\x04 a document", "not plain text"),
        (LINE.encode("utf-16")[:-1], "encoding"),
        (b"a = " + b"[" * 100_000, "nest deeper"),
        (b"a." * 100_000 + b"b = 1", "more parts"),
        (b"a = " + b"9" * 100_000, "digits"),
        (b"#" * (limits.CASE_BYTES + 1), "larger than the limit"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_files_past_the_limits_are_refused_in_little_memory(tmp_path, content, message):
    (tmp_path / "case.toml").write_bytes(content)
    tracemalloc.start()
    with pytest.raises(InputError, match=message) as caught:
        read_case(tmp_path / "case.toml")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3 * limits.CASE_BYTES
    assert len(str(caught.value)) < 600


def test_missing_file_and_folder(tmp_path):
    for path in (tmp_path / "nowhere.toml", tmp_path):
        with pytest.raises(InputError, match="cannot be opened"):
            read_case(path)


def test_set_changes_adds_and_replaces(tmp_path):
    changes = [
        "Model.Alpha=1/4",
        "model.source=where(x<0, 1, 2)",
        "model.initial.sand=2",
        "parameters.OMEGA=7",
        "mesh.cells=[2, 2]",
        "time.tolerance=1e-6",
        "boundary.left.value=3",
        "output.times=[0.5]",
        "method.petsc.pc_type=lu",
    ]
    case = read_case(written(tmp_path, FULL), changes).understood()
    assert case["model"]["alpha"] == 0.25
    assert case["model"]["source"] == "where(x<0, 1, 2)"
    assert case["model"]["initial"] == {"default": "sin(pi*x)", "sand": 2}
    assert case["parameters"] == {"omega": 7, "shift": -0.5}
    assert case["mesh"]["cells"] == [2, 2]
    assert case["time"] == {"end": 1, "grading": 1, "tolerance": 1e-6}
    assert case["boundary"]["left"] == {"value": 3}
    assert case["output"]["times"] == [0.5]
    assert case["method"]["petsc"] == {"pc_type": "lu"}


def test_set_names_a_component_as_a_fit_does(tmp_path):
    path = written(tmp_path, FULL)
    changed = read_case(path, ["velocity=[1, 2]", "velocity.y=5"])
    assert changed.document["model"]["velocity"] == [1, 5]
    changed = read_case(path, ["velocity={sand = [1, 2]}", "velocity.sand.x=5"])
    assert changed.document["model"]["velocity"] == {"sand": [5, 2]}


def test_set_takes_the_short_names_of_a_fit(tmp_path):
    more = "[model.memory.slow]\nalpha = 0.5\n[points.well]\nat = [0.5, 0.5]\nrate = 1\n"
    path = written(tmp_path, FULL + more)
    short = {"α": 0.3, "Omega": 7, "initial.sand": 2, "slow.capacity": 4, "well.rate": 5}
    long = ["model.alpha", "parameters.omega", "model.initial.sand", "model.memory.slow.capacity"]
    whole = dict(zip([*long, "points.well.rate"], short.values(), strict=True))
    found = read_case(path, short).document
    assert found == read_case(path, whole).document != read_case(path).document
    both = written(tmp_path, FULL.replace("[parameters]", "[parameters]\ncapacity = 2"))
    with pytest.raises(InputError, match=r"write parameters.capacity or model.capacity"):
        read_case(both, ["capacity=3"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("model.alpha", "section.key=value"),
        ("end=3", r"belongs under \[time\]"),
        ("model.alpah=0.3", "Did you mean 'alpha'"),
        ("model.alpha=0,3", "decimal comma"),
        ("parameters.omgea=1", "Did you mean 'omega'"),
        ("mesh.cells=[2, 2", "--set"),
    ],
)
def test_bad_set_is_refused(tmp_path, change, message):
    with pytest.raises(InputError, match=message):
        read_case(written(tmp_path, FULL), [change])


def test_parameters_may_use_each_other_and_alpha(tmp_path):
    text = '[parameters]\nb = "2*a"\na = "alpha + L"\nL = 1\n' + LINE.replace("end = 1", 'end = "b"')
    case = read_case(written(tmp_path, text))
    assert case.constants.parameters == {"b": 3, "a": 1.5, "L": 1}
    assert series(run(case.path))["t"][-1] == 3


def test_text_of_a_changed_case_reads_back(tmp_path):
    case = read_case(written(tmp_path, FULL))
    text = case.text({("model", "alpha"): 0.25, ("boundary", "left", "transfer"): 3}, tmp_path)
    expected = tomllib.loads(FULL.replace("alpha = 0.5", "alpha = 0.25").replace("fer = 2", "fer = 3"))
    assert tomllib.loads(text) == expected


FUZZ = settings(
    max_examples=300, derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
NOISE = st.text("[]{}\"'“”‘’\\#=,.;\n\t −-+eπ0159aé\0", max_size=4)
KEYS = st.sampled_from(
    """format parameters parameters.omega model model.alpha model.initial model.source model.reaction
    model.diffusivity model.diffusivity.a mesh.shape mesh.bounds mesh.cells boundary boundary.left
    boundary.top.flux boundary.left.transfer time.end time.steps time.grading time.points time.tolerance
    method.scheme method.degree method.modes method.petsc output.directory output.frames output.times
    output.means output.fluxes output.probes.p output.profiles.p output.profiles.p.from
    output.checkpoint_seconds model.capacity model.velocity model.memory.a model.memory.a.alpha species.a
    species.a.alpha species.a.boundary.left.outflow regions.a points.a.at points.a.rate tables.a mesh.periodic
    mesh.coordinates mesh.tolerance output.integrals.a output.series.a output.labels.t output.labels.t.scale
    output.title output.animation data data.t""".split()  # noqa: SIM905
)
ATOMS = st.sampled_from(
    '0 1 2 -1 0.5 1e-320 1e308 nan inf true 1979-05-27 07:32:00 "" "x" "t" "pi" "left" "omega" "1/0"'.split()  # noqa: SIM905
)
VALUES = st.recursive(
    ATOMS,
    lambda inner: (
        st.lists(inner, max_size=3).map(lambda items: f"[{', '.join(items)}]")
        | st.tuples(st.sampled_from(["a", "value", "from", "default"]), inner).map(
            "{{ {0[0]} = {0[1]} }}".format
        )
    ),
    max_leaves=5,
)


@FUZZ
@given(st.lists(st.tuples(st.integers(0, len(FULL)), st.integers(0, 3), NOISE), min_size=1, max_size=3))
def test_mangled_text_is_read_or_refused(tmp_path, edits):
    text = FULL
    for place, length, noise in edits:
        text = text[:place] + noise + text[place + length :]
    with suppress(InputError):
        assert 0 < read_case(written(tmp_path, text)).constants.alpha <= 1


@FUZZ
@given(st.lists(st.tuples(KEYS, VALUES), min_size=1, max_size=2))
def test_any_value_under_any_key_is_read_or_refused(tmp_path, changes):
    with suppress(InputError):
        case = read_case(written(tmp_path, FULL), [f"{key}={value}" for key, value in changes])
        again = read_case(written(tmp_path, case.text({}, tmp_path), "again.toml"))
        assert repr(again.understood()) == repr(case.understood())
