"""A workbook is read as it looks, or the doubt is named."""

import re
import zipfile
from datetime import datetime, time, timedelta

import openpyxl
import pytest
from openpyxl.chart import BarChart
from openpyxl.utils.datetime import CALENDAR_MAC_1904

from subdiffx import InputError
from subdiffx.measurements import read_table
from subdiffx.measurements.headings import plain_columns
from subdiffx.measurements.readings import mapped
from subdiffx.measurements.section import Experiment, checked_data

TABLE = [["t", "mass"], [1, 10], [2, 20], [3, 30]]
OTHER = [["t", "mass"], [1, 7], [2, 8]]


def book_of(rows=None, **sheets):
    """A cell is a value, or a value and its number format."""
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, content in (sheets or {"Data": rows}).items():
        sheet = book.create_sheet(name)
        for line, row in enumerate(content, 1):
            for column, given in enumerate(row, 1):
                value, *style = given if isinstance(given, tuple) else (given,)
                cell = sheet.cell(line, column, value)
                cell.number_format = style[0] if style else cell.number_format
    return book


@pytest.fixture
def save(tmp_path):
    def save(book, *edits):
        """Each edit is a pattern and its replacement in the XML, for what openpyxl does not write."""
        book.save(path := tmp_path / "data.xlsx")
        with zipfile.ZipFile(path) as archive:
            parts = {name: archive.read(name) for name in archive.namelist()}
        for pattern, replacement in edits:
            assert any(re.search(pattern, part) for part in parts.values())
            parts = {name: re.sub(pattern, replacement, part) for name, part in parts.items()}
        with zipfile.ZipFile(path, "w") as archive:
            for name, part in parts.items():
                archive.writestr(name, part)
        return path

    return save


def read(path, t="{1}", mass="{2}", **keys):
    """The times, the values and the warnings."""
    (experiment,) = checked_data({"t": t, "mass": mass, **keys})
    found = mapped(experiment, path, {})
    columns = found.items[0].columns
    return columns["t"].tolist(), columns["value"].tolist(), " ".join(found.warnings)


def timed(heading, cells):
    return book_of([[heading, "mass"], *([cell, 1] for cell in cells)])


@pytest.mark.parametrize(
    "style", ["[h]:mm:ss", "[mm]:ss", "[h]:mm", "h:mm:ss", "d hh:mm", "yyyy-mm-dd hh:mm"]
)
@pytest.mark.parametrize("mac", [False, True])
def test_elapsed_times_past_a_day_are_no_dates(save, style, mac):
    hours = [0.5, 12, 24, 25.5, 100, 2000]
    book = timed("Time (h)", [(hour / 24, style) for hour in hours])
    book.epoch = CALENDAR_MAC_1904 if mac else book.epoch
    assert read(save(book))[::2] == (pytest.approx(hours), "")


@pytest.mark.parametrize(
    ("heading", "formula", "value", "warning"),
    [
        ("Time (min)", "{1}", 90, ""),
        ("time_min", "{1}", 90, ""),
        ("Hours", "{1}", 1.5, ""),
        ("t / s", "{1}/60", 90, ""),
        ("Time (min)", "{1}/60", 1.5, "read in min, so that 1:30:00 is 90. Check that data.t"),
        ("Time (h)", "{1}/3600", 1.5, ""),
        ("Time (h:min)", "{1}/60", 90, ""),
        ("Time of day", "{1}/60", 90, ""),
        ("Time (min after dose)", "{1}/60", 90, "read in seconds"),
        ("Time", "{1}", 5400, "read in seconds"),
    ],
)
def test_durations_are_in_the_unit_of_their_heading(save, heading, formula, value, warning):
    times, _, warnings = read(save(timed(heading, [timedelta(0), timedelta(minutes=90)])), t=formula)
    assert times == [0, value]
    assert warning in warnings if warning else not warnings


