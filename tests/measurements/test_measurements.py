"""Measurements in CSV files, as people and spreadsheets save them."""

import contextlib
import csv
import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import subdiffx as sd
from subdiffx import InputError
from subdiffx.measurements.section import Experiment
from subdiffx.measurements.sheets import split_unit
from subdiffx.problem.observed import Observed
from subdiffx.studies.fitting.data.assembly import observations
from subdiffx.studies.fitting.data.matching import Measurables, readings

PLAIN = "t,mass\n0.5,1234.5\n1,-2.25\n20,0.003\n"
GERMAN = PLAIN.replace(",", ";").replace(".", ",")
ROWS = [(0.5, 1234.5), (1, -2.25), (20, 0.003)]
SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=150)


OBSERVED = Observed(probes={name: [0.5] for name in ("centre", "a", "b")})


@pytest.fixture(scope="module")
def problem():
    return sd.Problem(sd.interval([0, 1], 2), alpha=0.5)


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    path = tmp_path_factory.mktemp("measurements") / "données 1.csv"

    def source(content):
        if isinstance(content, dict):
            return content
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return source


@pytest.fixture(scope="module")
def read(source, problem):
    """The columns of a file with this content, or of these arrays."""
    names = Measurables(problem, OBSERVED)
    return lambda content, skipped=(): readings(Experiment(), source(content), names, {}, skipped)


@pytest.fixture(scope="module")
def points(source, problem):
    """The same as the points of a fit."""
    return lambda content: observations([Experiment(files=[source(content)])], [problem], [OBSERVED], None)


