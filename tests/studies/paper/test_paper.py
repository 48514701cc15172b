"""The paper's tables and figure, and the order of the scheme that it compares with."""

import csv
import json
import math
import re

from mpi4py import MPI

import numpy as np
import pytest
from launch import python
from pymittagleffler import mittag_leffler

import subdiffx as sd
from subdiffx.studies.paper import figure, files, reproduce, select
from subdiffx.studies.paper.distances import distances
from subdiffx.studies.paper.exact import relaxation
from subdiffx.studies.paper.examples import EXAMPLE_3, EXAMPLE_4
from subdiffx.studies.paper.tables import TABLES

SELF = MPI.COMM_SELF


def reproduced(*items):
    written, said = {}, []
    reproduce(list(items), SELF, lambda name, produce: written.update({name: produce()}), said.append)
    return written, "\n".join(said)


def assert_agree(ours, theirs, in_error, in_rate):
    assert [row.error for row in ours] == pytest.approx([row.error for row in theirs], rel=in_error, abs=0)
    assert [row.rate for row in ours] == pytest.approx([row.rate for row in theirs], abs=in_rate)


@pytest.mark.parametrize(("table", "count"), [("1", 16), ("3", 24), ("4", 24)])
def test_every_row_in_one_dimension_is_the_published_one(table, count):
    theirs = TABLES[table].published()
    assert len(theirs) == count
    assert_agree(TABLES[table].computed(theirs, SELF), theirs, 0.005, 0.015)


@pytest.mark.parametrize(
    ("table", "series"),
    [
        ("2", (0.35, 1, "bdf3-l2")),
        ("2", (0.95, 1, "l2")),
        ("5", (0.25, 1, "bdf3-l2")),
        ("5", (0.95, 1.4, "bdf3-l2")),
        ("6", (0.25, 1, "bdf3-l2")),
        ("6", (0.95, 1.4, "bdf3-l2")),
    ],
)
def test_rows_in_two_dimensions_are_near_the_published_ones(table, series):
    theirs = [row for row in TABLES[table].published() if (row.alpha, row.grading, row.scheme) == series][:2]
    assert len(theirs) == 2
    assert_agree(TABLES[table].computed(theirs, SELF), theirs, 0.3, 0.1)


@pytest.mark.parametrize("alpha", [0.25, 0.5, 0.95])
def test_the_exact_series_has_the_right_mittag_leffler_function(alpha):
    x = np.array([1, 2, 5, 13, 32, 50, 98, 100, 101, 1e3, 2e6])
    assert relaxation(alpha, x) == pytest.approx(mittag_leffler(-x, alpha, 1).real, rel=1e-10, abs=0)


@pytest.mark.parametrize(
    ("example", "alpha", "exact", "published"),
    [
        (EXAMPLE_3, 0.25, 4.1993, 40.1),
        (EXAMPLE_3, 0.5, 4.4315, 19.3),
        (EXAMPLE_3, 0.95, 4.7798, 9.20),
        (EXAMPLE_4, 0.5, 6.5457, 37.4),
    ],
)
def test_only_the_default_converges_to_the_exact_solution(example, alpha, exact, published):
    coarse, fine = distances(example, SELF, [alpha], [32, 64])
    assert fine.exact_centre == pytest.approx(exact, abs=5e-5)
    assert fine.default_centre == pytest.approx(exact, abs=1e-3)
    assert fine.published_centre == pytest.approx(published, abs=0.05)
    assert fine.default < 3e-3
    assert math.log2(coarse.default / fine.default) == pytest.approx(2, abs=0.05)
    assert fine.published > coarse.published > 20


def l2_order(alpha, grading):
    """Of the largest error over time for u = tᵅ sin x, on a mesh whose own error is far smaller."""
    domain = sd.interval((0, math.pi), 128, comm=SELF)
    problem = sd.Problem(domain, alpha, source="(gamma(1 + alpha) + t**alpha)*sin(x)")
    errors = []
    for steps in (256, 512):
        grid = sd.TimeGrid(end=1, steps=steps, grading=grading)
        series = sd.solve(problem, grid, sd.Method(scheme="l2", degree=3), probes={"u": math.pi / 2}).series
        errors.append(abs(series["u"] - series["t"] ** alpha).max())
    return math.log2(errors[0] / errors[1])