def test_a_stopwatch_under_a_row_of_units(save):
    rows = [["Time", "mass"], ["[min]", "[mg]"], [(time(0, 1, 30), "mm:ss"), 1], [(time(0, 45), "mm:ss"), 2]]
    assert read(save(book_of(rows)), t="{Time}") == ([1.5, 45], [1, 2], "")


def test_a_plain_number_among_durations_is_refused(save):
    with pytest.raises(InputError, match=r"line 3.*holds durations"):
        read(save(timed("t (h)", [timedelta(hours=1), 2])))


@pytest.mark.parametrize(
    ("heading", "cells", "warning"),
    [
        ("Time (min)", [time(0, 30), time(1)], "count in seconds, and not in min"),
        ("Time (mm:ss)", ["00:00", "01:30"], "read as hours and minutes"),
        ("Elapsed", [time(0, 30), time(1)], 'data.start = "0:00"'),
        ("Time", ["12:00:00", "36:00:00"], 'data.start = "0:00"'),
    ],
)
def test_clock_times_that_may_be_durations(save, heading, cells, warning):
    assert warning in read(save(timed(heading, cells)))[2]


def test_a_date_whose_format_shows_only_its_time_stays_a_date(save):
    cells = [(datetime(2024, 3, day, 8), "h:mm") for day in (1, 3)]
    assert read(save(timed("When", cells)), t="{1}/3600")[::2] == ([0, 48], "")


@pytest.mark.parametrize(
    ("heading", "style", "formula", "value", "warning"),
    [
        ("% dissolved", "0%", "{2}", 7, "45% is 45"),
        ("Released (%)", "0.0 %", "100*{2}/1", pytest.approx(7), "45% is 0.45"),
        ("Fraction", "0.00%", "{2}", 0.07, "45% is 0.45"),
        ("% dissolved", '0.00"%"', "{2}", 0.07, ""),
        ("% dissolved", r"0.00\%", "{2}", 0.07, ""),
        ("Count", '0.0,"k"', "{2}", 0.07, "shows thousands"),
        ("Count", "#,##0.00", "{2}", 0.07, ""),
    ],
)
def test_formats_that_scale(save, heading, style, formula, value, warning):
    _, values, warnings = read(save(book_of([["t", heading], [1, (0.07, style)]])), mass=formula)
    assert values == [value]
    assert warning in warnings if warning else not warnings


def test_hidden_rows_are_left_out(save):
    book = book_of(TABLE)
    book.active.row_dimensions[3].hidden = book.active.row_dimensions[9].hidden = True
    times, values, warnings = read(path := save(book))
    assert (times, values) == ([1, 3], [10, 30])
    assert "1 hidden or filtered row(s) were left out, the first on line 3" in warnings
    table = read_table("tables.level", path)
    assert table[1].tolist() == [10, 30]
    assert "hidden" in table.notes[0]


def test_hidden_columns(save):
    book = book_of([["t", "mass", "raw", "mass"], [1, 5, 6, 10], [2, 5, 6, 20]])
    book.active.column_dimensions.group("B", "C", hidden=True)
    path = save(book)
    assert read(path, mass="{mass}") == ([1, 2], [10, 20], "")
    assert "which is hidden" in read(path, mass="{2}")[2]
    assert "hidden columns count too" in read(path, mass="{4}")[2]
    columns = plain_columns(Experiment(), path, [])
    assert columns.plain == [0, 3]
    assert "'raw' is hidden" in columns.warnings[1]
    table = read_table("tables.level", path)
    assert (table[1].tolist(), table.notes) == ([10, 20], [])


def test_a_merged_cell_holds_for_all_its_rows_and_is_measured_once(save):
    rows = [
        ["Group", "t", "mass", "mean"],
        ["A", 1, 10, 11],
        [None, None, 12],
        ["B", 2, 20, 21],
        [None, 3, 22],
    ]
    book = book_of(rows)
    for cells in ("A2:A3", "B2:B3", "D2:D3", "A4:A5"):
        book.active.merge_cells(cells)
    path = save(book)
    assert read(path, "{t}", "{mass}", rows='{Group} == "A"') == ([1, 1], [10, 12], "")
    assert read(path, "{t}", "{mass}", rows='{Group} != "A"') == ([2, 3], [20, 22], "")
    assert read(path, "{t}", "{mean}", rows='{Group} == "A"')[1] == pytest.approx(
        [11, float("nan")], nan_ok=True
    )


