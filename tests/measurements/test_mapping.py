"""[data]: files as their owners saved them, in the model's terms."""

import datetime

import numpy as np
import openpyxl
import pytest

import subdiffx as sd
from subdiffx.measurements.readings import mapped
from subdiffx.measurements.section import checked_data

ROWS = [
    ["Run 7, batch B"],
    ["T / °C", "t / min", "% dissolved", "SEM", "Note"],
    [37, -1, 0.0, 0.1, "blank"],
    [37, 30, 12.5, 0.5, "2 replicates"],
    [37, 90, 40.25, 1.5, None],
    [37, 150, 61.0, 2.0, "ok"],
]
SECTION = {
    "rows": "{t / min} > 0",
    "t": "{t / min}/hour",
    "mass": "1 - {% dissolved}/100",
    "sigma_mass": "{4}/100",
}


def read(path, **section):
    (experiment,) = checked_data(section)
    return mapped(experiment, path, {"hour": 60}).items


def text_file(folder, rows, delimiter=",", comma=False, encoding="utf-8"):
    def cell(value):
        return "" if value is None else str(value).replace(".", "," if comma else ".")

    lines = [delimiter.join(map(cell, row)) if len(row) > 1 else f'"{row[0]}"' for row in rows]
    (folder / "data.csv").write_text("\r\n".join(lines), encoding=encoding, newline="")
    return folder / "data.csv"


def workbook(folder, rows, margin=0, as_text=False):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    sheet = book.create_sheet("Treated")
    for row in [[]] * margin + rows:
        sheet.append([None] * margin + [str(v) if as_text and v is not None else v for v in row])
    book.save(folder / "data.xlsx")
    return folder / "data.xlsx"


FORMS = {
    "commas": (text_file, {}),
    "semicolons": (lambda *given: text_file(*given, ";", comma=True, encoding="cp1252"), {}),
    "tabs": (lambda *given: text_file(*given, "\t", encoding="utf-16"), {}),
    "workbook": (workbook, {"sheet": "treated"}),
    "numbers as text": (lambda *given: workbook(*given, as_text=True), {"sheet": 2}),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_numbers(tmp_path, form):
    write, options = FORMS[form]
    (found,) = read(write(tmp_path, ROWS), **SECTION, **options)
    assert found.name == "mass"
    wanted = {"t": [0.5, 1.5, 2.5], "value": [0.875, 0.5975, 0.39], "sigma": [0.005, 0.015, 0.02]}
    assert found.columns == {name: pytest.approx(values) for name, values in wanted.items()}


def test_a_table_away_from_the_corner_of_its_sheet(tmp_path):
    (found,) = read(workbook(tmp_path, ROWS, margin=2), sheet="Treated", t="{t / min}", mass="{SEM}")
    assert found.columns["value"].tolist() == [0.1, 0.5, 1.5, 2]


def test_rows_are_chosen_by_their_text(tmp_path):
    (found,) = read(text_file(tmp_path, ROWS), rows='{Note} != "blank"', t="{2}", mass="{3}")
    assert found.columns["t"].tolist() == [30, 90, 150]


def test_a_profile_in_each_column(tmp_path):
    path = text_file(tmp_path, [["depth", "1 year", "5 years"], [0, 4, 5], [10, 1, 3]])
    found = read(path, x="{depth}/1000", t=[1, 5], u=["{1 year}", "{5 years}"])
    assert [{k: v.tolist() for k, v in item.columns.items()} for item in found] == [
        {"t": [1, 1], "x": [0, 0.01], "value": [4, 1]},
        {"t": [5, 5], "x": [0, 0.01], "value": [5, 3]},
    ]


@pytest.mark.parametrize(
    ("stamps", "options", "hours"),
    [
        (["2024-02-28 23:00", "2024-02-29 01:30", "2024-03-01 00:00"], {}, [0, 2.5, 25]),
        (["28.02.2024", "29.02.2024", "01.03.2024"], {"start": "2024-02-27 12:00"}, [12, 36, 60]),
        (["01/02/2024", "02/02/2024", "03/02/2024"], {"dates": "day-first"}, [0, 24, 48]),
        (["23:30", "23:45:36", "00:30"], {}, [0, 0.26, 1]),
        (["11:30 AM", "12:15 PM", "1:00 PM"], {}, [0, 0.75, 1.5]),
    ],
)
def test_dates_and_clock_times_are_elapsed_seconds(tmp_path, stamps, options, hours):
    path = text_file(tmp_path, [["When", "m"], *([stamp, 1] for stamp in stamps)])
    (found,) = read(path, t="{When}/3600", mass="{m}", **options)
    assert found.columns["t"] == pytest.approx(hours)


def test_the_dates_of_a_workbook(tmp_path):
    moments = [datetime.datetime(2024, 3, 1, 8) + datetime.timedelta(hours=h) for h in (0, 7, 50)]
    path = workbook(tmp_path, [["When", "m"], *([moment, 1] for moment in moments)])
    (found,) = read(path, sheet=2, t="{When}/3600", mass="{m}")
    np.testing.assert_allclose(found.columns["t"], [0, 7, 50])


@pytest.mark.parametrize(
    ("rows", "section", "message"),
    [
        (ROWS, {"t": "{Time}", "mass": "{3}"}, "t / min"),
        (ROWS, {"t": "{2}", "mass": "{9}"}, "9"),
        (ROWS, {"t": "{2}", "mass": "{Note}"}, "blank"),
        (ROWS, {"mass": "{3}"}, r"data\.t is missing"),
        (ROWS, {"t": "{2}", "mass": "{3}", "rows": "{2} > 1e3"}, "no row"),
        ([["When", "m"], ["01/02/2024", 1], ["02/03/2024", 2]], {"t": "{When}", "mass": "{m}"}, "day-first"),
    ],
)
def test_what_is_in_doubt_is_refused(tmp_path, rows, section, message):
    with pytest.raises(sd.InputError, match=message):
        read(text_file(tmp_path, rows), **section)


def test_a_cover_sheet_is_passed_over(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Measured in March"])
    sheet = book.create_sheet("Data")
    for row in ROWS:
        sheet.append(row)
    book.save(tmp_path / "data.xlsx")
    (found,) = read(tmp_path / "data.xlsx", **SECTION)
    assert found.columns["t"].tolist() == [0.5, 1.5, 2.5]


def test_a_sheet_that_is_not_there(tmp_path):
    with pytest.raises(sd.InputError, match="Treated"):
        read(workbook(tmp_path, ROWS), sheet="control", **SECTION)