@pytest.mark.parametrize("alpha", [0.3, 0.5, 0.7])
def test_l2_reaches_its_order_on_a_graded_grid(alpha):
    assert l2_order(alpha, (3 - alpha) / alpha) == pytest.approx(3 - alpha, abs=0.1)


def test_l2_needs_the_grading():
    assert l2_order(0.5, 1) == pytest.approx(0.5, abs=0.1)


def test_more_terms_make_v_smoother_and_u_more_accurate():
    curves = figure.curves(SELF)
    assert [curve.depth for curve in curves] == [0, 4, 10, 20, 30]
    assert np.all(np.diff([curve.roughness for curve in curves]) < 0)
    assert np.all(np.diff([curve.errors.max() for curve in curves]) < 0)
    assert curves[0].errors.max() > 0.1
    assert curves[-1].errors.max() < 2e-5
    # The series telescopes, and leaves v = Γ(1 + α) t^((m+1)α) / Γ((m+1)α + 1) sin x.
    exact = math.gamma(1.1) * curves[-1].times ** 3.1 / math.gamma(4.1)
    assert abs(curves[-1].V - exact).max() < 2e-5


def test_files_and_printout():
    written, said = reproduced("Figure", "table4")
    assert list(written) == files(["Figure", "table4"]) == ["table4.csv", "figure1.png"]
    assert written["figure1.png"].startswith(b"\x89PNG")
    header, *rows = csv.reader(written["table4.csv"].splitlines())
    assert ",".join(header) == "alpha,grading,scheme,n,error,rate,published_error,published_rate"
    assert len(rows) == 24
    assert rows[0][5] == rows[0][7] == ""
    assert rows[5][:4] + rows[5][6:] == ["0.25", "1.4", "bdf3-l2", "128", "0.00059216", "1.96"]
    assert float(rows[5][4]) != float(rows[5][6])
    assert float(rows[5][5]) == pytest.approx(math.log2(float(rows[4][4]) / float(rows[5][4])))
    assert f"{float(rows[5][4]):.4e}  5.9216e-04" in said
    assert said.count("Example 3 against its exact solution") == 1
    assert "4.4315" in said


def test_two_ranks_give_what_one_gives():
    code = """
import json
from mpi4py import MPI
from subdiffx.studies.paper import reproduce

comm, written, said = MPI.COMM_WORLD, {}, []

def write(name, produce):
    written[name] = comm.bcast(produce() if comm.rank == 0 else None)

reproduce(["4", "figure"], comm, write, said.append)
assert comm.size == 2 and comm.allgather(said) == [said, said]
if comm.rank == 0:
    print(json.dumps([written["table4.csv"], "\\n".join(said)]))
"""
    written, said = reproduced("4", "figure")
    table, spoken = json.loads(python(code, ranks=2))
    # The ranks sum in another order. An error is a difference of fields of size 1, so it keeps fewer digits.
    two, one = (list(csv.DictReader(text.splitlines())) for text in (table, written["table4.csv"]))
    for found, expected in zip(two, one, strict=True):
        assert float(found.pop("error")) == pytest.approx(float(expected.pop("error")), rel=1e-5)
        assert float(found.pop("rate") or 0) == pytest.approx(float(expected.pop("rate") or 0), abs=1e-4)
        assert found == expected
    # A printed digit may round either way, so only the words are compared.
    assert re.sub(r"[-+\d\s]", "", spoken) == re.sub(r"[-+\d\s]", "", said)


@pytest.mark.parametrize(
    ("items", "chosen"),
    [
        ([], ["1", "2", "3", "4", "5", "6", "figure"]),
        (["ALL"], ["1", "2", "3", "4", "5", "6", "figure"]),
        (["figure", "3", "1", "3"], ["1", "3", "figure"]),
        (["Table1", "table 2", "TABLE-3", "table4.csv"], ["1", "2", "3", "4"]),
        (["5, 6", "Fig1", "figure1.png"], ["5", "6", "figure"]),
    ],
)
def test_spellings(items, chosen):
    assert select(items) == chosen


@pytest.mark.parametrize("item", ["0", "7", "11", "table", "figure2", "", "../1"])
def test_unknown_items_are_refused_with_the_remedy(item):
    with pytest.raises(sd.InputError, match="Give any of 1, 2, 3, 4, 5, 6 and figure"):
        select(["1", item])