def test_merged_headings(save):
    book = book_of([["t", "mass"], [None, "first", "second"], [1, 10, 11], [2, 20, 21]])
    book.active.merge_cells("A1:A2")
    book.active.merge_cells("B1:C1")
    times, values, warnings = read(save(book), "{t}", "{mass}")
    assert (times, values) == ([1, 2], [10, 20])
    assert "spans the columns {2} to {3}" in warnings


def test_sheets_count_as_their_tabs_do(save):
    book = book_of(Secret=OTHER, First=TABLE, Second=OTHER)
    book["Secret"].sheet_state = "hidden"
    book.active = 1
    assert read(save(book), sheet=1)[1] == [10, 20, 30]
    assert read(save(book), sheet="secret")[1:] == ([7, 8], "")
    book.remove(book["Secret"])
    book.create_chartsheet("Plot", 0).add_chart(BarChart())
    _, values, warnings = read(save(book), sheet=2)
    assert values == [10, 20, 30]
    assert "taken as 'First'" in warnings
    with pytest.raises(InputError, match=r"'Plot' .* is a chart"):
        read(save(book), sheet=1)


@pytest.mark.parametrize("cover", [[["Batch", 7]], [["Time", "12:30"], ["Batch", 7], ["Bath", 37]]])
def test_a_cover_with_numbers_is_passed_over(save, cover):
    path = save(book_of(Cover=cover, Data=TABLE))
    assert read(path) == read(path, "{t}", "{mass}") == ([1, 2, 3], [10, 20, 30], "")
    assert plain_columns(Experiment(), path, []).sheet.source.endswith("'Data'")


def test_headings_choose_among_tables_and_a_tie_is_named(save):
    path = save(book_of(Calibration=[["c", "signal"], [1, 2], [2, 4]], Data=TABLE))
    assert read(path, "{t}", "{mass}")[1:] == ([10, 20, 30], "")
    assert "'Calibration' was read, and not 'Data'" in read(path)[2]


FORMULAS = [["t", "raw", "mass"], [1, 5, "=2*B2"], [2, 0, "=2*B3"]]
EMPTY_RESULT = rb"</f><v ?/>|</f><v></v>"


@pytest.mark.parametrize("edits", [[], [(EMPTY_RESULT, b"</f><v>0</v>")]], ids=["empty", "zeros"])
def test_formulas_that_were_never_calculated(save, edits):
    path = save(book_of(FORMULAS), *edits)
    with pytest.raises(InputError, match="line 2, mass: this formula was never calculated"):
        read(path, mass="{mass}")
    assert read(path, mass="{raw}")[1] == [5, 0]


def test_calculated_formulas_may_give_zero_or_nothing(save):
    edits = [
        (rb'<c r="C3"><f>2\*B3</f>(?:<v ?/>|<v></v>)', b'<c r="C3" t="str"><f>""</f><v></v>'),
        (EMPTY_RESULT.replace(b"</f>", b"B2</f>"), b"B2</f><v>0</v>"),
        (b' fullCalcOnLoad="1"', b""),
    ]
    values = read(save(book_of(FORMULAS), *edits), mass="{mass}")[1]
    assert values == pytest.approx([0, float("nan")], nan_ok=True)


def test_an_xls_file_gets_the_advice_to_save_it_as_xlsx(tmp_path):
    (tmp_path / "old.xls").write_bytes(b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(504))
    with pytest.raises(InputError, match=r"\.xls workbook.*Save it as \.xlsx"):
        read(tmp_path / "old.xls")
