"""[tables.NAME]: a logger's file, as it was saved, is a function in the model."""

import dataclasses
import json

import numpy as np
import pytest

import subdiffx as sd
from subdiffx.io.cases.identity import identity, require_same
from subdiffx.measurements import read_table
from subdiffx.measurements.columns import Formula

LOGGER = """\
"Plot Title: upstream"
"#","Date Time","Conductivity","Temp","Flag"
1,01/02/24 01:00:00 PM,10,20.5,
2,01/02/24 01:01:00 PM,12,20.5,
3,01/02/24 01:02:00 PM,99,20.6,fouled
4,01/02/24 01:03:00 PM,18,20.5,
"""
KEYS = {
    "at": "{Date Time}/60",
    "value": "{Conductivity} - 10",
    "dates": "month-first",
    "rows": '{Flag} != "fouled"',
}
CASE = """\
model.alpha = 1
mesh = { shape = "interval", cells = 2 }
boundary.left.value = "inlet(t)"
time.end = 2
output = { times = [2], probes = { p = [0] } }

[tables.inlet]
file = "logger.csv"
""" + "\n".join(f"{key} = {json.dumps(value)}" for key, value in KEYS.items())


@pytest.fixture
def logger(tmp_path):
    (tmp_path / "logger.csv").write_text(LOGGER)
    (tmp_path / "case.toml").write_text(CASE)
    return tmp_path / "logger.csv"


@pytest.mark.parametrize(
    ("keys", "at", "values"),
    [
        ({}, [0, 1, 3], [0, 2, 8]),
        ({"start": "2024-01-02 12:50"}, [10, 11, 13], [0, 2, 8]),
        ({"lines": [2, 4]}, [0, 1], [0, 2]),
        ({"at": "-{1}", "value": "{4}"}, [-4, -2, -1], [20.5] * 3),
    ],
)
def test_the_keys_of_data(logger, keys, at, values):
    table = read_table("tables.inlet", {"file": logger} | KEYS | keys)
    assert [column.tolist() for column in table] == [at, values]
    assert not table.notes


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, r"has 4\..*\{3\} 'Conductivity'.*at = "),
        ({"at": "{1}"}, "tables.inlet.value is missing"),
        ({"at": "{2}", "value": "{3}"}, "tables.inlet.dates"),
        ({"at": "{1}", "value": 3}, "tables.inlet.value = 3: give a formula of columns"),
        ({"at": "{1}", "value": "{3} - offset"}, "use parameters where it is called"),
        ({"values": "{3}"}, "Did you mean 'value'"),
    ],
)
def test_refusals(logger, keys, message):
    with pytest.raises(sd.InputError, match=message):
        read_table("tables.inlet", {"file": logger} | keys)


@pytest.mark.parametrize(
    ("text", "note"),
    [
        ("x,y\nabout 0,1\n1,2\n2,3\n", "line 2 was not read"),
        ("x,y\n#REF!,1\n1,2\n2,3\n", "line 2 was not read"),
        ("x,y\n1,2\n2,3\ninf,4\n", "line 4 was not read"),
        ("Date,y\n45311.5,2\n45312.5,3\n", "days since 1900"),
        ("x,y\n1,2\n2,3\nMean,2.5\n", ""),
    ],
)
def test_a_row_that_may_be_lost_or_misread_is_named(tmp_path, text, note):
    (path := tmp_path / "level.csv").write_text(text)
    table = read_table("tables.level", path)
    assert table[1].tolist() == [2, 3]
    assert note in table.notes[0] if note else not table.notes


def test_a_case_and_python_say_the_same(logger):
    problem = sd.read_case(logger.with_name("case.toml")).problem
    same = dataclasses.replace(problem, tables={"inlet": {"file": logger} | KEYS})
    np.testing.assert_array_equal(same.tables["inlet"], problem.tables["inlet"])
    assert sd.solve(same, sd.TimeGrid(2), probes={"p": 0}).series["p"][-1] == pytest.approx(5)


def test_a_doubt_about_the_file_is_a_warning_of_the_run(tmp_path):
    (path := tmp_path / "level.csv").write_text("t,level\n0,0%\n1,45%\n")
    problem = sd.Problem(sd.interval([0, 1], 2), 1, source="level(t)", tables={"level": path})
    with pytest.warns(sd.AccuracyWarning) as caught:
        sd.solve(problem, sd.TimeGrid(1))
    assert any("tables.level" in str(w.message) and "45% is 0.45" in str(w.message) for w in caught)


def test_a_checkpoint_notices_other_numbers_and_nothing_else(logger):
    def identified(*settings):
        return identity(sd.read_case(logger.with_name("case.toml"), settings=list(settings)))

    earlier = identified()
    require_same(earlier, identified("tables.inlet.value={3} - 10"), "it")
    for setting in ("value={3} - 9", "start=12:00", "lines=[2, 4]"):
        with pytest.raises(sd.InputError, match=r"tables\.inlet"):
            require_same(earlier, identified(f"tables.inlet.{setting}"), "it")
    logger.write_text(LOGGER.replace("20.5", "21"))
    require_same(earlier, identified(), "it")
    logger.write_text(LOGGER.replace(",18,", ",19,"))
    with pytest.raises(sd.InputError, match=r"tables\.inlet"):
        require_same(earlier, identified(), "it")


def test_the_parameters_in_a_formula():
    assert Formula("data.t", "{b}/hour").uses(["hour", "b"]) == {"hour"}