FORMS = {
    "plain": PLAIN,
    "semicolons and decimal commas": GERMAN,
    "tabs and decimal commas": GERMAN.replace(";", "\t"),
    "bars": PLAIN.replace(",", " | "),
    "spaces": PLAIN.replace(",", "   "),
    "quoted decimal commas": 't,mass\n"0,5","1234,5"\n1,"-2,25"\n20,"0,003"\n',
    "byte-order mark": PLAIN.encode("utf-8-sig"),
    "UTF-16": PLAIN.replace(",", "\t").encode("utf-16"),
    "code page": ("Freisetzung bei 37 °C\n" + GERMAN).encode("cp1252"),
    "CRLF": PLAIN.replace("\n", "\r\n"),
    "CR": PLAIN.replace("\n", "\r"),
    "Excel's sep": "sep=;\n" + GERMAN,
    "titles": "Release, run 3;\nTime;12:30\nTemperature;37\n;\n" + GERMAN,
    "a title with another delimiter": "Time; mass of tablet 2\n" + PLAIN,
    "a table of details above": "Date,Time,Operator\n2024-01-02,12:30,X\n\n" + PLAIN,
    "a row of units": PLAIN.replace("mass\n", "mass\n(h),(mg)\n"),
    "comments": "# run 3\n" + PLAIN.replace("1,-", "# 0.7,5\n1,-") + "End of data\n",
    "repeated headings": PLAIN.replace("20,", "t,mass\n20,"),
    "blank rows and columns": ",,,\n,t,mass,\n,0.5,1234.5,\n\n,1,-2.25,\n,,,\n,20,0.003,\n",
    "unsorted rows": "t,mass\n20,0.003\n0.5,1234.5\n1,-2.25",
    "time last": "mass,t\n1234.5,0.5\n-2.25,1\n0.003,20\n",
    "capitals and units": PLAIN.replace("t,mass", "TIME [h], Mass (mg)"),
    "NumPy": "# t,mass\n5.0e-01,1.2345E+03\n1.0e+00,-2.25e0\n2e1,3e-3\n",
    "NumPy with spaces": "# " + PLAIN.replace(",", " "),
    "pandas": ",t,mass\n0,0.5,1234.5\n1,1,-2.25\n2,20,0.003\n",
    "thousands by commas": PLAIN.replace("1234.5", '"1,234.5"'),
    "thousands by points": GERMAN.replace("1234", "1.234"),
    "thousands by narrow spaces": GERMAN.replace("1234", "1\u202f234"),
    "thousands by apostrophes": PLAIN.replace("1234", "1’234"),
    "a Unicode minus": PLAIN.replace("-", "−"),
    "wide digits": PLAIN.replace("20", "２０"),
    "numbers kept as text": PLAIN.replace("20", "'20").replace("0.5", '="0.5"'),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_numbers(read, form):
    table = read(FORMS[form])
    (mass,) = table.items
    assert split_unit(mass.labels["value"])[0].lower() == mass.name == "mass"
    assert sorted(zip(mass.columns["t"], mass.columns["value"], strict=True)) == ROWS
    assert table.warnings == []


def test_all_that_is_left_out_is_reported(read):
    table = read("Run 3\nt;mass;centre;notes\n1;;0,5;\n2;3,5;#N/A;cloudy\n3;4\n4;n/a;1;\nSigned\n")
    assert [item.name for item in table.items] == ["mass", "centre"]
    assert_array_equal(table.items[0].columns["value"], [np.nan, 3.5, 4, np.nan])
    assert_array_equal(table.items[1].columns["value"], [0.5, np.nan, np.nan, 1])
    assert table.remarks == [
        "Titles, units and comments were skipped on line(s) 1, 7.",
        "4 empty cell(s) were skipped.",
    ]
    (warning,) = table.warnings
    assert "'notes' has no numbers" in warning


def test_a_skipped_column_may_hold_anything(read):
    table = read("t,Date,mass\n1,2024-01-02,3\n", skipped=["date"])
    assert [(item.name, *item.columns["value"]) for item in table.items] == [("mass", 3)]


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("t,mass\n1,1.234\n", 1.234),
        ("t;mass\n0,5;1,234\n", 1.234),
        ("t;mass\n0.5;1.234\n", 1.234),
        ("t;mass\n1.000,5;1.234\n", 1234),
        ("t;mass\n1,000.5;1,234\n", 1234),
    ],
)
def test_the_rest_of_the_file_settles_three_decimals(read, text, value):
    assert read(text).items[0].columns["value"].tolist() == [value]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "there are no numbers"),
        ("1,2\n3,4\n", "no column is headed.*2 column.* without headings"),
        ("Zeit;Masse\n1;2\n", "no column is headed.*{1} .Zeit., {2} .Masse.".replace("{", r"\{")),
        ("t,mass\n", "there are no measurements"),
        ("t,mass\n1,\n", "there are no measurements"),
        ("t;mass\n1;1,234\n", "line 2, mass = '1,234': this could be 1.234 or 1234"),
        ("t;mass\n0,5;1.234\n", "line 2, mass = '1.234': this could be 1.234 or 1234"),
        ("t,mass\n0,5,1,25\n", "line 2: 4 cells stand under 2 headings. If the numbers have decimal commas"),
        ("t,mass,\n1,2,5\n", "line 2, column 3 = '5': this column has no heading"),
        ("t mass centre\n1 2 3\n2 4\n", "line 3: 2 cells stand under 3 headings"),
        ("t,mass\n1,2\n2,3 mg\n", "line 3, mass = '3 mg': .*Units belong in the heading"),
        ("t,mass\n1,2\n2,<LOD\n3,4\n", "line 3, mass = '<LOD': this is not a number"),
        ("t,mass\n1,2\n<2,0.1\n", "line 3, t = '<2': only a measured value can be a limit"),
        ("t,mass\n1,2\n2,10³\n", "'10³': this is not a number"),
        ("t,mass\n1,2\n2,#DIV/0!\n", "'#DIV/0!': this is not a number"),
        ("t,mass\n1,2\n#REF!,3\n", "line 3, t = '#REF!'"),
        ("t,mass\n1,2\nMean,2\n", "line 3, t = 'Mean'"),
        ("t,mass\n1,(2.5)\n", "put a minus sign in front"),
        ("t;mass\n0,5;0.5\n1;1.234\n", "this could be 1.234 or 1234"),
        ("t,mass\n1,45%\n", "a percentage is ambiguous"),
        ("t,mass\n12:30,1\n", "a date or a clock time"),
        ("t;mass\n01.02.2024;1\n", "a date or a clock time"),
        ("t,mass\n1,1e999\n", "line 2, mass = inf: give a finite number"),
        ("t,mass\n-1,2\n", "line 2, t = -1.0: count time from 0"),
        ("t,mass\n1,2\n,3\n", "line 3, t = nan: the time is missing"),
        ("time (s),mass,time (h)\n1,2,3\n", "could each be the time"),
        ("1,2\nt,mass\n3,4\n", "line 1: these numbers stand above the headings"),
        ("t,mass\n1,2\nt,centre\n1,3\n", "line 3: a second table"),
        ("t,mass,note\n1,2,ok\nt,centre,note\n1,3,ok\n", "line 3: a second table"),
        ('t,mass,note\n1,2,"open\n2,3,\n', "line 2: a cell runs on"),
        (b"PK\x03\x04 a workbook", "not plain text"),
    ],
)
def test_what_cannot_be_read_for_certain_is_refused(points, content, message):
    with pytest.raises(InputError, match=message):
        points(content)


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"mass": [1]}, "there are no times"),
        ({"t": [1, 2], "mass": [1]}, "mass has 1 values for 2 times"),
        ({"t": [1], "mass": [[1]]}, "data.mass = .*one-dimensional"),
        ({"t": [1], "mass": ["1"]}, "data.mass = .*real numbers"),
        ({"t": [1], "mass": [1j]}, "data.mass = .*real numbers"),
        ({"t": [1, 2], "mass": [1, np.inf]}, "index 1, mass = inf"),
        ({"t": [], "mass": []}, "there are no measurements"),
    ],
)
def test_bad_arrays_are_refused(points, arrays, message):
    with pytest.raises(InputError, match=message):
        points(arrays)


def test_arrays_mark_gaps_by_nan_none_or_a_mask(read):
    table = read({"t": range(3), "a": [1, None, np.nan], "b": np.ma.masked_equal([1, 9, 3], 9)})
    assert_array_equal([item.columns["value"] for item in table.items], [[1, np.nan, np.nan], [1, np.nan, 3]])


@SEEDED
@given(
    rows=st.lists(st.tuples(st.floats(0, 1e9), st.none() | st.floats(-1e12, 1e12)), max_size=5),
    delimiter=st.sampled_from(",;\t"),
    marks=st.sampled_from([".,", ",.", ", ", ".'"]),
    style=st.sampled_from(["", ".3f", ",.2f", ",.3f", ".4E"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    title=st.sampled_from([[], ["Run 3, 37 °C"], ["Time", "9:15"]]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_what_a_spreadsheet_shows_is_what_is_read(
    read, rows, delimiter, marks, style, quoting, title, encoding
):
    shown = [["" if value is None else format(value, style) for value in row] for row in [*rows, (0.5, 0.25)]]
    local = [[cell.translate(str.maketrans(".,", marks)) for cell in row] for row in shown]
    csv.writer(text := io.StringIO(), delimiter=delimiter, quoting=quoting).writerows(
        [title, ["Time (s)", "mass"], *local]
    )
    table = read(text.getvalue().encode(encoding))
    expected = [[float(cell.replace(",", "") or "nan") for cell in row] for row in shown]
    assert_array_equal(
        np.column_stack([table.items[0].columns["t"], table.items[0].columns["value"]]), expected
    )


@SEEDED
@given(st.sampled_from([PLAIN, GERMAN]), st.integers(0, 40), st.text(",;\t\n\"'#.-e01 t(²٣", max_size=6))
def test_a_damaged_file_is_refused_or_gives_a_sound_table(points, text, place, damage):
    with contextlib.suppress(InputError):
        found = points(text[:place] + damage + text[place + 1 :])
        assert found.values.size == found.times.size == len(found.origins)
        assert np.isfinite(found.values).all()
        assert (found.times >= 0).all()
